"""The arguments ``bounds`` and ``start``: plain numbers for some parameters, in the data's units.

Their names are the rows of a result's table: the entries of θ, and ``noise_variance``. As in
``priors``, the name ``theta`` stands for all the coefficients of a polynomial target.
"""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.bounds import Limits
from bayes_netid.core.parts.declaration import Range
from bayes_netid.core.parts.noise import VARIANCE
from bayes_netid.core.parts.polynomials import Polynomials
from bayes_netid.core.parts.process import DEAD_TIME, ProcessTarget
from bayes_netid.core.parts.target import Target
from bayes_netid.model.equation import Equation
from bayes_netid.support.errors import check_choice

#: The limits lie this far inside the bounds, so that no rounding takes an estimate outside.
_INSIDE = 1e-11


@dataclass(frozen=True)
class Bounds:
    """The lower and the upper bound of some parameters, by name. An open end is infinite."""

    ends: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.ends)

    @classmethod
    def checked(cls, given: Any, target: Target) -> Self:
        """Check the argument ``bounds`` for a model with this target, and return it as `Bounds`."""
        if not isinstance(given, Mapping | None):
            raise TypeError(f"bounds must map names to pairs (lower, upper), not be {given!r}.")
        ends: dict[str, tuple[float, float]] = {}
        for name, pair in (given or {}).items():
            for entry, (lower, upper) in _ends_by_entry(name, pair, target).items():
                # A coefficient may have bounds under "theta" and under its own name. Both hold.
                earlier_lower, earlier_upper = ends.get(entry, Range.REAL.value)
                ends[entry] = (max(lower, earlier_lower), min(upper, earlier_upper))
                _check_ends(entry, *ends[entry], target)
        bounds = cls(ends)
        lowest, highest = bounds.of_coordinates(target)
        if (lowest >= highest).any():
            raise ValueError(
                "The bounds leave no room for the time constants, which are numbered from the "
                "largest."
            )
        return bounds

    def of_coordinates(self, target: Target) -> tuple[Array, Array]:
        """Return the lower and the upper bounds of the `parameter_names`, in the data's units.

        An open end is that of the parameter's range, such as zero for a time. As the time constants
        are in order, the upper bound of one holds for the smaller ones too, and the lower for the
        larger ones.
        """
        names = parameter_names(target)
        stated = np.array([self.ends.get(name, Range.REAL.value) for name in names])
        lowest, highest = np.array([_range_of(name, target).value for name in names]).T
        lower, upper = np.clip(stated.T, lowest, highest)
        if isinstance(target, ProcessTarget):
            lags = target.lags
            upper[lags] = np.minimum.accumulate(upper[lags])
            lower[lags] = np.maximum.accumulate(lower[lags][::-1])[::-1]
        return lower, upper

    def limits(self, equation: Equation) -> Limits:
        """Return the bounds in the core's coordinates."""
        lower, upper = self.of_coordinates(equation.problem.target)
        with np.errstate(divide="ignore"):  # the logarithm of zero is an open end
            lower = _coordinates(equation, lower)
            upper = _coordinates(equation, upper)
        return Limits(lower + _INSIDE, upper - _INSIDE)

    def __str__(self) -> str:
        return ", ".join(_range_text(name, *ends) for name, ends in self.ends.items())


def checked_start(given: Any, bounds: Bounds, target: Target) -> dict[str, float]:
    """Check the argument ``start``, and return its initial values by the parameters' names.

    Each must lie within its parameter's range and its bounds. ``"theta"`` gives a value to every
    free coefficient, unless that has one under its own name.
    """
    if not isinstance(given, Mapping | None):
        raise TypeError(f"start must map names to numbers, or be Parameters, not {given!r}.")
    values: dict[str, float] = {}
    given = given or {}
    theta_first = sorted(given, key=lambda name: name != "theta")
    for name in theta_first:
        entries = _by_entry("start", name, given[name], target)
        values |= {k: value for k, value in entries.items() if k in parameter_names(target)}
    for name, value in values.items():
        if not math.isfinite(value):
            raise ValueError(f"The start of {name} must be finite, not {value}.")
        lowest, highest = _range_of(name, target).value
        is_without_dead_time = name == DEAD_TIME.name and value == 0
        if not (lowest < value < highest or is_without_dead_time):
            raise ValueError(
                f"{name} lies between {lowest:g} and {highest:g}, so it cannot start at {value:g}."
            )
    check_within(values, bounds)
    return values


def check_within(start: Mapping[str, float], bounds: Bounds) -> None:
    """Refuse an initial value that lies outside its bounds."""
    for name, (lower, upper) in bounds.ends.items():
        if name in start and not lower <= start[name] <= upper:
            raise ValueError(
                f"The start of {name}, {start[name]:g}, lies outside its bounds: "
                f"{_range_text(name, lower, upper)}."
            )


def parameter_names(target: Target) -> list[str]:
    """Return the names of the parameters that take bounds: the free entries of θ, and then σ̄².

    They are the first coordinates of a point, in this order.
    """
    if isinstance(target, Polynomials):
        return [*(target.names[k] for k in target.free), VARIANCE.name]
    return [*(declared.name for declared in target.declarations), VARIANCE.name]


def values_at(equation: Equation, point: Array) -> dict[str, float]:
    """Return the value of each of the `parameter_names` at a point, in the data's units."""
    target = equation.problem.target
    values = equation.to_values(point)
    by_name = dict(zip(target.names, values["theta"], strict=True))
    by_name[VARIANCE.name] = values[VARIANCE.name]
    return {name: float(by_name[name]) for name in parameter_names(target)}


def with_values(equation: Equation, point: Array, values: Mapping[str, float]) -> Array:
    """Return a point in which some of the `parameter_names` have other values."""
    changed = {**values_at(equation, point), **values}
    with np.errstate(divide="ignore"):  # a dead time of zero, which the search's box will raise
        leading = _coordinates(equation, np.array(list(changed.values())))
    return np.append(leading, point[len(leading) :])


def _coordinates(equation: Equation, values: Array) -> Array:
    """Return the core's coordinates for values of the `parameter_names`."""
    problem = equation.problem
    coordinates = np.empty(len(values))
    for declared in (*problem.target.declarations, VARIANCE):
        places = problem.places[declared.name]
        coordinates[places] = declared.coordinate({declared.name: values[places]}, equation.units)
    return coordinates


def _ends_by_entry(name: str, pair: Any, target: Target) -> dict[str, tuple[float, float]]:
    """Check one item of ``bounds``, and return (lower, upper) by the name of each parameter in it.

    That is one parameter, or for ``"theta"`` every free coefficient. A coefficient that a known
    gain or an integrator decides is left out if both its ends are open, and is refused otherwise.
    """
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise TypeError(
            f"The bounds of {name} must be a pair (lower, upper), with None for an open end, not "
            f"{pair!r}."
        )
    lower, upper = pair
    lowers = _by_entry("bounds", name, -math.inf if lower is None else lower, target)
    uppers = _by_entry("bounds", name, math.inf if upper is None else upper, target)
    ends = {entry: (lowers[entry], uppers[entry]) for entry in lowers}
    decided = ends.keys() - set(parameter_names(target))
    for entry in decided:
        is_unbounded = ends.pop(entry) == (-math.inf, math.inf)
        if not is_unbounded:
            raise _already_decided("bounds", entry)
    return ends


def _already_decided(argument: str, name: str) -> ValueError:
    """Return the error for an entry of θ that is no free parameter."""
    return ValueError(
        f"{name} follows from the stated gain or integrator, so it takes no {argument}."
    )


def _by_entry(argument: str, name: str, given: Any, target: Target) -> dict[str, float]:
    """Check one name and its value in ``bounds`` or ``start``, and return numbers by parameter.

    The result is ``{name: given}``, except that ``"theta"`` gives an entry for each coefficient,
    from one number or from a sequence. ``argument`` is the name of the keyword, for the messages.
    """
    names = parameter_names(target)
    if name == "theta" and target.has_orders:
        values = [given] * len(target.names) if np.ndim(given) == 0 else list(given)
        if len(values) != len(target.names):
            raise ValueError(
                f"theta in {argument} needs one number, or one each for {target.names}."
            )
        entries = dict(zip(target.names, values, strict=True))
    elif name in target.names and name not in names:
        raise _already_decided(argument, name)
    else:
        check_choice(f"A name in {argument}", name, names)
        entries = {name: given}
    for entry, value in entries.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
            raise TypeError(
                f"{argument} takes plain numbers in the data's units, and {entry} has {value!r}."
            )
    return {entry: float(value) for entry, value in entries.items()}


def _check_ends(name: str, lower: float, upper: float, target: Target) -> None:
    """Refuse bounds that leave a parameter no room."""
    if lower > upper:
        raise ValueError(
            f"The lower bound of {name}, {lower:g}, lies above its upper bound, {upper:g}."
        )
    if lower == upper:
        raise ValueError(
            f"Both bounds of {name} are {lower:g}. To hold it nearly constant, give a narrow range."
        )
    lowest, highest = _range_of(name, target).value
    if upper <= lowest or lower >= highest:
        raise ValueError(
            f"{name} lies between {lowest:g} and {highest:g}, so its bounds leave it no room."
        )


def _range_of(name: str, target: Target) -> Range:
    """Return the values that a parameter can take. A polynomial's coefficients can take any."""
    ranges = {declared.name: declared.range for declared in (*target.declarations, VARIANCE)}
    return ranges.get(name, Range.REAL)


def _range_text(name: str, lower: float, upper: float) -> str:
    """Write a parameter's bounds, as in "0 ≤ dead_time ≤ 30"."""
    text = name
    if lower > -math.inf:
        text = f"{lower:g} ≤ {text}"
    if upper < math.inf:
        text = f"{text} ≤ {upper:g}"
    return text
