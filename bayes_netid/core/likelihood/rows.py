"""The regression as a matrix: of a short record's rows, or of a few that stand for a long one."""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.likelihood.columns import Plan, places_of
from bayes_netid.core.likelihood.lagged import compressed, lagged
from bayes_netid.core.likelihood.regression import Regression
from bayes_netid.core.likelihood.signals import Signals
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.whitening import Whitening


@dataclass(frozen=True)
class Rows(Regression):
    """The regression's rows, or for long segments a few that have the same Gram matrix.

    The heads of all segments come first.

    Attributes
    ----------
    columns : (1 + n_regressors, n_rows)
        The matrix X.
    slopes : list of (k, n_rows)
        The derivatives of the first k columns; the others do not move.
    order : (n_rows,)
        If no row is compressed: the number of each row's sample in the record.
    """

    columns: Array
    slopes: list[Array]
    order: Indices | None = None

    @property
    def head(self) -> Array:
        """The part of X that lies inside the start-up transients."""
        return self.columns[:, self.heads]

    def root(self, precision: Array) -> Array:
        """Return X √Λ, where Λ is the diagonal matrix of the rows' ``precision``."""
        return self.columns * np.sqrt(precision)

    def gram(self, precision: Array) -> Array:
        """Return X Λ Xᵀ."""
        weighted = self.root(precision)
        return weighted @ weighted.T

    def sizes(self, precision: Array) -> Array:
        """Return the roots of the diagonal of X Λ Xᵀ, which set the size of its rounding errors."""
        return np.sqrt(self.columns**2 @ precision)

    def combine(self, coefficients: Array) -> Array:
        return coefficients @ self.columns

    def dot(self, rows: Array) -> Array:
        return self.columns @ rows.T

    def jacobian(self, mean: Array) -> Array:
        """Return the residuals' derivatives meanᵀ S_k, where S_k is that of X by coordinate k."""
        jacobian = np.empty((len(self.slopes), self.n_rows))
        for row, slope in zip(jacobian, self.slopes, strict=True):
            np.dot(mean[: len(slope)], slope, out=row)
        return jacobian

    def gradient(self, weights: Array, precision: Array) -> Array:
        """Return −E[cᵀ S_k Λ Xᵀ c] for each moving coordinate k: the log evidence's derivative.

        Here c = (1, −m), and E[c cᵀ] = weights weightsᵀ. S_k is the derivative of X.
        """
        moving = weights[: max(map(len, self.slopes))]  # for the columns that have a derivative
        if self.precise:  # the residuals first: the second moments would round them away
            products = moving @ (weights.T @ self.columns)
        else:
            products = (moving @ weights.T) @ self.columns
        return -self._against_slopes(products, precision)

    def curvature(self, weights: Array, precision: Array) -> Array:
        """Return E[cᵀ S_k Λ S_lᵀ c], the Gauss–Newton curvature in the moving coordinates."""
        moving = weights[: max(map(len, self.slopes))]  # for the columns that have a derivative
        moment = moving @ moving.T
        products = (moment[:, : len(slope)] @ slope for slope in self.slopes)
        return np.array([self._against_slopes(each, precision) for each in products])

    def _against_slopes(self, matrix: Array, precision: Array) -> Array:
        """Return tr(matrix Λ S_kᵀ) for each slope. The matrix is overwritten."""
        matrix *= precision
        return np.array([float(np.vdot(matrix[: len(slope)], slope)) for slope in self.slopes])

    def expected_misfit(self, weights: Array, precision: Array) -> float:
        """Return E[cᵀ X Λ Xᵀ c], the expected sum of the squared residuals over their variances."""
        residuals = weights.T @ self.columns
        return float(np.einsum("ij,ij->j", residuals, residuals) @ precision)

    def whitened(self, whitening: Whitening) -> "WhitenedRows":
        """Take the noise's covariance out of the rows, of which none may be compressed."""
        assert self.order is not None
        matrices = [self.columns, *self.slopes]
        raw = np.vstack(matrices)[:, np.argsort(self.order)]  # the whitening needs time order
        ends = list(accumulate(map(len, matrices)))
        columns, *slopes = np.split(whitening(raw)[:, self.order], ends[:-1])
        fields: dict[str, Any] = vars(self) | {"columns": columns, "slopes": slopes}
        return WhitenedRows(**fields, whitening=whitening, unwhitened=raw[: len(columns)])

    def shifted(self, change: Array) -> Self:
        """Move θ along the slopes, which is exact where the regression is affine in θ."""
        columns = self.columns.copy()
        for amount, slope in zip(change, self.slopes, strict=False):
            columns[: len(slope)] += amount * slope
        return replace(self, columns=columns)

    def truncated(self, plan: Plan) -> Self:
        """Return the regression with each filter cut to the number of lags in a shorter ``plan``.

        It is for a regression in which θ moves only u and its lags, so the slopes are cut with
        those.
        """
        is_kept = np.ones(len(self.columns), bool)
        for own, length in zip(self.blocks.filters, plan.lengths, strict=True):
            is_kept[1 + own.start + length : 1 + own.stop] = False  # column 0 is u itself
        slopes = [slope[: 1 + plan.lengths[0]] for slope in self.slopes]
        return replace(
            self,
            columns=self.columns[is_kept],
            slopes=slopes,
            lengths=plan.lengths,
            blocks=plan.blocks,
        )


@dataclass(frozen=True, kw_only=True)
class WhitenedRows(Rows):
    """Rows after a ``whitening``. ``unwhitened`` is X before it, in the record's order."""

    order: Indices
    whitening: Whitening
    unwhitened: Array

    @property
    def log_determinant(self) -> float:
        return 2 * np.log(self.whitening.spreads).sum()

    def whitening_gradient(self, weights: Array, precision: Array) -> Array:
        """Return the derivatives of the log evidence by `Whitening.entries`."""
        in_time = np.argsort(self.order)
        raw, white = weights.T @ self.unwhitened, weights.T @ self.columns
        return -self.whitening.entry_slopes(raw, white[:, in_time], precision[in_time])


def explicit_rows(n_columns: int) -> int:
    """Return the most rows that are cheaper to use as they are than to compress."""
    return 1500 + 3 * n_columns


def few_rows(problem: Problem, signals: Signals, plan: Plan, precise: bool) -> Rows:
    """Return the regression as a matrix, with few rows however long the record is.

    A long segment is `compressed` to rows with the same Gram matrix. Its head, the rows inside the
    start-up transient, stays as it is, since each of those has a variance of its own.
    """
    pieces = []
    for rows, ages in zip(signals.segments, problem.ages, strict=True):
        n_rows, n_head = rows.shape[1], len(ages)
        if n_rows <= n_head + explicit_rows(len(plan.which)):
            pieces.append(lagged(rows, plan.which, plan.lags, 0, n_rows))
        else:
            head = lagged(rows, plan.which, plan.lags, 0, n_head)
            body = compressed(rows, plan.which, plan.lags, n_head, precise)
            pieces.append(np.hstack([head, body]))
    return _stacked(problem, pieces, plan, precise)


def every_row(problem: Problem, signals: Signals, plan: Plan, precise: bool) -> Rows:
    """Return the regression with a row for each reading of the output.

    A noise model with a covariance of its own needs that, since it whitens them one after another.
    Any other can use `few_rows`. With ``precise``, the E-step avoids the Gram matrix's rounding.
    """
    depth = int(plan.lags.max())
    pieces = []
    for rows, readings in zip(signals.segments, problem.readings, strict=True):
        padded = np.hstack([np.zeros((len(rows), depth)), rows])
        starts = plan.which * padded.shape[1] + depth - plan.lags  # of each column, when raveled
        pieces.append(padded.take(starts[:, None] + readings))
    # `_stacked` moves the rows inside the transients to the front. `order` records that move.
    is_after_head = [
        np.arange(size) >= len(ages) for size, ages in zip(problem.sizes, problem.ages, strict=True)
    ]
    order = np.argsort(np.concatenate(is_after_head), kind="stable")
    return replace(_stacked(problem, pieces, plan, precise), order=order)


def _stacked(problem: Problem, pieces: list[Array], plan: Plan, precise: bool) -> Rows:
    """Make the regression from a matrix for each segment, which holds X and then its slopes."""
    if len(pieces) == 1:
        sizes, matrix = plan.sizes, pieces[0]
    else:
        sizes, matrix = _joined(problem, pieces, plan)
    columns, *slopes = (matrix[a:b] for a, b in pairwise(accumulate(sizes, initial=0)))
    return Rows(
        ages=problem.all_ages,
        heads=slice(len(problem.all_ages)),
        n_rows=matrix.shape[1],
        lengths=plan.lengths,
        blocks=plan.blocks,
        precise=precise,
        columns=columns,
        slopes=slopes,
    )


def _joined(problem: Problem, pieces: list[Array], plan: Plan) -> tuple[tuple[int, ...], Array]:
    """Join the segments' matrices, each of which holds X and then its slopes, into one.

    The rows inside the transients come first. A segment is zero in the columns of the other
    segments' states and of the other experiments' levels. Returns the numbers of columns in the
    joined X and in each of its slopes, and the matrix.
    """
    places = [places_of(problem, plan, index) for index in range(len(pieces))]
    # X and each slope reach as far as the last column that any segment has in them.
    sizes = [1 + max(int(own[size - 1]) for own in places) for size in plan.sizes]
    # For each column of a piece: its number within X or its slope, and where that matrix begins.
    within = np.concatenate([np.arange(size) for size in plan.sizes])
    firsts = np.repeat([0, *accumulate(sizes[:-1])], plan.sizes)

    matrix = np.zeros((sum(sizes), sum(piece.shape[1] for piece in pieces)))
    next_head, next_body = 0, len(problem.all_ages)
    for piece, ages, own in zip(pieces, problem.ages, places, strict=True):
        columns = firsts + own[within]
        head, body = piece[:, : len(ages)], piece[:, len(ages) :]
        matrix[columns, next_head : next_head + head.shape[1]] = head
        matrix[columns, next_body : next_body + body.shape[1]] = body
        next_head += head.shape[1]
        next_body += body.shape[1]
    return tuple(sizes), matrix
