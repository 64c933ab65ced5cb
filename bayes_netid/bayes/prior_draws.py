"""Draws from the prior, with the responses that they give."""

import warnings
from typing import Any

import numpy as np
import pymc as pm

from bayes_netid.bayes.model import Options, build_model
from bayes_netid.bayes.user_priors import Priors
from bayes_netid.fitting.analysis import Analysis
from bayes_netid.results.dimensions import labelled, pooled
from bayes_netid.support import compat
from bayes_netid.support.errors import check_count


def sample_prior(analysis: Analysis, priors: Priors | None, draws: int, seed: int | None) -> Any:
    """Return ArviZ data of prior draws: the parameters, the filters and the target's response."""
    check_count("draws", draws, 1)
    equation = analysis.equation
    problem = equation.problem
    model = build_model(pm.Model(model=None), equation, analysis.optimum, Options(priors=priors))
    names = [*problem.places, "impulse_response"]
    with compat.quiet(), compat.interpreted():
        warnings.filterwarnings("ignore", "The effect of Potentials")  # the known gains still hold
        idata = pm.sample_prior_predictive(draws, model, var_names=names, random_seed=seed)
    groups = compat.groups_of(idata)
    if problem.target:
        values = {name: pooled(groups["prior"], name) for name in names}
        thetas = equation.theta_of(values)
        with np.errstate(all="ignore"):  # only θ counts here
            points = equation.to_points(values | {"theta": thetas})
        target = equation.module(points, values["impulse_response"], 0)._replace(delay=0)
        response = labelled(
            equation, 1, theta=thetas, target_response=target.impulse(problem.length)
        )
        groups["prior"] = groups["prior"].assign(response)
    return compat.make_idata(groups)
