"""The Gaussian prior of the linear unknowns, m = L z, and what their posterior says about it."""

from functools import cached_property

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.regression import Regression
from bayes_netid.core.parts.problem import Coordinates, Problem
from bayes_netid.core.parts.start import STATE_SPREAD

#: Up to so many unknowns, L is faster as one matrix than block by block.
_FEW = 64


class LinearPrior:
    """The root L at one point. It is block diagonal: the filters' kernels, states and levels.

    The methods for the hyperparameters get the ``mean`` of z, and what the data have ``learned``
    of it: Q = I − cov(z).
    """

    def __init__(
        self, problem: Problem, point: Array, parts: Coordinates, regression: Regression
    ) -> None:
        blocks = regression.blocks
        self._problem = problem
        self._parts = parts
        self._blocks = blocks
        self.offset_spreads = problem.offset_spreads(point)
        factors = list(map(problem.kernel.factor, parts.kernels, regression.lengths))
        self._slopes = [factor.slopes for factor in factors]

        # The dense blocks of L are the kernels' roots, or zero for a filter that is switched off.
        # Its diagonal blocks are scales. Each is paired with the slice of its unknowns.
        self._roots = [
            (own, factor.root if k in problem.active_filters else np.zeros_like(factor.root))
            for k, (own, factor) in enumerate(zip(blocks.filters, factors, strict=True))
        ]
        self._scales = [
            (blocks.states, STATE_SPREAD),
            (blocks.offsets, self.offset_spreads[:, None]),
        ]
        if blocks.size <= _FEW:
            self._roots = [(slice(blocks.size), self._dense())]
            self._scales = []

    def _dense(self) -> Array:
        """Return L as one matrix."""
        n = self._blocks.size
        root = np.zeros((n, n))
        diagonal = root.reshape(-1)[:: n + 1]  # a view
        diagonal[self._blocks.states] = STATE_SPREAD
        diagonal[self._blocks.offsets] = self.offset_spreads
        for own, block in self._roots:
            root[own, own] = block
        return root

    def whiten(self, matrix: Array) -> Array:
        """Return Lᵀ matrix, which turns the regressors of m into those of z."""
        return self._times([(own, root.T) for own, root in self._roots], matrix)

    def unwhiten(self, matrix: Array) -> Array:
        """Return L matrix, which turns columns of z into columns of m."""
        return self._times(self._roots, matrix)

    def bound(self, sizes: Array) -> Array:
        """Return |L|ᵀ sizes, which bounds Lᵀ x for any x whose entries are within ±``sizes``."""
        return self._times([(own, np.abs(root.T)) for own, root in self._roots], sizes)

    def _times(self, roots: list[tuple[slice, Array]], matrix: Array) -> Array:
        """Multiply by the block-diagonal matrix of these dense blocks and of the scales."""
        product = np.empty(matrix.shape)
        for own, root in roots:
            np.matmul(root, matrix[own], out=product[own])
        for own, scale in self._scales:
            product[own] = scale * matrix[own]
        return product

    def kernel_gradient(self, white: Array, excess: Array) -> Array:
        """Return the evidence's derivatives (n_filters, n_hyper) by the kernels' coordinates.

        Each is tr(S (E[z zᵀ] − I)) / 2, with S from `Factor.slopes`. ``white`` is z's [Z μ], and
        ``excess`` is E[z²] − 1, which is all that diagonal slopes need.
        """
        if self._is_diagonal:
            return (self._diagonals @ excess / 2).reshape(len(self._slopes), -1)
        gradient = np.empty_like(self._parts.kernels)
        for row, own, slopes in zip(gradient, self._blocks.filters, self._slopes, strict=True):
            moment = (white[own] @ white[own].T).ravel()
            moment[:: slopes.shape[1] + 1] -= 1  # the diagonal, so that this is E[z zᵀ] − I
            row[:] = slopes.reshape(len(slopes), -1) @ moment / 2
        return gradient

    def kernel_information(self, mean: Array, learned: Array) -> Array:
        """Return an information matrix of all the kernels' hyperparameters, filter by filter.

        Let S_a = L⁻¹ (∂K/∂a) L⁻ᵀ, μ the ``mean`` of z, and Q = I − cov(z), which is ``learned``.
        Entry (a, b) is the mean of tr(Q S_a Q S_b)/2 and μᵀ S_a Q S_b μ/2, the expected and the
        average information. In a log variance the first overshoots where the second falls short,
        and their mean takes the right step to third order.
        """
        if self._is_diagonal:
            return _diagonal_information(self._diagonals, mean, learned)
        n_filters, n_hyper = self._parts.kernels.shape
        n, filters = len(mean), self._blocks.filters
        slopes_by_mean = np.zeros((n_filters, n_hyper, n))  # S μ
        slopes_by_learned = np.zeros((n_hyper, n, n))  # S Q, with each filter's in its own rows
        is_member = np.zeros((n, n_filters))  # one where an unknown is a lag of a filter
        for k, (own, slopes) in enumerate(zip(filters, self._slopes, strict=True)):
            slopes_by_mean[k, :, own] = slopes @ mean[own]
            slopes_by_learned[0, own] = learned[own]  # the scale's slope is the identity
            np.matmul(slopes[1:], learned[own], out=slopes_by_learned[1:, own])
            is_member[own, k] = 1

        # traces[k, a, l, b] = tr(S Q S′ Q), for slope a of filter k and slope b of filter l.
        traces = np.empty((n_filters, n_hyper, n_filters, n_hyper))
        for k, own in enumerate(filters):
            transposed = np.ascontiguousarray(slopes_by_learned[:, :, own].transpose(0, 2, 1))
            by_unknown = np.einsum("aij,bij->abj", slopes_by_learned[:, own], transposed)
            traces[k] = (by_unknown @ is_member).transpose(0, 2, 1)
        flat = slopes_by_mean.reshape(n_filters * n_hyper, -1)
        return (traces.reshape(len(flat), -1) + flat @ learned @ flat.T) / 4

    def level_gradient(self, excess: Array) -> Array:
        """Return the evidence's derivatives by the level's hyperparameters, given E[z²] − 1."""
        return self._level_slopes @ excess[self._blocks.offsets] / 2

    def level_information(self, mean: Array, learned: Array) -> Array:
        """Return the information of the level's hyperparameters, as in `kernel_information`."""
        own = self._blocks.offsets
        return _diagonal_information(self._level_slopes, mean[own], learned[own, own])

    @property
    def _is_diagonal(self) -> bool:
        """Whether the kernels' slopes are diagonal, as those of the paper's kernel are."""
        return self._slopes[0].ndim == 2

    @cached_property
    def _diagonals(self) -> Array:
        """The diagonal slopes of all kernels, with a row for each hyperparameter."""
        diagonals = np.zeros((*self._parts.kernels.shape, self._blocks.size))
        for rows, own, slopes in zip(diagonals, self._blocks.filters, self._slopes, strict=True):
            rows[:, own] = slopes
        return diagonals.reshape(self._parts.kernels.size, -1)

    @cached_property
    def _level_slopes(self) -> Array:
        """The derivatives (n_hyper, n_offsets) of the offsets' log prior variances."""
        of_terms = self._problem.level.log_slopes(self._parts.level)
        of_offset = np.zeros((len(of_terms), 1))  # the constant's prior is fixed
        return np.hstack([of_offset, of_terms] * self._problem.n_experiments)


def _diagonal_information(slopes: Array, mean: Array, learned: Array) -> Array:
    """Return (tr(Q S_a Q S_b) + μᵀ S_a Q S_b μ) / 4, where row a of ``slopes`` is S_a's diagonal.

    That is `LinearPrior.kernel_information`, with μ the ``mean`` and Q what was ``learned``.
    """
    return slopes @ (learned * (learned + mean[:, None] * mean)) @ slopes.T / 4
