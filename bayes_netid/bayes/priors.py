"""The priors on η: weak, scaled to the data, and silent on stability. Each can be replaced."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.shape_utils import change_dist_size

from bayes_netid.core.arrays import Array
from bayes_netid.core.declaration import Range
from bayes_netid.core.prior import default_prior
from bayes_netid.model.equation import Equation
from bayes_netid.model.packing import in_order
from bayes_netid.results.dimensions import DIMS
from bayes_netid.support.errors import check_choice


class Standardized(transforms.Transform):
    """θ = centre + root · z, so that a sampler's unit jitter and steps suit θ in any units."""

    name = "standardized"

    def __init__(self, centre: Array, root: Array) -> None:
        self.centre, self.root = centre, root

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.dot(value - self.centre, np.linalg.inv(self.root).T)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.centre + pt.dot(value, self.root.T)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) + np.linalg.slogdet(self.root)[1] / len(self.root)


def add_priors(
    equation: Equation, optimum: Array, mode: Array, theta_root: Array, priors: Mapping[str, Any]
) -> dict[str, Any]:
    """Create the variables of η in the current model, and return them by name.

    The default priors make ``mode`` their initial point, because θ = 0 lies near bad optima. They
    give way where the evidence's ``optimum`` lies far outside them.
    """
    problem, units, start = equation.problem, equation.units, equation.to_values(mode)
    for name in priors:
        check_choice("A name in priors", name, problem.places)
    default, variables = default_prior(problem, optimum), {}
    for declared in in_order(problem.declarations):
        name, places = declared.name, problem.places[declared.name]
        if name in priors:
            variables[name] = _users(name, priors[name])
            continue
        mean, spread, unit = default.mean[places], default.spread[places], declared.unit(units)
        family, transform = _FAMILIES[declared.range]
        if declared.range is Range.REAL:
            mean, spread, transform = (
                unit * mean,
                unit * spread,
                Standardized(start[name], theta_root),
            )
        else:
            mean = mean + np.log(unit) - declared.shift(variables, pt)
        variables[name] = pm.CustomDist(
            name,
            mean,
            spread,
            dist=family,
            support_point=_constant(start[name]),
            default_transform=transform,
            dims=declared.dims,
            class_name=family.__name__.lstrip("_"),
        )
    return variables


def _users(name: str, prior: Any) -> Any:
    model = pm.modelcontext(None)
    shape = tuple(len(model.coords[dim]) for dim in DIMS[name])
    if isinstance(prior, pt.TensorVariable) and prior.owner and prior.name is None:
        batch = shape[: len(shape) - getattr(prior.owner.op, "ndim_supp", 0)]
        given = tuple(prior.shape.eval(mode="FAST_COMPILE"))
        if given not in ((), shape):
            raise ValueError(f"The prior of {name} has shape {given}, but needs {shape} or ().")
        return model.register_rv(change_dist_size(prior, batch), name, dims=DIMS[name])
    if not callable(prior) or isinstance(prior, type):
        raise TypeError(
            f"The prior of {name} must be an unnamed distribution, such as pm.Normal.dist(0, 1), "
            f"or a function of (name, dims); got {prior!r}."
        )
    variable = prior(name, DIMS[name])
    if model.named_vars.get(name) is not variable:
        raise ValueError(f"The function for {name} must create and return a variable of that name.")
    return variable


def _constant(value: Any) -> Callable[..., Any]:
    return lambda rv, size, *parameters: pt.zeros_like(rv) + value


def _normal(mean: Any, spread: Any, size: Any) -> Any:
    return pm.Normal.dist(mean, spread, size=size)


def _log_normal(mean: Any, spread: Any, size: Any) -> Any:
    return pm.LogNormal.dist(mean, spread, size=size)


def _logit_normal(mean: Any, spread: Any, size: Any) -> Any:
    return pm.LogitNormal.dist(mean, spread, size=size)


def _tanh_normal(mean: Any, spread: Any, size: Any) -> Any:
    return pt.tanh(pm.Normal.dist(mean / 2, spread / 2, size=size))


_FAMILIES = {
    Range.REAL: (_normal, None),
    Range.POSITIVE: (_log_normal, transforms.log),
    Range.FRACTION: (_logit_normal, transforms.logodds),
    Range.CORRELATION: (_tanh_normal, transforms.Interval(-1, 1)),
}
