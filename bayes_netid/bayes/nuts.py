"""NUTS that starts at the posterior's mode, with the curvature there as its mass matrix."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt
from scipy.optimize import approx_fprime

from bayes_netid.core.arrays import Array
from bayes_netid.core.laplace import inverse_root
from bayes_netid.core.optimize import Box, Probe, improve

_TRUST = 30  # the curvature at the mode counts for this many tuning draws


def preconditioned_nuts(
    model: pm.Model,
    start: dict[str, Array],
    chains: int,
    target_accept: float,
    rng: np.random.Generator,
) -> tuple[pm.NUTS, list[dict[str, Array]]]:
    """Return the step method, and a scattered initial point for each chain."""
    function = model.logp_dlogp_function(ravel_inputs=True, initial_point=start)
    function.set_extra_values({})
    raveled = DictToArrayBijection.map(
        {value.name: start[value.name] for value in model.value_vars}
    )
    if not np.isfinite(function(raveled.data)[0]):
        raise ValueError(
            "The posterior density is zero or undefined at the start. Check that the priors keep "
            "variances and scales positive, and decays between 0 and 1."
        )

    def probe(point: Array) -> Probe:
        hessian = approx_fprime(point, lambda x: function(x)[1], 1e-4)
        values, vectors = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
        value, gradient = function(point)
        return Probe(point, float(value), gradient, (vectors * (np.abs(values) + 0.02)) @ vectors.T)

    everywhere = np.full(len(raveled.data), np.inf)
    mode = improve(probe, raveled.data, Box(-everywhere, everywhere, everywhere), steps=20, tol=0.1)
    root = inverse_root(probe(mode).information)

    points = []
    for _ in range(chains):
        offset = root @ rng.standard_normal(len(mode))
        while not function(mode + offset)[0] > function(mode)[0] - 3 * len(mode):
            offset /= 2
        points.append(DictToArrayBijection.rmap(RaveledVars(mode + offset, raveled.point_map_info)))

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
        # One window without end, so that tuning refines this estimate and never discards it.
        mass = QuadPotentialFullAdapt(
            len(mode), mode, root @ root.T, _TRUST, 10**9, update_window=10
        )
    options: dict[str, Any] = {"logp_dlogp_func": function, "initial_point": start}
    step = pm.NUTS(
        model=model, potential=mass, target_accept=target_accept, step_scale=1.0, **options
    )
    return step, points
