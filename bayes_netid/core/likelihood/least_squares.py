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
    """

    def __init__(self, segments: Sequence[Array], lags: Sequence[Sequence[int]]) -> None:
        self.which = np.repeat(np.arange(len(lags)), list(map(len, lags)))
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
        root = self._triangle(response, regressors)
        inverse, _ = lapack.dtrtri(root[:-1, :-1])
        variance = root[-1, -1] ** 2 / max(self.n - len(regressors), 1)
        return Solution(inverse @ root[:-1, -1], inverse * math.sqrt(variance), variance)

    def scores(self, response: int, regressors: Indices) -> Array:
        """Return the log likelihood less BIC's penalty, with the first 0, 1, ... regressors."""
        squares = np.cumsum(self._triangle(response, regressors)[::-1, -1] ** 2)[::-1]
        return -(self.n * np.log(squares) + np.arange(len(squares)) * math.log(self.n)) / 2

    def best_orders(self, response: int, groups: Sequence[Indices]) -> tuple[list[int], float]:
        """Choose by BIC how many leading columns of each group to keep; return those and the score.

        All start at the best common number, and then each moves in turn until none does.
        """
        deepest = max(map(len, groups))
        in_turn = [group[k] for k in range(deepest) for group in groups if k < len(group)]
        ends = [sum(min(k, len(group)) for group in groups) for k in range(deepest + 1)]
        common = int(self.scores(response, np.array(in_turn))[ends].argmax())
        orders, before = [min(common, len(group)) for group in groups], None
        while orders != before:
            before = orders.copy()
            for k, group in enumerate(groups):
                others = [other[:order] for other, order in zip(groups, orders, strict=True)]
                del others[k]
                scores = self.scores(response, np.concatenate([*others, group]))[-len(group) - 1 :]
                if scores.max() > scores[orders[k]] + 1e-6:
                    orders[k] = int(scores.argmax())
        return orders, float(scores[orders[-1]])

    def _triangle(self, response: int, regressors: Indices) -> Array:
        """Return the R of a QR factorization of these columns, with the response last."""
        return triangular_root(self._root.T[np.append(regressors, response)])


def regressed(response: Array, regressors: Array) -> Array:
    """Return the weights of the rows of ``regressors`` that best explain the response."""
    sizes = np.linalg.norm(regressors, axis=1) + 1e-300
    root = stable_root(np.vstack([regressors / sizes[:, None], response]), _RIDGE)
    return solve_triangular(root[:-1, :-1], root[:-1, -1]) / sizes


def affordable_depth(segments: Sequence[Array], most: int) -> int:
    """Return the most lags of every signal that leave three rows for each coefficient.

    That is none if a signal is missing in some rows, as a multirate output is.
    """
    if any(np.isnan(signals).any() for signals in segments):
        return 0
    sizes, depths = np.array([s.shape[1] for s in segments]), np.arange(1, most + 1)
    rows = np.maximum(sizes[:, None] - depths - 1, 0).sum(axis=0)
    return int(np.count_nonzero(rows >= 3 * len(segments[0]) * (depths + 1)))
