"""The errors of an EB estimate: Gaussian in a polynomial's θ, and bounded for a process."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.threads import single_threaded
from bayes_netid.core.uncertainty.power_sums import WeightedDraws, allowed_draws, in_power_sums
from bayes_netid.model.equation import Equation
from bayes_netid.model.parameters import Parameters
from bayes_netid.results.bands import quantiles

_DRAWS = 6000  # that a process's intervals come from


def stored_covariance(equation: Equation, covariance: Array) -> Array:
    """Return the core's covariance of (θ, log σ̄²) as a `ErrorDistribution` holds it."""
    if equation.structure.process:
        return covariance
    slopes = block_diag(equation.theta_slopes(np.zeros(equation.problem.n_theta)), 1)
    return slopes @ covariance @ slopes.T


@dataclass(frozen=True, eq=False)
class ErrorDistribution:
    """``stored`` is the covariance of (θ, log σ̄²), with the user's θ or a `PowerSums` one."""

    equation: Equation
    parameters: Parameters
    stored: Array
    weighted: WeightedDraws | None

    @cached_property
    def at(self) -> Conditional:
        """The E-step at the estimate, in the coordinates in which `draws` has its offsets."""
        point = self.equation.to_point(self.parameters)
        with single_threaded():
            return in_power_sums(Evidence(self.equation.problem, ROUGH)(point))

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the user's θ and log σ̄²."""
        if not self.equation.structure.process:
            return self.stored
        is_free = np.append(~self.equation.is_stated, True)
        return np.cov(self._many.T) * np.outer(is_free, is_free)

    def intervals(self, prob: float) -> Array:
        """Return the limits of θ and log σ̄². Those of an estimate on a bound reach to it."""
        estimate = np.append(self.parameters.theta, np.log(self.parameters.noise_variance))
        reach = np.sqrt(self.covariance.diagonal()) * ndtri((1 + prob) / 2)
        if not self.equation.structure.process:
            return estimate[:, None] + reach[:, None] * [-1, 1]
        lower, upper = quantiles(self._many, prob).T
        return np.column_stack([np.minimum(lower, estimate), np.maximum(upper, estimate)])

    def draws(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Return draws of the user's θ and log σ̄², and the offsets of the core's θ from `at`."""
        covariance, equation = self.stored, self.equation
        if not equation.structure.process:
            identity = np.eye(len(self.parameters.theta))
            slopes = equation.core_theta(identity) - equation.core_theta(0 * identity)
            back = block_diag(slopes.T, 1)
            covariance = back @ covariance @ back.T
        size = np.sqrt(covariance.diagonal())
        with single_threaded():
            values, vectors = np.linalg.eigh(covariance / np.outer(size, size))
            root = size[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
            offsets, thetas = allowed_draws(self.at, root, self.weighted, rng, count)
        log_noise = np.log(self.parameters.noise_variance) + offsets[:, -1]
        return np.column_stack([equation.user_theta(thetas), log_noise]), offsets[:, :-1]

    @cached_property
    def _many(self) -> Array:
        return self.draws(np.random.default_rng(0), _DRAWS)[0]
