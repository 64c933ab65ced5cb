"""The priors that a user puts in place of the default ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import ancestors

from bayes_netid.bayes.initial_point import InitialPoint, begin_at
from bayes_netid.bayes.stable_prior import STABLE, add_stable_theta
from bayes_netid.bayes.truncation import (
    Truncation,
    is_random,
    is_unnamed_distribution,
    truncated,
    truncations,
)
from bayes_netid.core.parts.curve import WEIGHTS
from bayes_netid.core.parts.declaration import Declaration
from bayes_netid.core.parts.polynomials import Polynomials
from bayes_netid.core.parts.target import Target
from bayes_netid.model.bounds import Bounds
from bayes_netid.model.equation import Equation
from bayes_netid.support.errors import check_choice, listing

Priors = Mapping[str, Any]


def checked_priors(priors: Priors | None, equation: Equation) -> Priors:
    """Return the priors by the names of the model's parameters, or refuse them."""
    if priors is not None and not isinstance(priors, Mapping):
        raise TypeError(f"priors must map variable names to distributions, not {priors!r}.")
    checked = dict(priors or {})
    if isinstance(checked.get("theta"), str) and equation.problem.target:
        check_choice("A prior of theta that is given by name", checked.pop("theta"), [STABLE])
        checked |= _stable_priors(equation.problem.target)
    for name in checked:
        check_choice("A name in priors", name, equation.problem.places)
        if name == WEIGHTS.name:
            raise ValueError(
                "The prior of a curve cannot be replaced. For a curve of your own, use "
                "to_pymc(signals=...)."
            )
    return checked


def with_bounds(priors: Priors | None, bounds: Bounds, equation: Equation) -> Priors | None:
    """Return the priors with a `Truncation` for each parameter that has a bound."""
    if not bounds:
        return priors
    checked = checked_priors(priors, equation)
    return {**checked, **truncations(checked, bounds, equation)}


def _stable_priors(target: Target) -> Priors:
    """Return the entries of ``priors`` that ``{"theta": "stable"}`` stands for.

    There are none for a process or for a target without free poles, which need no such prior.
    """
    if not isinstance(target, Polynomials) or not target.has_free_poles:
        return {}
    return {declared.name: STABLE for declared in target.declarations}


def add_user_prior(
    declared: Declaration,
    prior: Any,
    dims: tuple[str, ...],
    equation: Equation,
    start: InitialPoint,
) -> Any:
    """Add a parameter to the current model under the user's prior, and return its variable.

    The prior is a `Truncation`, the word "stable", an unnamed distribution, an expression in the
    model's variables, or a function of (name, dims) that returns a variable.

    A variable that is made here starts at the EB fit, unless it is a hyperparameter. One that the
    model already had is left as it is, and the parameter becomes a deterministic copy of it.
    """
    if isinstance(prior, Truncation):
        prior = truncated(prior, declared, equation, start)
    model = pm.modelcontext(None)
    name = declared.name
    problem = equation.problem
    target = problem.target
    places = problem.places[name]
    before = set(model.root.named_vars)
    if prior is STABLE and isinstance(target, Polynomials) and places.max() < target.size:
        spreads = declared.unit(equation.units) * start.prior.spread[places]
        variable = add_stable_theta(name, target, spreads, dims)
    elif isinstance(prior, pt.TensorVariable):
        _check_variables(name, prior)
        is_new = is_unnamed_distribution(prior)
        variable = _registered(name, prior, dims, places.shape) if is_new else prior
    elif callable(prior) and not isinstance(prior, type):
        variable = prior(name, dims)
        if not _can_be_parameter(variable, {model.name_for(name), *before}):
            raise ValueError(
                f"The function for {name} must create and return a variable of that name."
            )
        _check_variables(name, variable)
    else:
        raise TypeError(
            f"The prior of {name} must be an unnamed distribution, such as pm.Normal.dist(0, 1), "
            f"or a function of (name, dims); got {prior!r}."
        )

    is_own = variable.name == model.name_for(name)
    _check_shape(name, variable, places.shape, may_broadcast=not is_own)
    is_made_here = is_own and variable.name not in before
    if is_made_here and variable in model.root.free_RVs and places.max() < problem.n_leading:
        is_theta = places.max() < problem.n_theta
        root = equation.value_root(declared, start.point, start.root) if is_theta else None
        begin_at(variable, np.asarray(equation.to_values(start.point)[name]), root)
    if is_own:
        return variable
    return pm.Deterministic(name, pt.broadcast_to(variable, places.shape), dims=dims)


def _can_be_parameter(variable: Any, allowed_names: set[str]) -> bool:
    """Whether a prior's function has returned a variable of an allowed name, or an expression.

    An unnamed distribution will not do, since it is not a variable of the model.
    """
    if not isinstance(variable, pt.TensorVariable):
        return False
    is_expression = not variable.name and not is_random(variable)
    return variable.name in allowed_names or is_expression


def _registered(name: str, prior: Any, dims: tuple[str, ...], shape: tuple[int, ...]) -> Any:
    """Make an unnamed distribution a variable of the current model, broadcast to this shape."""
    _check_shape(name, prior, shape, may_broadcast=True)
    n_joint_axes = getattr(prior.owner.op, "ndim_supp", 0)  # 1 for a multivariate distribution
    batch = shape[: len(shape) - n_joint_axes]
    return pm.modelcontext(None).register_rv(change_dist_size(prior, batch), name, dims=dims)


def _check_shape(name: str, variable: Any, wanted: tuple[int, ...], may_broadcast: bool) -> None:
    """Refuse a prior of the wrong shape. A scalar will do if it ``may_broadcast``."""
    given = tuple(variable.shape.eval(mode="FAST_COMPILE").tolist())
    if given != wanted and not (may_broadcast and given == ()):
        cure = " or ()" if may_broadcast else ": pass dims on"
        raise ValueError(f"The prior of {name} has shape {given}, but needs {wanted}{cure}.")


def _check_variables(name: str, variable: Any) -> None:
    """Refuse a random variable of another model: no sampler of this one would move it."""
    own = pm.modelcontext(None).root.basic_RVs
    found = ancestors([variable])
    foreign = [v.name for v in found if is_random(v) and v.name and v not in own]
    if foreign:
        raise ValueError(
            f"The prior of {name} uses {listing(foreign)} of another model. Call "
            "to_pymc(name=...) inside that model's context, sample it, and give the trace to "
            "posterior()."
        )
