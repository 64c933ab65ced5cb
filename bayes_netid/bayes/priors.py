"""The priors on η: weak, scaled to the data, and silent on stability. Each can be replaced."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.shape_utils import change_dist_size
from scipy.special import comb

from bayes_netid.core.arrays import Array
from bayes_netid.equation import Equation
from bayes_netid.errors import check_choice
from bayes_netid.results.dimensions import DIMS, parameter_names

#: The default priors' standard deviations: of b, in output spreads per input spread; of f_k, in
#: units of the largest value that a stable F allows; and of log σ̄², around a tenth of the
#: output's variance.
_B_SPREAD, _F_SPREAD, _LOG_NOISE_SPREAD = 5.0, 2.0, 6.0
_FAR = 3.5  # standard deviations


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
    names, problem = parameter_names(equation), equation.problem
    start = equation.to_parameters(mode)
    for name in priors:
        check_choice("A name in priors", name, names)
    variables: dict[str, Any] = {}

    def add(name: str, family: Callable[..., Any], mean: Any, spread: Any, transform: Any) -> None:
        if name in priors:
            variables[name] = _users(name, priors[name])
        elif name in names:
            variables[name] = pm.CustomDist(
                name,
                mean,
                spread,
                dist=family,
                support_point=_constant(getattr(start, name)),
                default_transform=transform,
                dims=DIMS[name],
                class_name=family.__name__.lstrip("_"),
            )

    largest_f = comb(problem.nf, np.arange(1, problem.nf + 1))
    spread = np.append([_B_SPREAD] * problem.nb, _F_SPREAD * largest_f)
    if (largest_b := np.abs(optimum[: problem.nb]).max(initial=0)) > _B_SPREAD * _FAR:
        spread[: problem.nb] = _B_SPREAD * largest_b
    spread *= equation.theta_units
    add("theta", _normal, 0.0, spread, Standardized(start.theta, theta_root))
    log_noise = math.log(equation.scales[0] ** 2 / 10)
    add("noise_variance", _log_normal, log_noise, _LOG_NOISE_SPREAD, transforms.log)

    means, spreads = (problem.split(part) for part in problem.hyperprior(optimum))
    mean, spread = means.kernels.T, spreads.kernels.T
    add("kernel_decay", _logit_normal, mean[1], spread[1], transforms.logodds)
    # The prior is on the first lag's variance, whatever the decay.
    log_first = mean[0] + 2 * np.log(equation.filter_units)
    log_scale = log_first - problem.kernel.decay_power * pt.log(variables["kernel_decay"])
    add("kernel_scale", _log_normal, log_scale, spread[0], transforms.log)
    if "kernel_correlation" in names:
        add(
            "kernel_correlation",
            _tanh_normal,
            mean[2] / 2,
            spread[2] / 2,
            transforms.Interval(-1, 1),
        )
    if problem.transient:
        mean, spread = means.transient, spreads.transient
        add("transient_scale", _log_normal, mean[0], spread[0], transforms.log)
        add("transient_decay", _logit_normal, mean[1], spread[1], transforms.logodds)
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
    return pt.tanh(pm.Normal.dist(mean, spread, size=size))
