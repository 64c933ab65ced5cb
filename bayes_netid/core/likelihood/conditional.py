"""The E-step: the Gaussian posterior of the linear unknowns at one point.

It is computed in whitened coordinates z, m = L z with K = L Lᵀ, where the precision is
I + LᵀΦᵀΦL/σ̄² and stays well defined as λ or β go to zero. The log evidence, its gradient
(Fisher's identity), the M-step and the draws of the responses all come from here.
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.special import expit

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.factorization import by_normal_equations, by_triangularization
from bayes_netid.core.likelihood.latent import White
from bayes_netid.core.likelihood.linear_prior import LinearPrior
from bayes_netid.core.likelihood.regression import Regression
from bayes_netid.core.likelihood.rows import Rows
from bayes_netid.core.parts.modules import Poles
from bayes_netid.core.parts.problem import WHITENING_STEP, Coefficients, Problem
from bayes_netid.core.parts.start import STATE_SPREAD

_MANY = 150  # unknowns


class Conditional:
    """p(m | data; point). Only ``value``, the log evidence, is computed at once.

    Rounding may change that value by about ``error``.
    """

    def __init__(
        self, problem: Problem, point: Array, regression: Regression, error: float = 0.0
    ) -> None:
        self.problem, self.point = problem, point
        self.coordinates = coordinates = problem.split(point)
        self._prior = prior = LinearPrior(problem, point, coordinates, regression)
        self._inflation = problem.start.inflation(coordinates.start, regression.ages)
        self.precision = self.precision_of(regression)
        about = regression, self.precision, prior
        found = by_normal_equations(*about, error) or by_triangularization(*about)
        self.regression, self._root, self._projection, self._misfit, *_ = self._found = found
        self._pinned = np.empty((len(self._root), 0))
        self.gain_determinant = self._condition_on_gains() if problem.modules.gains else 0.0
        log_determinant = (
            2 * np.log(np.abs(self._root.diagonal())).sum()
            + np.log(self._inflation).sum()
            + self.gain_determinant
            + (2 * np.log(regression.whitening.spreads).sum() if problem.is_whitened else 0.0)
            + problem.n_samples * (coordinates.log_noise + math.log(2 * math.pi))
        )
        self.value = float(-(log_determinant + self._misfit) / 2)
        if problem.curves:
            self.value -= problem.curve_cost(point)
        if not problem.allows(coordinates.theta):
            self.value = -math.inf

    def precision_of(self, regression: Regression) -> Array:
        """Return the weights of the rows of any regression of this record."""
        return regression.precision(math.exp(-self.coordinates.log_noise), self._inflation)

    def _condition_on_gains(self) -> float:
        """Condition on the known gains, and return log det 2π C for their covariance C before.

        The posterior is R⁻¹ (projection + shocks), and the shocks lose the ``_pinned`` directions.
        """
        weights, known = self.problem.known_sums
        sums = np.zeros((len(self._root), len(known)))
        for block, column in zip(self.regression.blocks.filters, weights.T, strict=True):
            sums[block] = column
        reach = solve_triangular(
            self._root, self._prior.whiten(sums), trans="T", check_finite=False
        )
        self._pinned, upper = np.linalg.qr(reach)
        gaps = np.linalg.solve(upper.T, known - self._projection @ reach)
        self._projection = self._projection + self._pinned @ gaps
        self._misfit += gaps @ gaps
        return float(np.log(2 * np.pi * upper.diagonal() ** 2).sum())

    def _free(self, shocks: Array) -> Array:
        """Take from each column what would change a known gain."""
        return shocks - self._pinned @ (self._pinned.T @ shocks) if self._pinned.size else shocks

    @cached_property
    def _white(self) -> Array:
        """[Z μ], of shape (n, n + 1): z has mean μ and covariance Z Zᵀ."""
        inverse = (
            lapack.dtrtri(self._root)[0] if self._found.inverse is None else self._found.inverse
        )
        white = np.empty((len(inverse), len(inverse) + 1), order="F")
        white[:, :-1] = self._free(inverse.T).T
        # By substitution: with little noise, a product with the inverse spoils the gradient.
        white[:, -1], _ = lapack.dtrtrs(self._root, self._projection)
        return white

    @cached_property
    def weights(self) -> Array:
        """C with E[c cᵀ] = C Cᵀ, where the residual is cᵀ columns; the last column is E[c]."""
        weights = np.zeros((len(self._root) + 1,) * 2)
        weights[0, -1] = 1
        np.negative(self._prior.unwhiten(self._white), out=weights[1:])
        return weights

    @cached_property
    def _residuals(self) -> Array:
        """The residual of every row under each column of `weights`."""
        return self.regression.combine(self.weights.T)

    def white_moment(self, index: int) -> Array:
        """Return E[z zᵀ] for one filter."""
        rows = self._white[self.regression.blocks.filters[index]]
        return rows @ rows.T

    @cached_property
    def covariance(self) -> Array:
        """The covariance of all linear unknowns, in the order of the regressors."""
        return self.weights[1:, :-1] @ self.weights[1:, :-1].T

    @property
    def covariance_root(self) -> Array:
        """A square R such that R Rᵀ is the `covariance`."""
        return -self.weights[1:, :-1]

    @property
    def mean_slopes(self) -> Array:
        """The derivatives (n_unknowns, n_moving) of the posterior mean by `Problem.moving`."""
        return self.covariance_root @ self._coupling[1]

    def freedom(self, index: int) -> float:
        """Return the effective number of parameters in one filter."""
        return float(self._learned.diagonal()[self.regression.blocks.filters[index]].sum())

    def expected_squares(self, columns: Array) -> Array:
        """Return the expected squared residual of each of these rows."""
        residuals = self.weights.T @ columns
        return np.einsum("ij,ij->j", residuals, residuals)

    @cached_property
    def gradient(self) -> Array:
        """The exact derivative of the log evidence by the point."""
        problem, regression, gradient = self.problem, self.regression, np.zeros(len(self.point))
        if len(problem.moving):
            gradient[problem.moving] = regression.gradient(self.weights, self.precision)

        parts = problem.split(gradient)
        parts.curves[:] -= self.coordinates.curves
        squares = self.expected_squares(regression.head) * self.precision[regression.heads]
        gradient[problem.n_theta], parts.kernels[:] = self.noise_gradient, self.kernel_gradient
        parts.start[:] = self._start_slopes @ (squares - 1) / 2
        if len(parts.level):
            parts.level[:] = self._prior.level_gradient(self._excess)
        if problem.is_whitened:
            in_time = np.argsort(regression.order)
            by_entries = regression.whitening.entry_slopes(
                self.weights.T @ regression.unwhitened,
                self._residuals[:, in_time],
                self.precision[in_time],
            )
            for place, ahead, behind in problem.nearby_whitenings(self.point):
                change = (ahead.entries - behind.entries) / (2 * WHITENING_STEP)
                gradient[place] -= np.vdot(by_entries, change)
        return gradient

    @cached_property
    def _whitening_slopes(self) -> dict[int, tuple[Array, Array]]:
        """By each place that moves the whitening: the slopes of `_residuals` and log variances."""
        if not isinstance(rows := self.regression, Rows) or rows.unwhitened is None:
            return {}
        raw, order = self.weights.T[-1:] @ rows.unwhitened, rows.order
        return {
            place: (
                (ahead(raw) - behind(raw))[:, order] / (2 * WHITENING_STEP),
                np.log(ahead.spreads / behind.spreads)[order] / WHITENING_STEP,
            )
            for place, ahead, behind in self.problem.nearby_whitenings(self.point)
        }

    @cached_property
    def _excess(self) -> Array:
        """E[z²] − 1."""
        return np.einsum("ij,ij->i", self._white, self._white) - 1

    @cached_property
    def noise_gradient(self) -> float:
        """The part of `gradient` that belongs to log σ̄², at a fixed whitening."""
        observations = self.problem.n_samples + len(self.problem.modules.gains)
        return float(self._misfit - self._excess.sum() - observations) / 2

    @cached_property
    def noise_information(self) -> float:
        """The same part of `information`."""
        learned = self._learned
        return float(self.problem.n_samples - 2 * learned.trace() + np.vdot(learned, learned)) / 2

    @property
    def kernel_gradient(self) -> Array:
        """The kernels' part (n_filters, n_hyper) of `gradient`, which needs no slopes."""
        return self._prior.kernel_gradient(self._white, self._excess)

    @cached_property
    def _start_slopes(self) -> Array:
        hyper, ages = self.coordinates.start, self.regression.ages
        return self.problem.start.log_slopes(hyper, ages, self._inflation)

    def unexplained_slopes(self, rows: Regression) -> Array:
        """Return the derivative of these rows' residuals by θ and any pole, as the mean follows."""
        following = self.weights[:, :-1] @ self._coupling[1]
        return rows.jacobian(self.weights[:, -1]) + rows.combine(following.T)

    @property
    def theta_information(self) -> Array:
        """The part of `moving_information` that belongs to θ."""
        return self.moving_information[: self.problem.n_theta, : self.problem.n_theta]

    @cached_property
    def moving_information(self) -> Array:
        """The Gauss–Newton curvature in `Problem.moving`, less what the linear unknowns take."""
        if not len(self.problem.moving):
            return np.empty((0, 0))
        information = self._curvature()
        weights = np.arange(len(information) - len(self.coordinates.curves), len(information))
        information[weights, weights] += 1  # their prior
        return information

    def _curvature(self) -> Array:
        own, explained = self._coupling
        difference = own - explained.T @ explained
        rounding = np.diag(1e-13 * own.diagonal())
        if not lapack.dpotrf(difference - 100 * self._found.error * own + rounding)[1]:
            return difference
        # The same as a sum of squares, since the difference has lost its digits.
        rows, shift = self.unexplained_slopes(self.regression), self._white[:, :-1] @ explained
        return (rows * self.precision) @ rows.T + shift.T @ shift

    @cached_property
    def _coupling(self) -> tuple[Array, Array]:
        """With J the residual's derivative by θ and any pole, at the mean: JᵀWJ and Zᵀ LᵀΦᵀWJ."""
        jacobian = self.regression.jacobian(self.weights[:, -1])
        weighted = jacobian * self.precision
        return jacobian @ weighted.T, -self.weights[:, :-1].T @ self.regression.dot(weighted)

    @cached_property
    def information(self) -> Array:
        """A positive semidefinite stand-in for minus the Hessian, which scales the ascent."""
        problem, n = self.problem, self.problem.n_theta
        kernels, start, level = problem.slices.kernels, problem.slices.start, problem.slices.level
        information = np.zeros((len(self.point),) * 2)
        information[problem.moving[:, None], problem.moving] = self.moving_information
        information[kernels, kernels] = self.kernel_information
        # Scoring is exact for σ̄² itself. This makes it so for the logarithm, across decades.
        change = max(self.noise_gradient / self.noise_information, -0.99)
        stretch = change / math.log1p(change) if abs(change) > 1e-6 else 1.0
        information[n, n] = self.noise_information * stretch
        if level.stop > level.start:
            information[level, level] = self._prior.level_information(
                self._white[:, -1], self._learned
            )

        slopes = self._start_slopes
        information[start, start] = slopes @ slopes.T / 2
        information[start, n] = information[n, start] = slopes.sum(axis=1) / 2
        if self._whitening_slopes:
            places = [n, *problem.layout.noise, *problem.layout.start]
            information[np.ix_(places, places)] = self._whitened_information(places)
        return information

    def _whitened_information(self, places: list[int]) -> Array:
        """Return the information of the innovations' variances and means, for log σ̄² first."""
        variances, means = np.zeros((2, len(places), len(self.precision)))
        start = self._start_slopes
        variances[0], variances[len(places) - len(start) :, : start.shape[1]] = 1, start
        for place, (residuals, log_variances) in self._whitening_slopes.items():
            variances[places.index(place)] += log_variances
            means[places.index(place)] = residuals[-1] + self._residuals[-1] * log_variances / 2
        left = 2 * self.noise_information / self.problem.n_samples  # by the linear unknowns
        return left * (variances @ variances.T / 2 + (means * self.precision) @ means.T)

    @cached_property
    def _learned(self) -> Array:
        """I − cov(z)."""
        if self._pinned.size or len(self._root) < _MANY:
            learned = self._white[:, :-1] @ self._white[:, :-1].T
        else:  # the root is triangular
            upper = lapack.dlauum(self._white[:, :-1])[0]
            learned = np.add(upper, upper.T, order="C")
            np.fill_diagonal(learned, upper.diagonal())
        learned.reshape(-1)[:: len(learned) + 1] -= 1
        return np.negative(learned, out=learned)

    @property
    def kernel_information(self) -> Array:
        """The kernels' part of `information`."""
        return self._prior.kernel_information(self._white[:, -1], self._learned)

    def mean(self) -> Coefficients:
        """Return the posterior mean."""
        return self._unpack(-self.weights[1:, -1])

    def white_mean(self) -> Array:
        """Return the posterior mean of each filter's z, (n_filters, length)."""
        return self._unpack(self._white[:, -1]).filters

    def draw(
        self, rng: np.random.Generator, moves: Array, excess: Array | None = None
    ) -> Coefficients:
        """Draw once for each row of ``moves`` (n_draws, n_moving).

        The mean follows those departures of θ and any pole to first order. ``excess`` is a root
        of further covariance of the standard normal shocks.
        """
        if self.problem.modules.poles is Poles.OWN:
            return self._draw_behind_poles(rng, moves, excess)
        return self._draw(rng, moves, excess)

    def _draw_behind_poles(
        self, rng: np.random.Generator, moves: Array, excess: Array | None
    ) -> Coefficients:
        """Draw filters M that follow their modules' poles p over a wide range.

        The data fix the module G = (1 − p) M / (1 − p q⁻¹). So it is (1 − p) M that is linear, and
        in p itself. An expansion of M in the logit of p would shrink every draw of G. A known
        static gain fixes the size of M instead, so such a module keeps the plain expansion.
        """
        problem = self.problem
        first = 1 if problem.target else 0
        known = [k - first for k, _ in problem.modules.gains]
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

    def _draw(self, rng: np.random.Generator, moves: Array, excess: Array | None) -> Coefficients:
        shocks = rng.standard_normal((len(self._root), len(moves)))
        if excess is not None:
            shocks += excess @ rng.standard_normal(shocks.shape)
        shocks = self._free(shocks) + self._projection[:, None]
        if moves.any():
            shocks += self._coupling[1] @ moves.T
        white = solve_triangular(self._root, shocks, check_finite=False)
        return self._unpack(self._prior.unwhiten(white).T)

    def draw_white(self, rng: np.random.Generator) -> White:
        """Draw once, and leave the filters whitened."""
        shocks = self._projection + self._free(rng.standard_normal(len(self._root)))
        white, blocks = lapack.dtrtrs(self._root, shocks)[0], self.regression.blocks
        states = STATE_SPREAD * white[blocks.states].reshape(len(self.problem.segments), -1)
        offsets = self._prior.offset_spreads * white[blocks.offsets]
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
