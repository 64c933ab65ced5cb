"""The fitted trend and cycles, carried to another record by its clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.simulation.components import fitted_amplitudes
from bayes_netid.core.threads import single_threaded
from bayes_netid.data.record import Record
from bayes_netid.data.time.elapsed import elapsed
from bayes_netid.model.equation import Equation
from bayes_netid.model.segments import Stretch, experiment_numbers
from bayes_netid.results.new_data.matching import Compared

_FARTHEST = 100  # lengths of the fitted record; plain numbers beyond that are another clock's


class Place(NamedTuple):
    """A fitted ``experiment``, and the ``offset`` in samples from its start to a record's."""

    experiment: int
    offset: float


@dataclass(frozen=True, eq=False)
class Components:
    """Those of an equation at one of the core's points."""

    equation: Equation
    point: Array

    def along(self, record: Record, stretches: Sequence[Stretch]) -> list[Array]:
        """Return their sum on each stretch in the core's units; zero where it has no place."""
        level = self.equation.problem.level
        places = self.places(record) if level.terms else [None] * len(record.experiments)
        sums = []
        for number, rows in stretches:
            times, place = np.arange(rows.stop - rows.start, dtype=float), places[number]
            if place is None:
                sums.append(np.zeros_like(times))
                continue
            times += place.offset + elapsed(record.experiments[number], rows.start)
            sums.append((self.amplitudes[place.experiment] @ level.waves(times)).real)
        return sums

    def places(self, record: Record) -> list[Place | None]:
        """Return where each experiment of a record lies on the fitted clock, if anything says."""
        pairs = zip(self._compared(record), self.same_starts(record), strict=True)
        return [self._by_clock(new) if same is None else Place(same, 0.0) for new, same in pairs]

    def same_starts(self, record: Record) -> list[int | None]:
        """Return for each experiment of a record the fitted one that starts when it does.

        Where several could be meant, the order of the experiments decides.
        """
        starts = []
        is_as_many = len(record.experiments) == len(self._fitted)
        for number, new in enumerate(self._compared(record)):
            same = self._starting_with(new)
            by_order = number if is_as_many and number in same else None
            starts.append(same[0] if len(same) == 1 else by_order)
        return starts

    def _starting_with(self, new: Compared) -> list[int]:
        same = [k for k, old in enumerate(self._fitted) if old.starts_with(new)]
        if new.has_readings:  # they tell apart experiments with the same inputs
            return [k for k in same if self._fitted[k].has_the_output_of(new)] or same
        if not same and self.equation.problem.level.terms:  # other inputs at the fitted times
            return [k for k, old in enumerate(self._fitted) if old.has_the_times_of(new)]
        return same

    def _by_clock(self, experiment: Compared) -> Place | None:
        """Place an experiment that begins at another time, by the nearest fitted one.

        Without dates, several experiments each have a clock of their own, and one that begins when
        the fitted one did has had its clock set back.
        """
        candidates = []
        for k, fitted in enumerate(self._fitted):
            old, new = fitted.clocks(experiment)
            offset = (new.times[0] - old.times[0]) / old.step
            length = (old.times[-1] - old.times[0]) / old.step
            is_same_clock = len(self._fitted) == 1 and 0.5 <= abs(offset) < _FARTHEST * length
            if old.kind == new.kind and (old.kind == "M" or is_same_clock):
                distance = max(-offset, offset - length, 0)
                candidates.append((distance, Place(k, offset)))
        return min(candidates)[1] if candidates else None

    def _compared(self, record: Record) -> list[Compared]:
        n_inputs = len(self.equation.structure.inputs)
        return [Compared(experiment, n_inputs) for experiment in record.experiments]

    @cached_property
    def _fitted(self) -> list[Compared]:
        measured = self._compared(self.equation.measured)
        return [measured[k] for k in experiment_numbers(self.equation.stretches)]

    @property
    def last_trend(self) -> float:
        """The trend at the last fitted sample, in the core's units."""
        level, last = self.equation.problem.level, self.equation.problem.segments[-1]
        if not (slow := [k for k, term in enumerate(level.terms) if not term.period]):
            return 0.0
        waves = level.waves(last.times[-1:])[slow, 0]
        return float((self.amplitudes[last.experiment, slow] @ waves).real)

    @cached_property
    def amplitudes(self) -> Array:
        """See `fitted_amplitudes`."""
        with single_threaded():
            return fitted_amplitudes(
                Evidence(self.equation.problem, ROUGH, slopes=False)(self.point)
            )
