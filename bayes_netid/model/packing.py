"""Converting between the core's points and the user's values.

A *point* is η as one unconstrained vector in scaled units, which begins with the coordinates of θ.
The *values* are the same parameters by name, in the user's units. Each parameter's `Declaration`
gives its transform, and ``problem.places`` its position in a point. Arrays of several points have
the coordinates along their last axis.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.declaration import Declaration, Units
from bayes_netid.core.parts.problem import Problem
from bayes_netid.model.kinds import DECLARATIONS
from bayes_netid.model.parameters import Parameters, as_dict
from bayes_netid.model.structure import Structure

#: This stands for a zero, which has no logarithm. It is negligible beside any real value, and far
#: enough above the smallest float to be divided by a unit.
_TINY = 1e-250


def in_order(declarations: Iterable[Declaration]) -> list[Declaration]:
    """Return the declarations in an order in which their values can be computed one by one.

    Those whose transform needs another parameter's value, through ``times``, come last.
    """
    return sorted(declarations, key=lambda declared: declared.times is not None)


def unpacked(problem: Problem, units: Units, points: Array) -> dict[str, Any]:
    """Return the parameters of these points by name and in the user's units, ``"theta"`` too."""
    values = _read_values(problem, problem.declarations, units, points)
    theta = user_theta(problem, units, points)
    return values | problem.target.values(theta) | {"theta": theta}


def packed(problem: Problem, units: Units, values: Mapping[str, Any]) -> Array:
    """Return the core's points for parameters by name in the user's units. It undoes `unpacked`.

    The target's parameters are read from ``values["theta"]``, whose leading axes count the points.
    """
    theta = np.asarray(values["theta"])
    values = {**values, **problem.target.values(theta)}
    n_coordinates = len(problem.box.lower)
    points = np.empty((*theta.shape[:-1], n_coordinates))
    _write_coordinates(problem, problem.declarations, units, values, points)
    return points


def user_theta(problem: Problem, units: Units, coordinates: Array) -> Array:
    """Return the user's θ, from whole points or from the target's coordinates alone."""
    target = problem.target
    if not target:
        return coordinates[..., :0]  # an empty θ for each point
    return target.theta(_read_values(problem, target.declarations, units, coordinates), units)


def core_theta(problem: Problem, units: Units, theta: Array) -> Array:
    """Return the target's coordinates for the user's θ."""
    target = problem.target
    coordinates = np.empty((*theta.shape[:-1], problem.n_theta))
    _write_coordinates(problem, target.declarations, units, target.values(theta), coordinates)
    return coordinates


def _read_values(
    problem: Problem, declarations: Iterable[Declaration], units: Units, points: Array
) -> dict[str, Any]:
    """Return the values that the declared parameters have in these points."""
    values: dict[str, Any] = {}
    for declared in in_order(declarations):
        coordinate = points[..., problem.places[declared.name]]
        values[declared.name] = declared.value(coordinate, values, units)
    return values


def _write_coordinates(
    problem: Problem,
    declarations: Sequence[Declaration],
    units: Units,
    values: Mapping[str, Any],
    points: Array,
) -> None:
    """Write the coordinates of the declared parameters into their places in ``points``.

    A value of zero has no logarithm or logit. Where a parameter may be zero, `_TINY` stands for it.
    """
    nonzero = dict(values)
    for declared in declarations:
        if declared.may_vanish:
            value = values[declared.name]
            nonzero[declared.name] = np.where(value == 0, _TINY, value)
    for declared in declarations:
        points[..., problem.places[declared.name]] = declared.coordinate(nonzero, units)


def parameters_of(values: Mapping[str, Any]) -> Parameters:
    """Return these values as `Parameters`, less those for which it has no field."""
    names = [field.name for field in fields(Parameters) if field.name in values]
    return Parameters(**{name: values[name] for name in names})


def values_of(parameters: Parameters, problem: Problem, structure: Structure) -> dict[str, Any]:
    """Return the user's ``parameters`` by name, and refuse those that do not suit this model.

    A hyperparameter that only some kernels have must be given if and only if this kernel has it.
    Each vector must have as many entries as the model needs.
    """
    if not isinstance(parameters, Parameters):
        raise TypeError(f"Expected Parameters, not {type(parameters).__name__}.")
    values = as_dict(parameters)
    labels = {"theta": problem.target.names}
    for declared in DECLARATIONS:
        name = declared.name
        is_given = name in values
        is_in_model = name in problem.places
        depends_on_kernel = declared.default is None and "filter" in declared.dims
        if depends_on_kernel and is_given != is_in_model:
            verb = "has no" if is_given else "needs"
            raise ValueError(
                f"This model, with kernel={structure.modules.kernel!r}, {verb} {name}."
            )
        if is_given and is_in_model and declared.dims:
            labels[name] = _labels(structure, declared.dims[0])
    for name, wanted in labels.items():
        if len(values[name]) != len(wanted):
            raise ValueError(
                f"{name} has {len(values[name])} entries, but needs one each for {wanted}."
            )
    return values


def _labels(structure: Structure, dimension: str) -> list[str]:
    """Return what each entry of a parameter with this dimension belongs to."""
    if dimension == "filter":
        return list(structure.filters)
    if dimension == "module":
        return list(structure.filters[1:])
    if dimension == "curve_weight":
        return structure.weights
    return [f"experiment {number}" for number in structure.start.resting]


def check_theta(given: Array, returned: Array, names: list[str]) -> None:
    """Refuse a θ that the model cannot hold, which shows in its coming back changed from the core.

    ``returned`` is the ``given`` θ after the conversion to coordinates and back.
    """
    if not np.allclose(given, returned, rtol=1e-6, atol=1e-9 * np.abs(given).max(initial=0)):
        raise ValueError(
            f"theta = {given} is not a value of {names} that this model allows. Times must be "
            "positive, with the largest time constant first, and a gain or an integrator that was "
            "stated must hold."
        )
