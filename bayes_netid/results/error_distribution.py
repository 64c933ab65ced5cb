"""The errors of an EB estimate: Gaussian in a polynomial's θ, and bounded for a process."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri, stdtrit

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.threads import single_threaded
from bayes_netid.core.uncertainty.covariance import degrees_of_freedom
from bayes_netid.core.uncertainty.power_sums import WeightedDraws, allowed_draws, straightened
from bayes_netid.model.bounds import Bounds
from bayes_netid.model.equation import Equation
from bayes_netid.model.parameters import Parameters
from bayes_netid.results.bands import quantiles

#: The draws that a process's intervals come from. They leave 300 beyond each end of a 90% interval.
_DRAWS = 6000
#: The most batches that are drawn to get one batch within the bounds. Each bound on which the
#: estimate lies rejects about half of the draws.
_MOST_BATCHES = 64


def stored_covariance(equation: Equation, covariance: Array) -> Array:
    """Convert a covariance of the core's leading coordinates to `ErrorDistribution.stored`.

    If the user's θ is affine in the core's, as for polynomials, the result is J C Jᵀ, with the
    Jacobian J that takes θ to the user's units. Otherwise the covariance stays as it is.
    """
    problem = equation.problem
    if not problem.target.is_affine:
        return covariance
    others = np.eye(problem.n_leading - problem.n_theta)
    slopes = block_diag(equation.theta_slopes(np.zeros(problem.n_theta)), others)
    return slopes @ covariance @ slopes.T


class PointDraws(NamedTuple):
    """Drawn ``points``, and their ``moves``: how far their moving coordinates left the estimate."""

    points: Array
    moves: Array


@dataclass(frozen=True, eq=False)
class ErrorDistribution:
    """The distribution of the core's leading coordinates around an EB estimate.

    Those are θ, log σ̄², and any shared pole and parameters of the noise model.

    Attributes
    ----------
    parameters
        The estimate.
    stored
        The covariance of as many of those coordinates as it has rows. Its θ is the user's if the
        target is affine in it, as polynomials are, and otherwise that of `at`.
    weighted
        Importance samples, which take the place of the Gaussian where there are any.
    off_centre
        A shared pole and the noise model's parameters often peak on a bound. So their draws are
        centred this far from the estimate, at their mode under the prior.
    bounds
        The user's bounds, outside which there are no draws.
    """

    equation: Equation
    parameters: Parameters
    stored: Array
    weighted: WeightedDraws | None
    off_centre: Array
    bounds: Bounds

    @cached_property
    def at(self) -> Conditional:
        """The E-step at the estimate. A process's θ is in the `_straightened` coordinates."""
        problem, point = self._straightened
        with single_threaded():
            return Evidence(problem, ROUGH)(point)

    @cached_property
    def _straightened(self) -> tuple[Problem, Array]:
        """The problem and the estimate, in coordinates in which the evidence is nearly Gaussian.

        Only a process changes: its θ is written as `PowerSums`.
        """
        return straightened(self.equation.problem, self.equation.to_point(self.parameters))

    @cached_property
    def is_truncated(self) -> bool:
        """Whether the user's bounds matter: some of the draws made without them lie outside."""
        if not self.bounds:
            return False
        points = self._unbounded_draws(np.random.default_rng(0), _DRAWS).points
        return not self._are_within_bounds(points).all()

    @property
    def _is_gaussian(self) -> bool:
        """Whether the user's θ and log σ̄² are Gaussian, so that their figures need no draws."""
        return self.equation.problem.target.is_affine and not self.is_truncated

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the user's θ and log σ̄²."""
        is_free = np.append(~self.equation.is_stated, True)
        if self._is_gaussian:
            return self.stored[: len(is_free), : len(is_free)]
        # What the user has stated gets rows and columns of exact zeros.
        return np.cov(self._drawn_parameters.T) * np.outer(is_free, is_free)

    def intervals(self, prob: float) -> Array:
        """Return the limits (n_θ + 1, 2) of θ and log σ̄².

        Where the errors are Gaussian, they are Student's t intervals, and σ̄² stays above the noise
        model's floor. Otherwise they are quantiles of the draws, widened to hold the estimate,
        which may lie on a bound.
        """
        estimate = np.append(self.parameters.theta, np.log(self.parameters.noise_variance))
        # The covariance is that of the Gaussian which has the 90% interval of Student's t.
        freedom = degrees_of_freedom(self.equation.problem)
        quantile = ndtri(0.95) * stdtrit(freedom, (1 + prob) / 2) / stdtrit(freedom, 0.95)
        reach = np.sqrt(self.covariance.diagonal()) * quantile
        if self._is_gaussian:
            limits = estimate[:, None] + reach[:, None] * [-1, 1]
            floor = self.equation.problem.noise.floor * self.equation.units.output**2
            limits[-1] = np.maximum(limits[-1], np.log(floor))
            return limits
        lower, upper = quantiles(self._drawn_parameters, prob).T
        return np.column_stack([np.minimum(lower, estimate), np.maximum(upper, estimate)])

    def draws(self, rng: np.random.Generator, count: int) -> PointDraws:
        """Draw ``count`` points within the user's bounds, by rejection.

        Only the leading coordinates vary. The hyperparameters are left at their fitted values.
        """
        batch = self._unbounded_draws(rng, count)
        if not self.bounds:
            return batch
        points, moves = [], []
        for _ in range(_MOST_BATCHES):
            is_kept = self._are_within_bounds(batch.points)
            points += list(batch.points[is_kept])
            moves += list(batch.moves[is_kept])
            if len(points) >= count:
                break
            batch = self._unbounded_draws(rng, count)
        if not points:
            raise ValueError("The bounds leave too little room to draw from. Widen some of them.")
        chosen = np.arange(count) % len(points)  # too few are repeated
        return PointDraws(np.array(points)[chosen], np.array(moves)[chosen])

    def _are_within_bounds(self, points: Array) -> Array:
        """Mark the rows of ``points`` that obey all of the user's bounds."""
        return self.bounds.limits(self.equation).hold(self.equation.problem.target, points)

    def _unbounded_draws(self, rng: np.random.Generator, count: int) -> PointDraws:
        """Draw ``count`` points around the estimate, without regard to the user's bounds.

        The draws are made in the `_straightened` coordinates, in which the moves stay, while the
        points get the usual θ. The coordinates after θ are clipped to the search's own limits.
        """
        problem = self.equation.problem
        straight_problem, centre = self._straightened
        with single_threaded():
            root = _symmetric_root(self._core_covariance())
            offsets, thetas = allowed_draws(
                straight_problem, centre, root, self.weighted, rng, count
            )
        n_drawn = len(root)
        points = centre + np.pad(offsets, [(0, 0), (0, len(centre) - n_drawn)])
        if self.weighted is None:
            after_noise_variance = slice(problem.n_theta + 1, n_drawn)
            points[:, after_noise_variance] += self.off_centre
        after_theta = slice(problem.n_theta, n_drawn)
        points[:, after_theta] = problem.box.part(after_theta).clip(points[:, after_theta])
        moves = (points - centre)[:, problem.moving]
        points[:, : problem.n_theta] = thetas
        return PointDraws(points, moves)

    def _core_covariance(self) -> Array:
        """Return ``stored`` with θ in the core's coordinates, which undoes `stored_covariance`."""
        if not self.equation.problem.target.is_affine:
            return self.stored
        identity = np.eye(len(self.parameters.theta))
        # The map is affine, so its slopes are its values at the unit vectors less that at zero.
        slopes = self.equation.core_theta(identity) - self.equation.core_theta(0 * identity)
        to_core = block_diag(slopes.T, np.eye(len(self.stored) - len(identity)))
        return to_core @ self.stored @ to_core.T

    @cached_property
    def _drawn_parameters(self) -> Array:
        """Draws of the user's θ and log σ̄², as (n_draws, n_θ + 1)."""
        equation = self.equation
        points = self.draws(np.random.default_rng(0), _DRAWS).points
        scaled_log_variances = points[:, equation.problem.n_theta]
        log_noise_variances = scaled_log_variances + 2 * np.log(equation.units.output)
        return np.column_stack([equation.user_theta(points), log_noise_variances])


def _symmetric_root(covariance: Array) -> Array:
    """Return R with R Rᵀ = covariance, from the symmetric root of the correlation matrix."""
    deviations = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    return deviations[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
