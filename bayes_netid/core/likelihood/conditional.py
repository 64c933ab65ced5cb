"""The E-step: the Gaussian posterior of the linear unknowns at one point.

It is computed in whitened coordinates z, m = L z with K = L Lᵀ, where the precision is
I + LᵀΦᵀΦL/σ̄² and stays well defined as λ or β go to zero. The log evidence, its gradient
(Fisher's identity), the M-step and the draws of the responses all come from here.
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.lagged import triangular_root, trusted_cholesky
from bayes_netid.core.likelihood.latent import White
from bayes_netid.core.likelihood.regression import Regression
from bayes_netid.core.parts import start as transient
from bayes_netid.core.parts.problem import OFFSET_SPREAD, STATE_SPREAD, Coefficients, Problem


class Conditional:
    """p(m | data; point). Only ``value``, the log evidence, is computed at once."""

    def __init__(self, problem: Problem, point: Array, regression: Regression) -> None:
        self.problem, self.point, self.regression = problem, point, regression
        self.coordinates = parts = problem.split(point)
        blocks = regression.blocks
        self.factors = [
            problem.kernel.factor(hyper, n)
            for hyper, n in zip(parts.kernels, regression.lengths, strict=True)
        ]
        self._inflation = transient.inflation(parts.transient, regression.ages)
        self.precision = np.full(regression.columns.shape[1], math.exp(-parts.log_noise))
        self.precision[: len(regression.ages)] /= self._inflation
        self._spreads = np.ones((len(regression.columns) - 1, 1))
        self._spreads[blocks.states], self._spreads[blocks.offsets] = STATE_SPREAD, OFFSET_SPREAD

        factor = self._factorize()
        self._root, self._projection = factor[:-1, :-1], factor[:-1, -1]
        self._misfit = factor[-1, -1] ** 2
        self._pinned = np.empty((len(self._root), 0))
        self.gain_determinant = self._condition_on_gains() if problem.gains else 0.0
        log_determinant = (
            2 * np.log(np.abs(self._root.diagonal())).sum()
            + np.log(self._inflation).sum()
            + self.gain_determinant
            + (np.log(problem.readings.variances).sum() if problem.readings else 0.0)
            + problem.n_samples * (parts.log_noise + math.log(2 * math.pi))
        )
        self.value = float(-(log_determinant + self._misfit) / 2)
        if problem.white_noise and not problem.target.is_stable(parts.theta):
            self.value = -math.inf

    def _factorize(self) -> Array:
        """Return upper triangular R with RᵀR = [ΦL u]ᵀ W [ΦL u] + diag(I, 0)."""
        rows = self.regression.columns * np.sqrt(self.precision)
        n = len(rows) - 1
        gram = rows @ rows.T
        half = self._whiten(gram[1:])
        joint = np.empty_like(gram)
        joint[:n, :n] = self._whiten(half[:, 1:].T)
        joint[:n, n] = joint[n, :n] = half[:, 0]
        joint[n, n] = gram[0, 0]
        joint.reshape(-1)[: -1 : n + 2] += 1
        if (factor := trusted_cholesky(joint)) is not None:
            return factor
        # The square-root route, for nearly noise-free or heavily oversampled data.
        stacked = np.hstack([np.vstack([self._whiten(rows[1:]), rows[0]]), np.eye(n + 1, n)])
        return triangular_root(stacked)

    def _condition_on_gains(self) -> float:
        """Condition on the known gains, and return log det 2π C for their covariance C before.

        The posterior is R⁻¹ (projection + shocks), and the shocks lose the ``_pinned`` directions.
        """
        weights, known = self.problem.known_sums
        sums = np.zeros((len(self._root), len(known)))
        for block, column in zip(self.regression.blocks.filters, weights.T, strict=True):
            sums[block] = column
        reach = solve_triangular(self._root, self._whiten(sums), trans="T", check_finite=False)
        self._pinned, upper = np.linalg.qr(reach)
        gaps = np.linalg.solve(upper.T, known - self._projection @ reach)
        self._projection = self._projection + self._pinned @ gaps
        self._misfit += gaps @ gaps
        return float(np.log(2 * np.pi * upper.diagonal() ** 2).sum())

    def _free(self, shocks: Array) -> Array:
        """Take from each column what would change a known gain."""
        return shocks - self._pinned @ (self._pinned.T @ shocks) if self._pinned.size else shocks

    def _whiten(self, matrix: Array) -> Array:
        """Return Lᵀ matrix."""
        product = np.multiply(matrix, self._spreads, order="C")
        for block, factor in zip(self.regression.blocks.filters, self.factors, strict=True):
            np.matmul(factor.root.T, matrix[block], out=product[block])
        return product

    def _unwhiten(self, matrix: Array) -> Array:
        """Return L matrix."""
        product = np.multiply(matrix, self._spreads, order="C")
        for block, factor in zip(self.regression.blocks.filters, self.factors, strict=True):
            np.matmul(factor.root, matrix[block], out=product[block])
        return product

    @cached_property
    def _white(self) -> Array:
        """[Z μ], of shape (n, n + 1): z has mean μ and covariance Z Zᵀ."""
        inverse, _ = lapack.dtrtri(self._root)
        white = np.empty((len(inverse), len(inverse) + 1))
        white[:, :-1] = self._free(inverse.T).T
        # By substitution: with little noise, a product with the inverse spoils the gradient.
        white[:, -1], _ = lapack.dtrtrs(self._root, self._projection)
        return white

    @cached_property
    def weights(self) -> Array:
        """C with E[c cᵀ] = C Cᵀ, where the residual is cᵀ columns; the last column is E[c]."""
        weights = np.zeros((len(self._root) + 1,) * 2)
        weights[0, -1] = 1
        weights[1:] = -self._unwhiten(self._white)
        return weights

    @cached_property
    def _residuals(self) -> Array:
        """The residual of every row under each column of `weights`."""
        return self.weights.T @ self.regression.columns

    def white_moment(self, index: int) -> Array:
        """Return E[z zᵀ] for one filter."""
        rows = self._white[self.regression.blocks.filters[index]]
        return rows @ rows.T

    @cached_property
    def covariance(self) -> Array:
        """The covariance of all linear unknowns, in the order of the regressors."""
        return self.weights[1:, :-1] @ self.weights[1:, :-1].T

    def expected_squares(self, columns: Array) -> Array:
        """Return the expected squared residual of each of these rows."""
        residuals = self.weights.T @ columns
        return np.einsum("ij,ij->j", residuals, residuals)

    @cached_property
    def gradient(self) -> Array:
        """The exact derivative of the log evidence by the point."""
        regression = self.regression
        by_theta = []
        if regression.slopes:
            moving = max(map(len, regression.slopes))
            if regression.precise:  # the residuals first: the second moments would round them away
                pull = self.weights[:moving] @ self._residuals
            else:
                pull = (self.weights[:moving] @ self.weights.T) @ regression.columns
            pull *= self.precision
            by_theta = [-np.vdot(pull[: len(slope)], slope) for slope in regression.slopes]

        n_head = len(regression.ages)
        squares = self.expected_squares(regression.columns[:, :n_head]) * self.precision[:n_head]
        return self.problem.join(
            np.array(by_theta),
            self.noise_gradient,
            self.kernel_gradient,
            self._transient_slopes @ (squares - 1) / 2,
        )

    @cached_property
    def _excess(self) -> Array:
        """E[z²] − 1."""
        return np.einsum("ij,ij->i", self._white, self._white) - 1

    @property
    def noise_gradient(self) -> float:
        """The part of `gradient` that belongs to log σ̄²."""
        observations = self.problem.n_samples + len(self.problem.gains)
        return float(self._misfit - self._excess.sum() - observations) / 2

    @property
    def noise_information(self) -> float:
        """The part of `information` that belongs to log σ̄²."""
        covariance = self._white_covariance
        return float(self.problem.n_samples - len(covariance) + np.vdot(covariance, covariance)) / 2

    @cached_property
    def kernel_gradient(self) -> Array:
        """The kernels' part (n_filters, n_hyper) of `gradient`, which needs no slopes."""
        gradient = np.empty_like(self.coordinates.kernels)
        for index, (_, slopes) in enumerate(self.factors):
            if slopes.ndim == 2:
                gradient[index] = slopes @ self._excess[self.regression.blocks.filters[index]]
            else:
                moment = self.white_moment(index) - np.eye(slopes.shape[1])
                gradient[index] = slopes.reshape(len(slopes), -1) @ moment.ravel()
        return gradient / 2

    @cached_property
    def _transient_slopes(self) -> Array:
        return transient.log_slopes(
            self.coordinates.transient, self.regression.ages, self._inflation
        )

    def _jacobian(self, rows: Regression) -> Array:
        jacobian = [self.weights[: len(slope), -1] @ slope for slope in rows.slopes]
        return np.reshape(jacobian, (-1, rows.columns.shape[1]))

    def unexplained_slopes(self, rows: Regression) -> Array:
        """Return the derivative of these rows' residuals by θ, when the mean follows θ."""
        following = self.weights[1:, :-1] @ self._theta_coupling[1]
        return self._jacobian(rows) + following.T @ rows.columns[1:]

    @cached_property
    def theta_information(self) -> Array:
        """The Gauss–Newton curvature in θ, less what the linear unknowns can take over."""
        own, explained = self._theta_coupling
        difference = own - explained.T @ explained
        if not self.regression.precise and (difference.diagonal() > 1e-4 * own.diagonal()).all():
            return difference
        # The same as a sum of squares, since the difference has lost its digits.
        rows, shift = self.unexplained_slopes(self.regression), self._white[:, :-1] @ explained
        return (rows * self.precision) @ rows.T + shift.T @ shift

    @cached_property
    def _theta_coupling(self) -> tuple[Array, Array]:
        """With J the residual's derivative by θ at the mean: JᵀWJ and Zᵀ LᵀΦᵀWJ."""
        regression, jacobian = self.regression, self._jacobian(self.regression)
        weighted = (jacobian * self.precision).T
        if regression.precise:
            return jacobian @ weighted, -self._residuals[:-1] @ weighted
        return jacobian @ weighted, -self.weights[1:, :-1].T @ (regression.columns[1:] @ weighted)

    @cached_property
    def information(self) -> Array:
        """A positive semidefinite stand-in for minus the Hessian, which scales the ascent."""
        n = self.problem.n_theta
        information = np.zeros((len(self.point),) * 2)
        information[:n, :n] = self.theta_information

        information[n, n] = self.noise_information
        stop = n + 1 + self.coordinates.kernels.size
        information[n + 1 : stop, n + 1 : stop] = self.kernel_information

        slopes = self._transient_slopes
        information[stop:, stop:] = slopes @ slopes.T / 2
        information[stop:, n] = information[n, stop:] = slopes.sum(axis=1) / 2
        return information

    @cached_property
    def _white_covariance(self) -> Array:
        return self._white[:, :-1] @ self._white[:, :-1].T

    @cached_property
    def kernel_information(self) -> Array:
        """The average of tr(Q S_a Q S_b)/2 and μᵀ S_a Q S_b μ/2, for Q = I − cov(z) and slopes S.

        These are the expected and the average information. In a log variance the first overshoots
        where the second falls short, and their mean takes the right step to third order.
        """
        n_filters, n_hyper = self.coordinates.kernels.shape
        mean = self._white[:, -1]
        learned = np.eye(len(mean)) - self._white_covariance
        products = np.zeros((n_hyper, *learned.shape))
        pushes = np.zeros((n_filters, n_hyper, len(learned)))
        member = np.zeros((n_filters, len(learned)))
        for index, block in enumerate(self.regression.blocks.filters):
            slopes, member[index, block] = self.factors[index].slopes, 1
            if slopes.ndim == 2:
                products[:, block] = slopes[..., None] * learned[block]
                pushes[index, :, block] = slopes * mean[block]
            else:
                products[:, block] = slopes @ learned[block]
                pushes[index, :, block] = slopes @ mean[block]
        expected = member @ (products[:, None] * products.transpose(0, 2, 1)) @ member.T
        flat = pushes.reshape(n_filters * n_hyper, -1)
        return (expected.transpose(2, 0, 3, 1).reshape(len(flat), -1) + flat @ learned @ flat.T) / 4

    def mean(self) -> Coefficients:
        """Return the posterior mean."""
        return self._unpack(-self.weights[1:, -1])

    def white_mean(self) -> Array:
        """Return the posterior mean of each filter's z, (n_filters, length)."""
        return self._unpack(self._white[:, -1]).filters

    def draw(
        self, rng: np.random.Generator, theta_offsets: Array, excess: Array | None = None
    ) -> Coefficients:
        """Draw once for each row of ``theta_offsets`` (n_draws, n_theta).

        The mean follows those departures of θ from this point to first order. ``excess`` is a root
        of further covariance of the standard normal shocks.
        """
        shocks = rng.standard_normal((len(self._root), len(theta_offsets)))
        if excess is not None:
            shocks += excess @ rng.standard_normal(shocks.shape)
        shocks = self._free(shocks) + self._projection[:, None]
        if theta_offsets.any():
            shocks += self._theta_coupling[1] @ theta_offsets.T
        white = solve_triangular(self._root, shocks, check_finite=False)
        return self._unpack(self._unwhiten(white).T)

    def draw_white(self, rng: np.random.Generator) -> White:
        """Draw once, and leave the filters whitened."""
        shocks = self._projection + self._free(rng.standard_normal(len(self._root)))
        white, blocks = lapack.dtrtrs(self._root, shocks)[0], self.regression.blocks
        states = STATE_SPREAD * white[blocks.states].reshape(len(self.problem.segments), -1)
        offsets = OFFSET_SPREAD * white[blocks.offsets]
        return White([white[block] for block in blocks.filters], states, offsets)

    def _unpack(self, values: Array) -> Coefficients:
        problem, blocks, leading = self.problem, self.regression.blocks, values.shape[:-1]
        filters = np.zeros((*leading, problem.n_filters, problem.length))
        for index, block in enumerate(blocks.filters):
            filters[..., index, : block.stop - block.start] = values[..., block]
        shape = (*leading, len(problem.segments), problem.n_states)
        return Coefficients(
            filters, values[..., blocks.states].reshape(shape), values[..., blocks.offsets]
        )
