"""How the evidence and the E-step change with η: the gradient, the information, and draws.

By Fisher's identity, the gradient of the log evidence is the posterior mean of the gradient of
log p(u, m; η). So the E-step's moments give it exactly. `e_step` explains the symbols.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.special import expit

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.e_step import EStep
from bayes_netid.core.likelihood.regression import Regression
from bayes_netid.core.likelihood.rows import WhitenedRows
from bayes_netid.core.parts.modules import Poles
from bayes_netid.core.parts.problem import WHITENING_STEP, Coefficients


class _Coupling(NamedTuple):
    """Products of J (n_rows, n_moving), the residuals' derivative by the moving coordinates.

    Attributes
    ----------
    whole : (n_moving, n_moving)
        JᵀJ/σ̄², which would be their information if the linear unknowns were known.
    explained : (n_unknowns, n_moving)
        Zᵀ LᵀWᵀJ/σ̄², where Z Zᵀ is the posterior covariance of z. It says by how many standard
        deviations the linear unknowns shift to make up for a unit change of each coordinate.
    """

    whole: Array
    explained: Array


class Conditional(EStep):
    """The E-step at one point, with its derivatives by that point."""

    # The gradient

    @cached_property
    def gradient(self) -> Array:
        """The exact derivative of the log evidence by the point, filled in part by part.

        Only the whitening of a noise model with its own covariance is differentiated numerically.
        """
        problem, regression = self.problem, self.regression
        gradient = np.zeros(len(self.point))
        if len(problem.moving):
            gradient[problem.moving] = regression.gradient(self.weights, self.precision)
        gradient[problem.slices.log_noise] = self.noise_gradient

        parts = problem.split(gradient)  # views, through which the gradient is written
        parts.curves[:] -= self.coordinates.curves  # their standard normal prior
        parts.kernels[:] = self._prior.kernel_gradient(self._white, self._excess)
        # E[ē²] over its variance, in the rows of the start-up transient.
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
        """The log evidence's derivative by log σ̄² at a fixed whitening: (E‖ē‖²/σ̄² − N) / 2.

        It needs no residuals, since E‖ē‖²/σ̄² = misfit − Σ (E[z²] − 1) − the number of known gains.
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

        # A scoring step in σ̄² itself multiplies it by 1 + change, and is good across decades. The
        # stretch makes the step in log σ̄² arrive at the same value.
        change = max(self.noise_gradient / self.noise_information, -0.99)  # σ̄² stays positive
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
        """The Fisher information of log σ̄², which is N/2 less what the linear unknowns take.

        With Q = I − cov(z), it is (N − 2 tr Q + tr Q²) / 2.
        """
        learned = self._learned
        return float(self.problem.n_samples - 2 * learned.trace() + np.vdot(learned, learned)) / 2

    def _whitened_information(self, rows: WhitenedRows, places: list[int]) -> Array:
        """Return the information of log σ̄², the noise model's parameters and the transient's.

        They lie at these ``places`` of a point, in that order. A Gaussian innovation of variance v
        adds a aᵀ/2 + b bᵀ/v, where a is the derivative of log v by them, and b that of its mean.
        """
        by_variances, by_means = np.zeros((2, len(places), len(self.precision)))
        by_variances[0] = 1  # σ̄² is a factor of every row's variance
        n_start, n_head = self._start_slopes.shape
        by_variances[len(places) - n_start :, :n_head] = self._start_slopes

        mean = self.weights[:, -1]
        raw = mean @ rows.unwhitened  # the residuals before the whitening
        white = mean @ rows.columns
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
        """Return JᵀP⁻¹J, the information of the moving coordinates with m integrated out.

        The cheap form is the difference JᵀJ/σ̄² − explainedᵀ explained. If rounding could have
        spoiled that, it is computed as a sum of squares: of the derivatives of the residuals and of
        z, while m follows the coordinates.
        """
        whole, explained = self._coupling
        difference = whole - explained.T @ explained
        # It is trusted if it stays positive definite with a hundred times its error taken off.
        rounding = np.diag(1e-13 * whole.diagonal())
        _, is_in_doubt = lapack.dpotrf(difference - 100 * self._factor.error * whole + rounding)
        if not is_in_doubt:
            return difference
        of_residuals = self.unexplained_slopes(self.regression)
        of_white = self._white[:, :-1] @ explained
        return (of_residuals * self.precision) @ of_residuals.T + of_white.T @ of_white

    @cached_property
    def _coupling(self) -> _Coupling:
        """The products of J, the residuals' derivative, with itself and with the regressors."""
        jacobian = self.regression.jacobian(self.weights[:, -1])
        weighted = jacobian * self.precision
        explained = -self.weights[:, :-1].T @ self.regression.dot(weighted)
        return _Coupling(whole=jacobian @ weighted.T, explained=explained)

    # How the posterior follows θ

    @property
    def mean_slopes(self) -> Array:
        """The derivatives (n_unknowns, n_moving) of the posterior mean by `Problem.moving`."""
        return self.covariance_root @ self._coupling.explained

    def unexplained_slopes(self, rows: Regression) -> Array:
        """Return the derivatives (n_moving, n_rows) of these rows' residuals by `Problem.moving`.

        They are total derivatives: the posterior mean m̂ follows the coordinates, and so takes up a
        part of each change.
        """
        following = self.weights[:, :-1] @ self._coupling.explained  # the slopes of c = (1, −m̂)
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
        """Do the plain `draw`: m = L R⁻¹ (p + shocks + shift), with standard normal shocks.

        R and p are the E-step's root and projection. The shift makes the mean follow the ``moves``.
        """
        shocks = rng.standard_normal((len(self._root), len(moves)))
        if excess is not None:
            shocks += excess @ rng.standard_normal(shocks.shape)
        shocks = self._free(shocks) + self._projection[:, None]
        if moves.any():
            shocks += self._coupling.explained @ moves.T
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
        with_known_gain = [place - problem.first_other for place, _ in problem.modules.gains]
        free = np.delete(np.arange(problem.n_poles), with_known_gain)
        places = problem.moving.searchsorted(problem.layout.pole[free])  # their columns in `moves`
        fitted = expit(self.coordinates.pole[free])
        drawn = expit(self.coordinates.pole[free] + moves[:, places])

        # Draw M for the move of the logit that gives the drawn pole to first order.
        moves = moves.copy()
        moves[:, places] = (drawn - fitted) / (fitted * (1 - fitted))
        coefficients = self._draw(rng, moves, excess)

        # Expand the product (1 − p) M to first order, and divide it by 1 − p at the drawn pole.
        own_filters = 1 + free  # the noise filter comes first
        filters = coefficients.filters[:, own_filters]
        means = self.mean().filters[own_filters]
        numerators = (1 - fitted)[:, None] * filters - (drawn - fitted)[..., None] * means
        coefficients.filters[:, own_filters] = numerators / (1 - drawn)[..., None]
        return coefficients
