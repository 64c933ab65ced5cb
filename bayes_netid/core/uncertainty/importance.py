"""The errors of a process by importance sampling, where its evidence is not Gaussian.

A small time constant trades with the dead time, and the evidence has a corner or a ripple at every
sample of that. The curvature at the peak then tells little of how far the data let θ move.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, logsumexp, ndtri, softmax
from scipy.stats import multivariate_t, qmc

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.uncertainty.laplace import Gaussian, inverse_root
from bayes_netid.core.uncertainty.power_sums import PowerSums, WeightedDraws

_ROUNDS, _BATCH = 8, 64  # a round has two batches
_ENOUGH = 100  # independent draws; evenly spread ones are worth more
_FREEDOM = 5
_GAUSSIAN = 0.25  # the spread of log(evidence / Gaussian) below which the Gaussian will do
_HOPELESS = 1e6  # a fall in log evidence
_LEAST_WORTH = 25  # in draws: a proposal is fitted to weights that are flattened to this


def is_sampled(problem: Problem) -> bool:
    """Whether this is a process whose evidence can be trusted: one with a model of its noise."""
    return isinstance(problem.target, PowerSums) and not problem.ignores_colour


def importance_sample(gaussian: Gaussian, covariance: Array) -> WeightedDraws | None:
    """Return weighted draws of θ; None unless it is a process that its Gaussian does not describe.

    ``covariance`` is that of θ with every allowance made.
    """
    at, n = gaussian.posterior.optimum, len(covariance)
    if not (is_sampled(at.problem) and isinstance(target := at.problem.target, PowerSums)):
        return None
    target = replace(target, whole=None)
    evidence = Evidence(replace(at.problem, target=target), ROUGH, slopes=False)
    prior, rest, centre = gaussian.posterior.prior, gaussian.mode.point[n:], at.coordinates.theta
    information = gaussian.mode.theta_information + prior.precision[:n, :n]
    # The hyperparameters stay fixed, so the evidence is flattened by what they would have added.
    heat = np.clip(np.median(np.linalg.eigvals(covariance @ information).real), 1, 2)

    def log_density(theta: Array) -> float:
        point = np.concatenate([theta, rest])
        return (evidence(point).value + prior.log_density(point)) / heat

    rng, narrow = np.random.default_rng(0), inverse_root(information)
    first = heat * narrow @ narrow.T
    proposals = [_Student(centre, 2 * first), _Student(centre, 2 * first + target.trades(centre))]
    thetas, values, fresh, weights = np.empty((0, n)), np.empty(0), proposals, None
    for count in range(_ROUNDS):
        drawn = np.vstack([q.draw(rng) for q in fresh])
        drawn = drawn[(np.abs(target.usual(drawn)) < np.inf).all(axis=1)]
        drawn = drawn[np.array(list(map(target.is_possible, target.usual(drawn))), bool)]
        if len(drawn):
            target.remember(drawn)
        with np.errstate(all="ignore"):
            found = np.nan_to_num(list(map(log_density, drawn)), nan=-np.inf, neginf=-np.inf)
        thetas, values = np.vstack([thetas, drawn]), np.append(values, found)
        if (values > values.max(initial=-np.inf) - _HOPELESS).sum() < 2 * _LEAST_WORTH:
            proposals = [*proposals, *fresh]
            continue
        logs = values - logsumexp([q.logpdf(thetas) for q in proposals], axis=0)
        if not count and _is_gaussian(thetas - centre, values, softmax(logs), first):
            return None
        weights = _flattened(logs + target.log_vague(thetas))
        if weights @ weights < 1 / _ENOUGH:
            break
        spread = np.atleast_2d(np.cov(thetas.T, aweights=weights))
        fresh = [_Student(weights @ thetas, spread + first / 20)] * 2
        proposals = [*proposals, *fresh]
    return (
        None
        if weights is None
        else WeightedDraws(target.times(target.usual(thetas[: len(weights)])), weights)
    )


class _Student:
    """Student's t, for entries of very different sizes."""

    def __init__(self, centre: Array, covariance: Array) -> None:
        size = np.sqrt(covariance.diagonal())
        unit = covariance / np.outer(size, size) + 1e-14 * np.eye(len(size))
        self._centre, self._root = centre, size[:, None] * np.linalg.cholesky(unit)
        self._plain = multivariate_t(np.zeros(len(size)), df=_FREEDOM)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return a batch that is spread more evenly than by chance."""
        even = qmc.Sobol(len(self._root) + 1, seed=rng).random(_BATCH).clip(1e-9, 1 - 1e-9)
        plain = ndtri(even[:, 1:]) * np.sqrt(_FREEDOM / chdtri(_FREEDOM, even[:, :1]))
        return self._centre + plain @ self._root.T

    def logpdf(self, points: Array) -> Array:
        plain = np.linalg.solve(self._root, (points - self._centre).T).T
        return self._plain.logpdf(plain) - np.log(self._root.diagonal()).sum()


def _is_gaussian(offsets: Array, values: Array, weights: Array, covariance: Array) -> bool:
    misfit = values + ((offsets @ inverse_root(covariance)) ** 2).sum(axis=1) / 2
    misfit = np.where(weights > 0, misfit, 0)
    return bool(weights @ (misfit - weights @ misfit) ** 2 < _GAUSSIAN**2)


def _flattened(logs: Array) -> Array:
    """Return the weights, to a power below one if too few draws would carry them."""
    for power in 0.7 ** np.arange(60):
        weights = softmax(power * logs)
        if weights @ weights < 1 / _LEAST_WORTH:
            break
    return weights
