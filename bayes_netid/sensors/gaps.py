"""Which missing samples are holes to infer, which are gaps, and when an output is multirate."""

import numpy as np

from bayes_netid.core.arrays import Array, runs

#: A shorter stretch between gaps is all transient, and is left out of a fit.
SHORTEST_SEGMENT = 8
#: A signal may be missing for this many samples in a row, and for more where gaps would abound.
LONGEST_HOLE = 10
_LONGEST_OF_MANY, _MANY = 50, 20
_SPARSE = 0.45  # the share of a signal's samples that lack the next one
_HIDDEN_MOVE = 0.02  # a probability


def is_sparse(signal: Array) -> bool:
    """Whether so many of a signal's samples stand alone that its own dynamics do not show."""
    steps = np.diff(np.flatnonzero(np.isfinite(signal)))
    return bool((steps > 1).sum() > _SPARSE * len(steps))


def is_multirate(outputs: list[Array]) -> bool:
    """Whether the output of these experiments is only read now and then."""
    if not np.isnan(whole := np.concatenate(outputs)).any():
        return False
    if is_sparse(whole):
        return True
    usable = sum(np.isfinite(y[rows]).sum() for y in outputs for rows in spans(y[None]))
    return bool(2 * usable < np.isfinite(whole).sum())


def spans(values: Array, longest: int | None = None) -> list[slice]:
    """Return the stretches between gaps, with no hole above the ``longest``, if that is given."""
    usable = np.ones(values.shape[1], bool)
    for signal in values[np.isnan(values).any(axis=1)]:
        holes = runs(np.isnan(signal))
        most = _longest_hole(signal, holes) if longest is None else longest
        for hole in holes:
            if hole.stop - hole.start > most:
                usable[hole] = False
    found = (_trimmed(values, rows) for rows in runs(usable))
    return [rows for rows in found if rows.stop - rows.start >= SHORTEST_SEGMENT]


def interpolated(values: Array) -> Array:
    """Return a copy with straight lines across the holes, and level ones at the ends."""
    filled, rows = values.copy(), np.arange(values.shape[1])
    for signal in filled:
        if (missing := np.isnan(signal)).any() and not missing.all():
            signal[missing] = np.interp(rows[missing], rows[~missing], signal[~missing])
    return filled


def is_piecewise_constant(signal: Array) -> bool:
    """Whether a signal moves in steps, and hardly ever for a single sample."""
    return (
        _hidden_move(_holds(signal), np.ones(1)).item() < _HIDDEN_MOVE * np.isfinite(signal).sum()
    )


def piecewise_constant_spreads(signal: Array) -> Array:
    """Return how far each missing sample of a held signal may lie from the straight line.

    Between equal samples that is zero, unless the signal often leaves and returns so quickly.
    """
    present, missing = np.flatnonzero(np.isfinite(signal)), np.flatnonzero(np.isnan(signal))
    after = np.searchsorted(present, missing).clip(1, len(present) - 1)
    first, last = present[after - 1], present[after]
    lengths, which = np.unique(last - first - 1, return_inverse=True)
    chance = (_hidden_move(_holds(signal), lengths)[which] / len(present)).clip(0, 1)
    unseen = np.where(chance < _HIDDEN_MOVE, 0, chance**0.5 * np.nanstd(signal))
    spreads = np.zeros(len(signal))
    spreads[missing] = np.maximum(np.abs(signal[last] - signal[first]) / 2, unseen)
    return spreads


def _longest_hole(signal: Array, holes: list[slice]) -> int:
    if is_sparse(signal):
        return 0
    lengths = sorted((hole.stop - hole.start for hole in holes), reverse=True)
    return min(max([LONGEST_HOLE, *lengths[_MANY:]]), _LONGEST_OF_MANY)


def _holds(signal: Array) -> Array:
    """Return for how many samples each value is kept, but for the first and the last."""
    return np.diff(np.flatnonzero(np.diff(signal[np.isfinite(signal)])))


def _hidden_move(holds: Array, lengths: Array) -> Array:
    """Count the places at which a hole of each length would hide a whole hold."""
    sizes, counts = np.unique(holds, return_counts=True)
    return (lengths[:, None] - sizes + 1).clip(0) @ counts


def _trimmed(values: Array, rows: slice) -> slice:
    """Shorten a stretch until it begins and ends with a row that is complete."""
    complete = np.flatnonzero(np.isfinite(values[:, rows]).all(axis=0)) + rows.start
    return slice(int(complete[0]), int(complete[-1]) + 1) if len(complete) else slice(0, 0)
