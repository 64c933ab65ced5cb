"""Running a fitted model on a record: one step ahead, and free."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.core.prediction import Innovations, innovations
from bayes_netid.core.problem import Problem
from bayes_netid.data.record import Data, Record, Time, as_record, same_rate
from bayes_netid.equation import Equation, Stretch, find_stretches, node_signals, scaled_problem
from bayes_netid.results.transfer import module

_FAR = 6.0  # standard deviations from the fitted operating point
_BACKCAST = 2000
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
        return [run + self._level for run in self._deviations(record)]

    def divergent_input(self, record: Record) -> str | None:
        """Return an input whose module is so unstable that a free run of this record blows up."""
        n = max(experiment.values.shape[1] for experiment in record.experiments)
        for name in self.equation.structure.inputs[:2]:  # the others share the second's poles
            poles = module(self.equation, self.theta[None], self.filters[None], name).poles()
            if np.abs(poles).max(initial=0) > _DIVERGENT ** (1 / n):
                return name
        return None

    def free_run_errors(self, record: Record) -> list[Array]:
        """Return the output less its free run; each experiment's offset is the one that fits it."""
        runs = self._deviations(_without_output(record))
        errors = [e.values[0] - run for e, run in zip(record.experiments, runs, strict=True)]
        errors = [error[np.isfinite(error)] for error in errors]
        offset = self.equation.structure.offset
        return [error - error.mean() if offset and len(error) else error for error in errors]

    @cached_property
    def _centre(self) -> Array:
        return self.equation.centres[sorted({e for e, _ in self.equation.stretches})].mean(axis=0)

    @cached_property
    def _level(self) -> float:
        """The output at the operating point: the one that fits the fitted record's free run."""
        record = self.equation.record
        if not self.equation.structure.offset or self.divergent_input(record) is not None:
            return float(self._centre[0])
        runs = self._deviations(_without_output(record))
        outputs = [experiment.values[0] for experiment in record.experiments]
        return float(np.nanmean(np.concatenate(outputs) - np.concatenate(runs)))

    def _deviations(self, record: Record) -> list[Array]:
        runs = [np.full(e.values.shape[1], np.nan) for e in record.experiments]
        for stretch in find_stretches(record, 1):
            runs[stretch.experiment][stretch.rows] = self._run(record, stretch)
        return runs

    def _run(self, record: Record, stretch: Stretch) -> Array:
        structure = self.equation.structure
        values = record.experiments[stretch.experiment].values[:, stretch.rows]
        total = np.zeros(values.shape[1]) if structure.excitation is None else values[-1].copy()
        for k, name in enumerate(structure.inputs):
            transfer = module(self.equation, self.theta[None], self.filters[None], name)
            signal = values[k] - self._centre[k + 1]
            if structure.transient and np.abs(transfer.poles()).max(initial=0) < 1:
                signal = np.concatenate([_backcast(signal), signal])
            total += transfer.respond(signal)[0, -len(total) :]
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


def _backcast(signal: Array) -> Array:
    """Guess an input's past: a smooth one stayed near its first sample, a white one at rest."""
    steps, energy = np.diff(signal), signal @ signal
    memory = float(1 - steps @ steps / (2 * energy)) if energy else 0.0
    return signal[0] * memory ** np.arange(_BACKCAST, 0, -1) if memory > 0.3 else np.empty(0)
