"""The Gaussian prior of the linear unknowns, m = L z, and what their posterior says about it."""

from functools import cached_property

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.regression import Regression
from bayes_netid.core.parts.problem import Coordinates, Problem
from bayes_netid.core.parts.start import STATE_SPREAD

_FEW = 64  # unknowns, up to which L is faster as one matrix than block by block


class LinearPrior:
    """The root L at one point. It is block diagonal: the filters' kernels, states and levels.

    The methods for the hyperparameters get the ``mean`` of z, and what the data have ``learned``
    of it: Q = I − cov(z).
    """

    def __init__(
        self, problem: Problem, point: Array, parts: Coordinates, regression: Regression
    ) -> None:
        self._problem, self._parts, self._blocks = problem, parts, regression.blocks
        self.offset_spreads, blocks = problem.offset_spreads(point), regression.blocks
        factors = list(map(problem.kernel.factor, parts.kernels, regression.lengths))
        self._slopes = [factor.slopes for factor in factors]
        self._roots = [(own, f.root) for own, f in zip(blocks.filters, factors, strict=True)]
        if not problem.noise.has_filter:
            self._roots[0] = blocks.filters[0], 0 * factors[0].root
        self._scales = [
            (blocks.states, STATE_SPREAD),
            (blocks.offsets, self.offset_spreads[:, None]),
        ]
        if (n := blocks.offsets.stop) <= _FEW:
            root = np.zeros((n, n))
            diagonal = root.reshape(-1)[:: n + 1]
            diagonal[blocks.states], diagonal[blocks.offsets] = STATE_SPREAD, self.offset_spreads
            for own, block in self._roots:
                root[own, own] = block
            self._roots, self._scales = [(slice(n), root)], []

    def whiten(self, matrix: Array) -> Array:
        """Return Lᵀ matrix."""
        return self._times([(own, root.T) for own, root in self._roots], matrix)

    def unwhiten(self, matrix: Array) -> Array:
        """Return L matrix."""
        return self._times(self._roots, matrix)

    def bound(self, sizes: Array) -> Array:
        """Return |L|ᵀ sizes."""
        return self._times([(own, np.abs(root.T)) for own, root in self._roots], sizes)

    def _times(self, roots: list[tuple[slice, Array]], matrix: Array) -> Array:
        product = np.empty(matrix.shape)
        for own, root in roots:
            np.matmul(root, matrix[own], out=product[own])
        for own, scale in self._scales:
            product[own] = scale * matrix[own]
        return product

    def kernel_gradient(self, white: Array, excess: Array) -> Array:
        """Return the evidence's slopes (n_filters, n_hyper), given z's [Z μ] and E[z²] − 1."""
        if self._is_diagonal:
            return (self._diagonals @ excess / 2).reshape(len(self._slopes), -1)
        gradient = np.empty_like(self._parts.kernels)
        for row, own, slopes in zip(gradient, self._blocks.filters, self._slopes, strict=True):
            moment = (white[own] @ white[own].T).ravel()
            moment[:: slopes.shape[1] + 1] -= 1
            row[:] = slopes.reshape(len(slopes), -1) @ moment / 2
        return gradient

    def kernel_information(self, mean: Array, learned: Array) -> Array:
        """Return the average of tr(Q S_a Q S_b)/2 and μᵀ S_a Q S_b μ/2, for the kernels' slopes S.

        These are the expected and the average information. In a log variance the first overshoots
        where the second falls short, and their mean takes the right step to third order.
        """
        if self._is_diagonal:
            return _diagonal_information(self._diagonals, mean, learned)
        (n_filters, n_hyper), n = self._parts.kernels.shape, len(mean)
        filters, pushes = self._blocks.filters, np.zeros((n_filters, n_hyper, n))
        products, member = np.zeros((n_hyper, n, n)), np.zeros((n, n_filters))
        for k, (own, slopes) in enumerate(zip(filters, self._slopes, strict=True)):
            products[0, own], member[own, k] = learned[own], 1  # the scale's slope is the identity
            np.matmul(slopes[1:], learned[own], out=products[1:, own])
            pushes[k, :, own] = slopes @ mean[own]
        expected = np.empty((n_filters, n_hyper, n_filters, n_hyper))
        for row, own in zip(expected, filters, strict=True):
            turned = np.ascontiguousarray(products[:, :, own].transpose(0, 2, 1))
            row[:] = (np.einsum("aij,bij->abj", products[:, own], turned) @ member).transpose(
                0, 2, 1
            )
        flat = pushes.reshape(n_filters * n_hyper, -1)
        return (expected.reshape(len(flat), -1) + flat @ learned @ flat.T) / 4

    def level_gradient(self, excess: Array) -> Array:
        """Do for the level's hyperparameters what `kernel_gradient` does."""
        return self._level_slopes @ excess[self._blocks.offsets] / 2

    def level_information(self, mean: Array, learned: Array) -> Array:
        """Do for them what `kernel_information` does."""
        own = self._blocks.offsets
        return _diagonal_information(self._level_slopes, mean[own], learned[own, own])

    @property
    def _is_diagonal(self) -> bool:
        return self._slopes[0].ndim == 2

    @cached_property
    def _diagonals(self) -> Array:
        """The diagonal slopes of all kernels, with a row for each hyperparameter."""
        diagonals = np.zeros((*self._parts.kernels.shape, self._blocks.offsets.stop))
        for rows, own, slopes in zip(diagonals, self._blocks.filters, self._slopes, strict=True):
            rows[:, own] = slopes
        return diagonals.reshape(self._parts.kernels.size, -1)

    @cached_property
    def _level_slopes(self) -> Array:
        """The derivatives of the logarithms of the offsets' prior variances."""
        slopes = self._problem.level.log_slopes(self._parts.level)
        return np.hstack([np.zeros((len(slopes), 1)), slopes] * self._problem.n_experiments)


def _diagonal_information(slopes: Array, mean: Array, learned: Array) -> Array:
    return slopes @ (learned * (learned + mean[:, None] * mean)) @ slopes.T / 4
