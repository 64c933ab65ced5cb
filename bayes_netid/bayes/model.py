"""The PyMC model, with the filters latent or integrated out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_netid.bayes import ops
from bayes_netid.bayes.initial_point import start_at
from bayes_netid.bayes.origin import Origin, origins
from bayes_netid.bayes.output import OneStepAhead
from bayes_netid.bayes.priors import add_priors, own_dims
from bayes_netid.bayes.signals import add_signals
from bayes_netid.bayes.user_priors import Priors, checked_priors
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import TIGHT
from bayes_netid.core.parts.curve import WEIGHTS
from bayes_netid.core.parts.level import OFFSET_SPREAD
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.start import STATE_SPREAD
from bayes_netid.core.search.climb import Optimum
from bayes_netid.model.equation import Equation
from bayes_netid.results.dimensions import CHECKSUM, DIMS, coordinates
from bayes_netid.support.errors import listing, warn


def origin_of(model: pm.Model, name: str | None) -> Origin:
    """Return the origin of the model's only equation, or of that with this name."""
    found = origins([*model.potentials, *model.observed_RVs])
    if not found:
        raise ValueError("This needs a model that MISO.to_pymc() made.")
    if name is None and len(found) == 1:
        return next(iter(found.values()))
    if name not in found:
        raise ValueError(f"name must be one of the model's equations, {listing(sorted(found))}.")
    return found[name]


def enclosing_model(name: str | None) -> pm.Model:
    """Return the empty model for an equation: a part of the current one only if it has a name."""
    outer = pm.Model.get_context(error_if_none=False)
    if name is None:
        if outer is not None:
            warn(
                "Without a name, to_pymc() gives a model of its own, and the enclosing model does "
                "not get this equation. To join that, use to_pymc(name=...)."
            )
        return pm.Model(model=None)
    if not isinstance(name, str) or not name or "/" in name:
        raise ValueError(f"name must be a word without a slash, not {name!r}.")
    if outer is not None and outer.name_for(f"{name}::{CHECKSUM}") in outer.named_vars:
        raise ValueError(f"The model already has an equation named {name!r}.")
    return pm.Model(name)


def build_model(
    model: pm.Model,
    equation: Equation,
    optimum: Optimum,
    marginalize: bool,
    priors: Priors | None,
    signals: dict[int, Any] | None = None,
) -> pm.Model:
    """Fill an empty model, in the user's units. ``optimum`` sets where samplers begin."""
    priors, problem = checked_priors(priors, equation), equation.problem
    with model:
        model.add_coords({model.name_for(k): labels for k, labels in coordinates(equation).items()})
        variables = add_priors(equation, start_at(optimum), priors)
        free = {d.name: d.coordinate(variables, equation.units, pt) for d in problem.declarations}
        changes = add_signals(equation, signals) if signals else None
        if marginalize:
            likelihood = ops.log_evidence(problem, TIGHT, ops.point(problem, free), changes)
            constant = equation.log_jacobian + sum(curve.price for curve in problem.curves)
            if problem.curves:  # their prior is the variable's own here
                constant += (free[WEIGHTS.name] ** 2).sum() / 2
            pm.Potential("evidence", likelihood + constant)
        else:
            likelihood = _add_latent(equation, free, changes)
        pm.Data(CHECKSUM, equation.checksum)
    likelihood.owner.op.origin = Origin(
        equation, model.prefix, frozenset(model.named_vars), tuple(priors)
    )
    return model


def _add_latent(equation: Equation, free: Mapping[str, Any], changes: Any) -> Any:
    """Add the linear unknowns and the output; return the prediction errors in the core's units."""
    problem = equation.problem
    dims = {name: own_dims(names) for name, names in DIMS.items()}
    kernels = pt.stack([free[declared.name] for declared in problem.kernel.declarations], axis=1)
    white = pm.Normal("white_response", dims=dims["white_response"])
    filters = ops.responses(
        problem, kernels, _onto_gains(problem, kernels, white) if problem.modules.gains else white
    )
    in_units = filters * equation.units.filters[:, None]
    pm.Deterministic("impulse_response", in_units, dims=dims["impulse_response"])

    # These are in units of the output's spread.
    states: Array = np.zeros((len(problem.segments), 0))
    offsets: Array = np.zeros(0)
    if problem.n_states:
        states = pm.Normal("initial_state", 0, STATE_SPREAD, dims=dims["initial_state"])
    if problem.level.has_offset:
        offsets = pm.Normal("offset", 0, OFFSET_SPREAD, dims=dims["offset"])
    if problem.level.terms:
        hyper = [free[declared.name] for declared in problem.level.declarations]
        spreads = problem.level.spreads(pt.as_tensor(hyper), pt)
        weights = pm.Normal("white_level", dims=dims["white_level"]) * spreads
        offsets = pt.concatenate([offsets[:, None], weights], axis=1).ravel()

    errors = ops.residuals(problem, free, filters, states, offsets, changes)
    # The mean is the one-step prediction: it depends on past outputs only.
    observed, scale = equation.observed(), equation.units.output
    mean, spread = observed - scale * errors, scale * ops.spreads(problem, free)
    OneStepAhead("output", mean, spread, observed=observed, dims=dims["output"])
    return errors


def _onto_gains(problem: Problem, kernels: Any, white: Any) -> Any:
    """Move z onto the known gains, and add their density under the prior."""
    weights, known = problem.known_sums
    rows = (weights[:, :, None] * ops.lag_sums(problem, kernels)).reshape((len(known), -1))
    covariance = rows @ rows.T
    pm.Potential("known_gains", pm.logp(pm.MvNormal.dist(0 * known, covariance), known))
    change = pt.linalg.solve(covariance, known - rows @ white.ravel()) @ rows
    return white + change.reshape(white.shape)
