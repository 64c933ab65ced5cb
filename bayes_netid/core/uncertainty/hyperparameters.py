"""Draws of the linear unknowns that allow for uncertain hyperparameters and σ̄²."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.uncertainty.laplace import inverse_root, posterior_mode
from bayes_netid.core.uncertainty.prior import hyperprior

_PAIRS = 16
_TEMPERING = 0.5  # of the weights, so that among many hyperparameters a few draws still share them


class Share(NamedTuple):
    """An E-step at other hyperparameters, and the draws that are to be made there."""

    at: Conditional
    rows: Array


def shares(at: Conditional, rng: np.random.Generator, count: int) -> list[Share]:
    """Share draws out among hyperparameters, by importance sampling around their mode.

    The evidence often peaks where a kernel has collapsed, and then takes the lost lags as known.
    """
    problem, prior = at.problem, hyperprior(at.problem, at.point)
    free = np.r_[problem.n_theta, problem.n_leading : len(at.point)]
    mode, evidence = posterior_mode(at, steps=6), Evidence(problem, ROUGH)
    root = inverse_root((mode.information + prior.precision)[np.ix_(free, free)])
    shocks = rng.standard_normal((_PAIRS, len(free)))
    shocks = np.vstack([0 * shocks[:1], shocks, -shocks])
    points = np.tile(at.point, (len(shocks), 1))
    points[:, free] = problem.box.part(free).clip(mode.point[free] + shocks @ root.T)

    logs = np.array([evidence(point).value + prior.log_density(point) for point in points])
    weights = softmax(_TEMPERING * np.nan_to_num(logs + (shocks**2).sum(axis=1) / 2, nan=-np.inf))
    drawn = rng.choice(len(points), count, p=weights)
    return [Share(evidence(points[k]), np.flatnonzero(drawn == k)) for k in np.unique(drawn)]
