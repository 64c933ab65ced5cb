"""The static curves of the inputs that were stated as ``nonlinear``."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.curve import Curve
from bayes_netid.data.record import Record
from bayes_netid.model.equation import Equation
from bayes_netid.results.bands import band
from bayes_netid.results.fitted import FittedEquation, input_name
from bayes_netid.results.new_data.replay import Replay
from bayes_netid.results.wording.report import number
from bayes_netid.support.errors import listing, warn

#: An input may leave the fitted range by this share of it without a warning, so that a level which
#: only grazes an end raises none.
_BEYOND = 0.01


class InputCurve(NamedTuple):
    """A ``curve`` in the user's units, and the ``places`` of its weights in the core's point."""

    curve: Curve
    places: Array


def curves_of(equation: Equation) -> dict[str, InputCurve]:
    """Return the equation's curves, by the names of their inputs."""
    structure = equation.structure
    if not structure.curves:
        return {}
    all_places = np.array_split(equation.problem.layout.curves, len(structure.curves))
    return {
        structure.inputs[curve.place]: InputCurve(curve, places)
        for curve, places in zip(structure.curves, all_places, strict=True)
    }


def curve_band(
    fit: FittedEquation, input: str | None, values: ArrayLike | None, prob: float
) -> pd.DataFrame:
    """Return an input's curve and its limits at these values, or across the fitted range."""
    name = _curved_input(fit.equation, input)
    curve, places = curves_of(fit.equation)[name]
    if values is None:
        values = np.linspace(curve.knots[0], curve.knots[-1], 101)
    grid = np.array(values, float, ndmin=1)
    if grid.ndim != 1 or not np.isfinite(grid).all():
        raise ValueError("values must be a sequence of finite numbers.")
    _warn_if_outside(name, curve, grid)

    # The curve is the straight line plus a weighted sum of bends.
    bends = curve.bends(grid)
    if not fit.equation.structure.level.offset:  # then it passes through zero
        bends = bends - curve.bends(np.zeros(1))
    estimate = grid + fit.point[places] @ bends
    draws = grid + fit.draws.points[:, places] @ bends
    return band(estimate, draws, prob, pd.Index(grid, name=name))


def slopes_at(equation: Equation, input: str, level: float, points: Array) -> Array:
    """Return the slope of an input's curve at a level, for one point or for each row of points."""
    curve, places = curves_of(equation)[_curved_input(equation, input)]
    if not np.isfinite(level):
        raise ValueError(f"The operating point of {input!r} must be finite, not {level!r}.")
    _warn_if_outside(input, curve, np.array([level]))
    return curve.slope(level, points[..., places])


def curve_levels(equation: Equation, given: float | Mapping[str, float] | None) -> dict[str, float]:
    """Return the ``operating_point`` argument as a level for each input that it applies to.

    A plain number is the level of the only input with a curve, or of the target if several have
    one.
    """
    if given is None:
        return {}
    if isinstance(given, Mapping):
        return {_curved_input(equation, name): level for name, level in given.items()}
    return {_curved_input(equation, None): given}


def drawn_slopes(fit: FittedEquation, input: str, level: float) -> Array:
    """Return the slope of an input's curve at a level, for each row of its `plausible_modules`."""
    shapes = fit.draws_by_shape
    return np.concatenate([slopes_at(s.equation, input, level, s.points) for s in shapes])


def check_ranges(model: Replay, record: Record) -> None:
    """Warn of each input that, in this record, leaves the range on which its curve was fitted."""
    for name, (curve, _) in curves_of(model.equation).items():
        experiments = model.cleaned(record).experiments
        row = 1 + curve.place  # the output comes first
        _warn_if_outside(name, curve, np.hstack([e.values[row] for e in experiments]))


def _curved_input(equation: Equation, input: str | None) -> str:
    """Check that an input has a curve. None stands for the only such input, or else the target."""
    curves = curves_of(equation)
    if input is None and len(curves) == 1:
        return next(iter(curves))
    if curves:
        name = input_name(equation, input)
        if name in curves:
            return name
    known = f"Only {listing(curves)} has one" if curves else "No input has one"
    raise ValueError(f"There is no such curve. {known}; give MISO nonlinear=[...].")


def _warn_if_outside(input: str, curve: Curve, values: Array) -> None:
    """Warn if any of an input's values lie outside the range on which its curve was fitted."""
    low, high = curve.knots[0], curve.knots[-1]
    beyond = np.nan_to_num(np.maximum(low - values, values - high))  # negative within the range
    if beyond.max(initial=0) > _BEYOND * (high - low):
        warn(
            f"{input!r} reaches {number(values[beyond.argmax()])}, outside the range from "
            f"{number(low)} to {number(high)} on which its curve was fitted. The curve is "
            "continued as a straight line there, and its band does not allow for further bends."
        )
