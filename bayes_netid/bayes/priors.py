"""The parameters as PyMC variables in the user's units, under their default or replaced priors."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms

from bayes_netid.bayes.initial_point import (
    InitialPoint,
    Standardized,
    default_moments,
    set_support_point,
)
from bayes_netid.bayes.stable_prior import Reflections
from bayes_netid.bayes.user_priors import Priors, add_user_prior
from bayes_netid.core.parts.curve import WEIGHTS
from bayes_netid.core.parts.declaration import FAR, Declaration, Range
from bayes_netid.core.parts.noise import NOISE_FLOOR, VARIANCE
from bayes_netid.core.parts.polynomials import Polynomials
from bayes_netid.model.equation import Equation
from bayes_netid.model.packing import in_order
from bayes_netid.results.dimensions import DIMS


def add_priors(equation: Equation, start: InitialPoint, priors: Priors) -> dict[str, Any]:
    """Create the variables of η in the current model, and return them by name."""
    variables: dict[str, Any] = {}
    priors = with_noise_floor(priors, equation, start)
    for declared in in_order(equation.problem.declarations):
        name = declared.name
        dims = own_dims(declared.dims)
        if name in priors:
            variables[name] = add_user_prior(declared, priors[name], dims, equation, start)
        else:
            variables[name] = _add_default(declared, variables, equation, start)
    target = equation.problem.target
    if target and "theta" not in variables:
        theta = target.theta(variables, equation.units, pt)
        variables["theta"] = pm.Deterministic("theta", theta, dims=own_dims(DIMS["theta"]))
    return variables


def with_noise_floor(priors: Priors, equation: Equation, start: InitialPoint) -> Priors:
    """Return the priors, with the default one of σ̄² truncated at its floor if the fit is near that.

    The floor is the least noise variance that the sensor's resolution allows. The priors stay as
    they are if the record shows no such floor, or if the user has given σ̄² a prior.
    """
    problem = equation.problem
    unit = equation.units.output**2
    floor = problem.noise.floor
    place = problem.n_theta  # of log σ̄², whose standard error is √(2/N)
    standard_errors = (start.point[place] - math.log(floor)) * math.sqrt(problem.n_samples / 2)
    if VARIANCE.name in priors or floor == NOISE_FLOOR or standard_errors > 2 * FAR:
        return priors
    plain = pm.LogNormal.dist(start.prior.mean[place] + math.log(unit), start.prior.spread[place])
    return {**priors, VARIANCE.name: pm.Truncated.dist(plain, lower=floor * unit)}


def with_stable_coordinates(priors: Priors, equation: Equation, start: InitialPoint) -> Priors:
    """Sample F by its reflection coefficients, if it must be stable and is near that limit.

    The prior stays the default one. A trajectory that meets the limit in F's own coefficients
    diverges, and in these coordinates the limit is infinitely far away.
    """
    problem = equation.problem
    target = problem.target
    if not isinstance(target, Polynomials) or not target.has_free_poles:
        return priors
    (declared,) = target.declarations
    theta = start.point[: target.size]
    # θ, moved by `FAR` standard errors both ways along each axis of its covariance
    surroundings = theta + FAR * np.vstack([start.root.T, -start.root.T])
    if declared.name in priors or all(map(problem.allows, surroundings)):
        return priors

    spreads = declared.unit(equation.units) * start.prior.spread[: target.size]
    transform = Reflections.of_target(target)

    def default_prior(name: str, dims: tuple[str, ...]) -> Any:
        return pm.Normal(name, 0, spreads, default_transform=transform, dims=dims)

    return {**priors, declared.name: default_prior}


def own_dims(dims: tuple[str, ...]) -> tuple[str, ...]:
    """Return the names of dimensions with the current model's prefix, as in ``name::lag``.

    PyMC prefixes only variables, but each equation in a model needs dimensions of its own too.
    """
    return tuple(map(pm.modelcontext(None).name_for, dims))


def _add_default(
    declared: Declaration, others: Mapping[str, Any], equation: Equation, start: InitialPoint
) -> Any:
    """Add a parameter with its default prior to the current model, starting at the EB fit.

    θ and the weights of a curve get a transform under which their posterior is about standard
    normal, so that a sampler's first steps have the right size.
    """
    places = equation.problem.places[declared.name]
    mean, spread = default_moments(declared, others, equation, start)
    value = np.asarray(equation.to_values(start.point)[declared.name])
    family, transform = _FAMILIES[declared.range]
    is_theta = places.max() < equation.problem.n_theta
    if is_theta:
        root = equation.value_root(declared, start.point, start.root)
        if transform is not None:  # taken as a logarithm, whose slope is 1 / value
            root = root / value
        transform = Standardized(np.asarray(declared.range.free(value)), root, transform)
    elif declared is WEIGHTS:
        transform = Standardized(value, start.curve_root)
    options = {"default_transform": transform, "dims": own_dims(declared.dims)}
    variable = family(declared.name, mean, spread, **options)
    set_support_point(variable, value)
    return variable


def _tanh_normal(name: str, mean: Any, spread: Any, **options: Any) -> Any:
    """Add a correlation tanh(x / 2) to the current model, where its coordinate x is normal."""
    return pm.CustomDist(name, mean, spread, dist=_tanh_of, class_name="TanhNormal", **options)


def _tanh_of(mean: Any, spread: Any, size: Any) -> Any:
    """Return the unnamed distribution of tanh(x / 2), for a normal x of this mean and spread."""
    return pt.tanh(pm.Normal.dist(mean / 2, spread / 2, size=size))


#: The distribution whose coordinate is Gaussian, and PyMC's transform for it.
_FAMILIES = {
    Range.REAL: (pm.Normal, None),
    Range.POSITIVE: (pm.LogNormal, transforms.log),
    Range.FRACTION: (pm.LogitNormal, transforms.logodds),
    Range.CORRELATION: (_tanh_normal, transforms.Interval(-1, 1)),
}
