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
from bayes_netid.data.time.elapsed import Timeline, elapsed, timeline
from bayes_netid.model.equation import Equation
from bayes_netid.model.segments import Stretch, experiment_numbers
from bayes_netid.results.new_data.matching import has_readings, has_same_times, is_same_run


class Place(NamedTuple):
    """One of the ``fitted`` experiments, and how many samples ``later`` a record begins."""

    fitted: int
    later: float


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
        times += found.later + elapsed(record.experiments[number], rows.start)
        return (self.amplitudes[found.fitted] @ level.waves(times)).real

    def placed(self, record: Record, number: int) -> Place | None:
        """Return where an experiment of a record lies on the fitted clock; None if nothing says."""
        if (k := self.same_run(record, number)) is not None:
            return Place(k, 0.0)
        new = record.experiments[number]
        if not has_readings(new):  # other inputs at the fitted times are a what-if
            alike = [k for k, old in enumerate(self._fitted) if has_same_times(old, new)]
            if len(alike) == 1:
                return Place(alike[0], 0.0)
            if number in alike and len(record.experiments) == len(self._fitted):
                return Place(number, 0.0)
        return self._by_clock(timeline(new))

    def same_run(self, record: Record, number: int) -> int | None:
        """Return the fitted experiment with whose start one of a record begins, if there is one."""
        new, inputs = record.experiments[number], slice(1, 1 + len(self.equation.structure.inputs))
        same = [k for k, old in enumerate(self._fitted) if is_same_run(old, new, inputs)]
        return number if number in same else next(iter(same), None)

    def _by_clock(self, new: Timeline) -> Place | None:
        """Place a record that begins at another time, by the nearest fitted experiment.

        Without dates, several experiments each have a clock of their own, and a record that begins
        when the fitted one did has had its clock set back.
        """
        candidates = []
        for k, old in enumerate(map(timeline, self._fitted)):
            later = (new.times[0] - old.times[0]) / old.step
            runs_on = len(self._fitted) == 1 and abs(later) >= 0.5
            if old.kind == new.kind and (old.kind == "M" or runs_on):
                after_the_end = (new.times[0] - old.times[-1]) / old.step
                distance = max(-later, after_the_end, 0)
                candidates.append((distance, Place(k, later)))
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
