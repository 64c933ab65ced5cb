"""Running a fitted model on a record: predictions some steps ahead, and free-run simulation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_netid.core.arrays import Array, unit_impulse
from bayes_netid.core.likelihood.prediction import Innovations, innovations
from bayes_netid.core.parts.noise import ALL_SIGNALS, INPUTS
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.segment import Segment
from bayes_netid.core.simulation.drift import drift
from bayes_netid.core.simulation.forecast import errors_ahead
from bayes_netid.core.simulation.free_run import FreeRun, OperatingPoint
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.data.elapsed import timeline
from bayes_netid.data.record import Record, Time, as_record, same_rate
from bayes_netid.data.tables import Data, has_column
from bayes_netid.model import imputation
from bayes_netid.model.equation import Equation, scaled_problem
from bayes_netid.model.expressions import on_rows, places_of, with_rows
from bayes_netid.model.innovations import read_record, with_innovations
from bayes_netid.model.segments import (
    Stretch,
    experiment_numbers,
    find_stretches,
    input_stretches,
    node_signals,
    usable_stretches,
)
from bayes_netid.results.new_data.components import Components
from bayes_netid.results.new_data.matching import are_alike
from bayes_netid.results.wording.outliers import new_fault_note
from bayes_netid.sensors.faults import Fault
from bayes_netid.support.errors import quietly, warn

#: By name, the values of the user's expressions on new data: one for each row, or draws of those.
Signals: TypeAlias = Mapping[str, ArrayLike] | None

#: About so many evenly spaced rows of the fitted record show what is usual for its signals, when
#: new data are searched for outliers. All of a long record would only slow that search.
_USUAL_ROWS = 2000
#: A copy of the fitted output may differ from it by this share of the noise's size, through
#: rounding. An output with new noise would differ by √2.
_SAME_NOISE = 0.2
#: A record that lies so many standard deviations from the fitted operating point has its own.
_FAR = 6.0
#: The least change of level that is worth reporting, in standard deviations of the output.
_SHIFTED = 0.2


class FreeRunErrors(NamedTuple):
    """The output less its free run, by experiment and NaN where there is none, in the user's units.

    ``drift`` is the size of their slow wander, and ``shift`` how far the record sits from the
    fitted operating point. Each is zero unless it stands out.
    """

    errors: list[Array]
    drift: float
    shift: float


@dataclass(frozen=True, eq=False)
class Replay:
    """A fitted model at one value of its parameters, to be run on the fitted or on other data.

    ``point`` has the parameters in the core's coordinates, and ``filters`` the non-parametric
    filters M in the user's units. Any ``modules``, in the user's units too, take the place of the
    equation's own in free runs.

    A record's signal 0 is the output, and the inputs follow. A *stretch* is an unbroken range of an
    experiment's samples, and a *segment* holds the centred and scaled signals of one stretch.
    """

    equation: Equation
    point: Array
    filters: Array
    modules: tuple[Transfers, ...] = ()

    def read(
        self,
        data: Data | None,
        time: Time | None,
        signals: Signals = None,
        *,
        with_output: bool = True,
    ) -> Record:
        """Turn the user's table into a checked record; ``data=None`` gives the fitted record.

        With ``with_output=False`` the table need not have the output, and the new record has NaN in
        its place. ``signals`` has the values of the expressions that were given to ``to_pymc``; of
        several draws the mean is used. Data at another sampling interval are refused, and so are
        data without one complete sample.
        """
        fitted = self.equation.measured
        record = fitted
        if data is not None:
            time = self._time_of(data, time)
            record = read_record(self.equation.structure, data, time, with_output=with_output)
        if data is not None or signals:
            values = self.expressions(record, signals, with_output=with_output)
            if values:
                means = {place: draws.mean(axis=0) for place, draws in values.items()}
                record = with_rows(record, means)
        if record.dt and fitted.dt and not self._has_fitted_rate(record.dt):
            raise ValueError(
                f"The data's sampling interval is {record.dt:.6g}, but the model's is "
                f"{fitted.dt:.6g}. Resample them alike, or pass time=False if only the unit "
                "differs."
            )
        stretches = find_stretches(record, 1) if with_output else input_stretches(record, 1)
        if not stretches:
            raise ValueError("The data have no sample in which all of the signals are present.")
        return record

    def _time_of(self, data: Data, time: Time | None) -> Time:
        """Return the ``time`` argument with which to read new data: by default that of the fit.

        If the fit named a time column that these data lack, it is True: the time is looked for.
        """
        if time is not None:
            return time
        stated = self.equation.structure.sensors.time
        return stated if isinstance(stated, bool) or has_column(data, stated) else True

    def _has_fitted_rate(self, dt: float) -> bool:
        """Whether new data with the sampling interval ``dt`` are sampled as the fitted ones were.

        It may equal the model's dt, or the step of the fitted table's own time stamps. Those two
        differ if the user stated a dt for the fit.
        """
        clock = timeline(self.equation.measured.experiments[0])
        has_time_stamps = clock.kind != "i"  # "i" stands for mere row numbers
        return same_rate(dt, self.equation.dt) or (has_time_stamps and same_rate(dt, clock.step))

    def with_any_output(self, record: Record, data: Data | None, time: Time | None) -> Record:
        """Return a record of inputs alone with the output filled in, if ``data`` have that column.

        A free run does not use the output's values. They only show whether the table is a fitted
        experiment with changed inputs, which starts from the fitted state, or a new experiment.
        """
        structure = self.equation.structure
        if data is None:
            return record
        try:
            with quietly():
                time = self._time_of(data, time)
                outputs = as_record(data, [structure.output], time, besides=structure.signals)
        except ValueError:  # there is no such column, or it is empty
            return record
        values = []
        for experiment, measured in zip(record.experiments, outputs.experiments, strict=True):
            signals = experiment.values.copy()
            signals[0, experiment.ticks] = measured.values[0, measured.ticks]
            values.append(signals)
        return imputation.with_values(record, values)

    def expressions(
        self, record: Record, signals: Signals, *, with_output: bool = True
    ) -> dict[int, Array]:
        """Check the user's ``signals`` against the model, and return them as (n_draws, n_rows).

        In ``to_pymc(signals=...)`` a PyMC expression may replace a measured signal. It cannot be
        evaluated on other data, so the user must give its values, for those signals and no others.
        The keys of the result are the signals' numbers: 0 for the output, and then the inputs.
        """
        structure = self.equation.structure
        given = places_of(structure, {} if signals is None else signals)
        for k in given.keys() - set(structure.replaced):
            raise ValueError(
                f"The model had no expression for {structure.signals[k]!r}: give it in the data."
            )
        found = {}
        for k in structure.replaced:
            if k == 0 and not with_output:  # the output has place 0
                continue
            name = structure.signals[k]
            n = len(on_rows(record, k))
            if k not in given:
                raise ValueError(
                    f"The model has an expression of yours in the place of {name!r}, which it "
                    f"cannot evaluate on other data. Give its values as signals={{{name!r}: ...}}."
                )
            values = np.array(given[k], float)
            if values.ndim == 0 or values.shape[-1] != n:
                raise ValueError(
                    f"The values for {name!r} have shape {values.shape}, for {n} rows of data."
                )
            found[k] = values.reshape(-1, n)
        return found

    def is_fitted(self, record: Record) -> bool:
        """Whether a record holds the fitted data, up to rounding that is small beside the noise."""
        if not self._has_fitted_signals(record, slice(None)):
            return False
        pairs = zip(record.experiments, self.equation.measured.experiments, strict=True)
        changes = np.concatenate([new.values[0] - old.values[0] for new, old in pairs])
        return bool(np.sqrt(np.nanmean(changes**2)) <= _SAME_NOISE * self.noise_size)

    def _has_fitted_signals(self, record: Record, signals: slice) -> bool:
        """Whether these signals equal the fitted ones up to rounding, with the same holes."""
        fitted = self.equation.measured.experiments
        if len(record.experiments) != len(fitted):
            return False
        for new, old in zip(record.experiments, fitted, strict=True):
            now = new.values[signals]
            before = old.values[signals]
            has_same_holes = np.array_equal(np.isnan(now), np.isnan(before))
            if not (has_same_holes and are_alike(before, now)):
                return False
        return True

    @property
    def noise_size(self) -> float:
        """The innovations' standard deviation, in the output's units."""
        log_variance = self.point[self.equation.problem.n_theta]
        return float(self.equation.units.output * np.exp(log_variance / 2))

    def faults(self, record: Record) -> tuple[Fault, ...]:
        """Return a record's outliers: those that the fit found, or for new data a new search's."""
        if self._repeats_the_fitted(record):
            return self.equation.faults
        usual = np.hstack([experiment.values for experiment in self.equation.record.experiments])
        every = max(usual.shape[1] // _USUAL_ROWS, 1)
        return imputation.faults_of(self.equation.structure, record, usual[:, ::every])

    def warns_of_faults(self, record: Record) -> bool:
        """Warn of the outliers in new data, and return whether a warning was given.

        None is given for the fitted record, or unless the fit had ``outliers="warn"``.
        """
        if self.equation.structure.sensors.outliers != "warn" or self._repeats_the_fitted(record):
            return False
        faults = self.faults(record)
        if faults:
            warn(new_fault_note(record, faults))
        return bool(faults)

    def cleaned(self, record: Record) -> Record:
        """Return a record without its outliers, if the fit removed its own."""
        if self.equation.structure.sensors.outliers != "remove":
            return record
        return imputation.cleaned(self.equation.structure, record, self.faults(record))

    def _repeats_the_fitted(self, record: Record) -> bool:
        """Whether a record is the fitted one, perhaps without its output."""
        if any(np.isfinite(e.values[0]).any() for e in record.experiments):
            return self.is_fitted(record)
        inputs = slice(1, 1 + len(self.equation.structure.inputs))
        return self._has_fitted_signals(record, inputs)

    def imputed(self, record: Record) -> Record:
        """Return a record with its outliers, holes and sensor noise treated as the fit's were."""
        if self.is_fitted(record):
            return self._mended_as_fitted(record)
        structure = self.equation.structure
        typical = imputation.Imputation(structure, self.cleaned(record)).typical
        return with_innovations(structure, typical, self.equation.taps)

    def _mended_as_fitted(self, record: Record) -> Record:
        """Return the fit's imputed record, with this record's values where the fit changed nothing.

        ``record`` is the fitted one up to rounding, so it needs no imputation of its own.
        """
        measured = self.equation.measured.experiments
        mended = self.equation.record.experiments
        values = []
        for given, before, after in zip(record.experiments, measured, mended, strict=True):
            is_unchanged = after.values == before.values
            values.append(np.where(is_unchanged, given.values, after.values))
        return imputation.with_values(self.equation.record, values)

    def problem_of(self, record: Record) -> Problem:
        """Return a record as the core takes it, centred and scaled as the fitted one was."""
        equation = self.equation
        stretches = usable_stretches(equation.structure, record, 1)
        centres = self._centres_of(record, stretches)
        resting = self._resting(record, stretches)
        centres[resting] = equation.centres[resting]
        # The point has a level for each fitted experiment from rest. One that this record does not
        # repeat must keep its place in the point, so it gets the number −1, which matches nothing.
        numbers = tuple(
            number if number in resting else -1 for number in equation.structure.start.resting
        )
        structure = equation.structure.with_start(resting=numbers)
        problem = scaled_problem(
            structure, record, stretches, centres, equation.scales, equation.problem.length
        )
        # The trend and the cycles are the fitted ones, extended if this record is longer.
        fitted_level = equation.problem.level
        times_longer = max(problem.level.span / fitted_level.span, 1)
        return replace(problem, level=replace(fitted_level, stretch=times_longer))

    def _centres_of(self, record: Record, stretches: tuple[Stretch, ...]) -> Array:
        """Return the constants (n_experiments, n_signals) to take off a record's signals.

        They are the fitted means. If the model has an offset, a signal that begins far from its
        fitted mean is at another operating point, and is centred on its first sample instead.
        """
        structure = self.equation.structure
        centres = np.tile(self.centre, (len(record.experiments), 1))
        if not structure.level.offset:
            return centres
        for number, stretch in _first_stretches(stretches).items():
            signals = node_signals(structure, record, stretch)
            first = signals[:, 0]
            is_far = np.abs(first - self.centre) > _FAR * self.equation.scales
            centres[number] = np.where(is_far, first, self.centre)
            if structure.parametric.integrator == 2:
                # The input of a double integrator, which is signal 1, balances at its own mean.
                centres[number, 1] = signals[1].mean()
        return centres

    def innovations(self, problem: Problem) -> Innovations:
        """Return the one-step prediction errors, in the user's units."""
        scale = self.equation.scales[0]
        errors, inflation = innovations(problem, *self.scaled)
        return Innovations(errors * scale, inflation)

    def errors_ahead(self, problem: Problem, horizon: int) -> Array:
        """Return the errors of predictions ``horizon`` samples ahead, in the user's units."""
        if horizon == 1:
            return self.innovations(problem).errors
        with np.errstate(over="ignore", invalid="ignore"):  # far ahead of an unstable model
            return self.equation.scales[0] * errors_ahead(problem, *self.scaled, horizon)

    def predict(self, record: Record, horizon: int = 1) -> list[Array]:
        """Return each experiment's ``horizon``-step predictions, NaN where a signal is missing."""
        imputed = self.imputed(record)
        predictions = _blank(record)
        errors = self.errors_ahead(self.problem_of(imputed), horizon)
        for number, rows in usable_stretches(self.equation.structure, imputed, 1):
            output = imputed.experiments[number].values[0, rows]
            is_read = np.isfinite(output)
            # The errors of all stretches lie end to end, one for each reading of the output.
            own_errors, errors = np.split(errors, [is_read.sum()])
            predictions[number][rows][is_read] = output[is_read] - own_errors
        return _blanked_where_missing(record, predictions, ALL_SIGNALS)

    def simulate(self, record: Record, initial: int, with_output: Record) -> list[Array]:
        """Return each experiment's output simulated from its inputs, in the user's units.

        Each unbroken stretch of the inputs is run separately, from the state that its first
        ``initial`` outputs give. With ``initial=0``, a stretch that begins as a fitted one did
        starts from the fitted state, and any other in equilibrium. The trend, the cycles and any
        excitation are added.

        ``with_output`` is the same record with any output that its table had, by which a fitted
        experiment is recognized.
        """
        equation = self.equation
        runs = _blank(record)
        bridged = self._bridged(record)
        pairs = self._segments(bridged)
        starts = self.components.same_starts(with_output)
        components = self.components.along(with_output, [stretch for stretch, _ in pairs])
        for (stretch, segment), added in zip(pairs, components, strict=True):
            number, rows = stretch
            fitted = None if initial else self._fitted_segment(starts[number], rows, segment.inputs)
            if fitted is None:
                run = self.free_run.run_from(segment, segment.output[:initial], self._level)
            else:
                run = self._run_from_fitted_state(fitted, segment.inputs)
            run += added
            runs[number][rows] = self.centre[0] + equation.scales[0] * run
            if equation.structure.excitation is not None:
                excitation = bridged.experiments[number].values[-1, rows]
                runs[number][rows] += excitation
        return _blanked_where_missing(record, runs, INPUTS)

    def divergent_input(self, record: Record) -> str | None:
        """Return an input whose module is so unstable that a free run of this record blows up."""
        k = self.free_run.divergent_input(max(e.values.shape[1] for e in record.experiments))
        return None if k is None else self.equation.structure.inputs[k]

    def free_run_errors(self, record: Record) -> FreeRunErrors:
        """Return the measured output less its simulation, with any drift and change of level.

        Each segment's initial state is fitted to its first outputs. The run is at the fitted
        operating point, unless an experiment plainly has another: then its level is fitted too.
        """
        model = self.free_run
        scale = self.equation.scales[0]
        errors = _blank(record)
        shifts = [0.0]
        scaled_errors = []
        pairs = self._segments_with_output(record)
        for number in sorted({stretch.experiment for stretch, _ in pairs}):
            own = [(stretch, segment) for stretch, segment in pairs if stretch.experiment == number]
            segments = [segment for _, segment in own]
            level = model.level(segments)
            if not self._has_own_level(segments, level):
                shifts.append(self._shift(segments, level))
                level = self._level
            for stretch, segment in own:
                segment_errors = model.errors(segment, level)
                scaled_errors.append(segment_errors)
                errors[number][stretch.rows] = scale * segment_errors
        wander = drift([segment for _, segment in pairs], scaled_errors)
        return FreeRunErrors(errors, drift=scale * wander, shift=scale * max(shifts, key=abs))

    @cached_property
    def free_run(self) -> FreeRun:
        """The simulator of this model's modules, which works in the core's units."""
        gain_units = self.equation.scales[0] / self.equation.scales[1:]
        modules = [module.times(1 / gain_units[k]) for k, module in enumerate(self.modules)]
        return FreeRun(self.equation.problem, *self.scaled, modules)

    def steady_output(self, inputs: Array) -> float:
        """Return the steady-state output for constant inputs (n_inputs,), in the user's units.

        It is the fitted level, plus each static gain times its input's departure from the fitted
        mean (after any static curve), plus the trend at the end of the fitted record. It is NaN if
        a module integrates.
        """
        scales = self.equation.scales
        level = self._level
        departures = inputs / scales[1:] - self._origins
        one_sample = Segment(np.zeros(1), departures[:, None], experiment=0, origins=self._origins)
        moves = self.free_run.behind_curves(one_sample).inputs[:, 0]
        moves = moves + level.shift * unit_impulse(len(inputs))  # only the first input is shifted
        gains = np.array([module.static_gain()[0] for module in self.free_run.modules])
        if not np.isfinite(gains).all():
            return np.nan
        output = level.output + gains @ moves + self.components.last_trend
        return float(self.centre[0] + scales[0] * output)

    @cached_property
    def components(self) -> Components:
        """The trend and the cycles."""
        return Components(self.equation, self.point)

    @property
    def scaled(self) -> tuple[Array, Array]:
        """The point and the filters in the core's units."""
        return self.point, self.filters / self.equation.units.filters[:, None]

    @cached_property
    def centre(self) -> Array:
        """The fitted means of the output and the inputs."""
        return self.equation.means[experiment_numbers(self.equation.stretches)].mean(axis=0)

    @property
    def _origins(self) -> Array:
        """The inputs' fitted means, scaled as in the core. Curves need the absolute levels."""
        return (self.centre / self.equation.scales)[1:]

    @cached_property
    def _fitted_pairs(self) -> list[tuple[Stretch, Segment]]:
        """The fitted record's stretches, each with its segment."""
        return self._segments_with_output(self.equation.measured)

    @property
    def _fitted_segments(self) -> list[Segment]:
        """The fitted record's segments."""
        return [segment for _, segment in self._fitted_pairs]

    @cached_property
    def _level(self) -> OperatingPoint:
        """The fitted operating point."""
        return self.free_run.level(self._fitted_segments)

    def _fitted_segment(self, same_start: int | None, rows: slice, inputs: Array) -> Segment | None:
        """Return the fitted segment whose initial state a new stretch shares, or else None.

        ``rows`` and ``inputs`` are the new stretch's. ``same_start`` is the fitted experiment that
        starts when the new one does, if any; its segment that begins in the same row is taken.
        Failing that, it is the fitted segment with the same inputs, if there is just one.
        """
        if same_start is not None:
            number = experiment_numbers(self.equation.stretches)[same_start]
            for stretch, segment in self._fitted_pairs:
                if stretch.experiment == number and stretch.rows.start == rows.start:
                    return segment
        repeated = [own for own in self._fitted_segments if are_alike(own.inputs, inputs)]
        return repeated[0] if len(repeated) == 1 else None

    def _run_from_fitted_state(self, fitted: Segment, inputs: Array) -> Array:
        """Simulate ``inputs`` from the initial state and the level of a ``fitted`` segment.

        The result is the run on the fitted inputs, whose state is estimated from the fitted output,
        plus the response to the difference of the inputs. New inputs that last longer extend it.
        """
        model = self.free_run
        level = model.level([s for s in self._fitted_segments if s.experiment == fitted.experiment])
        n_fitted = fitted.inputs.shape[1]
        n = inputs.shape[1]
        extended = replace(fitted, inputs=np.hstack([fitted.inputs, inputs[:, n_fitted:]]))
        run = model.run_from(extended, model.reachable(fitted), level)
        return run[:n] + model.change(extended.cut(0, n), inputs)

    def _has_own_level(self, segments: list[Segment], level: OperatingPoint) -> bool:
        """Whether a new experiment is at another operating point than the fitted one.

        ``level`` is the one that fits its ``segments`` best. The answer is yes if the fitted
        experiments each had their own offset, if an input's mean is outside the fitted range, or if
        the output's level is far from the fitted one.
        """
        if self.equation.problem.n_experiments > 1 and self.equation.structure.level.offset:
            return True
        seen = np.hstack([segment.inputs for segment in self._fitted_segments])
        means = np.hstack([segment.inputs for segment in segments]).mean(axis=1)
        is_outside = (means < seen.min(axis=1)) | (means > seen.max(axis=1))
        return bool(is_outside.any() or abs(level.output - self._level.output) > _FAR)

    def _shift(self, segments: list[Segment], level: OperatingPoint) -> float:
        """Return the output's ``level`` in these segments less the fitted one, in the core's units.

        It is zero if the difference is within four standard errors, or too small to report.
        """
        if not self.free_run.settles(0):  # an integrator's level is its initial state
            return 0.0
        shift = level.output - self._level.output
        n_fitted = self.equation.problem.n_samples
        n = sum(len(segment.output) for segment in segments)
        standard_error = np.sqrt(self._level.variance * (1 / n + 1 / n_fitted))
        return shift if abs(shift) > max(4 * standard_error, _SHIFTED) else 0.0

    def _bridged(self, record: Record) -> Record:
        """Return a record without its outliers, and with the holes in its inputs bridged."""
        return imputation.with_bridged_inputs(self.equation.structure, self.cleaned(record))

    def _segments_with_output(self, record: Record) -> list[tuple[Stretch, Segment]]:
        """Bridge the holes in a record's inputs, and return its `_segments` that have an output."""
        pairs = self._segments(self._bridged(record))
        return [
            (stretch, segment) for stretch, segment in pairs if np.isfinite(segment.output).any()
        ]

    def _segments(self, record: Record) -> list[tuple[Stretch, Segment]]:
        """Cut a record where an input is missing, and return each stretch with its segment.

        The segments are centred and scaled as the fitted record was, and the fitted trend and
        cycles are taken off their outputs.
        """
        equation = self.equation
        stretches = input_stretches(record, 1)
        resting = self._resting(record, stretches)
        pairs = []
        for stretch, added in zip(stretches, self.components.along(record, stretches), strict=True):
            number = stretch.experiment
            signals = node_signals(equation.structure, record, stretch)
            signals = (signals - self.centre[:, None]) / equation.scales[:, None]
            signals[0] -= added
            inputs_at_rest = None
            if number in resting:
                resting.remove(number)  # only an experiment's first stretch starts from rest
                inputs_at_rest = ((equation.centres[number] - self.centre) / equation.scales)[1:]
            segment = Segment(
                signals[0], signals[1:], number, inputs_at_rest, origins=self._origins
            )
            pairs.append((stretch, segment))
        return pairs

    def _resting(self, record: Record, stretches: tuple[Stretch, ...]) -> list[int]:
        """Return the numbers of a record's experiments that are known to start at rest.

        Each has the number of a fitted experiment that started at rest, and repeats or continues
        the signals of its first stretch.
        """
        equation = self.equation
        fitted_firsts = _first_stretches(equation.stretches)
        firsts = _first_stretches(stretches)
        found = []
        for number in firsts.keys() & set(equation.structure.start.resting):
            old = node_signals(equation.structure, equation.record, fitted_firsts[number])
            new = node_signals(equation.structure, record, firsts[number])
            if are_alike(old, new):
                found.append(number)
        return found


def _first_stretches(stretches: tuple[Stretch, ...]) -> dict[int, Stretch]:
    """Return the first stretch of each experiment, by the experiment's number."""
    return {stretch.experiment: stretch for stretch in reversed(stretches)}


def as_series(record: Record, runs: list[Array], name: str) -> list[pd.Series]:
    """Put values on the grid back on the rows of the user's tables."""
    return [
        pd.Series(run[experiment.ticks], experiment.index, name=name)
        for experiment, run in zip(record.experiments, runs, strict=True)
    ]


def _blanked_where_missing(record: Record, runs: list[Array], signals: slice) -> list[Array]:
    """Return each experiment's run with NaN wherever one of these signals of the record is NaN."""
    present = (np.isfinite(e.values[signals]).all(axis=0) for e in record.experiments)
    return [np.where(mask, run, np.nan) for mask, run in zip(present, runs, strict=True)]


def _blank(record: Record) -> list[Array]:
    """Return a run of NaN for each experiment."""
    return [np.full(experiment.values.shape[1], np.nan) for experiment in record.experiments]
