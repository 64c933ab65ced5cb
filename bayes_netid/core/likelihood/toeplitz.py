"""The regression of a long record, without its rows.

Summed over all time, products of delayed signals are block Toeplitz in the signals' correlations.
The few rows inside a transient, and those past the end, are then taken off again. Residuals and
their derivatives come from filtering, which keeps the digits that those sums lose. The gradient
takes one pass backwards through the same filters, however many entries θ has.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.likelihood.blocked import add_filtered, correlated
from bayes_netid.core.likelihood.columns import Plan, places_of
from bayes_netid.core.likelihood.lagged import compressed, lagged
from bayes_netid.core.likelihood.regression import Regression
from bayes_netid.core.likelihood.signals import AFTER_STATE, Signals, Slope
from bayes_netid.core.parts.problem import Problem

#: By signal: its correlations with the other inputs and the level, which θ has not moved.
Kept = dict[int, Array]


class Part:
    """One segment's share of the regression, in its own columns.

    The first ``n_delayed`` of its ``signals`` fill the columns in ``groups``, each up to its lag in
    ``depths``. The level's columns follow. ``whole`` is X Xᵀ summed over all time, as if the
    signals were padded with zeros. ``edges`` are the rows that count in it too much, at the
    ``edge_times``: the first ``n_head``, which lie in the start-up transient, and those past the
    end.
    """

    def __init__(
        self, problem: Problem, signals: Array, plan: Plan, n_head: int, kept: Kept | None
    ) -> None:
        """Take the columns of X from the ``plan``, without its slopes, and compute their sums."""
        self.signals, self.n_delayed, self.n_head = signals, problem.n_delayed, n_head
        n_columns, n = plan.sizes[0], signals.shape[1]
        self.which, self.lags = plan.which[:n_columns], plan.lags[:n_columns]
        self.level = signals[self.n_delayed :][: problem.level.width]
        ends = self.which.searchsorted(np.arange(self.n_delayed + 1)).tolist()
        self.groups = [slice(start, stop) for start, stop in pairwise(ends)]
        self.depths = [int(self.lags[own].max(initial=0)) for own in self.groups]
        self.depth = max(self.depths)

        self.edge_times = np.concatenate([np.arange(n_head), np.arange(n, n + self.depth)])
        head = lagged(signals, self.which, self.lags, 0, n_head)
        past_the_end = lagged(signals, self.which, self.lags, n, n + self.depth)
        self.edges = np.hstack([head, past_the_end])
        self.whole = self._whole(kept)

    def _whole(self, kept: Kept | None) -> Array:
        """Return X Xᵀ summed over all time, in which each entry is a correlation of two signals."""
        n, depth = self.n_delayed, self.depth
        rows = self.signals[: n + len(self.level)]
        # products[a, b, depth + k] = Σ_t s_a(t − k) s_b(t), for k of either sign
        width = 2 * depth + 1
        products = np.zeros((n, len(rows), width))
        for own, found in zip(products, self._correlations(rows, kept), strict=True):
            own[:, depth : depth + len(found)] = found.T
        products[:, :n, :depth] = products[:, :n, :depth:-1].transpose(1, 0, 2)

        # Entry (i, j) is products[which[i], which[j], depth + lags[i] − lags[j]].
        size = self.groups[-1].stop  # the columns before the level's
        by_row = self.which[:size] * len(rows) * width + depth + self.lags[:size]
        by_column = self.which * width - self.lags
        whole = np.empty((len(self.lags), len(self.lags)))
        whole[:size] = products.take(by_row[:, None] + by_column)
        whole[size:, :size] = whole[:size, size:].T
        whole[size:, size:] = self.level @ self.level.T
        return whole

    def _correlations(self, rows: Array, kept: Kept | None) -> list[Array]:
        """Correlate each delayed signal with these rows, and reuse what has been ``kept``.

        θ moves only u and h. So the correlations among the later signals are computed once.
        """
        signals, depths, n_moved = rows[: self.n_delayed], self.depths, AFTER_STATE
        if kept is None or len(signals) <= n_moved + 1:  # with one other input it saves nothing
            return correlated(rows, list(signals), depths)
        others = range(n_moved, len(signals))
        too_short = [k for k in others if len(kept.get(k, ())) <= depths[k]]
        if too_short:
            ample = [depths[k] + 8 for k in too_short]
            found = correlated(rows[n_moved:], list(signals[too_short]), ample)
            kept.update(zip(too_short, found, strict=True))
        of_moved = correlated(rows, list(signals[:n_moved]), depths[:n_moved])
        with_moved = correlated(rows[:n_moved], list(signals[n_moved:]), depths[n_moved:])
        of_others = [
            np.hstack([own, kept[k][: len(own)]]) for k, own in zip(others, with_moved, strict=True)
        ]
        return of_moved + of_others

    @cached_property
    def body(self) -> Array:
        """A few rows that stand for those after the head. It triangularizes them, which is slow."""
        return compressed(self.signals, self.which, self.lags, self.n_head, precise=True)

    def combine(self, coefficients: Array, into: Array) -> None:
        """Write coefficients · X."""
        into[:] = np.dot(coefficients[:, self.groups[-1].stop :], self.level)
        self._add_delayed(into, coefficients, self.signals[: self.n_delayed])

    def _add_delayed(self, into: Array, coefficients: Array, signals: Array) -> None:
        """Add each signal's lags, weighted by the coefficients of its group of columns."""
        for signal, own in zip(signals, self.groups, strict=False):
            if own.stop > own.start:
                add_filtered(into, coefficients[:, None, own], signal[None], -self.lags[own.start])

    def dot(self, rows: Array) -> Array:
        """Return X rowsᵀ."""
        found = correlated(rows, list(self.signals[: self.n_delayed]), self.depths)
        delayed = (each[self.lags[own]] for each, own in zip(found, self.groups, strict=True))
        return np.vstack([*delayed, self.level @ rows.T])

    def jacobian(self, mean: Array, slopes: tuple[Slope, ...], into: Array) -> None:
        """Write meanᵀ S_k into rows of zeros. Most are delayed copies of an earlier one."""
        known: dict[int, tuple[Array, int]] = {}  # by its first signal: a slope's row, and its lag
        for row, (first, size, lag) in zip(into, slopes, strict=True):
            if first in known:
                earlier, earlier_lag = known[first]
                more = lag - earlier_lag
                row[more:] = earlier[:-more]
            elif lag < len(row):
                self._add_delayed(row[None, lag:], mean[None], self.signals[first : first + size])
                known[first] = row, lag

    def by_signals(self, moment: Array, excess: Array, n_moving: int) -> Array:
        """Return the derivatives of tr(moment X Λ Xᵀ)/2 by the samples of the first signals.

        Λ is one, less the ``excess`` at the edges. Over all time the derivative is a sum of
        filtered signals, whose taps are sums along the diagonals of the moment.
        """
        size, n = self.groups[n_moving - 1].stop, self.signals.shape[1]
        which, lags = self.which[:size, None], self.lags[:size, None]
        lead = max(self.depths[:n_moving])
        width, n_signals = lead + self.depth + 1, self.n_delayed + len(self.level)
        tap_places = (which * n_signals * width + lead - lags) + (self.which * width + self.lags)
        taps = np.bincount(tap_places.ravel(), moment[:size].ravel(), n_moving * n_signals * width)
        taps = taps.reshape(n_moving, n_signals, width)

        # What the rows at the edges take off again.
        span = n + 2 * self.depth
        samples = (which * span + self.depth - lags) + self.edge_times
        of_edges = (moment[:size] @ self.edges) * -excess
        padded = np.bincount(samples.ravel(), of_edges.ravel(), n_moving * span)
        derivatives = padded.reshape(n_moving, span)[:, self.depth : self.depth + n]

        for k, depth in enumerate(self.depths):
            own_taps = taps[:, k : k + 1, : lead + depth + 1]
            add_filtered(derivatives, own_taps, self.signals[k : k + 1], lead)
        if len(self.level):
            add_filtered(derivatives, taps[:, self.n_delayed :, : lead + 1], self.level, lead)
        return derivatives

    def add_by_signals(self, derivatives: Array, mean: Array, weighted: Array) -> None:
        """Add `by_signals` of the moment mean · meanᵀ, given the mean's residuals times Λ."""
        for row, own, depth in zip(derivatives, self.groups, self.depths, strict=False):
            if own.stop > own.start:
                add_filtered(row[None], mean[own][None, None, ::-1], weighted[None], depth)


@dataclass(frozen=True)
class Toeplitz(Regression):
    """The regression of all ``parts``, each with its rows and the places of its columns.

    The rows are in the record's order.
    """

    parts: list[tuple[Part, slice, Indices]]
    slopes: tuple[Slope, ...]

    @property
    def _size(self) -> int:
        return 1 + self.blocks.size

    @property
    def head(self) -> Array:
        """The part of X at ``heads``, from the first rows of each segment."""
        heads = [np.zeros((self._size, part.n_head)) for part, _, _ in self.parts]
        for head, (part, _, places) in zip(heads, self.parts, strict=True):
            head[places] = part.edges[:, : part.n_head]
        return np.hstack(heads)

    def root(self, precision: Array) -> Array:
        """Return a square root of X Λ Xᵀ, from the first rows and each segment's own root."""
        pieces = [self.head * np.sqrt(precision[self.heads])]
        for part, rows, places in self.parts:
            body = np.zeros((self._size, part.body.shape[1]))
            body[places] = part.body * np.sqrt(precision[rows.stop - 1])
            pieces.append(body)
        return np.hstack(pieces)

    def gram(self, precision: Array) -> Array:
        """Return X Λ Xᵀ, from each segment's correlations less what its edges count too much."""
        most, grams = precision.max(), []
        for part, rows, _ in self.parts:
            edges = part.edges * np.sqrt(_excess(part, precision[rows] / most))
            grams.append(most * (part.whole - edges @ edges.T))
        if len(grams) == 1:
            return grams[0]
        gram = np.zeros((self._size,) * 2)
        for own, (_, _, places) in zip(grams, self.parts, strict=True):
            gram[np.ix_(places, places)] += own
        return gram

    def sizes(self, precision: Array) -> Array:
        """Return bounds on the norms of X's weighted rows, which set the rounding in `gram`."""
        squares = np.zeros(self._size)
        for part, _, places in self.parts:
            squares[places] += part.whole.diagonal()
        return np.sqrt(precision.max() * squares)

    def combine(self, coefficients: Array) -> Array:
        """Return coefficients · X, by filtering each segment's signals."""
        residuals = np.empty((len(coefficients), self.n_rows))
        for part, rows, places in self.parts:
            part.combine(coefficients[:, places], residuals[:, rows])
        return residuals

    def dot(self, rows: Array) -> Array:
        """Return X rowsᵀ, by correlating the rows with each segment's signals."""
        products = np.zeros((self._size, len(rows)))
        for part, own, places in self.parts:
            products[places] += part.dot(rows[:, own])
        return products

    def jacobian(self, mean: Array) -> Array:
        """Return the residuals' derivatives by the moving coordinates, segment by segment."""
        jacobian = np.zeros((len(self.slopes), self.n_rows))
        for part, rows, places in self.parts:
            part.jacobian(mean[places], self.slopes, jacobian[:, rows])
        return jacobian

    def gradient(self, weights: Array, precision: Array) -> Array:
        """Return the log evidence's derivative: that by each signal, times the signal's own."""
        gradient = np.zeros(len(self.slopes))
        n_moving = max(slope.size for slope in self.slopes)
        by_segment = self.by_signals(weights, precision, n_moving)
        for (part, _, _), by_signals in zip(self.parts, by_segment, strict=True):
            for k, (first, size, lag) in enumerate(self.slopes):
                for row, slope in zip(by_signals[:size, lag:], part.signals[first:], strict=False):
                    gradient[k] -= row @ slope[: len(row)]
        return gradient

    def by_signals(self, weights: Array, precision: Array, n_signals: int) -> Iterator[Array]:
        """Yield the derivatives of E[cᵀ X Λ Xᵀ c] / 2 by the first signals of each segment."""
        most, mean = precision.max(), weights[:, -1]
        shares = precision / most
        # Where terms cancel, the second moments would round the residuals away. The mean's part
        # then comes from the residuals themselves.
        root = weights[:, :-1] if self.precise else weights
        weighted = self.combine(mean[None])[0] * precision if self.precise else None
        for part, rows, places in self.parts:
            own = root[places] if len(self.parts) > 1 else root
            moment = own[: part.groups[n_signals - 1].stop] @ own.T
            derivatives = part.by_signals(most * moment, _excess(part, shares[rows]), n_signals)
            if weighted is not None:
                part.add_by_signals(derivatives, mean[places], weighted[rows])
            yield derivatives

    def curvature(self, weights: Array, precision: Array) -> Array:
        jacobian = self.jacobian(weights[:, -1])
        return (jacobian * precision) @ jacobian.T

    def expected_misfit(self, weights: Array, precision: Array) -> float:
        spread, residuals = weights[:, :-1], self.combine(weights.T[-1:])[0]
        return float(residuals**2 @ precision + np.vdot(spread, self.gram(precision) @ spread))


def _excess(part: Part, shares: Array) -> Array:
    """Return how much of its weight in the sums over all time each row at the edges lacks."""
    excess = np.ones(len(part.edge_times))
    excess[: part.n_head] -= shares[: part.n_head]
    return excess


def toeplitz(
    problem: Problem, signals: Signals, plan: Plan, precise: bool, kept: list[Kept]
) -> Toeplitz:
    """Build the regression. What θ does not move is ``kept``, for each segment."""
    parts, heads, start = [], [], 0
    for k, (rows, ages) in enumerate(zip(signals.segments, problem.ages, strict=True)):
        part = Part(problem, rows, plan, len(ages), kept[k] if signals.are_plain else None)
        parts.append((part, slice(start, start + rows.shape[1]), places_of(problem, plan, k)))
        heads.append(np.arange(start, start + len(ages)))
        start += rows.shape[1]
    return Toeplitz(
        ages=problem.all_ages,
        heads=np.concatenate(heads),
        n_rows=start,
        lengths=plan.lengths,
        blocks=plan.blocks,
        precise=precise,
        parts=parts,
        slopes=signals.slopes,
    )
