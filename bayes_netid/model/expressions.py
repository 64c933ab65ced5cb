"""Signals that the user replaces with expressions, through ``to_pymc(signals=...)``.

An expression has a value for each of the *user's rows*, those of the tables that were given, with
the experiments end to end. The record lies on a uniform *grid* of times, which has further samples
wherever rows were dropped. The core sees only the segments of that grid, centred and scaled. This
module carries the difference between an expression and the measured signal through those steps.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from types import ModuleType
from typing import Any

import numpy as np

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.data.record import Record
from bayes_netid.model.equation import Equation
from bayes_netid.model.segments import experiment_numbers
from bayes_netid.model.structure import Structure
from bayes_netid.support.errors import check_choice


def places_of(structure: Structure, signals: Any) -> dict[int, Any]:
    """Check the user's ``signals``, and key them by place: 0 for the output, and then the inputs.

    The result is in the order of the places.
    """
    names = (structure.output, *structure.inputs)
    if not isinstance(signals, Mapping):
        raise TypeError(f"signals must map names, such as {names[1]!r}, to their values.")
    for name in signals:
        check_choice("A name in signals", name, names)
        if name in structure.nonlinear:
            raise ValueError(
                f"{name!r} has a curve already. Leave it out of nonlinear, and make any curve a "
                "part of its expression."
            )
    if signals and structure.innovations:
        raise ValueError("With a shared disturbance the signals cannot be replaced.")
    return {k: signals[name] for k, name in enumerate(names) if name in signals}


def on_rows(record: Record, k: int) -> Array:
    """Return signal k with one value for each row of the user's tables, experiments end to end.

    Samples of the record's uniform grid for which the user gave no row are left out.
    """
    return np.concatenate([e.values[k, e.ticks] for e in record.experiments])


def with_rows(record: Record, values: Mapping[int, Array]) -> Record:
    """Return a copy of the record in which some signals have other values.

    ``values`` maps the place of a signal to an array with an entry for each row of the user's
    tables, with the experiments end to end. Samples for which the user gave no row stay as they
    are.
    """
    experiments = []
    first = 0
    for experiment in record.experiments:
        stop = first + len(experiment.ticks)
        signals = experiment.values.copy()
        for k, signal in values.items():
            signals[k, experiment.ticks] = signal[first:stop]
        experiments.append(experiment._replace(values=signals))
        first = stop
    return replace(record, experiments=tuple(experiments))


@dataclass(frozen=True, eq=False)
class Replacement:
    """The change of the signal at ``place`` that an expression's values in the user's rows make.

    The change is the expression less the measured signal, and is interpolated where the record has
    a hole. The values may be a NumPy array or a PyTensor tensor.
    """

    equation: Equation
    place: int

    @cached_property
    def rows(self) -> Indices:
        """The indices of the user's rows in which the signal was measured, and was not removed.

        Faulty samples are removed only under ``outliers="remove"``.
        """
        experiments = self.equation.measured.experiments
        is_valid = [np.isfinite(experiment.values[self.place]) for experiment in experiments]
        if self.equation.structure.sensors.outliers == "remove":
            for fault in self.equation.faults:
                if fault.signal == self.place:
                    is_valid[fault.experiment][fault.rows] = False
        in_rows = [mask[e.ticks] for mask, e in zip(is_valid, experiments, strict=True)]
        return np.flatnonzero(np.hstack(in_rows))

    def on_grid(self, values: Any) -> Any:
        """Return ``values`` less the measured signal, at every sample of the record's uniform grid.

        ``values`` has an entry for each of the user's rows. Where the signal was not measured, the
        difference is interpolated linearly. It is in the user's units, with the experiments end to
        end.
        """
        measured = on_rows(self.equation.measured, self.place)
        has_no_holes = len(self.rows) == self._grid_bounds[-1]
        if has_no_holes:  # this keeps PyTensor's graph small
            return values - measured
        changes = values[self.rows] - measured[self.rows]
        before, after, weights = self._interpolation
        return changes[before] * (1 - weights) + changes[after] * weights

    def in_core(self, values: Any, xp: ModuleType = np) -> Any:
        """Return ``values`` less the measured signal, as a change of the signal that the core sees.

        The difference is cut to the segments, which lie end to end, and is centred and scaled in
        the same way as the signal was. ``xp`` is NumPy, or PyTensor's ``tensor``.
        """
        stretches = self.equation.stretches
        change = self.on_grid(values)
        pieces = []
        for number in experiment_numbers(stretches):
            own_rows = [stretch.rows for stretch in stretches if stretch.experiment == number]
            first = self._grid_bounds[number]
            samples = [first + np.arange(rows.start, rows.stop) for rows in own_rows]
            in_centre = self._samples_in_centre(number, samples)
            centre = change[in_centre].mean() if len(in_centre) else 0.0
            pieces.append(change[np.concatenate(samples)] - centre)
        return xp.concatenate(pieces) / self.equation.scales[self.place]

    def added_to(self, record: Record, values: Array) -> Record:
        """Return ``record`` with ``values`` less the measured signal added to this signal.

        ``values`` has an entry for each of the user's rows. The record must have the same sampling
        times as the measured one, as an imputation of that has.
        """
        changes = np.split(self.on_grid(values), self._grid_bounds[1:-1])
        experiments = []
        for experiment, change in zip(record.experiments, changes, strict=True):
            signals = experiment.values.copy()
            signals[self.place] += change
            experiments.append(experiment._replace(values=signals))
        return replace(record, experiments=tuple(experiments))

    def _samples_in_centre(self, number: int, stretches: list[Indices]) -> Indices:
        """Return the samples whose mean `scaling` took as the signal's centre in an experiment.

        ``stretches`` has the samples of each of that experiment's stretches. There are none to
        return if the centre is zero or a stated level, which no change of the signal moves.
        """
        equation = self.equation
        structure = equation.structure
        is_resting = number in structure.start.resting
        input_place = self.place - 1  # the output is signal 0
        has_stated_level = is_resting and input_place in dict(structure.start.levels)
        if has_stated_level or not structure.level.offset:
            return np.empty(0, int)
        if is_resting:
            return stretches[0][:1]  # the experiment's first sample
        if equation.centres[number, self.place] == equation.means[number, self.place]:
            return np.concatenate(stretches)
        # A smooth signal is centred on the first sample of the longest stretch.
        longest = max(stretches, key=len)
        return longest[:1]

    @cached_property
    def _grid_bounds(self) -> Indices:
        """Where each experiment's grid begins if all lie end to end, and where the last ends."""
        sizes = [experiment.values.shape[1] for experiment in self.equation.measured.experiments]
        return np.cumsum([0, *sizes])

    @cached_property
    def _interpolation(self) -> tuple[Indices, Indices, Array]:
        """(before, after, weights), which interpolate values in the `rows` onto the whole grid.

        For each sample of the grid, ``before`` and ``after`` index the two measured rows of the
        same experiment that enclose it, and ``weights`` is the share of the later one.
        """
        experiments = self.equation.measured.experiments
        starts = self._grid_bounds[:-1]
        ticks = np.hstack([start + e.ticks for start, e in zip(starts, experiments, strict=True)])
        valid_ticks = ticks[self.rows]
        pieces = []
        for start, stop in pairwise(self._grid_bounds):
            own = np.flatnonzero((start <= valid_ticks) & (valid_ticks < stop))
            if len(own):
                pieces.append(np.interp(np.arange(start, stop), valid_ticks[own], own))
            else:
                pieces.append(np.zeros(stop - start))
        positions = np.concatenate(pieces)  # fractional indices into the rows
        before = np.floor(positions).astype(int)
        after = np.ceil(positions).astype(int)
        return before, after, positions % 1


def with_signals(equation: Equation, values: Mapping[int, Array]) -> Equation:
    """Return the equation in whose record these values replace the signals at their places."""
    record = equation.record
    measured = equation.measured
    for place, signal in values.items():
        replacement = Replacement(equation, place)
        record = replacement.added_to(record, signal)
        measured = replacement.added_to(measured, signal)
    structure = replace(equation.structure, replaced=tuple(values))
    built = Equation.build(structure, record, equation.problem.length)
    return replace(built, measured=measured, faults=equation.faults)


def changes_of(replacements: list[Replacement], values: Any) -> Array:
    """Return the changes (1 + n_inputs, n) of the core's signals, for `Problem.with_changes`.

    ``values`` has a row for each replacement. The other signals do not change.
    """
    problem = replacements[0].equation.problem
    changes = np.zeros((1 + len(problem.delays), problem.n_rows))
    for replacement, row in zip(replacements, values, strict=True):
        changes[replacement.place] = replacement.in_core(row)
    return changes
