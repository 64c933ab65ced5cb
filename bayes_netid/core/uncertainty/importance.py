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
from bayes_netid.core.parts.bounds import Limits
from bayes_netid.core.parts.modules import Poles
from bayes_netid.core.parts.problem import OVERFLOWING, Problem
from bayes_netid.core.uncertainty.covariance import Uncertainty
from bayes_netid.core.uncertainty.laplace import Gaussian, inverse_root, positive_root
from bayes_netid.core.uncertainty.power_sums import PowerSums, WeightedDraws
from bayes_netid.core.uncertainty.prior import Prior

#: The draws from one proposal, and the most rounds of two proposals each. Every draw costs an
#: E-step. Sobol's sequence needs a power of two.
_BATCH, _MOST_ROUNDS = 64, 8
#: The effective number of draws at which sampling stops. Evenly spread ones are worth more.
_ENOUGH_DRAWS = 100
#: Weights are flattened until they leave this effective number of draws. Fewer could not give the
#: next proposal its covariance, and more would bias the weights further.
_FEWEST_DRAWS = 25
#: The degrees of freedom of the proposals, whose tails should be heavier than the posterior's.
_PROPOSAL_FREEDOM = 5
#: How often a draw is repeated when Gaussian errors are added to it, which costs no E-step.
_COPIES = 4


def is_sampled(problem: Problem) -> bool:
    """Whether this is a process whose errors come from importance sampling.

    Its evidence must be one to trust, with a model of the noise. And at most two modules may have
    poles of their own. Those follow θ along curves, where the draws move them along straight lines.
    That costs evidence for each pole, and the intervals come out too narrow.
    """
    is_process = isinstance(problem.target, PowerSums)
    return is_process and not problem.noise.is_nominal and problem.n_poles <= 2


def importance_sample(
    gaussian: Gaussian, errors: Uncertainty, prior: Prior, limits: Limits | None
) -> WeightedDraws | None:
    """Return weighted draws of a process's leading coordinates, by importance sampling.

    The result is None where the Gaussian is to be used: if the problem is not one that
    `is_sampled`, if its posterior turns out to be Gaussian, or if the sampling fails. The
    ``gaussian`` and the ``errors`` are in `PowerSums`, and the ``prior`` and any ``limits`` are of
    the usual coordinates. The draws are the same at every call.
    """
    problem = gaussian.posterior.optimum.problem
    if not is_sampled(problem):
        return None
    density = _Density(gaussian, errors, prior, limits)
    if problem.is_long and _passes_for_gaussian(density):  # there each draw is dear
        return None
    rng = np.random.default_rng(0)
    sample = _adaptive_sample(density, rng)
    if sample is None:
        return None

    draws, weights = sample
    draws, weights = density.followers.with_draws(draws, weights, rng)
    target = density.target
    if errors.sandwich.any():
        draws, weights = _with_gaussian_errors(draws, weights, errors.sandwich, target, rng)
    draws[:, : target.size] = target.times(target.usual(draws[:, : target.size]))
    return WeightedDraws(draws, weights)


class _Density:
    """The log posterior of the sampled coordinates: the leading ones, less the ``followers``.

    θ is in `PowerSums`. The hyperparameters stay at their mode, which would make the posterior too
    narrow. So the log evidence is divided by a temperature: the median factor by which the full
    covariance of θ exceeds that for fixed hyperparameters, but from 1 to 2.

    Attributes
    ----------
    centre, covariance
        The Gaussian approximation of this density.
    """

    def __init__(
        self, gaussian: Gaussian, errors: Uncertainty, prior: Prior, limits: Limits | None
    ) -> None:
        optimum = gaussian.posterior.optimum
        problem = optimum.problem
        n = problem.n_theta
        leading = slice(problem.n_leading)
        assert isinstance(problem.target, PowerSums)
        self.target = replace(problem.target, whole=None)  # with its corners as they are
        self._evidence = Evidence(replace(problem, target=self.target), ROUGH, slopes=False)
        self._prior = prior
        self._limits = limits
        self._hyperparameters = gaussian.mode.point[problem.n_leading :]
        self._least_log_noise = problem.box.lower[problem.slices.log_noise]

        information = gaussian.mode.information + gaussian.posterior.prior.precision
        information = information[leading, leading]
        # The full covariance of θ, over that for fixed hyperparameters.
        ratios = ((errors.covariance - errors.sandwich) @ information)[:n, :n]
        self._temperature = np.clip(np.median(np.linalg.eigvals(ratios).real), 1, 2)

        following = problem.layout.curves
        if problem.modules.poles is Poles.OWN:
            following = np.append(problem.layout.pole, following)
        centre = np.append(optimum.coordinates.theta, gaussian.mode.point[n : problem.n_leading])
        self.followers = _Followers(centre, information, following)
        self.centre = centre[self.followers.sampled]
        root = inverse_root(self.followers.sampled_information)
        self.covariance = self._temperature * root @ root.T

    def __call__(self, draws: Array) -> Array:
        """Return the log density of each row, which is −∞ where the model does not allow it."""
        target = self.target
        n = target.size
        hyperparameters = np.tile(self._hyperparameters, (len(draws), 1))
        points = np.hstack([self.followers.with_means(draws), hyperparameters])
        usual_points = points.copy()
        usual_points[:, :n] = target.usual(points[:, :n])
        if self._prior.quadratic:  # the user's priors tell the time constants apart
            for point in usual_points:
                point[:n] = target.ordered_like(point[:n], self._prior.quadratic.centre)

        values = np.full(len(draws), -np.inf)
        allowed = np.flatnonzero([self._allows(point) for point in usual_points])
        if len(allowed):
            target.remember(points[allowed, :n])
            log_evidence = np.array([self._evidence(points[k]).value for k in allowed])
            log_prior = np.array([self._prior.log_density(usual_points[k]) for k in allowed])
            values[allowed] = log_evidence / self._temperature + log_prior
            values[allowed] += target.log_jacobian(points[allowed, :n])
        return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)

    def _allows(self, usual_point: Array) -> bool:
        """Whether a point is within all bounds, and the evidence can be computed there."""
        if self._limits is not None and not self._limits.hold(self.target, usual_point):
            return False
        theta, others = np.split(usual_point, [self.target.size])
        log_noise = others[0]
        return bool(
            log_noise >= self._least_log_noise
            and np.isfinite(theta).all()
            and np.abs(others).max() < OVERFLOWING
            and self.target.is_possible(theta)
        )


class _Followers:
    """The coordinates at some ``places`` of a Gaussian, given all the others.

    Attributes
    ----------
    sampled
        The places of those others.
    sampled_information
        Their precision, once the followers are integrated out.
    """

    def __init__(self, centre: Array, information: Array, places: Indices) -> None:
        self._centre = centre
        self._places = places
        self.sampled = np.delete(np.arange(len(centre)), places)
        # A root of the followers' conditional covariance; the rest is a Schur complement.
        self._root = inverse_root(information[np.ix_(places, places)])
        coupling = self._root.T @ information[np.ix_(places, self.sampled)]
        self._slopes = -self._root @ coupling
        own_information = information[np.ix_(self.sampled, self.sampled)]
        self.sampled_information = own_information - coupling.T @ coupling

    def with_means(self, draws: Array) -> Array:
        """Complete rows of the sampled coordinates by the followers' conditional means."""
        offsets = draws - self._centre[self.sampled]
        complete = np.empty((len(draws), len(self._centre)))
        complete[:, self.sampled] = draws
        complete[:, self._places] = self._centre[self._places] + offsets @ self._slopes.T
        return complete

    def with_draws(
        self, draws: Array, weights: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Complete each weighted row by several draws of the followers, which share its weight."""
        if not len(self._places):
            return draws, weights
        complete = np.repeat(self.with_means(draws), _COPIES, axis=0)
        shocks = rng.standard_normal((len(complete), len(self._places)))
        complete[:, self._places] += shocks @ self._root.T
        return complete, np.repeat(weights, _COPIES) / _COPIES


class _Proposal:
    """A multivariate Student's t with this scale matrix, for entries of very different sizes."""

    def __init__(self, centre: Array, scale: Array) -> None:
        size = np.sqrt(scale.diagonal())
        correlation = scale / np.outer(size, size) + 1e-14 * np.eye(len(size))
        self._centre = centre
        self._root = size[:, None] * np.linalg.cholesky(correlation)
        self._standard = multivariate_t(np.zeros(len(size)), df=_PROPOSAL_FREEDOM)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return a batch from Sobol's sequence, which is spread more evenly than by chance."""
        uniform = qmc.Sobol(len(self._root) + 1, seed=rng).random(_BATCH).clip(1e-9, 1 - 1e-9)
        chi_squared = chdtri(_PROPOSAL_FREEDOM, uniform[:, :1])
        standard = ndtri(uniform[:, 1:]) * np.sqrt(_PROPOSAL_FREEDOM / chi_squared)
        return self._centre + standard @ self._root.T

    def logpdf(self, points: Array) -> Array:
        """Return the log density of each row."""
        standard = np.linalg.solve(self._root, (points - self._centre).T).T
        return self._standard.logpdf(standard) - np.log(self._root.diagonal()).sum()


def _adaptive_sample(density: _Density, rng: np.random.Generator) -> tuple[Array, Array] | None:
    """Return draws and their weights, by adaptive multiple importance sampling.

    Each round draws two batches, from a proposal with the weighted mean and covariance of all draws
    so far. A draw's weight is its density over that of the mixture of all proposals. The result is
    None if the first round shows that the Gaussian will do, or if no round finds the posterior.
    """
    centre = density.centre
    covariance = density.covariance
    n = density.target.size
    # The second of the first two proposals is wider where the dead time trades with a lag.
    trade = np.pad(density.target.trade_covariance(centre[:n]), (0, len(centre) - n))
    current = [_Proposal(centre, 2 * covariance), _Proposal(centre, 2 * covariance + trade)]

    proposals: list[_Proposal] = []
    draws = np.empty((0, len(centre)))
    log_densities = np.empty(0)
    sample = None
    for round_number in range(_MOST_ROUNDS):
        proposals += current
        new_draws = np.vstack([proposal.draw(rng) for proposal in current])
        with np.errstate(all="ignore"):
            new_densities = density(new_draws)
        is_allowed = new_densities > -np.inf
        draws = np.vstack([draws, new_draws[is_allowed]])
        log_densities = np.append(log_densities, new_densities[is_allowed])
        is_usable = log_densities > log_densities.max(initial=-np.inf) - 1e6  # not absurdly low
        if is_usable.sum() < 2 * _FEWEST_DRAWS:  # too few to weigh, so draw from the same again
            continue

        log_mixture = logsumexp([proposal.logpdf(draws) for proposal in proposals], axis=0)
        log_weights = log_densities - log_mixture
        if round_number == 0 and _is_gaussian(
            draws - centre, log_densities, softmax(log_weights), covariance
        ):
            return None
        weights = _flattened(log_weights)
        sample = (draws, weights)
        if _effective_size(weights) > _ENOUGH_DRAWS:
            break
        # A little of the Gaussian keeps the proposal from collapsing onto a few draws.
        scale = np.cov(draws.T, aweights=weights) + covariance / 20
        adapted = _Proposal(weights @ draws, scale)
        current = [adapted, adapted]
    return sample


def _passes_for_gaussian(density: _Density) -> bool:
    """Whether the density is Gaussian at two standard errors to either side, in each entry of θ."""
    covariance = density.covariance
    # Row k moves entry k by one standard error, and the others to their conditional means.
    axes = (covariance / np.sqrt(covariance.diagonal())).T[: density.target.size]
    offsets = 2 * np.vstack([np.zeros(len(covariance)), axes, -axes])
    log_densities = density(density.centre + offsets)
    if not np.isfinite(log_densities).all():
        return False
    equal_weights = np.full(len(offsets), 1 / len(offsets))
    return _is_gaussian(offsets, log_densities, equal_weights, covariance)


def _is_gaussian(offsets: Array, log_densities: Array, weights: Array, covariance: Array) -> bool:
    """Whether log(density / Gaussian) has a weighted standard deviation below a quarter.

    The densities are those at the ``offsets`` from the centre of a Gaussian of this covariance.
    """
    log_gaussian = -((offsets @ inverse_root(covariance)) ** 2).sum(axis=1) / 2
    log_ratios = np.where(weights > 0, log_densities - log_gaussian, 0)
    variance = weights @ (log_ratios - weights @ log_ratios) ** 2
    return bool(variance < 0.25**2)


def _flattened(log_weights: Array) -> Array:
    """Return weights that sum to one, tempered if too few draws would carry them.

    They are raised to ever smaller powers, until they are worth more than `_FEWEST_DRAWS` draws.
    """
    for power in 0.7 ** np.arange(60):
        weights = softmax(power * log_weights)
        if _effective_size(weights) > _FEWEST_DRAWS:
            break
    return weights


def _effective_size(weights: Array) -> float:
    """Return 1 / Σ w², the number of equally weighted draws that these are worth."""
    return float(1 / (weights @ weights))


def _with_gaussian_errors(
    draws: Array, weights: Array, covariance: Array, target: PowerSums, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Add Gaussian errors to copies of the draws, and keep those that the model still allows."""
    draws = np.repeat(draws, _COPIES, axis=0)
    draws += rng.standard_normal(draws.shape) @ positive_root(covariance).T
    is_allowed = np.isfinite(target.usual(draws[:, : target.size])).all(axis=1)
    weights = np.repeat(weights, _COPIES)[is_allowed]
    return draws[is_allowed], weights / weights.sum()
