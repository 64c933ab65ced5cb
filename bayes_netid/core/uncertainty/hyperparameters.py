"""Draws of the linear unknowns that allow for uncertain hyperparameters and σ̄²."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.uncertainty.laplace import inverse_root, posterior_mode
from bayes_netid.core.uncertainty.prior import hyperprior

#: The mirrored pairs of hyperparameter values that are tried around the mode. Each value costs an
#: E-step, and more of them would make the bands less random.
_N_PAIRS = 16
#: The power to which the importance weights are raised. Among many hyperparameters one value would
#: otherwise take all the weight.
_TEMPERING = 0.5


class Share(NamedTuple):
    """An E-step at some values of the hyperparameters, and the numbers of the draws made there."""

    at: Conditional
    rows: Array


def shares(at: Conditional, rng: np.random.Generator, count: int) -> list[Share]:
    """Share ``count`` draws out among values of σ̄² and the hyperparameters, with θ fixed.

    The evidence often peaks where a kernel has collapsed, and then takes the lost lags as known. So
    values are proposed from the Gaussian at the mode under the weak hyperprior, and get draws in
    proportion to their tempered importance weights, (posterior / proposal)^`_TEMPERING`.
    """
    problem = at.problem
    prior = hyperprior(problem, at.point)
    varied = np.r_[problem.n_theta, problem.n_leading : len(at.point)]
    mode = posterior_mode(at, steps=6)
    root = inverse_root((mode.information + prior.precision)[np.ix_(varied, varied)])

    half = rng.standard_normal((_N_PAIRS, len(varied)))
    shocks = np.vstack([np.zeros(len(varied)), half, -half])  # the mode itself comes first
    points = np.tile(at.point, (len(shocks), 1))
    points[:, varied] = problem.box.part(varied).clip(mode.point[varied] + shocks @ root.T)

    evidence = Evidence(problem, ROUGH)
    log_posterior = np.array([evidence(point).value + prior.log_density(point) for point in points])
    log_proposal = -(shocks**2).sum(axis=1) / 2
    weights = softmax(_TEMPERING * np.nan_to_num(log_posterior - log_proposal, nan=-np.inf))
    chosen = rng.choice(len(points), count, p=weights)
    return [Share(evidence(points[k]), np.flatnonzero(chosen == k)) for k in np.unique(chosen)]
