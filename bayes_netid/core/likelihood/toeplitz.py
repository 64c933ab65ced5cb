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

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.blocked import add_filtered, correlated
from bayes_netid.core.likelihood.columns import Plan, places_of
from bayes_netid.core.likelihood.lagged import compressed, lagged
from bayes_netid.core.likelihood.regression import Regression
from bayes_netid.core.likelihood.signals import AFTER_STATE, Signals, Slope
from bayes_netid.core.parts.problem import Problem

#: By signal: its correlations with the other inputs and the level, which θ has not moved.
Kept = dict[int, Array]


class Part:
    """One segment's share of the matrix X = [u W]ᵀ, held as its signals and their correlations.

    Attributes
    ----------
    rows, places
        Where its rows and its columns lie in the regression of all segments.
    signals, level
        Its rows of `Signals`, and those among them of the level. The first ``n_delayed`` signals
        enter with their lags, and the level's columns follow.
    which, lags
        Column c is the signal ``which[c]``, delayed by ``lags[c]``.
    groups, depths
        The columns that each delayed signal fills, and its largest lag. ``depth`` is that of all.
    whole
        X Xᵀ summed over all time, as if the signals were padded with zeros.
    edges, edge_times
        The rows that count too much in that sum, and their times. They are the first ``n_head``,
        which lie in the start-up transient, and those past the end.
    """

    def __init__(
        self,
        problem: Problem,
        index: int,
        first_row: int,
        signals: Array,
        plan: Plan,
        kept: Kept | None,
    ) -> None:
        """Take the columns of X from the ``plan``, and sum their products in segment ``index``."""
        n = signals.shape[1]
        self.rows = slice(first_row, first_row + n)
        self.places = places_of(problem, plan, index)
        self.signals = signals
        self.n_delayed = problem.n_delayed
        self.n_head = n_head = len(problem.ages[index])
        self.level = signals[self.n_delayed : self.n_delayed + problem.level.width]

        n_columns = plan.sizes[0]  # those of the slopes follow
        self.which, self.lags = plan.which[:n_columns], plan.lags[:n_columns]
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
        # A negative k is the positive one with a and b exchanged.
        products[:, :n, :depth] = products[:, :n, :depth:-1].transpose(1, 0, 2)

        # Entry (i, j) is products[which[i], which[j], depth + lags[i] − lags[j]]. Its place in the
        # flattened products is the sum of a part for i and a part for j.
        size = self.groups[-1].stop  # the columns before the level's
        by_row = self.which[:size] * len(rows) * width + depth + self.lags[:size]
        by_column = self.which * width - self.lags
        whole = np.empty((len(self.lags), len(self.lags)))
        whole[:size] = products.take(by_row[:, None] + by_column)
        whole[size:, :size] = whole[:size, size:].T
        whole[size:, size:] = self.level @ self.level.T
        return whole

    def _correlations(self, rows: Array, kept: Kept | None) -> list[Array]:
        """Return the correlations (depth + 1, n_rows) of each delayed signal with these ``rows``.

        If ``kept`` is given, θ moves only the first two signals, u and h. The correlations among
        the later ones are then computed once, and are stored there for later points.
        """
        signals = rows[: self.n_delayed]
        depths = self.depths
        n_moved = AFTER_STATE
        if kept is None or len(signals) <= n_moved + 1:  # with one other input it saves nothing
            return correlated(rows, list(signals), depths)
        others = range(n_moved, len(signals))
        too_short = [k for k in others if len(kept.get(k, ())) <= depths[k]]
        if too_short:
            ample = [depths[k] + 8 for k in too_short]  # spare lags, in case a filter grows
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
        """A few rows with the Gram matrix of all those after the transient, by a slow QR."""
        return compressed(self.signals, self.which, self.lags, self.n_head, precise=True)

    def combine(self, coefficients: Array, into: Array) -> None:
        """Write coefficients · X to ``into``, by filtering the signals with those coefficients."""
        of_level = coefficients[:, self.groups[-1].stop :]
        into[:] = np.dot(of_level, self.level)
        self._add_delayed(into, coefficients, self.signals[: self.n_delayed])

    def _add_delayed(self, into: Array, coefficients: Array, signals: Array) -> None:
        """Add each signal's lags, weighted by the coefficients of its group of columns."""
        for signal, own in zip(signals, self.groups, strict=False):
            if own.stop > own.start:
                first_lag = self.lags[own.start]
                add_filtered(into, coefficients[:, None, own], signal[None], lead=-first_lag)

    def dot(self, rows: Array) -> Array:
        """Return X rowsᵀ, whose entries are correlations of the signals with those rows."""
        found = correlated(rows, list(self.signals[: self.n_delayed]), self.depths)
        delayed = (each[self.lags[own]] for each, own in zip(found, self.groups, strict=True))
        return np.vstack([*delayed, self.level @ rows.T])

    def jacobian(self, mean: Array, slopes: tuple[Slope, ...], into: Array) -> None:
        """Write the residuals' derivative meanᵀ S_k to row k of ``into``, which holds zeros.

        Slopes that begin at the same signal differ only in their lag. So the first of them is
        filtered, and the others are delayed copies of its row.
        """
        known: dict[int, tuple[Array, int]] = {}  # by its first signal: a slope's row, and its lag
        for row, (first, size, lag) in zip(into, slopes, strict=True):
            if first in known:
                earlier, earlier_lag = known[first]
                extra_lag = lag - earlier_lag
                row[extra_lag:] = earlier[:-extra_lag]
            elif lag < len(row):
                self._add_delayed(row[None, lag:], mean[None], self.signals[first : first + size])
                known[first] = row, lag

    def excess(self, shares: Array) -> Array:
        """Return how much of each row in ``edges`` has to be taken off the sums over all time.

        Those sums give every row the weight one. A row of the transient should have only its entry
        of the ``shares``, which cover all segments. A row past the end should have no weight.
        """
        excess = np.ones(len(self.edge_times))
        excess[: self.n_head] -= shares[self.rows][: self.n_head]
        return excess

    def by_signals(self, moment: Array, excess: Array, n_moving: int) -> Array:
        """Return the derivatives of tr(moment X Λ Xᵀ)/2 by each sample of the first signals.

        The result is (n_moving, n). Λ is one, less the ``excess`` at the edges. By an entry of X
        the derivative is that entry of moment X Λ, and each sample collects those of its delayed
        copies. Over all time that makes a sum of filtered signals, whose taps are sums along the
        diagonals of the moment.
        """
        n = self.signals.shape[1]
        n_signals = self.n_delayed + len(self.level)
        size = self.groups[n_moving - 1].stop  # the columns that the first signals fill
        which, lags = self.which[:size, None], self.lags[:size, None]

        # moment[i, j] adds to taps[which[i], which[j], lead − lags[i] + lags[j]].
        lead = max(self.depths[:n_moving])
        width = lead + self.depth + 1
        tap_places = (which * n_signals * width + lead - lags) + (self.which * width + self.lags)
        taps = np.bincount(tap_places.ravel(), moment[:size].ravel(), n_moving * n_signals * width)
        taps = taps.reshape(n_moving, n_signals, width)

        # The derivatives begin with what the rows at the edges take off again. Column i at the time
        # t holds sample t − lags[i] of its signal, which is padded by the depth at both ends.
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
        """Add the derivatives of meanᵀ X Λ Xᵀ mean / 2 by each sample of the first signals.

        ``weighted`` is Λ Xᵀ mean, the residuals over their variances. For each signal, they are
        filtered backwards in time by that signal's coefficients in the ``mean``.
        """
        for row, own, depth in zip(derivatives, self.groups, self.depths, strict=False):
            if own.stop > own.start:
                reversed_taps = mean[own][::-1]
                add_filtered(row[None], reversed_taps[None, None], weighted[None], lead=depth)


@dataclass(frozen=True)
class Toeplitz(Regression):
    """The regression of a record, as a `Part` for each segment. The rows are in time order."""

    parts: list[Part]
    slopes: tuple[Slope, ...]

    @property
    def _size(self) -> int:
        """The number of columns: u, and the regressors."""
        return 1 + self.blocks.size

    @property
    def head(self) -> Array:
        """The part of X that lies inside the start-up transients, segment after segment."""
        heads = [np.zeros((self._size, part.n_head)) for part in self.parts]
        for head, part in zip(heads, self.parts, strict=True):
            head[part.places] = part.edges[:, : part.n_head]
        return np.hstack(heads)

    def root(self, precision: Array) -> Array:
        """Return a square root of X Λ Xᵀ, from the first rows and each segment's own root."""
        pieces = [self.head * np.sqrt(precision[self.heads])]
        for part in self.parts:
            after_transient = precision[part.rows.stop - 1]  # the same in all those rows
            body = np.zeros((self._size, part.body.shape[1]))
            body[part.places] = part.body * np.sqrt(after_transient)
            pieces.append(body)
        return np.hstack(pieces)

    def gram(self, precision: Array) -> Array:
        """Return X Λ Xᵀ, from each segment's correlations.

        Those sum over all time, with the highest precision in every row. What that counts too much,
        inside the transient and past the end, is taken off.
        """
        highest = precision.max()
        shares = precision / highest
        grams = []
        for part in self.parts:
            edges = part.edges * np.sqrt(part.excess(shares))
            grams.append(highest * (part.whole - edges @ edges.T))
        if len(grams) == 1:
            return grams[0]
        gram = np.zeros((self._size, self._size))
        for own, part in zip(grams, self.parts, strict=True):
            gram[np.ix_(part.places, part.places)] += own
        return gram

    def sizes(self, precision: Array) -> Array:
        """Return bounds on the norms of X's weighted rows, which set the rounding in `gram`."""
        squares = np.zeros(self._size)
        for part in self.parts:
            squares[part.places] += part.whole.diagonal()
        return np.sqrt(precision.max() * squares)

    def combine(self, coefficients: Array) -> Array:
        """Return coefficients · X, by filtering each segment's signals."""
        residuals = np.empty((len(coefficients), self.n_rows))
        for part in self.parts:
            part.combine(coefficients[:, part.places], residuals[:, part.rows])
        return residuals

    def dot(self, rows: Array) -> Array:
        """Return X rowsᵀ, by correlating the rows with each segment's signals."""
        products = np.zeros((self._size, len(rows)))
        for part in self.parts:
            products[part.places] += part.dot(rows[:, part.rows])
        return products

    def jacobian(self, mean: Array) -> Array:
        """Return the residuals' derivatives by the moving coordinates, segment by segment."""
        jacobian = np.zeros((len(self.slopes), self.n_rows))
        for part in self.parts:
            part.jacobian(mean[part.places], self.slopes, jacobian[:, part.rows])
        return jacobian

    def gradient(self, weights: Array, precision: Array) -> Array:
        """Return the log evidence's derivative by each moving coordinate, by the chain rule.

        It is minus the derivative of half the expected misfit by each sample of the filtered
        signals, times that sample's derivative by the coordinate, summed over all samples.
        """
        gradient = np.zeros(len(self.slopes))
        n_moving = max(slope.size for slope in self.slopes)
        by_segment = self.by_signals(weights, precision, n_moving)
        for part, by_signals in zip(self.parts, by_segment, strict=True):
            for k, (first, size, lag) in enumerate(self.slopes):
                # A slope is delayed by its lag, so its start meets the samples from there on.
                for row, slope in zip(by_signals[:size, lag:], part.signals[first:], strict=False):
                    gradient[k] -= row @ slope[: len(row)]
        return gradient

    def by_signals(self, weights: Array, precision: Array, n_signals: int) -> Iterator[Array]:
        """Yield the derivatives of half the expected misfit, E[cᵀ X Λ Xᵀ c] / 2, by the signals.

        Each segment gets an array (n_signals, n), for the samples of its first filtered signals.
        """
        highest = precision.max()
        shares = precision / highest
        mean = weights[:, -1]
        if self.precise:
            # Where terms cancel, the second moments would round the residuals away. So they get
            # only the covariance of c, and the mean's part comes from the residuals themselves.
            root = weights[:, :-1]
            weighted_residuals = self.combine(mean[None])[0] * precision
        else:
            root = weights
        for part in self.parts:
            own = root[part.places] if len(self.parts) > 1 else root
            n_columns = part.groups[n_signals - 1].stop  # those that the first signals fill
            moment = own[:n_columns] @ own.T
            derivatives = part.by_signals(highest * moment, part.excess(shares), n_signals)
            if self.precise:
                part.add_by_signals(derivatives, mean[part.places], weighted_residuals[part.rows])
            yield derivatives

    def curvature(self, weights: Array, precision: Array) -> Array:
        """Return the Gauss–Newton curvature in the moving coordinates, at the mean of m alone."""
        jacobian = self.jacobian(weights[:, -1])
        return (jacobian * precision) @ jacobian.T

    def expected_misfit(self, weights: Array, precision: Array) -> float:
        """Return E[cᵀ X Λ Xᵀ c]: the misfit at the mean of m, plus what m's covariance adds."""
        residuals = self.combine(weights.T[-1:])[0]  # the last column of the weights is E[c]
        covariance_root = weights[:, :-1]
        from_covariance = np.vdot(covariance_root, self.gram(precision) @ covariance_root)
        return float(residuals**2 @ precision + from_covariance)


def toeplitz(
    problem: Problem, signals: Signals, plan: Plan, precise: bool, kept: list[Kept]
) -> Toeplitz:
    """Build the regression from the signals' correlations, without forming its rows.

    ``kept`` stores, for each segment, the correlations that stay the same from one point to the
    next. It is used only while no filter touches the other inputs.
    """
    parts, heads = [], []
    n_rows = 0
    for index, own_signals in enumerate(signals.segments):
        own_kept = kept[index] if signals.are_plain else None
        part = Part(problem, index, n_rows, own_signals, plan, own_kept)
        parts.append(part)
        heads.append(np.arange(n_rows, n_rows + part.n_head))
        n_rows = part.rows.stop
    return Toeplitz(
        ages=problem.all_ages,
        heads=np.concatenate(heads),
        n_rows=n_rows,
        lengths=plan.lengths,
        blocks=plan.blocks,
        precise=precise,
        parts=parts,
        slopes=signals.slopes,
    )
