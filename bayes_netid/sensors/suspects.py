"""A logger's codes, and repeated values that only look like a fault until `trial` has tested them.

A *code* is a number that a logger writes in place of a reading, such as −9999.
"""

from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array, Indices, Mask

#: An error below this share of its signal's spread would not show in a plot, and is no fault.
FAINT = 0.02

#: 99, 99.9, 99.99, 999, 999.9 and so on, up to eight nines before the point.
_NINES = [10.0**digits - less for digits in range(2, 9) for less in (1, 0.1, 0.01)]
#: The usual codes, in rising order: nines of either sign, the ends of 16-bit integers, and others
#: that loggers are known to write.
_CODES = np.unique(
    np.round(
        [*_NINES, *np.negative(_NINES), -32768, -32767, 32767, 65535, -200, -127, -6999, 7999], 2
    )
)
#: A code must lie outside the range of the other values by this many times that range. Any nearer,
#: the same number could be a true reading.
_APART = 3.0
#: Any value that lies this many ranges outside is a code, since no sensor spans so much.
_ABSURD = 1e5
#: A signal with no more distinct values than this is taken for a command, which repeats them all.
_FEW_LEVELS = 15


class FaultKind(Enum):
    """What is wrong with a sample."""

    CODE = "code"
    FROZEN = "frozen"
    CLIPPED = "clipped"
    SPIKE = "spike"


class Suspects(NamedTuple):
    """Samples of one signal that may have one kind of fault.

    Each of the ``incidents`` holds the rows that are judged together: one spike, one freeze, or all
    the rows that have one code or limit.
    """

    signal: int
    kind: FaultKind
    incidents: list[Indices]

    @property
    def rows(self) -> Indices:
        """The rows of all the incidents."""
        return np.concatenate(self.incidents)


def plain_codes(signal: Array) -> Mask:
    """Return which samples are codes beyond doubt: a usual code far from the rest, or huge."""
    is_huge = np.abs(signal) > 1e30  # instruments write 9.9e37 for an overflow
    signal = np.where(is_huge, np.nan, signal)
    present = signal[np.isfinite(signal)]
    if not len(present) or not _may_hold_a_code(present):
        return is_huge
    values = np.unique(present)
    readings = values[~_is_usual_code(values)]
    if len(readings) < 2:
        return is_huge

    low, high = _usual_range(readings)
    ranges_outside = np.maximum(low - signal, signal - high) / (high - low)
    looks_like_code = _is_usual_code(signal)
    if len(readings) <= _FEW_LEVELS:  # a command may well be at 99 percent
        looks_like_code &= (signal < 0) | (signal > 100)
    is_far_code = looks_like_code & (ranges_outside > _APART)
    is_absurd = ranges_outside > _ABSURD
    return is_huge | is_far_code | is_absurd


def repeated_values(signals: Array) -> Iterator[Suspects]:
    """Yield what may be a logger's zero, a sensor at the end of its range, or a frozen one.

    ``signals`` is (n_signals, n), with NaN where nothing was measured.
    """
    for k, signal in enumerate(signals):
        # The first row of each run of one value.
        hold_starts = np.flatnonzero(np.diff(signal, prepend=np.nan) != 0)
        is_suspected = np.zeros(len(signal), bool)
        for value, kind in _odd_extremes(signal):
            n_visits = np.count_nonzero(signal[hold_starts] == value)
            if kind is FaultKind.CODE or n_visits > 1:  # one visit to an extreme is a freeze
                is_suspected |= signal == value
                yield Suspects(k, kind, [np.flatnonzero(signal == value)])
        freezes = [rows for rows in _long_holds(signal, hold_starts) if not is_suspected[rows[0]]]
        if freezes:
            yield Suspects(k, FaultKind.FROZEN, freezes)


def _long_holds(signal: Array, starts: Indices) -> list[Indices]:
    """Return the rows of each run of one value that is much longer than the signal's other runs.

    ``starts`` are the first rows of all runs. A long one has at least 6 samples, and 2.5 times as
    many as nine in ten of them have. So the holds of a command or of a coarse sensor are not long.
    """
    lengths = np.diff(starts, append=len(signal))
    is_long = lengths >= 6
    if not is_long.any():
        return []
    usual_length = np.quantile(lengths[np.isfinite(signal[starts])], 0.9)
    is_long &= lengths >= 2.5 * usual_length
    holds = zip(starts[is_long], lengths[is_long], strict=True)
    return [np.arange(start, start + length) for start, length in holds]


def _odd_extremes(signal: Array) -> Iterator[tuple[float, FaultKind]]:
    """Yield a signal's lowest and its highest value, if they may be a code or a sensor's limit.

    A limit occurs at least four times, and far more often than the five values next to it. A code
    lies far from the other values, and is either as frequent as that or zero. A zero within the
    range of the other values is a reading like any other.
    """
    extremes = {np.fmin.reduce(signal), np.fmax.reduce(signal)}  # these skip NaN
    for value in extremes:
        count = np.count_nonzero(signal == value)
        if count < 4 and value != 0:
            continue
        is_other = np.isfinite(signal) & (signal != value)
        others, counts = np.unique(signal[is_other], return_counts=True)
        if len(others) < 2:
            continue
        low, high = others[0], others[-1]
        is_apart = max(low - value, value - high) > _APART * (high - low)
        neighbours_counts = counts[:5] if value < low else counts[-5:]
        # The exponent raises the limit for a coarse sensor, all of whose values repeat.
        is_frequent = count >= 4 * neighbours_counts.mean() ** 1.5 and len(others) > _FEW_LEVELS
        if is_apart and (value == 0 or is_frequent):
            yield value, FaultKind.CODE
        elif is_frequent:
            yield value, FaultKind.CLIPPED


def _may_hold_a_code(samples: Array) -> bool:
    """Whether the lowest or the highest sample could be a code. This spares most signals a sort."""
    extremes = np.array([samples.min(), samples.max()])
    is_absurd = np.ptp(extremes) > _ABSURD * np.ptp(_usual_range(samples))
    return bool(_is_usual_code(extremes).any() or is_absurd)


def _usual_range(values: Array) -> Array:
    """Return the bounds of all but the lowest and the highest 2%, which may be faulty."""
    return np.quantile(values, (0.02, 0.98))


def _is_usual_code(values: Array) -> Mask:
    """Return which values are among the `_CODES`, to two decimals."""
    rounded = values.round(2)
    nearest_above = np.searchsorted(_CODES, rounded).clip(max=len(_CODES) - 1)
    return _CODES[nearest_above] == rounded
