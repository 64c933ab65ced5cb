"""Whether new data show an experiment that was fitted: again, continued, or with other inputs.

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
    """Whether signals (n_signals, n) are equal throughout, or at first, up to rounding.

    An equal beginning counts only if the signals change value `_MOVES` times in it, since any two
    experiments may begin with the same constant.
    """
    differs = _differences(old, new).any(axis=0)
    if not differs.any():
        return True
    first_difference = np.argmax(differs)
    shared = old[:, :first_difference]
    moves = (np.abs(np.diff(shared)) > _tolerances(old)).any(axis=0)
    return bool(np.count_nonzero(moves) >= _MOVES)


@dataclass(frozen=True, eq=False)
class Compared:
    """An experiment, with the tests of whether another one is the same or starts at the same time.

    Its signals are the output and then ``n_inputs`` inputs. In the methods, ``self`` is the fitted
    experiment, and ``new`` is one of the new data.
    """

    experiment: Experiment
    n_inputs: int

    @cached_property
    def has_readings(self) -> bool:
        """Whether there is an output, and not just a blank or a constant in its place."""
        output = self.experiment.values[0]
        return len(np.unique(output[np.isfinite(output)])) > 1

    def clocks(self, new: Self) -> tuple[Timeline, Timeline]:
        """Return the time of each row in this experiment and in the new one, for comparison.

        If one has numeric times (kind "f") and the other only row numbers ("i"), both are taken
        from their tables' indexes.
        """
        if {self.clock.kind, new.clock.kind} == {"f", "i"}:
            return self.index_clock, new.index_clock
        return self.clock, new.clock

    def starts_with(self, new: Self) -> bool:
        """Whether both experiments begin at the same moment.

        Equal dates settle that. Any other clock may have been reset for another experiment, so the
        signals must agree too: the inputs, or else the output, or without an output the beginning
        of the inputs.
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
        """Whether both have the same first and last time stamp. Row numbers do not count."""
        before, now = self.clocks(new)
        if before.kind != now.kind or now.kind == "i":
            return False
        ends_apart = np.abs(now.times[[0, -1]] - before.times[[0, -1]])
        return bool((ends_apart < before.step / 2).all())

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
