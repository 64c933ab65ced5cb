"""A logger's codes, and samples that only look like a fault until `trial` has tested them."""

from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array, Indices

_NINES = [
    sign * (10.0**k - less) for k in range(2, 9) for less in (1, 0.1, 0.01) for sign in (1, -1)
]
_CODES = np.unique(np.round([-200, -127, -32768, -32767, 32767, 65535, -6999, 7999, *_NINES], 2))
_APART = 3.0  # a code lies this many times the other values' range outside it
_ABSURD = 1e5  # and any value that lies this far is one
_BULK = (0.02, 0.98)  # the quantiles that span a signal's usual range
_SHORTEST_FREEZE, _LONGER = 6, 2.5  # samples, and times the signal's other holds
_FEWEST, _MORE_OFTEN = 4, 4  # repeats of a value, and times those of its neighbours
_FEW_LEVELS = 15  # a signal with no more is a command, which repeats all of them

#: An error below this share of its signal's spread would not show in a plot, and is no fault.
FAINT = 0.02


class FaultKind(Enum):
    """What is wrong with a sample."""

    CODE = "code"
    FROZEN = "frozen"
    CLIPPED = "clipped"
    SPIKE = "spike"


class Suspects(NamedTuple):
    """Stretches of one signal that may have one kind of fault. Each is judged as a whole."""

    signal: int
    kind: FaultKind
    stretches: list[Indices]

    @property
    def rows(self) -> Indices:
        return np.concatenate(self.stretches)


def plain_codes(signal: Array) -> Array:
    """Return which samples no sensor gives: a known code far from the rest, or a huge value."""
    is_code = np.abs(signal) > 1e30
    signal = np.where(is_code, np.nan, signal)
    present = signal[np.isfinite(signal)]
    if not len(present):
        return is_code
    ends = np.array([present.min(), present.max()])
    usual_range = np.ptp(np.quantile(present, _BULK))
    if not _is_known(ends).any() and np.ptp(ends) <= _ABSURD * usual_range:
        return is_code
    values = np.unique(present)
    rest = values[~_is_known(values)]
    if len(rest) > 1:
        low, high = np.quantile(rest, _BULK)
        outside = np.maximum(low - signal, signal - high) / (high - low)
        is_known = _is_known(signal)
        if len(rest) <= _FEW_LEVELS:  # a command may well be at 99 percent
            is_known &= (signal < 0) | (signal > 100)
        is_code |= (is_known & (outside > _APART)) | (outside > _ABSURD)
    return is_code


def repeated_values(signals: Array) -> Iterator[Suspects]:
    """Yield what may be a logger's zero, a sensor at the end of its range, or a frozen one."""
    for k, signal in enumerate(signals):
        starts = np.flatnonzero(np.diff(signal, prepend=np.nan) != 0)  # of runs of one value
        lengths = np.diff(starts, append=len(signal))
        is_taken = np.zeros(len(signal), bool)
        for value, kind in _odd_values(signal):
            n_visits = np.count_nonzero(signal[starts] == value)
            if kind is FaultKind.CODE or n_visits > 1:  # one visit to an extreme is a freeze
                is_taken |= signal == value
                yield Suspects(k, kind, [np.flatnonzero(signal == value)])
        if lengths.max() >= _SHORTEST_FREEZE:
            usual = np.quantile(lengths[np.isfinite(signal[starts])], 0.9)
            is_long = (lengths >= max(_SHORTEST_FREEZE, _LONGER * usual)) & ~is_taken[starts]
            holds = zip(starts[is_long], lengths[is_long], strict=True)
            if is_long.any():
                yield Suspects(k, FaultKind.FROZEN, [start + np.arange(n) for start, n in holds])


def _odd_values(signal: Array) -> Iterator[tuple[float, FaultKind]]:
    """Yield a signal's lowest and highest value, if they are too frequent or a zero far out.

    A zero within the range of the other values is a reading like any other.
    """
    for value in {np.fmin.reduce(signal), np.fmax.reduce(signal)}:
        count = np.count_nonzero(signal == value)
        if count < _FEWEST and value != 0:
            continue
        is_other = np.isfinite(signal) & (signal != value)
        rest, counts = np.unique(signal[is_other], return_counts=True)
        if len(rest) < 2:
            continue
        is_apart = max(rest[0] - value, value - rest[-1]) > _APART * (rest[-1] - rest[0])
        of_neighbours = counts[:5] if value < rest[0] else counts[-5:]
        is_frequent = count >= _MORE_OFTEN * of_neighbours.mean() ** 1.5 and len(rest) > _FEW_LEVELS
        if is_apart and (value == 0 or is_frequent):
            yield value, FaultKind.CODE
        elif is_frequent:
            yield value, FaultKind.CLIPPED


def _is_known(values: Array) -> Array:
    rounded = values.round(2)
    return _CODES[np.searchsorted(_CODES, rounded).clip(max=len(_CODES) - 1)] == rounded
