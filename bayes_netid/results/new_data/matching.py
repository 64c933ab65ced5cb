"""Whether new data show an experiment that was fitted: again, continued, or as a what-if.

A table that has been through a file is rounded, so signals are never compared exactly.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bayes_netid.core.arrays import Array, Mask
from bayes_netid.data.elapsed import Timeline, timeline
from bayes_netid.data.record import Experiment

#: Rounding may have moved a value by this share of its signal's standard deviation or, if the
#: signal is constant, by this share of its size.
_ROUNDING, _LAST_DIGITS = 0.01, 1e-6
#: Two experiments do not share so many moves of their inputs by chance.
_MOVES = 10
#: Outputs are the same if more than this share of their readings agree. The user may have
#: corrected the others.
_MOST_SAMPLES = 0.9


def are_alike(old: Array, new: Array) -> bool:
    """Whether signals (n_signals, n) are equal but for rounding, wherever both have a value."""
    return not _differences(old, new).any()


def begin_alike(old: Array, new: Array) -> bool:
    """Whether signals are alike throughout, or for so long that this is no chance."""
    differs = _differences(old, new).any(axis=0)
    if not differs.any():
        return True
    shared = old[:, : np.argmax(differs)]
    moves = (np.abs(np.diff(shared)) > _tolerances(old)).any(axis=0)
    return bool(np.count_nonzero(moves) >= _MOVES)


@dataclass(frozen=True, eq=False)
class Compared:
    """An experiment, whose output is followed by ``n_inputs`` inputs, as it is compared to others.

    In the methods, this is the fitted experiment, and ``new`` is one of the new data.
    """

    experiment: Experiment
    n_inputs: int

    @cached_property
    def has_readings(self) -> bool:
        """Whether there is an output, and not just a blank or a constant in its place."""
        output = self.experiment.values[0]
        return len(np.unique(output[np.isfinite(output)])) > 1

    def clocks(self, new: Self) -> tuple[Timeline, Timeline]:
        """Return both clocks. If one table lacks the other's column of numbers, the rows' serve."""
        if {self.clock.kind, new.clock.kind} == {"f", "i"}:
            return self.index_clock, new.index_clock
        return self.clock, new.clock

    def starts_with(self, new: Self) -> bool:
        """Whether both begin at the same moment.

        Dates tell that. Any other clock may have been set back for another experiment, so the
        signals must show it: by the same inputs or the same output, or by inputs that part later.
        """
        before, now = self.clocks(new)
        is_comparable = before.kind == now.kind
        if is_comparable and abs(now.times[0] - before.times[0]) >= before.step / 2:
            return False
        has_dates = is_comparable and now.kind == "M"
        if has_dates or are_alike(self.inputs, new.inputs):
            return True
        if new.has_readings:
            return self.has_the_output_of(new)
        return begin_alike(self.inputs, new.inputs)

    def has_the_output_of(self, new: Self) -> bool:
        """Whether they agree in nearly all the readings of the output that both have."""
        before = self.experiment.values[:1]
        now = new.experiment.values[:1]
        differs = _differences(before, now)[0]
        is_read = np.isfinite(before[0, : len(differs)] + now[0, : len(differs)])
        n_same = np.count_nonzero(is_read & ~differs)
        return bool(n_same > _MOST_SAMPLES * np.count_nonzero(is_read))

    def has_the_times_of(self, new: Self) -> bool:
        """Whether their clocks have the same first and last reading. Row numbers are no clock."""
        before, now = self.clocks(new)
        apart = np.abs(now.times[[0, -1]] - before.times[[0, -1]])
        return before.kind == now.kind != "i" and bool((apart < before.step / 2).all())

    @property
    def inputs(self) -> Array:
        """The inputs, as (n_inputs, n)."""
        return self.experiment.values[1 : 1 + self.n_inputs]

    @cached_property
    def clock(self) -> Timeline:
        """The time of each row. `Timeline` explains the letters of its ``kind``."""
        return timeline(self.experiment)

    @cached_property
    def index_clock(self) -> Timeline:
        """The clock that the table's index gives, whatever its time column says."""
        return timeline(self.experiment._replace(stamps=None))


def _differences(old: Array, new: Array) -> Mask:
    """Mark the values that differ by more than rounding, in the samples that both signals span."""
    n = min(old.shape[1], new.shape[1])
    return np.abs(old[:, :n] - new[:, :n]) > _tolerances(old)


def _tolerances(signals: Array) -> Array:
    """Return how far rounding may have moved each signal, as (n_signals, 1)."""
    known = np.isfinite(signals)
    spreads = signals.std(axis=1, keepdims=True, where=known)
    sizes = np.abs(signals).max(axis=1, keepdims=True, where=known, initial=0)
    return np.maximum(_ROUNDING * spreads, _LAST_DIGITS * sizes)
