"""Between the core's points and the user's values, as the declarations prescribe."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.declaration import Declaration, Units
from bayes_netid.core.parts.problem import Problem
from bayes_netid.model.kinds import DECLARATIONS
from bayes_netid.model.parameters import Parameters, as_dict
from bayes_netid.model.structure import Structure

_TINY = 1e-250  # for a zero, which has no logarithm


def in_order(declarations: Iterable[Declaration]) -> list[Declaration]:
    """Return the declarations, each after any that it refers to."""
    return sorted(declarations, key=lambda declared: declared.times is not None)


def unpacked(problem: Problem, units: Units, points: Array) -> dict[str, Any]:
    """Return the values by name, θ included, of points along the last axis."""
    values, theta = (
        _unpacked(problem, problem.declarations, units, points),
        user_theta(problem, units, points),
    )
    return values | problem.target.values(theta) | {"theta": theta}


def packed(problem: Problem, units: Units, values: Mapping[str, Any]) -> Array:
    """Undo `unpacked`."""
    theta = np.asarray(values["theta"])
    points = np.empty((*theta.shape[:-1], len(problem.box.lower)))
    values = {**values, **problem.target.values(theta)}
    return _packed(problem, problem.declarations, units, values, points)


def user_theta(problem: Problem, units: Units, coordinates: Array) -> Array:
    """Return the user's θ, from points or their leading part."""
    if not (target := problem.target):
        return coordinates[..., :0]
    return target.theta(_unpacked(problem, target.declarations, units, coordinates), units)


def core_theta(problem: Problem, units: Units, theta: Array) -> Array:
    """Undo `user_theta`."""
    target, coordinates = problem.target, np.empty((*theta.shape[:-1], problem.n_theta))
    return _packed(problem, target.declarations, units, target.values(theta), coordinates)


def parameters_of(values: Mapping[str, Any]) -> Parameters:
    """Return those of the values that `Parameters` holds."""
    return Parameters(**{f.name: values[f.name] for f in fields(Parameters) if f.name in values})


def values_of(parameters: Parameters, problem: Problem, structure: Structure) -> dict[str, Any]:
    """Return the values in ``parameters``, once it is clear that they suit this model."""
    if not isinstance(parameters, Parameters):
        raise TypeError(f"Expected Parameters, not {type(parameters).__name__}.")
    values, labels = as_dict(parameters), {"theta": problem.target.names}
    for declared in DECLARATIONS:
        name = declared.name
        if (
            declared.default is None
            and "filter" in declared.dims
            and (name in values) != (name in problem.places)
        ):
            state = "has no" if name in values else "needs"
            raise ValueError(f"This model, with kernel={structure.kernel!r}, {state} {name}.")
        if name in values and name in problem.places and declared.dims:
            experiments = [f"experiment {number}" for number in structure.resting]
            by_dimension = {"filter": list(structure.filters), "curve_weight": structure.weights}
            by_dimension["module"] = list(structure.filters[1:])
            labels[name] = by_dimension.get(declared.dims[0], experiments)
    for name, wanted in labels.items():
        if len(values[name]) != len(wanted):
            raise ValueError(
                f"{name} has {len(values[name])} entries, but needs one each for {wanted}."
            )
    return values


def check_theta(given: Array, allowed: Array, names: list[str]) -> None:
    """Refuse a θ that did not survive the way to the core and back."""
    if not np.allclose(given, allowed, rtol=1e-6, atol=1e-9 * np.abs(given).max(initial=0)):
        raise ValueError(
            f"theta = {given} is not a value of {names} that this model allows. Times must be "
            "positive, with the largest time constant first, and a gain or an integrator that was "
            "stated must hold."
        )


def _unpacked(
    problem: Problem, declarations: Iterable[Declaration], units: Units, points: Array
) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for declared in in_order(declarations):
        coordinate = points[..., problem.places[declared.name]]
        values[declared.name] = declared.value(coordinate, values, units)
    return values


def _packed(
    problem: Problem,
    declarations: Iterable[Declaration],
    units: Units,
    values: Mapping[str, Any],
    points: Array,
) -> Array:
    for declared in declarations:
        if declared.may_vanish:
            own = values[declared.name]
            values = {**values, declared.name: np.where(own == 0, _TINY, own)}
    for declared in declarations:
        points[..., problem.places[declared.name]] = declared.coordinate(values, units)
    return points
