"""The PyMC model, with the filters latent or integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_netid.bayes import ops
from bayes_netid.bayes.priors import add_priors
from bayes_netid.core.arrays import Array
from bayes_netid.core.climb import Optimum
from bayes_netid.core.laplace import inverse_root, posterior_mode
from bayes_netid.core.problem import OFFSET_SPREAD, STATE_SPREAD
from bayes_netid.core.threads import single_threaded
from bayes_netid.model.equation import Equation
from bayes_netid.results.dimensions import DIMS, coordinates

_ORIGIN = "_bayes_netid_origin"


@dataclass(frozen=True)
class Origin:
    """What a model was built from, and which of its terms are the package's own."""

    equation: Equation
    terms: frozenset[str]
    replaced_priors: tuple[str, ...]


def origin_of(model: pm.Model) -> Origin:
    """Return what `build_model` knew."""
    if not hasattr(model, _ORIGIN):
        raise ValueError("This needs a model that MISO.to_pymc() made.")
    return getattr(model, _ORIGIN)


def build_model(
    equation: Equation,
    optimum: Optimum,
    marginalize: bool,
    priors: Mapping[str, Any] | None,
    tolerance: float,
) -> pm.Model:
    """Build the model in the user's units. ``optimum`` only sets where samplers begin."""
    if priors is not None and not isinstance(priors, Mapping):
        raise TypeError(f"priors must map variable names to distributions, not {priors!r}.")
    priors, problem = priors or {}, equation.problem
    with single_threaded():
        at = posterior_mode(optimum.at, steps=10)
    n = problem.n_theta
    root = equation.theta_slopes(at.parts.theta) @ inverse_root(at.information[:n, :n] + np.eye(n))

    # model=None: a model built inside another's context must not become a part of it.
    with pm.Model(coords=coordinates(equation), model=None) as model:
        variables = add_priors(equation, optimum.at.point, at.point, root, priors)
        point = pt.zeros(len(at.point))
        for declared in problem.declarations:
            coordinate = declared.coordinate(variables, equation.units, pt)
            point = pt.set_subtensor(point[problem.places[declared.name].tolist()], coordinate)
        if marginalize:
            log_evidence = ops.log_evidence(problem, tolerance, point)
            pm.Potential("evidence", log_evidence + equation.log_jacobian)
        else:
            _add_latent(equation, point, variables)
    setattr(model, _ORIGIN, Origin(equation, frozenset(model.named_vars), tuple(priors)))
    return model


def _add_latent(equation: Equation, point: Any, variables: Mapping[str, Any]) -> None:
    problem, scale = equation.problem, equation.scales[0]
    start, n_hyper = problem.n_theta + 1, problem.kernel.n_hyper
    kernels = point[start : start + problem.n_filters * n_hyper].reshape(
        (problem.n_filters, n_hyper)
    )
    white = pm.Normal("white_response", dims=DIMS["white_response"])
    filters = ops.responses(problem, kernels, white)
    in_units = filters * equation.units.filters[:, None]
    pm.Deterministic("impulse_response", in_units, dims=DIMS["impulse_response"])

    # These two are in units of the output's spread.
    states: Array = np.zeros((len(problem.segments), 0))
    offsets: Array = np.zeros(0)
    if problem.n_states:
        states = pm.Normal("initial_state", 0, STATE_SPREAD, dims=DIMS["initial_state"])
    if problem.offset:
        offsets = pm.Normal("offset", 0, OFFSET_SPREAD, dims=DIMS["offset"])

    variance = variables["noise_variance"]
    if problem.transient:
        variance = variance * ops.inflation(problem, point[start + kernels.size :])
    observed = equation.observed()
    errors = scale * ops.residuals(problem, point[: start - 1], filters, states, offsets)
    # The mean is the one-step prediction: it depends on past outputs only.
    pm.Normal(
        "output", observed - errors, pt.sqrt(variance), observed=observed, dims=DIMS["output"]
    )
