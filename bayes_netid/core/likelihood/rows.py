"""The regression as a matrix: of a short record's rows, or of a few that stand for a long one."""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Self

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
    slopes : list of (k, n_rows)
        The derivatives of the first k columns; the others do not move.
    order : (n_rows,)
        If no row is compressed: the number of each row's sample in the record.
    whitening, unwhitened
        After `whitened`: that map, and the columns as they were, in the record's order.
    """

    columns: Array
    slopes: list[Array]
    order: Indices | None = None
    whitening: Whitening | None = None
    unwhitened: Array | None = None

    @property
    def head(self) -> Array:
        return self.columns[:, self.heads]

    def root(self, precision: Array) -> Array:
        return self.columns * np.sqrt(precision)

    def gram(self, precision: Array) -> Array:
        weighted = self.root(precision)
        return weighted @ weighted.T

    def sizes(self, precision: Array) -> Array:
        return np.sqrt(self.columns**2 @ precision)

    def combine(self, coefficients: Array) -> Array:
        return coefficients @ self.columns

    def dot(self, rows: Array) -> Array:
        return self.columns @ rows.T

    def jacobian(self, mean: Array) -> Array:
        jacobian = np.empty((len(self.slopes), self.n_rows))
        for row, slope in zip(jacobian, self.slopes, strict=True):
            np.dot(mean[: len(slope)], slope, out=row)
        return jacobian

    def gradient(self, weights: Array, precision: Array) -> Array:
        moving = weights[: max(map(len, self.slopes))]
        if self.precise:  # the residuals first: the second moments would round them away
            return self._pulled(moving @ (weights.T @ self.columns), precision)
        return self._pulled((moving @ weights.T) @ self.columns, precision)

    def _pulled(self, pull: Array, precision: Array) -> Array:
        """Finish the `gradient`, given the leading rows of E[c cᵀ] X, which are overwritten."""
        pull *= precision
        return np.array([-float(np.vdot(pull[: len(slope)], slope)) for slope in self.slopes])

    def curvature(self, weights: Array, precision: Array) -> Array:
        moving = weights[: max(map(len, self.slopes))]
        moment, curvature = moving @ moving.T, np.empty((len(self.slopes),) * 2)
        for row, slope in zip(curvature, self.slopes, strict=True):
            row[:] = -self._pulled(moment[:, : len(slope)] @ slope, precision)
        return curvature

    def expected_misfit(self, weights: Array, precision: Array) -> float:
        residuals = weights.T @ self.columns
        return float(np.einsum("ij,ij->j", residuals, residuals) @ precision)

    def whitened(self, whitening: Whitening) -> Self:
        """Take the noise's covariance out of the rows."""
        assert self.order is not None
        in_time, blocks = np.argsort(self.order), [self.columns, *self.slopes]
        raw = np.vstack(blocks)[:, in_time]
        ends = list(accumulate(map(len, blocks)))
        columns, *slopes = np.split(whitening(raw)[:, self.order], ends[:-1])
        unwhitened = raw[: len(columns)]
        return replace(
            self, columns=columns, slopes=slopes, whitening=whitening, unwhitened=unwhitened
        )

    def shifted(self, change: Array) -> Self:
        """Move θ along the slopes, which is exact where the regression is affine in θ."""
        columns = self.columns.copy()
        for amount, slope in zip(change, self.slopes, strict=False):
            columns[: len(slope)] += amount * slope
        return replace(self, columns=columns)

    def truncated(self, plan: Plan) -> Self:
        """Drop the lags that a ``plan`` does without. Only those of u may move with θ."""
        is_kept = np.ones(len(self.columns), bool)
        for own, length in zip(self.blocks.filters, plan.lengths, strict=True):
            is_kept[1 + own.start + length : 1 + own.stop] = False
        slopes = [slope[: 1 + plan.lengths[0]] for slope in self.slopes]
        return replace(
            self,
            columns=self.columns[is_kept],
            slopes=slopes,
            lengths=plan.lengths,
            blocks=plan.blocks,
        )


def explicit_rows(n_columns: int) -> int:
    """Return the most rows that are cheaper to use as they are than to compress."""
    return 1500 + 3 * n_columns


def few_rows(problem: Problem, signals: Signals, plan: Plan, precise: bool) -> Rows:
    """Return the regression with its long segments compressed."""
    pieces = []
    for rows, ages in zip(signals.segments, problem.ages, strict=True):
        n, about = rows.shape[1], (rows, plan.which, plan.lags)
        if n <= len(ages) + explicit_rows(len(plan.which)):
            pieces.append(lagged(*about, 0, n))
        else:
            body = compressed(*about, len(ages), precise)
            pieces.append(np.hstack([lagged(*about, 0, len(ages)), body]))
    return _stacked(problem, pieces, plan, precise)


def every_row(problem: Problem, signals: Signals, plan: Plan, precise: bool) -> Rows:
    """Return the regression with a row for each reading of the output."""
    pieces, depth = [], int(plan.lags.max())
    for rows, readings in zip(signals.segments, problem.readings, strict=True):
        padded = np.hstack([np.zeros((len(rows), depth)), rows])
        starts = plan.which * padded.shape[1] + depth - plan.lags
        pieces.append(padded.take(starts[:, None] + readings))
    pairs = zip(problem.sizes, problem.ages, strict=True)
    order = np.argsort(np.concatenate([np.arange(n) >= len(a) for n, a in pairs]), kind="stable")
    return replace(_stacked(problem, pieces, plan, precise), order=order)


def _stacked(problem: Problem, pieces: list[Array], plan: Plan, precise: bool) -> Rows:
    """Join some rows of each segment, which begin with its head."""
    sizes, matrix = (plan.sizes, pieces[0]) if len(pieces) == 1 else _joined(problem, pieces, plan)
    columns, *slopes = (matrix[a:b] for a, b in pairwise(accumulate(sizes, initial=0)))
    ages, n_rows = problem.all_ages, matrix.shape[1]
    return Rows(ages, slice(len(ages)), n_rows, plan.lengths, plan.blocks, precise, columns, slopes)


def _joined(problem: Problem, pieces: list[Array], plan: Plan) -> tuple[tuple[int, ...], Array]:
    places = [places_of(problem, plan, index) for index in range(len(pieces))]
    wide = [1 + max(int(own[size - 1]) for own in places) for size in plan.sizes]
    local = np.concatenate([np.arange(size) for size in plan.sizes])
    firsts = np.repeat([0, *accumulate(wide[:-1])], plan.sizes)

    matrix = np.zeros((sum(wide), sum(piece.shape[1] for piece in pieces)))
    head, body = 0, len(problem.all_ages)
    for piece, ages, own in zip(pieces, problem.ages, places, strict=True):
        columns, n_head, n_body = firsts + own[local], len(ages), piece.shape[1] - len(ages)
        matrix[columns, head : head + n_head] = piece[:, :n_head]
        matrix[columns, body : body + n_body] = piece[:, n_head:]
        head, body = head + n_head, body + n_body
    return tuple(wide), matrix
