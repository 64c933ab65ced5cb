"""One signal's samples, held, averaged or summed on a grid.

Throughout, the grid has ``n`` rows, at the times 0, 1, ..., n − 1. A signal has its ``values`` at
the sorted times ``places``, which count the grid's steps and need not be whole numbers.
"""

import numpy as np

from bayes_netid.core.arrays import Array, Indices, Mask
from bayes_netid.data.time.steps import JITTER, Steps

#: A sample within this share of a step from a row's time is at that time. It is far above the
#: rounding errors of the division by the step, and far below any real jitter.
ROUNDING = 1e-6
#: Up to so many samples are too few to show by their statistics how a signal was logged.
_FEW_SAMPLES = 12


def is_logged_on_change(places: Array, values: Array, *, has_own_clock: bool) -> bool:
    """Whether each sample plainly stays true until the next, as a relay's or a setpoint's does.

    The alternative is a sensor that is read now and then, of which nothing is known in between.
    The clues are few distinct levels, irregular times, and large or recurring jumps.
    ``has_own_clock`` is False if there are several signals and this one has a sample at every time
    at which any has one. Irregular times may then be the table's, and not this signal's.
    """
    steps = Steps.of(places)
    is_regular = steps.regular_interval is not None
    n_samples = len(values)
    n_levels = len(np.unique(values))
    jumps = np.abs(np.diff(values))

    switches_between_few_levels = n_levels <= min(8, n_samples / 2)
    if switches_between_few_levels and not is_regular:
        return True
    # A log of changes repeats no value, except that it may close its file with the last one again.
    repeats_a_value = (jumps[:-1] == 0).any()
    if repeats_a_value:
        return False
    if n_levels <= 2:
        return True
    is_slower_than_the_grid = steps.median > 1.5
    if is_slower_than_the_grid:
        # A setpoint makes few moves, or its levels or its jumps recur four times on average.
        n_jump_sizes = len(np.unique(jumps.astype(np.float32)))  # float32 hides rounding errors
        return n_samples <= _FEW_SAMPLES or 4 * min(n_levels, n_jump_sizes) <= n_samples
    # A sensor that is read faster than the grid moves little from one sample to the next.
    is_jumpy = n_samples > _FEW_SAMPLES and np.median(jumps) > values.std() / 4
    return bool(is_jumpy and has_own_clock and not is_regular)


def is_covered(
    places: Array, n: int, all_places: Array, max_gap: float | None, *, on_change: bool
) -> Mask:
    """Return which rows of the grid lie after the first sample, and in no pause that is too long.

    ``max_gap`` is the longest pause, in the grid's steps. Without it, a sensor with a regular clock
    is held across one missed reading but not two. Any other signal, and one that is logged
    ``on_change``, is held unless all signals, whose samples are at ``all_places``, fall silent.
    """
    rows = np.arange(n) + ROUNDING
    has_begun = rows >= places[0]
    if max_gap is not None:
        return has_begun & _is_outside_pauses(rows, places, max_gap)
    interval = None if on_change else Steps.of(places).regular_interval
    if interval:
        return has_begun & _is_outside_pauses(rows, places, 2.5 * interval)
    return has_begun & _is_outside_pauses(rows, all_places, Steps.of(all_places).longest_silence)


def _is_outside_pauses(rows: Array, places: Array, max_gap: float) -> Mask:
    """Return at which of the times ``rows`` the latest sample may still be held.

    It may if the pause from that sample to the next is at most ``max_gap``, or if the sample is
    less than one step of the grid old. After the last sample, the pause is that sample's age.
    """
    latest = np.searchsorted(places, rows, "right") - 1
    age = rows - places[latest]
    until_next = np.append(np.diff(places), 0)[latest]
    pause = np.where(latest + 1 < len(places), until_next, age)
    return (pause <= max_gap + ROUNDING) | (age < 1)


def held(places: Array, values: Array, n: int) -> Array:
    """Return the latest sample at each row."""
    return values[np.searchsorted(places, np.arange(n) + ROUNDING, "right") - 1]


def sample_means(places: Array, values: Array, n: int) -> Array:
    """Return the mean of the samples within half a step of each row, or NaN if there are none."""
    nearest_rows = _row_of(places + 0.5)
    totals = np.bincount(nearest_rows, values, n)[:n]
    counts = np.bincount(nearest_rows, minlength=n)[:n]
    return np.divide(totals, counts, out=np.full(n, np.nan), where=counts > 0)


def time_means(places: Array, values: Array, n: int) -> Array:
    """Return the held signal's mean over the half step on either side of each row."""
    edges = np.maximum(np.arange(n + 1) - 0.5, places[0])
    widths = np.diff(edges)
    # Cut the time into pieces that each have one level and belong to one row.
    cuts = np.union1d(edges, places[places < edges[-1]])
    levels = values[np.searchsorted(places, cuts[:-1], "right") - 1]
    rows = np.searchsorted(edges, cuts[:-1], "right") - 1
    # As departures from the held value, so that a row without a change keeps it to the last digit.
    at_rows = held(places, values, n)
    areas = np.bincount(rows, (levels - at_rows[rows]) * np.diff(cuts), n)
    return at_rows + np.divide(areas, widths, out=np.zeros(n), where=widths > 0)


def without_jitter(places: Array) -> Array:
    """Round the times of a regularly read signal, such as a rain gauge, to the grid's rows.

    Otherwise a reading that comes a little early would be summed with the row before. Only times
    within the clock's own jitter of a row are rounded, and only if some are early and some are not.
    """
    steps = Steps.of(places)
    interval = steps.gauge_interval
    if interval is None:
        return places
    offsets = places - np.rint(places)
    is_near = np.abs(offsets) <= steps.jitter_around(interval)
    is_on_both_sides = (offsets[is_near] < 0).any() and (offsets[is_near] >= 0).any()
    return np.where(is_near, np.rint(places), places) if is_on_both_sides else places


def sums(places: Array, values: Array, n: int) -> Array:
    """Return the sum of the samples from each row's time up to the next row's."""
    return np.bincount(_row_of(places), values, n)


def is_summable(places: Array, n: int, all_places: Array, max_gap: float | None) -> Mask:
    """Return for which rows of the grid the sum of a signal's samples is known.

    A gauge with a regular clock must have missed no reading in the row, except in a pause of at
    most ``max_gap`` steps. For a log of events, a row without an event is known to be zero, unless
    it lies in a pause that is too long. That is one longer than ``max_gap`` or, without it, an
    unusually long one in ``all_places``, the sample times of all signals together.
    """
    has_samples = np.bincount(_row_of(places), minlength=n) > 0
    steps = Steps.of(places)
    interval = steps.gauge_interval
    if interval is None:
        since_the_start = np.union1d(0, places)
        return has_samples | is_covered(since_the_start, n, all_places, max_gap, on_change=True)
    rows = np.arange(n)
    is_known = (rows >= _row_of(places[0])) & (rows <= _row_of(places[-1]))
    if interval > 1 + JITTER:  # a total over several rows does not say how it was spread
        is_known &= has_samples
    longest = max(max_gap or 0, 1.5 * interval)  # one missed reading makes a step of two intervals
    for k in np.flatnonzero(steps.sizes > longest + ROUNDING):
        first_missed = places[k] + interval
        last_missed = max(first_missed, places[k + 1] - interval)
        is_known[_row_of(first_missed) : _row_of(last_missed) + 1] = False
    return is_known


def _row_of(places: Array) -> Indices:
    """Return the row at or before each place."""
    return np.floor(places + ROUNDING).astype(int)
