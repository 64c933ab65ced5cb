"""The E-step and the marginal likelihood, which one factorization gives together.

For a given θ the equation is a linear regression over N rows,

    u = W m + ē,    m ~ N(0, K),    ē ~ N(0, σ̄² I),

where u is (N,), W is (N, n), and m holds the n linear unknowns: the filters' lags, and any initial
states and offsets. The paper's u is w_j − W_ji g_ji. Its posterior of m has the covariance
P_m = (WᵀW/σ̄² + K⁻¹)⁻¹ and the mean P_m Wᵀu/σ̄², and its marginal likelihood is N(u; 0, P) with
P = σ̄² I + W K Wᵀ.

K⁻¹ overflows as λ or β go to zero. So the code works with z, where m = L z and K = L Lᵀ:

    RᵀR = I + LᵀWᵀW L / σ̄²,    p = R⁻ᵀ LᵀWᵀu / σ̄²,    z | u ~ N(R⁻¹p, R⁻¹R⁻ᵀ),

    log det P = N log σ̄² + 2 log det R,    uᵀP⁻¹u = ‖u‖²/σ̄² − ‖p‖².

R is the ``root``, p the ``projection``, and uᵀP⁻¹u the ``misfit``. A start-up transient gives each
row a variance of its own, and then 1/σ̄² stands for the rows' ``precision``.
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.factorization import factorize
from bayes_netid.core.likelihood.latent import White
from bayes_netid.core.likelihood.linear_prior import LinearPrior
from bayes_netid.core.likelihood.regression import Regression
from bayes_netid.core.parts.problem import Coefficients, Problem
from bayes_netid.core.parts.start import STATE_SPREAD

#: From so many unknowns on, it pays to use that the posterior's root is triangular.
_MANY = 150


class EStep:
    """The posterior p(m | data; η) at one point. Its moments are computed when they are asked for.

    Attributes
    ----------
    value
        The log marginal likelihood, or *evidence*. Rounding may change it by about ``error``.
    precision : (n_rows,)
        The inverse noise variance in each row of the ``regression``.
    gain_determinant
        log det 2πC, where C is the covariance of any known gains before they are imposed.
    """

    def __init__(
        self, problem: Problem, point: Array, regression: Regression, error: float = 0.0
    ) -> None:
        self.problem, self.point = problem, point
        self.coordinates = problem.split(point)
        self._prior = LinearPrior(problem, point, self.coordinates, regression)
        self._inflation = problem.start.inflation(self.coordinates.start, regression.ages)
        self.precision = self.precision_of(regression)

        self._factor = factorize(regression, self.precision, self._prior, error)
        self.regression = self._factor.regression
        self._root = self._factor.root
        self._projection = self._factor.projection
        self._misfit = self._factor.misfit

        self._pinned = np.empty((len(self._root), 0))
        self.gain_determinant = 0.0
        if problem.modules.gains:
            self._condition_on_gains()
        self.value = self._log_marginal_likelihood()

    def _log_marginal_likelihood(self) -> float:
        """Return log N(u; 0, P) = −(log det 2πP + uᵀP⁻¹u) / 2, which empirical Bayes maximizes.

        It includes the density of any known gains, and the prior of any curves' weights.
        """
        problem = self.problem
        if not problem.allows(self.coordinates.theta):
            return -math.inf
        log_determinant = (
            2 * np.log(np.abs(self._root.diagonal())).sum()
            + np.log(self._inflation).sum()
            + self.gain_determinant
            + self.regression.log_determinant
            + problem.n_samples * (self.coordinates.log_noise + math.log(2 * math.pi))
        )
        value = float(-(log_determinant + self._misfit) / 2)
        if problem.curves:
            value -= problem.curve_cost(self.point)
        return value

    def precision_of(self, regression: Regression) -> Array:
        """Return the rows' inverse noise variances at this point, for a regression at any θ."""
        return regression.precision(math.exp(-self.coordinates.log_noise), self._inflation)

    # Known static gains

    def _condition_on_gains(self) -> None:
        """Condition the posterior on the known static gains, as exact observations of m.

        Each gain fixes a weighted sum of the filters' lags. A draw of the posterior is z = R⁻¹(p +
        shocks), so the gains fix the shocks along some orthonormal directions, which become
        ``_pinned``. The shocks that they need there are added to p, and their squares to the
        misfit.
        """
        weights, known = self.problem.known_sums
        sums = np.zeros((len(self._root), len(known)))  # the gains say sumsᵀ m = known
        for block, column in zip(self.regression.blocks.filters, weights.T, strict=True):
            sums[block] = column
        by_white = self._prior.whiten(sums)
        by_shocks = solve_triangular(self._root, by_white, trans="T", check_finite=False)
        self._pinned, upper = np.linalg.qr(by_shocks)
        needed_shocks = np.linalg.solve(upper.T, known - self._projection @ by_shocks)
        self._projection = self._projection + self._pinned @ needed_shocks
        self._misfit += needed_shocks @ needed_shocks
        self.gain_determinant = float(np.log(2 * np.pi * upper.diagonal() ** 2).sum())

    def _free(self, shocks: Array) -> Array:
        """Take from each column of shocks the part that would change a known gain."""
        if not self._pinned.size:
            return shocks
        return shocks - self._pinned @ (self._pinned.T @ shocks)

    # The moments

    @cached_property
    def _white(self) -> Array:
        """The matrix [Z μ] of shape (n, n + 1), where z has the mean μ and the covariance Z Zᵀ."""
        inverse = self._factor.inverse
        if inverse is None:
            inverse, _ = lapack.dtrtri(self._root)
        white = np.empty((len(inverse), len(inverse) + 1), order="F")
        white[:, :-1] = self._free(inverse.T).T  # Z is R⁻¹, less the directions of known gains
        # μ = R⁻¹p by substitution: with little noise, a product with R⁻¹ spoils the gradient.
        white[:, -1], _ = lapack.dtrtrs(self._root, self._projection)
        return white

    @cached_property
    def weights(self) -> Array:
        """A square root C of E[c cᵀ], where c = (1, −m). Its last column is E[c].

        The residuals are cᵀX for the regression's matrix X = [u W]ᵀ. So the expectation of any
        quadratic in the residuals is a sum over the columns of C.
        """
        size = len(self._root) + 1
        weights = np.zeros((size, size))
        weights[0, -1] = 1
        np.negative(self._prior.unwhiten(self._white), out=weights[1:])
        return weights

    def mean(self) -> Coefficients:
        """Return the posterior mean, the paper's m̂."""
        return self._unpack(-self.weights[1:, -1])

    @cached_property
    def covariance(self) -> Array:
        """The paper's P_m: the covariance of the linear unknowns, in the regressors' order."""
        root = self.weights[1:, :-1]
        return root @ root.T

    @property
    def covariance_root(self) -> Array:
        """A square matrix whose product with its transpose is the `covariance`."""
        return -self.weights[1:, :-1]

    def white_mean(self) -> Array:
        """Return the posterior mean (n_filters, length) of z = L⁻¹ m, the whitened filters."""
        return self._unpack(self._white[:, -1]).filters

    def white_moment(self, k: int) -> Array:
        """Return E[z zᵀ] for filter k, which is L⁻¹ M̂_k L⁻ᵀ for the paper's second moment M̂_k."""
        rows = self._white[self.regression.blocks.filters[k]]
        return rows @ rows.T

    def expected_squares(self, columns: Array) -> Array:
        """Return E[ē²] in some rows of a regression, given its matrix X in those rows."""
        residuals = self.weights.T @ columns
        return np.einsum("ij,ij->j", residuals, residuals)

    @cached_property
    def _learned(self) -> Array:
        """Q = I − cov(z), (n, n): by how much the data have reduced the prior covariance of z."""
        root = self._white[:, :-1]
        is_triangular = not self._pinned.size
        if is_triangular and len(root) >= _MANY:
            upper, _ = lapack.dlauum(root)  # the upper triangle of root rootᵀ
            covariance = np.add(upper, upper.T, order="C")
            np.fill_diagonal(covariance, upper.diagonal())
        else:
            covariance = root @ root.T
        # I − covariance, in place.
        diagonal = covariance.reshape(-1)[:: len(covariance) + 1]
        diagonal -= 1
        return np.negative(covariance, out=covariance)

    def freedom(self, k: int) -> float:
        """Return the effective number of parameters in filter k."""
        return float(self._learned.diagonal()[self.regression.blocks.filters[k]].sum())

    def draw_white(self, rng: np.random.Generator) -> White:
        """Draw the linear unknowns from their posterior, with the filters as z in place of L z."""
        shocks = self._projection + self._free(rng.standard_normal(len(self._root)))
        white, _ = lapack.dtrtrs(self._root, shocks)
        blocks = self.regression.blocks
        return White(
            filters=[white[block] for block in blocks.filters],
            states=STATE_SPREAD * white[blocks.states].reshape(len(self.problem.segments), -1),
            offsets=self._prior.offset_spreads * white[blocks.offsets],
        )

    def _unpack(self, values: Array) -> Coefficients:
        """Split linear unknowns, along the last axis, into the filters, states and offsets.

        Each filter is padded with zeros for the lags that the regression has dropped.
        """
        problem, blocks = self.problem, self.regression.blocks
        leading = values.shape[:-1]
        filters = np.zeros((*leading, problem.n_filters, problem.length))
        for k, block in enumerate(blocks.filters):
            filters[..., k, : block.stop - block.start] = values[..., block]
        states = values[..., blocks.states].reshape(
            *leading, len(problem.segments), problem.n_states
        )
        return Coefficients(filters, states, values[..., blocks.offsets])
