"""How the evidence and the E-step change with η: the gradient, the information, and draws.

By Fisher's identity, the gradient of the log evidence is the posterior mean of the gradient of
log p(u, m; η). So the E-step's moments give it exactly. `e_step` explains the symbols.
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.special import expit

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.e_step import EStep
from bayes_netid.core.likelihood.regression import Regression
from bayes_netid.core.likelihood.rows import WhitenedRows
from bayes_netid.core.parts.modules import Poles
from bayes_netid.core.parts.problem import WHITENING_STEP, Coefficients


class Conditional(EStep):
    """The E-step at one point, with its derivatives by that point."""

    # The gradient

    @cached_property
    def gradient(self) -> Array:
        """The exact derivative of the log evidence by the point."""
        problem, regression = self.problem, self.regression
        gradient = np.zeros(len(self.point))
        if len(problem.moving):
            gradient[problem.moving] = regression.gradient(self.weights, self.precision)
        gradient[problem.slices.log_noise] = self.noise_gradient

        parts = problem.split(gradient)
        parts.curves[:] -= self.coordinates.curves  # their standard normal prior
        parts.kernels[:] = self._prior.kernel_gradient(self._white, self._excess)
        squares = self.expected_squares(regression.head) * self.precision[regression.heads]
        parts.start[:] = self._start_slopes @ (squares - 1) / 2
        if len(parts.level):
            parts.level[:] = self._prior.level_gradient(self._excess)

        if isinstance(regression, WhitenedRows):
            by_entries = regression.whitening_gradient(self.weights, self.precision)
            for place, ahead, behind in problem.nearby_whitenings(self.point):
                entry_slopes = (ahead.entries - behind.entries) / (2 * WHITENING_STEP)
                gradient[place] += np.vdot(by_entries, entry_slopes)
        return gradient

    @cached_property
    def noise_gradient(self) -> float:
        """The derivative by log σ̄² at a fixed whitening: (E‖ē‖²/σ̄² − N) / 2.

        The misfit is E‖ē‖²/σ̄² + E‖z‖² less the number of unknowns that no known gain has fixed.
        """
        n_observations = self.problem.n_samples + len(self.problem.modules.gains)
        return float(self._misfit - self._excess.sum() - n_observations) / 2

    @cached_property
    def _excess(self) -> Array:
        """E[z²] − 1 for each unknown. It is positive where the data ask for a wider prior."""
        return np.einsum("ij,ij->i", self._white, self._white) - 1

    @cached_property
    def _start_slopes(self) -> Array:
        """The derivatives of the first rows' log variances by the transient's parameters."""
        hyper, ages = self.coordinates.start, self.regression.ages
        return self.problem.start.log_slopes(hyper, ages, self._inflation)

    # The information

    @cached_property
    def information(self) -> Array:
        """A positive semidefinite approximation of minus the Hessian, which scales the ascent.

        It has a block for each part of the model, and joins σ̄² with the other sources of noise.
        """
        problem, at = self.problem, self.problem.slices
        mean = self._white[:, -1]
        information = np.zeros((len(self.point), len(self.point)))
        information[problem.moving[:, None], problem.moving] = self.moving_information
        information[at.kernels, at.kernels] = self._prior.kernel_information(mean, self._learned)
        if len(self.coordinates.level):
            information[at.level, at.level] = self._prior.level_information(mean, self._learned)

        # Scoring is exact for σ̄² itself. This makes it so for the logarithm, across decades.
        change = max(self.noise_gradient / self.noise_information, -0.99)
        stretch = change / math.log1p(change) if abs(change) > 1e-6 else 1.0
        information[at.log_noise, at.log_noise] = self.noise_information * stretch

        slopes = self._start_slopes
        information[at.start, at.start] = slopes @ slopes.T / 2
        information[at.start, at.log_noise] = slopes.sum(axis=1) / 2
        information[at.log_noise, at.start] = slopes.sum(axis=1) / 2
        if isinstance(self.regression, WhitenedRows):
            places = [at.log_noise, *problem.layout.noise, *problem.layout.start]
            information[np.ix_(places, places)] = self._whitened_information(
                self.regression, places
            )
        return information

    @cached_property
    def noise_information(self) -> float:
        """The Fisher information of log σ̄², which is N/2 less what the linear unknowns take."""
        learned = self._learned
        return float(self.problem.n_samples - 2 * learned.trace() + np.vdot(learned, learned)) / 2

    def _whitened_information(self, rows: WhitenedRows, places: list[int]) -> Array:
        """Return the information of log σ̄², the noise model's parameters and the transient's.

        They lie at these ``places``. Each moves the innovations' log variances, and may move their
        means.
        """
        by_variances, by_means = np.zeros((2, len(places), len(self.precision)))
        by_variances[0] = 1
        n_start, n_head = self._start_slopes.shape
        by_variances[len(places) - n_start :, :n_head] = self._start_slopes

        mean = self.weights[:, -1]
        raw, white = mean @ rows.unwhitened, mean @ rows.columns
        for place, ahead, behind in self.problem.nearby_whitenings(self.point):
            by_white = (ahead(raw) - behind(raw))[rows.order] / (2 * WHITENING_STEP)
            by_variance = np.log(ahead.spreads / behind.spreads)[rows.order] / WHITENING_STEP
            by_variances[places.index(place)] += by_variance
            by_means[places.index(place)] = by_white + white * by_variance / 2

        whole = by_variances @ by_variances.T / 2 + (by_means * self.precision) @ by_means.T
        share_left = 2 * self.noise_information / self.problem.n_samples  # by the linear unknowns
        return share_left * whole

    @property
    def theta_information(self) -> Array:
        """The part of `moving_information` that belongs to θ."""
        n = self.problem.n_theta
        return self.moving_information[:n, :n]

    @cached_property
    def moving_information(self) -> Array:
        """The Gauss–Newton curvature in `Problem.moving`, less what the linear unknowns explain.

        With J the residuals' derivative by those coordinates, it is JᵀP⁻¹J.
        """
        if not len(self.problem.moving):
            return np.empty((0, 0))
        information = self._curvature()
        n_weights = len(self.coordinates.curves)
        weights = np.arange(len(information) - n_weights, len(information))
        information[weights, weights] += 1  # the prior of the curves' weights, which come last
        return information

    def _curvature(self) -> Array:
        """Return JᵀP⁻¹J as a difference or, if that has lost its digits, as a sum of squares."""
        whole, explained = self._coupling
        difference = whole - explained.T @ explained
        rounding = np.diag(1e-13 * whole.diagonal())
        _, is_in_doubt = lapack.dpotrf(difference - 100 * self._factor.error * whole + rounding)
        if not is_in_doubt:
            return difference
        of_residuals = self.unexplained_slopes(self.regression)
        of_white = self._white[:, :-1] @ explained
        return (of_residuals * self.precision) @ of_residuals.T + of_white.T @ of_white

    @cached_property
    def _coupling(self) -> tuple[Array, Array]:
        """JᵀJ/σ̄², and Zᵀ LᵀWᵀJ/σ̄², which is the part of J that the regressors explain."""
        jacobian = self.regression.jacobian(self.weights[:, -1])
        weighted = jacobian * self.precision
        explained = -self.weights[:, :-1].T @ self.regression.dot(weighted)
        return jacobian @ weighted.T, explained

    # How the posterior follows θ

    @property
    def mean_slopes(self) -> Array:
        """The derivatives (n_unknowns, n_moving) of the posterior mean by `Problem.moving`."""
        _, explained = self._coupling
        return self.covariance_root @ explained

    def unexplained_slopes(self, rows: Regression) -> Array:
        """Return the derivatives of these rows' residuals by `Problem.moving`, as m̂ follows."""
        _, explained = self._coupling
        following = self.weights[:, :-1] @ explained
        return rows.jacobian(self.weights[:, -1]) + rows.combine(following.T)

    def draw(
        self, rng: np.random.Generator, moves: Array, excess: Array | None = None
    ) -> Coefficients:
        """Draw the linear unknowns once for each row of ``moves`` (n_draws, n_moving).

        A move is a departure of `Problem.moving` from this point, which the mean follows to first
        order. ``excess`` is a root of further covariance of the standard normal shocks.
        """
        if self.problem.modules.poles is Poles.OWN:
            return self._draw_behind_poles(rng, moves, excess)
        return self._draw(rng, moves, excess)

    def _draw(self, rng: np.random.Generator, moves: Array, excess: Array | None) -> Coefficients:
        """Draw m = L R⁻¹ (z + shift) for standard normal z. The shift gives the posterior mean."""
        shocks = rng.standard_normal((len(self._root), len(moves)))
        if excess is not None:
            shocks += excess @ rng.standard_normal(shocks.shape)
        shocks = self._free(shocks) + self._projection[:, None]
        if moves.any():
            _, explained = self._coupling
            shocks += explained @ moves.T
        white = solve_triangular(self._root, shocks, check_finite=False)
        return self._unpack(self._prior.unwhiten(white).T)

    def _draw_behind_poles(
        self, rng: np.random.Generator, moves: Array, excess: Array | None
    ) -> Coefficients:
        """Draw filters M that follow their modules' poles p over a wide range.

        The data fix the module G = (1 − p) M / (1 − p q⁻¹). So it is (1 − p) M that is linear, and
        in p itself. An expansion of M in the logit of p would shrink every draw of G. A known
        static gain fixes the size of M instead, so such a module keeps the plain expansion.
        """
        problem = self.problem
        known = [place - problem.first_other for place, _ in problem.modules.gains]
        free = np.delete(np.arange(problem.n_poles), known)
        places = problem.moving.searchsorted(problem.layout.pole[free])
        fitted = expit(self.coordinates.pole[free])
        drawn = expit(self.coordinates.pole[free] + moves[:, places])
        moves = moves.copy()
        moves[:, places] = (drawn - fitted) / (fitted * (1 - fitted))
        coefficients = self._draw(rng, moves, excess)

        filters, means = coefficients.filters[:, 1 + free], self.mean().filters[1 + free]
        numerators = (1 - fitted)[:, None] * filters - (drawn - fitted)[..., None] * means
        coefficients.filters[:, 1 + free] = numerators / (1 - drawn)[..., None]
        return coefficients
