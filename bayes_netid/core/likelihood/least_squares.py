"""Plain least squares among the delayed signals: no prior, and so no scale that it cannot reach."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.likelihood.lagged import lagged, stable_root, triangular_root

_RIDGE = 1e-11  # relative to a signal's size: keeps exactly dependent columns apart


class Solution(NamedTuple):
    """Coefficients, a root R of their covariance R Rᵀ, and the variance of the residual."""

    coefficients: Array
    root: Array
    variance: float


class LeastSquares:
    """Regressions of one delayed signal on others, all over the same rows.

    Parameters
    ----------
    segments
        An array (n_signals, n) for each segment. Rows that reach before its start are left out,
        and each has a mean of its own.
    lags
        For each signal, the lags that the regressions may use.

    Attributes
    ----------
    which, lags
        Column c is the signal ``which[c]``, delayed by ``lags[c]``.
    depth, used
        The largest lag, and the segments that are long enough for it.
    rows : (n_columns, n_rows)
        The columns of those segments, end to end and less their means.
    n
        The number of rows, less one for each segment's mean.
    """

    def __init__(self, segments: Sequence[Array], lags: Sequence[Sequence[int]]) -> None:
        self.which = np.repeat(np.arange(len(lags)), [len(own) for own in lags])
        self.lags = np.concatenate(lags).astype(int)
        self.depth = depth = int(self.lags.max())
        self.used = [signals for signals in segments if signals.shape[1] > depth + 1]
        pieces = [lagged(s, self.which, self.lags, depth, s.shape[1]) for s in self.used]
        for piece in pieces:
            piece -= piece.mean(axis=1, keepdims=True)
        self.rows = pieces[0] if len(pieces) == 1 else np.hstack(pieces)
        self.n = self.rows.shape[1] - len(pieces)
        self._root = stable_root(self.rows, _RIDGE * math.sqrt(self.n))

    def columns(self, signal: int, first: int = 0, last: float = math.inf) -> Indices:
        """Return the places of one signal's lags from ``first`` to ``last``."""
        return np.flatnonzero((self.which == signal) & (self.lags >= first) & (self.lags <= last))

    def solve(self, response: int, regressors: Indices) -> Solution:
        """Regress the column ``response`` on the others."""
        triangle = self._triangle(response, regressors)
        inverse, _ = lapack.dtrtri(triangle[:-1, :-1])
        coefficients = inverse @ triangle[:-1, -1]
        residual_norm = triangle[-1, -1]
        variance = residual_norm**2 / max(self.n - len(regressors), 1)
        return Solution(coefficients, inverse * math.sqrt(variance), variance)

    def scores(self, response: int, regressors: Indices) -> Array:
        """Return the log likelihood less BIC's penalty, with the first 0, 1, ... regressors."""
        # With k regressors, the residual is what the response has in the directions from k on.
        components = self._triangle(response, regressors)[:, -1]
        residual_squares = np.cumsum(components[::-1] ** 2)[::-1]
        n_regressors = np.arange(len(residual_squares))
        return -(self.n * np.log(residual_squares) + n_regressors * math.log(self.n)) / 2

    def best_orders(self, response: int, groups: Sequence[Indices]) -> tuple[list[int], float]:
        """Choose by BIC the order of each group of columns; return the orders and their score.

        A group is usually one signal's lags, and its order is how many of the first are kept. All
        groups start at the best common order. Then each in turn gets its best order given the
        others, until none changes.
        """
        # With the groups interleaved, each common order is a number of leading regressors.
        deepest = max(map(len, groups))
        interleaved = [group[k] for k in range(deepest) for group in groups if k < len(group)]
        n_regressors = [sum(min(k, len(group)) for group in groups) for k in range(deepest + 1)]
        common = int(self.scores(response, np.array(interleaved))[n_regressors].argmax())
        orders = [min(common, len(group)) for group in groups]

        before = None
        while orders != before:
            before = orders.copy()
            for k, group in enumerate(groups):
                others = [other[:order] for other, order in zip(groups, orders, strict=True)]
                del others[k]
                # This group comes last, so the last scores are for its orders 0, 1, 2, ...
                scores = self.scores(response, np.concatenate([*others, group]))
                by_order = scores[-len(group) - 1 :]
                if by_order.max() > by_order[orders[k]] + 1e-6:
                    orders[k] = int(by_order.argmax())
        return orders, float(by_order[orders[-1]])

    def _triangle(self, response: int, regressors: Indices) -> Array:
        """Return the R of a QR factorization of these columns, with the response last."""
        return triangular_root(self._root.T[np.append(regressors, response)])


def regressed(response: Array, regressors: Array) -> Array:
    """Return the weights of the rows of ``regressors`` that best explain the response."""
    sizes = np.linalg.norm(regressors, axis=1) + 1e-300
    root = stable_root(np.vstack([regressors / sizes[:, None], response]), _RIDGE)
    return solve_triangular(root[:-1, :-1], root[:-1, -1]) / sizes


def affordable_depth(segments: Sequence[Array], most: int) -> int:
    """Return the largest lag, up to ``most``, that leaves three rows for each coefficient.

    Every signal is taken to get all the lags from zero to that one. The result is zero if a signal
    is missing in some rows, as a multirate output is.
    """
    if any(np.isnan(signals).any() for signals in segments):
        return 0
    sizes = np.array([signals.shape[1] for signals in segments])
    depths = np.arange(1, most + 1)
    # At each depth, a segment loses as many rows at its start, and one for its mean.
    n_rows = np.maximum(sizes[:, None] - depths - 1, 0).sum(axis=0)
    n_coefficients = len(segments[0]) * (depths + 1)
    return int(np.count_nonzero(n_rows >= 3 * n_coefficients))
