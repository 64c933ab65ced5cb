"""The user's bounds as truncated priors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp

from bayes_netid.bayes.initial_point import InitialPoint, default_moments
from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.declaration import Declaration, Range
from bayes_netid.core.parts.noise import VARIANCE
from bayes_netid.model.bounds import Bounds
from bayes_netid.model.equation import Equation

#: PyMC's transform wants both ends for all entries of a vector. So an open end is put this many
#: standard deviations of the default prior beyond the other end or zero, where no mass is left.
_OPEN_END = 100.0


class Truncation(NamedTuple):
    """A parameter's ``prior``, or None for its default, between a ``lower`` and ``upper`` end."""

    prior: Any
    lower: Array
    upper: Array


def truncations(
    priors: Mapping[str, Any], bounds: Bounds, equation: Equation
) -> dict[str, Truncation]:
    """Return the truncation of each parameter that has a bound, given the user's ``priors``."""
    problem = equation.problem
    lower, upper = bounds.of_coordinates(problem.target)
    found = {}
    for declared in (*problem.target.declarations, VARIANCE):
        name = declared.name
        places = problem.places[name]
        lowest, highest = declared.range.value
        if (lower[places] == lowest).all() and (upper[places] == highest).all():
            continue
        if name not in priors and declared.range not in (Range.REAL, Range.POSITIVE):
            raise ValueError(f"PyMC cannot truncate the default prior of {name}. Use priors.")
        if name in priors and not is_unnamed_distribution(priors[name]):
            raise ValueError(
                f"bounds can truncate the prior of {name} only if that is an unnamed distribution, "
                "such as pm.Normal.dist(0, 1). Truncate any other yourself, with pm.Truncated."
            )
        found[name] = Truncation(priors.get(name), lower[places], upper[places])
    return found


def truncated(
    truncation: Truncation, declared: Declaration, equation: Equation, start: InitialPoint
) -> Any:
    """Return a parameter's prior between its bounds, as an unnamed ``pm.Truncated`` distribution.

    The default prior of σ̄² is also cut off at the noise floor. Any parameters that a default prior
    depends on must be in the current model already.
    """
    prior, lower, upper = truncation
    model = pm.modelcontext(None)
    earlier = {name: model[name] for name, _ in declared.follows}
    mean, spread = default_moments(declared, earlier, equation, start)
    if prior is None:
        family = pm.Normal if declared.range is Range.REAL else pm.LogNormal
        prior = family.dist(mean, spread)
        if declared.name == VARIANCE.name:
            floor = equation.problem.noise.floor * equation.units.output**2
            lower = np.maximum(lower, np.minimum(floor, upper / 2))
    if declared.dims:  # a vector, whose open ends must be finite numbers
        lower = np.where(np.isinf(lower), np.minimum(upper, 0) - _OPEN_END * spread, lower)
        upper = np.where(np.isinf(upper), np.maximum(lower, 0) + _OPEN_END * spread, upper)
        return pm.Truncated.dist(prior, lower=lower, upper=upper)
    return pm.Truncated.dist(
        prior,
        lower=None if np.isinf(lower) else float(lower),
        upper=None if np.isinf(upper) else float(upper),
    )


def is_unnamed_distribution(prior: Any) -> bool:
    """Whether a prior is what a call such as ``pm.Normal.dist(0, 1)`` returns."""
    return isinstance(prior, pt.TensorVariable) and is_random(prior) and prior.name is None


def is_random(variable: Any) -> bool:
    """Whether a PyTensor variable is drawn from a distribution."""
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)
