"""The fitted trend and cycles, carried to another record by its clock."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.simulation.components import fitted_amplitudes
from bayes_netid.core.threads import single_threaded
from bayes_netid.data.record import Experiment, Record
from bayes_netid.data.time.elapsed import elapsed
from bayes_netid.model.equation import Equation
from bayes_netid.model.segments import Stretch, experiment_numbers
from bayes_netid.results.new_data import matching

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

    def along(self, record: Record, stretch: Stretch) -> Array:
        """Return their sum in the core's units; zero where the record cannot be `placed`."""
        (number, rows), level = stretch, self.equation.problem.level
        times = np.arange(rows.stop - rows.start, dtype=float)
        if not level.terms or (found := self.placed(record, number)) is None:
            return 0 * times
        times += found.offset + elapsed(record.experiments[number], rows.start)
        return (self.amplitudes[found.experiment] @ level.waves(times)).real

    def placed(self, record: Record, number: int) -> Place | None:
        """Return where an experiment of a record lies on the fitted clock; None if nothing says."""
        same = self.same_start(record, number)
        return self._by_clock(record.experiments[number]) if same is None else Place(same, 0.0)

    def same_start(self, record: Record, number: int) -> int | None:
        """Return the fitted experiment that starts when a record's experiment ``number`` does."""
        new, inputs = record.experiments[number], slice(1, 1 + len(self.equation.structure.inputs))
        fitted = dict(enumerate(self._fitted))
        same = [k for k, old in fitted.items() if matching.start_together(old, new, inputs)]
        if matching.has_readings(new):  # they tell apart experiments with the same inputs
            same = [k for k in same if matching.have_same_output(fitted[k], new)] or same
        elif not same and self.equation.problem.level.terms:  # other inputs at the fitted times
            same = [k for k, old in fitted.items() if matching.have_same_times(old, new)]
        if len(same) == 1:
            return same[0]
        is_in_fitted_order = number in same and len(record.experiments) == len(fitted)
        return number if is_in_fitted_order else None

    def _by_clock(self, experiment: Experiment) -> Place | None:
        """Place an experiment that begins at another time, by the nearest fitted one.

        Without dates, several experiments each have a clock of their own, and one that begins when
        the fitted one did has had its clock set back.
        """
        candidates = []
        for k, fitted in enumerate(self._fitted):
            old, new = matching.timelines(fitted, experiment)
            offset = (new.times[0] - old.times[0]) / old.step
            length = (old.times[-1] - old.times[0]) / old.step
            is_same_clock = len(self._fitted) == 1 and 0.5 <= abs(offset) < _FARTHEST * length
            if old.kind == new.kind and (old.kind == "M" or is_same_clock):
                distance = max(-offset, offset - length, 0)
                candidates.append((distance, Place(k, offset)))
        return min(candidates)[1] if candidates else None

    @property
    def _fitted(self) -> list[Experiment]:
        experiments = self.equation.measured.experiments
        return [experiments[k] for k in experiment_numbers(self.equation.stretches)]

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
