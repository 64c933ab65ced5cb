"""Which missing samples are holes to infer, which are gaps, and when an output is multirate."""

import numpy as np

from bayes_netid.core.arrays import Array, runs

#: A shorter stretch between gaps is all transient, and is left out of a fit.
SHORTEST_SEGMENT = 8
#: Up to this many missing samples in a row are a hole. Over a longer run the filling says little,
#: whereas a split costs only the initial state of one more stretch.
_LONGEST_HOLE = 10
#: Where that would split a signal more than ``_MOST_GAPS`` times, longer runs count as holes too,
#: up to ``_LONGEST_HOLE_OF_MANY`` samples. Many short stretches would be mostly transient.
_MOST_GAPS = 20
_LONGEST_HOLE_OF_MANY = 50
#: A signal is sparse if more than this share of its samples have none in the next row. It is just
#: under a half, so that readings that come in pairs count too.
_SPARSE_SHARE = 0.45
#: A hole is taken to hide no move of a held signal if the probability of one is below this.
_NEGLIGIBLE_CHANCE = 0.02


def is_sparse(signal: Array) -> bool:
    """Whether so many of a signal's samples stand alone that its own dynamics do not show."""
    intervals = np.diff(np.flatnonzero(np.isfinite(signal)))
    return bool(np.count_nonzero(intervals > 1) > _SPARSE_SHARE * len(intervals))


def is_multirate(outputs: list[Array]) -> bool:
    """Whether the output, given for each experiment, is only read now and then.

    That holds if it is sparse, or if most of its readings lie in stretches too short to fit.
    """
    whole = np.concatenate(outputs)
    if not np.isnan(whole).any():
        return False
    if is_sparse(whole):
        return True
    n_usable = 0
    for output in outputs:
        for rows in spans(output[None]):
            n_usable += int(np.isfinite(output[rows]).sum())
    return bool(n_usable < np.isfinite(whole).sum() / 2)


def spans(values: Array, longest: int | None = None) -> list[slice]:
    """Return the rows of each stretch between the gaps in these signals (n_signals, n).

    A gap is a run of more than ``longest`` missing samples in any signal. By default each signal
    has a limit of its own. A stretch begins and ends with a complete row, and has at least
    `SHORTEST_SEGMENT` rows.
    """
    is_usable = np.ones(values.shape[1], bool)
    has_missing_samples = np.isnan(values).any(axis=1)
    for signal in values[has_missing_samples]:
        missing_runs = runs(np.isnan(signal))
        limit = _longest_hole(signal, missing_runs) if longest is None else longest
        for rows in missing_runs:
            if rows.stop - rows.start > limit:
                is_usable[rows] = False
    stretches = [_trimmed(values, rows) for rows in runs(is_usable)]
    return [rows for rows in stretches if rows.stop - rows.start >= SHORTEST_SEGMENT]


def interpolated(values: Array) -> Array:
    """Return a copy of (n_signals, n) with straight lines across the holes, level at the ends."""
    bridged = values.copy()
    rows = np.arange(values.shape[1])
    for signal in bridged:
        missing = np.isnan(signal)
        if missing.any() and not missing.all():
            signal[missing] = np.interp(rows[missing], rows[~missing], signal[~missing])
    return bridged


def is_piecewise_constant(signal: Array) -> bool:
    """Whether a signal is held between steps, and hardly ever keeps a value for just one sample."""
    n_lone_values = np.count_nonzero(_hold_lengths(signal) == 1)
    return bool(n_lone_values < _NEGLIGIBLE_CHANCE * np.isfinite(signal).sum())


def piecewise_constant_spreads(signal: Array) -> Array:
    """Return how far each missing sample of a held signal may lie from the straight line across it.

    If the signal steps within the hole, that is half of the step. Between equal samples it is zero,
    unless the signal often leaves a value and returns so quickly that the hole could hide it. The
    result is a standard deviation for each row, and zero where the signal is present.
    """
    present = np.flatnonzero(np.isfinite(signal))
    missing = np.flatnonzero(np.isnan(signal))
    next_present = np.searchsorted(present, missing).clip(1, len(present) - 1)
    row_before = present[next_present - 1]
    row_after = present[next_present]
    half_steps = np.abs(signal[row_after] - signal[row_before]) / 2

    chances = _chance_of_hiding_a_hold(signal, hole_lengths=row_after - row_before - 1)
    of_hidden_move = np.where(chances < _NEGLIGIBLE_CHANCE, 0, chances**0.5 * np.nanstd(signal))
    spreads = np.zeros(len(signal))
    spreads[missing] = np.maximum(half_steps, of_hidden_move)
    return spreads


def _longest_hole(signal: Array, missing_runs: list[slice]) -> int:
    """Return how many missing samples in a row still count as a hole in this signal."""
    if is_sparse(signal):
        return 0
    lengths = sorted((rows.stop - rows.start for rows in missing_runs), reverse=True)
    if len(lengths) <= _MOST_GAPS:
        return _LONGEST_HOLE
    limit_for_few_gaps = lengths[_MOST_GAPS]  # at most `_MOST_GAPS` runs are longer than this
    return min(max(_LONGEST_HOLE, limit_for_few_gaps), _LONGEST_HOLE_OF_MANY)


def _hold_lengths(signal: Array) -> Array:
    """Return for how many samples each value is kept, but for the first and the last value."""
    changes = np.flatnonzero(np.diff(signal[np.isfinite(signal)]))
    return np.diff(changes)


def _chance_of_hiding_a_hold(signal: Array, hole_lengths: Array) -> Array:
    """Return the probability that a hole of each length, placed at random, covers a whole hold.

    A *hold* is a run of samples with one value. A hole of length L covers a given hold of length h
    in L − h + 1 of its positions.
    """
    lengths, which_length = np.unique(hole_lengths, return_inverse=True)
    holds, counts = np.unique(_hold_lengths(signal), return_counts=True)
    n_positions = (lengths[:, None] - holds + 1).clip(0) @ counts
    return (n_positions[which_length] / np.isfinite(signal).sum()).clip(0, 1)


def _trimmed(values: Array, rows: slice) -> slice:
    """Shorten a stretch until it begins and ends with a row in which no signal is missing."""
    complete = np.flatnonzero(np.isfinite(values[:, rows]).all(axis=0)) + rows.start
    if not len(complete):
        return slice(0, 0)
    return slice(int(complete[0]), int(complete[-1]) + 1)
