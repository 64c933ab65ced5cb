"""One signal's samples, held, averaged or summed on a grid. ``places`` count the grid's steps."""

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.data.time.steps import JITTER, Steps

ROUNDING = 1e-6  # of a step
_MISSED = 2.5  # steps of a regular signal
_ONE_MISSED = 1.5  # steps of a gauge, whose every reading counts
_SILENCE = 10.0  # times the longer steps among all samples
_FEW_SAMPLES, _FEW_LEVELS = 12, 8
_FEWEST_STEPS = 5  # to show that a clock is regular
_RECURRING = 4  # times that a level or a jump occurs, on average


def is_logged_on_change(places: Array, values: Array, *, has_own_clock: bool) -> bool:
    """Whether each sample plainly stays true until the next, as a relay's or a setpoint's does.

    The alternative is a sensor that is read now and then, of which nothing is known in between.
    """
    n, jumps, levels = len(values), np.abs(np.diff(values)), len(np.unique(values))
    is_regular = _interval(places) is not None
    if not is_regular and levels <= min(_FEW_LEVELS, n / 2):
        return True
    if not jumps[:-1].all():  # a logger may close its file with the last value again
        return False
    if levels <= 2:
        return True
    if np.median(np.diff(places)) > 1.5:
        kinds = min(levels, len(np.unique(jumps.astype(np.float32))))
        return n <= _FEW_SAMPLES or _RECURRING * kinds <= n
    is_jumpy = n > _FEW_SAMPLES and np.median(jumps) > values.std() / 4
    return bool(is_jumpy and has_own_clock and not is_regular)


def is_covered(
    places: Array, n: int, every: Array, longest: float | None, *, on_change: bool
) -> Array:
    """Return which rows of the grid lie after the first sample, and in no pause that is too long.

    ``every`` has the places of all signals' samples.
    """
    grid, witnesses = np.arange(n) + ROUNDING, places
    if longest is None:
        if not on_change and (interval := _interval(places)):
            longest = _MISSED * interval
        else:
            witnesses, pauses = every, np.diff(every)
            longest = _SILENCE * np.quantile(pauses, 0.9) if len(pauses) else np.inf
    before = np.searchsorted(witnesses, grid, "right") - 1
    age = grid - witnesses[before]
    pause = np.where(before + 1 < len(witnesses), np.append(np.diff(witnesses), 0)[before], age)
    return (grid >= places[0]) & ((pause <= longest + ROUNDING) | (age < 1))


def held(places: Array, values: Array, n: int) -> Array:
    """Return the latest sample at each row."""
    return values[np.searchsorted(places, np.arange(n) + ROUNDING, "right") - 1]


def sample_means(places: Array, values: Array, n: int) -> Array:
    """Return the mean of the samples within half a step of each row, or NaN if there are none."""
    bins = np.floor(places + 0.5 + ROUNDING).astype(int)
    totals, counts = (np.bincount(bins, weights, n + 1)[:n] for weights in (values, None))
    return np.divide(totals, counts, out=np.full(n, np.nan), where=counts > 0)


def without_jitter(places: Array) -> Array:
    """Put a gauge's readings that jitter around the rows' times onto those times.

    Otherwise one that comes a little early would be summed with the row before.
    """
    interval = _gauge_interval(places)
    if interval is None:
        return places
    errors = np.abs(np.diff(places) - interval)
    jitter = errors[errors < JITTER * interval].max(initial=0)
    offsets = places - np.rint(places)
    is_near = np.abs(offsets) <= jitter
    is_on_both_sides = (offsets[is_near] < 0).any() and (offsets[is_near] >= 0).any()
    return np.where(is_near, np.rint(places), places) if is_on_both_sides else places


def sums(places: Array, values: Array, n: int) -> Array:
    """Return the sum of the samples from each row's time up to the next row's."""
    return np.bincount(_rows(places), values, n)


def is_summable(places: Array, n: int, every: Array, longest: float | None) -> Array:
    """Return the rows whose sum is known. The arguments are those of `is_covered`.

    A gauge with a regular clock must have missed no reading in the row. For a log of events, a row
    without an event is known to be zero, unless it lies in a pause that is too long.
    """
    has_samples = np.bincount(_rows(places), minlength=n) > 0
    interval = _gauge_interval(places)
    if interval is None:
        since_the_start = np.union1d(0, places)
        return has_samples | is_covered(since_the_start, n, every, longest, on_change=True)
    rows = np.arange(n)
    is_known = (rows >= _rows(places[0])) & (rows <= _rows(places[-1]))
    if interval > 1 + JITTER:  # a total over several rows does not say how it was spread
        is_known &= has_samples
    longest = max(longest or 0, _ONE_MISSED * interval)
    for k in np.flatnonzero(np.diff(places) > longest + ROUNDING):
        first_missed, last_missed = places[k] + interval, places[k + 1] - interval
        is_known[_rows(first_missed) : _rows(max(first_missed, last_missed)) + 1] = False
    return is_known


def _rows(places: Array) -> Array:
    return np.floor(places + ROUNDING).astype(int)


def time_means(places: Array, values: Array, n: int) -> Array:
    """Return the held signal's mean over the half step on either side of each row."""
    edges = np.maximum(np.arange(n + 1) - 0.5, places[0])
    pieces = np.union1d(edges, places[places < edges[-1]])
    levels = values[np.searchsorted(places, pieces[:-1], "right") - 1]
    rows = np.searchsorted(edges, pieces[:-1], "right") - 1
    # As departures from the held value, so that a row without a change keeps it to the last digit.
    own = held(places, values, n)
    areas, widths = np.bincount(rows, (levels - own[rows]) * np.diff(pieces), n), np.diff(edges)
    return own + np.divide(areas, widths, out=np.zeros(n), where=widths > 0)


def _interval(places: Array) -> float | None:
    """Return the usual step of a regular clock, or None for any other."""
    steps = Steps.of(places)
    is_regular = len(steps.sizes) >= _FEWEST_STEPS and steps.are_equal_but_for_jitter
    return steps.rough_interval if is_regular else None


def _gauge_interval(places: Array) -> float | None:
    """Return the step of a regular clock, even with many readings missed; None for events."""
    if len(places) <= _FEWEST_STEPS:
        return None
    return _interval(places) or Steps.of(places).common_divisor
