"""The fitted trend and cycles, carried to another record by its clock."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.simulation.components import fitted_amplitudes
from bayes_netid.core.threads import single_threaded
from bayes_netid.data.record import Record
from bayes_netid.data.time.elapsed import elapsed, timeline
from bayes_netid.model.equation import Equation
from bayes_netid.model.segments import Stretch, experiment_numbers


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
        times += found[1] + elapsed(record.experiments[number], rows.start)
        return (self.amplitudes[found[0]] @ level.waves(times)).real

    def placed(self, record: Record, number: int) -> tuple[int, float] | None:
        """Return the fitted experiment that one of a record belongs to, and how much later it is.

        Dates always tell. Numbers do unless they begin anew, with other inputs.
        """
        new, equation = record.experiments[number], self.equation
        fitted = [equation.measured.experiments[k] for k in experiment_numbers(equation.stretches)]
        own, inputs = timeline(new), slice(1, 1 + len(equation.structure.inputs))
        candidates = []
        for k, (old, (times, step, kind)) in enumerate(
            zip(fitted, map(timeline, fitted), strict=True)
        ):
            later, n = (
                (own.times[0] - times[0]) / step,
                min(old.values.shape[1], new.values.shape[1]),
            )
            is_same = not (np.abs(old.values[inputs, :n] - new.values[inputs, :n]) > 0).any()
            if is_same and (kind != own.kind or abs(later) < 0.5):
                candidates.append((-1.0 - (k == number), k, 0.0))
            elif kind == own.kind and (kind == "M" or (abs(later) >= 0.5 and len(fitted) == 1)):
                candidates.append(
                    (max(-later, own.times[0] / step - times[-1] / step, 0), k, later)
                )
        return min(candidates)[1:] if candidates else None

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
