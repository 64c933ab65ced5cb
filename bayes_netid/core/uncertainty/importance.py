"""The errors of a process by importance sampling, where its evidence is not Gaussian.

A small time constant trades with the dead time, and the evidence has a corner or a ripple at every
sample of that. The curvature at the peak then tells little of how far the data let θ move. The
draws are of the leading coordinates, under the prior that the sampler has too. The weights of a
curve, or a pole for each module, would be too many for that: they follow the others, with a
Gaussian error of their own.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, logsumexp, ndtri, softmax
from scipy.stats import multivariate_t, qmc

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.modules import Poles
from bayes_netid.core.parts.problem import OVERFLOWING, Problem
from bayes_netid.core.uncertainty.covariance import Uncertainty
from bayes_netid.core.uncertainty.laplace import Gaussian, inverse_root, positive_root
from bayes_netid.core.uncertainty.power_sums import PowerSums, WeightedDraws
from bayes_netid.core.uncertainty.prior import Prior

_ROUNDS, _BATCH = 8, 64  # a round has two batches
_ENOUGH = 100  # independent draws; evenly spread ones are worth more
_FREEDOM = 5
_FEW_POLES = 2
_COPIES = 4  # of a draw, each with errors of its own in any curves
_GAUSSIAN = 0.25  # the spread of log(evidence / Gaussian) below which the Gaussian will do
_PROBE = 2.0  # standard errors
_HOPELESS = 1e6  # a fall in log evidence
_LEAST_WORTH = 25  # in draws: a proposal is fitted to weights that are flattened to this


def is_sampled(problem: Problem) -> bool:
    """Whether this is a process whose errors come from importance sampling.

    Its evidence must be one to trust, with a model of the noise. And few modules may have poles of
    their own: those follow θ along curves, and the draws' straight lines cost evidence for each.
    """
    is_process = isinstance(problem.target, PowerSums)
    return is_process and not problem.noise.is_nominal and problem.n_poles <= _FEW_POLES


def importance_sample(
    gaussian: Gaussian, errors: Uncertainty, prior: Prior
) -> WeightedDraws | None:
    """Return weighted draws; None unless this is a process that its Gaussian does not describe.

    The ``prior`` is of the usual coordinates.
    """
    covariance = errors.covariance - errors.rounding
    at, size, n = gaussian.posterior.optimum, len(covariance), gaussian.mode.problem.n_theta
    if not (is_sampled(at.problem) and isinstance(target := at.problem.target, PowerSums)):
        return None
    target = replace(target, whole=None)
    evidence = Evidence(replace(at.problem, target=target), ROUGH, slopes=False)
    rest, centre = (
        gaussian.mode.point[size:],
        np.append(at.coordinates.theta, gaussian.mode.point[n:size]),
    )
    information = (gaussian.mode.information + gaussian.posterior.prior.precision)[:size, :size]
    # The hyperparameters stay fixed, so the evidence is flattened by what they would have added.
    heat = np.clip(np.median(np.linalg.eigvals((covariance @ information)[:n, :n]).real), 1, 2)
    layout = at.problem.layout
    has_own_poles = at.problem.modules.poles is Poles.OWN
    following = np.append(layout.pole, layout.curves) if has_own_poles else layout.curves
    curves = _Following(centre, information, following)
    centre, information, size = centre[curves.others], curves.information, len(curves.others)

    least_noise = at.problem.box.lower[n]

    def log_densities(drawn: Array) -> Array:
        drawn = curves.added(drawn)
        thetas, values = target.usual(drawn[:, :n]), np.full(len(drawn), -np.inf)
        if prior.quadratic:  # the user's priors tell the time constants apart
            thetas = np.array([target.ordered_like(t, prior.quadratic.centre) for t in thetas])
        points, usual = (
            np.hstack([t, drawn[:, n:], np.tile(rest, (len(t), 1))]) for t in (drawn[:, :n], thetas)
        )
        if len(
            allowed := np.flatnonzero([p[n] >= least_noise and _is_tame(target, p) for p in usual])
        ):
            target.remember(drawn[allowed, :n])
            values[allowed] = target.log_jacobian(drawn[allowed, :n]) + [
                evidence(points[k]).value / heat + prior.log_density(usual[k]) for k in allowed
            ]
        return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)

    rng, narrow = np.random.default_rng(0), inverse_root(information)
    first, trades = heat * narrow @ narrow.T, np.pad(target.trades(centre[:n]), (0, size - n))
    if at.problem.is_long:  # each draw is dear, and a few probes mostly settle the matter
        offsets = _PROBE * np.vstack(
            [0 * centre, axes := (first / np.sqrt(first.diagonal())).T[:n], -axes]
        )
        values = log_densities(centre + offsets)
        if np.isfinite(values).all() and _is_gaussian(offsets, values, softmax(0 * values), first):
            return None
    proposals = [_Student(centre, 2 * first), _Student(centre, 2 * first + trades)]
    draws, values, fresh, weights = np.empty((0, size)), np.empty(0), proposals, None
    for count in range(_ROUNDS):
        drawn = np.vstack([q.draw(rng) for q in fresh])
        with np.errstate(all="ignore"):
            found = log_densities(drawn)
        draws, values = (
            np.vstack([draws, drawn[found > -np.inf]]),
            np.append(values, found[found > -np.inf]),
        )
        if (values > values.max(initial=-np.inf) - _HOPELESS).sum() < 2 * _LEAST_WORTH:
            proposals = [*proposals, *fresh]
            continue
        logs = values - logsumexp([q.logpdf(draws) for q in proposals], axis=0)
        if not count and _is_gaussian(draws - centre, values, softmax(logs), first):
            return None
        weights = _flattened(logs)
        if weights @ weights < 1 / _ENOUGH:
            break
        spread = np.cov(draws.T, aweights=weights)
        fresh = [_Student(weights @ draws, spread + first / 20)] * 2
        proposals = [*proposals, *fresh]
    if weights is None:
        return None
    draws, weights = curves.drawn(draws[: len(weights)], weights, rng)
    if errors.rounding.any():
        draws = np.repeat(draws, 4, axis=0)
        draws += rng.standard_normal(draws.shape) @ positive_root(errors.rounding).T
        is_allowed = np.isfinite(target.usual(draws[:, :n])).all(axis=1)
        draws, weights = draws[is_allowed], np.repeat(weights, 4)[is_allowed]
        weights /= weights.sum()
    return WeightedDraws(
        np.hstack([target.times(target.usual(draws[:, :n])), draws[:, n:]]), weights
    )


class _Following:
    """The Gaussian of the coordinates at some ``places``, given the ``others``.

    ``information`` is that of the others, once these are integrated out.
    """

    def __init__(self, centre: Array, information: Array, places: Indices) -> None:
        self._centre, self._places = centre, places
        self.others = others = np.delete(np.arange(len(centre)), places)
        self._root = inverse_root(information[np.ix_(places, places)])
        coupling = self._root.T @ information[np.ix_(places, others)]
        self._slopes = -self._root @ coupling
        self.information = information[np.ix_(others, others)] - coupling.T @ coupling

    def added(self, draws: Array) -> Array:
        """Complete rows of the others by the conditional means."""
        whole, centre = np.empty((len(draws), len(self._centre))), self._centre
        whole[:, self.others] = draws
        whole[:, self._places] = (
            centre[self._places] + (draws - centre[self.others]) @ self._slopes.T
        )
        return whole

    def drawn(self, draws: Array, weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Complete weighted rows by several draws for each."""
        if not len(self._places):
            return draws, weights
        whole = np.repeat(self.added(draws), _COPIES, axis=0)
        whole[:, self._places] += rng.standard_normal((len(whole), len(self._root))) @ self._root.T
        return whole, np.repeat(weights, _COPIES) / _COPIES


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


def _is_tame(target: PowerSums, point: Array) -> bool:
    """Whether the evidence can be computed at a point in the usual coordinates."""
    theta, others = np.split(point, [target.size])
    return bool(
        np.isfinite(theta).all()
        and np.abs(others).max() < OVERFLOWING
        and target.is_possible(theta)
    )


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
