"""Values that stand for a signal of the record: from the user's rows to changes of the core's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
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
    """Return the entries of ``signals`` by their places among the equation's, in that order."""
    names = structure.output, *structure.inputs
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
    """Return a signal in the user's rows, with the experiments end to end."""
    return np.concatenate([e.values[k, e.ticks] for e in record.experiments])


def with_rows(record: Record, values: Mapping[int, Array]) -> Record:
    """Return a record with other values in the user's rows of some signals."""
    experiments, first = [], 0
    for experiment in record.experiments:
        own, rows = experiment.values.copy(), slice(first, first := first + len(experiment.ticks))
        for k, signal in values.items():
            own[k, experiment.ticks] = signal[rows]
        experiments.append(experiment._replace(values=own))
    return replace(record, experiments=tuple(experiments))


@dataclass(frozen=True, eq=False)
class Replacement:
    """The map from values in the user's rows to the change of the equation's signal at ``place``.

    Where the record has a hole, the change is interpolated. ``xp`` is NumPy or PyTensor's tensor.
    """

    equation: Equation
    place: int

    @cached_property
    def rows(self) -> Indices:
        """The user's rows that count: those in which the signal was measured and is believed."""
        equation, k = self.equation, self.place
        masks = [np.isfinite(e.values[k]) for e in equation.measured.experiments]
        for number, signal, _, rows in (
            equation.faults if equation.structure.outliers == "remove" else ()
        ):
            masks[number][rows] &= signal != k
        experiments = equation.measured.experiments
        return np.flatnonzero(
            np.hstack([m[e.ticks] for m, e in zip(masks, experiments, strict=True)])
        )

    def on_grid(self, values: Any) -> Any:
        """Return the change in the user's units, on the grids of all experiments end to end."""
        measured = on_rows(self.equation.measured, self.place)
        if len(self.rows) == self._firsts[-1]:  # without holes the graph can be small
            return values - measured
        changes = values[self.rows] - measured[self.rows]
        before, after, shares = self._neighbours
        return changes[before] * (1 - shares) + changes[after] * shares

    def in_core(self, values: Any, xp: ModuleType = np) -> Any:
        """Return the change in the segments end to end, centred and scaled as the signal is."""
        equation, grid, pieces = self.equation, self.on_grid(values), []
        for number in experiment_numbers(equation.stretches):
            own = [np.arange(r.start, r.stop) for e, r in equation.stretches if e == number]
            used, centring = np.concatenate(own), self._centring(number, own)
            first = self._firsts[number]
            centre = grid[first + centring].mean() if len(centring) else 0.0
            pieces.append(grid[first + used] - centre)
        return xp.concatenate(pieces) / equation.scales[self.place]

    def added_to(self, record: Record, values: Array) -> Record:
        """Return a record on the same grids, with the change in it."""
        changes, experiments = np.split(self.on_grid(values), self._firsts[1:-1]), []
        for experiment, change in zip(record.experiments, changes, strict=True):
            own = experiment.values.copy()
            own[self.place] += change
            experiments.append(experiment._replace(values=own))
        return replace(record, experiments=tuple(experiments))

    def _centring(self, number: int, stretches: list[Indices]) -> Indices:
        """Return the samples whose mean is an experiment's centre; none if that is a constant."""
        equation, k = self.equation, self.place
        is_resting = number in equation.structure.resting
        if not equation.structure.offset or (
            is_resting and k - 1 in dict(equation.structure.levels)
        ):
            return np.empty(0, int)
        if is_resting:
            return stretches[0][:1]
        is_mean = equation.centres[number, k] == equation.means[number, k]
        return np.concatenate(stretches) if is_mean else max(stretches, key=len)[:1]

    @cached_property
    def _firsts(self) -> Indices:
        """Where each experiment's grid begins, and where the last one ends."""
        return np.cumsum([0, *(e.values.shape[1] for e in self.equation.measured.experiments)])

    @cached_property
    def _neighbours(self) -> tuple[Indices, Indices, Array]:
        """For each sample, the two of the `rows` that it lies between, and how near the second."""
        experiments = self.equation.measured.experiments
        ticks = np.hstack([e.ticks + f for e, f in zip(experiments, self._firsts, strict=False)])[
            self.rows
        ]
        positions = []
        for first, stop in zip(self._firsts[:-1], self._firsts[1:], strict=True):
            own = np.flatnonzero((first <= ticks) & (ticks < stop))
            samples = np.arange(first, stop)
            positions.append(np.interp(samples, ticks[own], own) if len(own) else 0.0 * samples)
        position = np.concatenate(positions)
        return np.floor(position).astype(int), np.ceil(position).astype(int), position % 1


def with_signals(equation: Equation, values: Mapping[int, Array]) -> Equation:
    """Return the equation of the record in which these values stand for some signals."""
    record, measured = equation.record, equation.measured
    for k, signal in values.items():
        replacement = Replacement(equation, k)
        record, measured = (replacement.added_to(own, signal) for own in (record, measured))
    structure = replace(equation.structure, replaced=tuple(values))
    built = Equation.build(structure, record, equation.problem.length)
    return replace(built, measured=measured, faults=equation.faults)


def changes_of(replacements: list[Replacement], values: Any) -> Array:
    """Return the argument of `Problem.with_changes`, given a row of values for each replacement."""
    problem = replacements[0].equation.problem
    changes = np.zeros((1 + len(problem.delays), sum(len(s.output) for s in problem.segments)))
    for replacement, row in zip(replacements, values, strict=True):
        changes[replacement.place] = replacement.in_core(row)
    return changes
