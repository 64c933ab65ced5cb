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
from bayes_netid.model.equation import Equation
from bayes_netid.model.parameters import Parameters
from bayes_netid.results.bands import quantiles

_DRAWS = 6000  # that a process's intervals come from


def stored_covariance(equation: Equation, covariance: Array) -> Array:
    """Return the covariance of the leading coordinates as an `ErrorDistribution` holds it."""
    problem = equation.problem
    if not problem.target.is_affine:
        return covariance
    others = np.eye(problem.n_leading - problem.n_theta)
    slopes = block_diag(equation.theta_slopes(np.zeros(problem.n_theta)), others)
    return slopes @ covariance @ slopes.T


class PointDraws(NamedTuple):
    """Rows of the core's ``points``, and their ``moves`` as `Conditional.draw` takes them."""

    points: Array
    moves: Array


@dataclass(frozen=True, eq=False)
class ErrorDistribution:
    """``stored`` is the covariance of θ, log σ̄² and those later coordinates that it has rows for.

    That θ is the user's if the target is affine in it, and otherwise that of `at`. A shared pole
    and the noise model's parameters often peak on a bound. So their draws lie ``off_centre``,
    around their mode under the prior.
    """

    equation: Equation
    parameters: Parameters
    stored: Array
    weighted: WeightedDraws | None
    off_centre: Array

    @cached_property
    def at(self) -> Conditional:
        """The E-step at the estimate, in the coordinates in which `draws` has its moves."""
        problem, point = self._straightened
        with single_threaded():
            return Evidence(problem, ROUGH)(point)

    @cached_property
    def _straightened(self) -> tuple[Problem, Array]:
        return straightened(self.equation.problem, self.equation.to_point(self.parameters))

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the user's θ and log σ̄²."""
        is_free = np.append(~self.equation.is_stated, True)
        if self.equation.problem.target.is_affine:
            return self.stored[: len(is_free), : len(is_free)]
        return np.cov(self._many.T) * np.outer(is_free, is_free)

    def intervals(self, prob: float) -> Array:
        """Return the limits of θ and log σ̄². Those of an estimate on a bound reach to it."""
        estimate = np.append(self.parameters.theta, np.log(self.parameters.noise_variance))
        # The covariance is that of the Gaussian which has the 90% interval of Student's t.
        freedom = degrees_of_freedom(self.equation.problem)
        quantile = ndtri(0.95) * stdtrit(freedom, (1 + prob) / 2) / stdtrit(freedom, 0.95)
        reach = np.sqrt(self.covariance.diagonal()) * quantile
        if self.equation.problem.target.is_affine:
            limits = estimate[:, None] + reach[:, None] * [-1, 1]
            floor = self.equation.problem.noise.floor * self.equation.units.output**2
            limits[-1] = np.maximum(limits[-1], np.log(floor))
            return limits
        lower, upper = quantiles(self._many, prob).T
        return np.column_stack([np.minimum(lower, estimate), np.maximum(upper, estimate)])

    def draws(self, rng: np.random.Generator, count: int) -> PointDraws:
        """Draw the leading coordinates. The hyperparameters are left at their fitted values."""
        covariance, equation, problem = self.stored, self.equation, self.equation.problem
        if problem.target.is_affine:
            identity = np.eye(len(self.parameters.theta))
            slopes = equation.core_theta(identity) - equation.core_theta(0 * identity)
            back = block_diag(slopes.T, np.eye(len(covariance) - len(identity)))
            covariance = back @ covariance @ back.T
        size = np.sqrt(covariance.diagonal())
        with single_threaded():
            values, vectors = np.linalg.eigh(covariance / np.outer(size, size))
            root = size[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
            offsets, thetas = allowed_draws(*self._straightened, root, self.weighted, rng, count)
        centre = self._straightened[1]
        points = centre + np.pad(offsets, [(0, 0), (0, len(centre) - len(root))])
        shapes = slice(problem.n_theta + 1, len(root))
        if self.weighted is None:
            points[:, shapes] += self.off_centre
        noise = slice(problem.n_theta, len(root))
        points[:, noise] = problem.box.part(noise).clip(points[:, noise])
        moves = (points - centre)[:, problem.moving]
        points[:, : problem.n_theta] = thetas
        return PointDraws(points, moves)

    @cached_property
    def _many(self) -> Array:
        points = self.draws(np.random.default_rng(0), _DRAWS).points
        log_noise = points[:, self.equation.problem.n_theta] + 2 * np.log(
            self.equation.units.output
        )
        return np.column_stack([self.equation.user_theta(points), log_noise])
