"""Running a fitted model on a record: one step ahead, and free."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.core.prediction import Innovations, innovations
from bayes_netid.core.problem import Problem
from bayes_netid.data.record import Data, Record, Time, as_record, same_rate
from bayes_netid.equation import Equation, find_stretches, node_signals, scaled_problem
from bayes_netid.results.transfer import Transfers, module

_FAR = 6.0  # standard deviations from the fitted operating point
_SMOOTH = 0.8  # the correlation of neighbouring samples
_DIVERGENT = 10.0  # the growth of the slowest mode over a record


@dataclass(frozen=True, eq=False)
class Replay:
    """A model's equation with one value of θ, of the filters and of σ̄², in the user's units."""

    equation: Equation
    theta: Array
    filters: Array
    noise_variance: float

    def read(self, data: Data | None, time: Time, *, with_output: bool = True) -> Record:
        """Return new data as a record, or the fitted record for None."""
        fitted = self.equation.record
        if data is None:
            return fitted if with_output else _without_output(fitted)
        record = as_record(data, fitted.names[not with_output :], time)
        if record.dt and fitted.dt and not same_rate(record.dt, fitted.dt):
            raise ValueError(
                f"The data's sampling interval is {record.dt:.6g}, but the model's is "
                f"{fitted.dt:.6g}. Resample them alike, or pass time=False if only the unit "
                "differs."
            )
        if not find_stretches(record, 1):
            raise ValueError("The data have no sample in which all of the signals are present.")
        return record

    def problem_of(self, record: Record) -> Problem:
        """Scale a record as the fitted one was."""
        equation, stretches = self.equation, find_stretches(record, 1)
        centres = np.tile(self._centre, (len(record.experiments), 1))
        # A record at quite another operating point is taken to have rested at its first sample.
        for stretch in stretches[::-1] if equation.structure.offset else ():
            first = node_signals(equation.structure, record, stretch)[:, 0]
            far = np.abs(first - self._centre) > _FAR * equation.scales
            centres[stretch.experiment] = np.where(far, first, self._centre)
        length = equation.problem.length
        return scaled_problem(
            equation.structure, record, stretches, centres, equation.scales, length
        )

    def innovations(self, problem: Problem) -> Innovations:
        """Return the one-step prediction errors, in the user's units."""
        equation = self.equation
        errors, inflation = innovations(
            problem,
            self.theta / equation.theta_units,
            self.filters / equation.filter_units[:, None],
            self.noise_variance / equation.scales[0] ** 2,
        )
        return Innovations(errors * equation.scales[0], inflation)

    def predict(self, record: Record) -> list[Array]:
        """Return each experiment's one-step-ahead predictions, NaN where a signal is missing."""
        errors = self.innovations(self.problem_of(record)).errors
        predictions = [np.full(e.values.shape[1], np.nan) for e in record.experiments]
        for number, rows in find_stretches(record, 1):
            own, errors = np.split(errors, [rows.stop - rows.start])
            predictions[number][rows] = record.experiments[number].values[0, rows] - own
        return predictions

    def simulate(self, record: Record) -> list[Array]:
        """Return each experiment's free run, given a record without the output."""
        level, shift = self._operating_point
        return [run + level for run in self._deviations(record, shift)]

    def divergent_input(self, record: Record) -> str | None:
        """Return an input whose module is so unstable that a free run of this record blows up."""
        n = max(experiment.values.shape[1] for experiment in record.experiments)
        for name in self.equation.structure.inputs[:2]:  # the others share the second's poles
            if self._modules[name][1] > _DIVERGENT ** (1 / n):
                return name
        return None

    def free_run_errors(self, record: Record) -> list[Array]:
        """Return the output less its free run; each experiment's offset is the one that fits it."""
        runs = self._deviations(_without_output(record), self._operating_point[1])
        errors = [e.values[0] - run for e, run in zip(record.experiments, runs, strict=True)]
        errors = [error[np.isfinite(error)] for error in errors]
        offset = self.equation.structure.offset
        return [error - error.mean() if offset and len(error) else error for error in errors]

    @cached_property
    def _centre(self) -> Array:
        return self.equation.centres[sorted({e for e, _ in self.equation.stretches})].mean(axis=0)

    @cached_property
    def _modules(self) -> dict[str, tuple[Transfers, float]]:
        """Each input's module, with the modulus of its slowest pole."""
        modules = {}
        for name in self.equation.structure.inputs:
            transfer = module(self.equation, self.theta[None], self.filters[None], name)
            modules[name] = transfer, np.abs(transfer.poles()).max(initial=0)
        return modules

    def _settles(self, name: str) -> bool:
        """Whether the fitted record was long enough to show this module's steady state."""
        return self._modules[name][1] < 0.2 ** (1 / self.equation.problem.longest)

    @cached_property
    def _operating_point(self) -> tuple[float, float]:
        """The output's level, and a shift of the first input's, that suit the fitted record.

        The shift is for a module that integrates, whose input need not balance at its mean.
        """
        record, structure = self.equation.record, self.equation.structure
        if not structure.offset or self.divergent_input(record) is not None:
            return float(self._centre[0]), 0.0
        run, shifted = (
            np.concatenate(self._deviations(_without_output(record), s)) for s in (0, 1)
        )
        errors = np.concatenate([experiment.values[0] for experiment in record.experiments]) - run
        used = np.isfinite(errors)
        if self._settles(structure.inputs[0]):
            return float(errors[used].mean()), 0.0
        shift, level = np.polyfit((shifted - run)[used], errors[used], 1)
        return level, shift

    def _deviations(self, record: Record, shift: float) -> list[Array]:
        runs = [np.full(e.values.shape[1], np.nan) for e in record.experiments]
        for number, rows in find_stretches(record, 1):
            runs[number][rows] = self._run(record.experiments[number].values[:, rows], shift)
        return runs

    def _run(self, values: Array, shift: float) -> Array:
        structure = self.equation.structure
        total = np.zeros(values.shape[1]) if structure.excitation is None else values[-1].copy()
        for k, (name, (transfer, _)) in enumerate(self._modules.items()):
            signal = values[k] - self._centre[k + 1] + shift * (k == 0)
            steps = np.diff(signal)
            # Before the record a smooth input was near its first sample, and a rough one anywhere.
            smooth = steps @ steps < 2 * (1 - _SMOOTH) * (signal @ signal)
            if structure.transient and smooth and self._settles(name):
                total += transfer.static_gain()[0] * signal[0]
                signal = signal - signal[0]
            total += transfer.respond(signal)[0]
        return total


def as_series(record: Record, runs: list[Array], name: str) -> list[pd.Series]:
    """Put values on the grid back on the rows of the user's tables."""
    return [
        pd.Series(run[experiment.ticks], experiment.index, name=name)
        for experiment, run in zip(record.experiments, runs, strict=True)
    ]


def _without_output(record: Record) -> Record:
    experiments = tuple(e._replace(values=e.values[1:]) for e in record.experiments)
    return replace(record, names=record.names[1:], experiments=experiments)
