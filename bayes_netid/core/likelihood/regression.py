"""The linear regression that the model becomes once θ is fixed.

Its columns, in order: u itself, the delays of u, the initial states of every segment, the delays
of each other input, and the levels. Those that move with θ come first.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.likelihood.lagged import compressed, lagged
from bayes_netid.core.likelihood.signals import OUTPUT, STATE, Signals, Slope
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.whitening import Whitening


class Blocks(NamedTuple):
    """Where each group of regressors lies, counted without the column of u itself."""

    filters: list[slice]
    states: slice
    offsets: slice


@dataclass(frozen=True)
class Regression:
    """The regression's rows, or for long segments a few that have the same Gram matrix.

    Attributes
    ----------
    columns : (1 + n_regressors, n_rows)
    slopes : list of (k, n_rows)
        For θ and any shared pole, the derivative of the first k columns; the others do not move.
    ages : (n_head,)
        The first rows are real samples, inside a start-up transient of this age.
    precise
        Whether the rows keep the digits that a Gram matrix loses. On a long record that is costly.
    order : (n_rows,)
        If no row is compressed: the number of each row's sample in the record.
    unwhitened
        After `whitened`: the columns as they were, in the record's order.
    """

    columns: Array
    slopes: list[Array]
    ages: Array
    lengths: tuple[int, ...]
    blocks: Blocks
    precise: bool
    order: Indices | None = None
    unwhitened: Array | None = None

    def whitened(self, whitening: Whitening) -> Self:
        """Take the noise's covariance out of the rows."""
        assert self.order is not None
        in_time, blocks = np.argsort(self.order), [self.columns, *self.slopes]
        raw = np.vstack(blocks)[:, in_time]
        ends = list(accumulate(map(len, blocks)))
        columns, *slopes = np.split(whitening(raw)[:, self.order], ends[:-1])
        return replace(self, columns=columns, slopes=slopes, unwhitened=raw[: ends[0]])

    def shifted(self, change: Array) -> Self:
        """Move θ along the slopes, which is exact where the regression is affine in θ."""
        columns = self.columns.copy()
        for amount, slope in zip(change, self.slopes, strict=False):
            columns[: len(slope)] += amount * slope
        return replace(self, columns=columns)


class Plan(NamedTuple):
    """Which signal and lag fills each column of one segment, and the columns of each slope."""

    which: Indices
    lags: Indices
    sizes: tuple[int, ...]


def regression(
    problem: Problem,
    signals: Signals,
    lengths: tuple[int, ...],
    precise: bool,
    *,
    every_row: bool = False,
) -> Regression:
    """Build the regression with ``lengths[k]`` lags in filter k; for ``every_row``, in full."""
    every_row |= problem.is_whitened
    plan = _plan(
        lengths, problem.first_state, problem.n_states, problem.level.width, signals.slopes
    )
    pieces = [
        _read_rows(segment, plan, problem.readings[index])
        if every_row
        else _rows(segment, plan, len(ages), precise)
        for index, (segment, ages) in enumerate(zip(signals.segments, problem.ages, strict=True))
    ]
    sizes, matrix = plan.sizes, pieces[0]
    if len(pieces) > 1:
        sizes, matrix = _stack(problem, pieces, plan.sizes, 1 + lengths[0])
    columns, *slopes = (matrix[a:b] for a, b in pairwise(accumulate(sizes, initial=0)))

    n_states = problem.n_states * len(pieces)
    widths = [lengths[0], n_states, *lengths[1:], problem.n_offsets]
    own, states, *others, offsets = (slice(*ends) for ends in pairwise([0, *accumulate(widths)]))
    blocks = Blocks([own, *others], states, offsets)
    order = None
    if every_row:  # the heads of all segments come first
        pairs = zip(problem.sizes, problem.ages, strict=True)
        order = np.argsort(
            np.concatenate([np.arange(n) >= len(a) for n, a in pairs]), kind="stable"
        )
    ages = np.concatenate(problem.ages)
    return Regression(columns, slopes, ages, lengths, blocks, precise, order)


@lru_cache(maxsize=1024)
def _plan(
    lengths: tuple[int, ...],
    first_state: int,
    n_states: int,
    n_level: int,
    slopes: tuple[Slope, ...],
) -> Plan:
    """Lay out the columns of a single segment, followed by those of every slope."""
    counts = [1 + lengths[0], n_states, *lengths[1:], *[1] * n_level]
    which = np.repeat(np.arange(len(counts)), counts)
    lags = np.concatenate([np.arange(count) for count in counts])
    lags[which == STATE] += first_state
    groups = [Slope(OUTPUT, len(counts), 0), *slopes]
    sizes = tuple(sum(counts[: group.size]) for group in groups)
    return Plan(
        np.concatenate([which[:n] + group.first for group, n in zip(groups, sizes, strict=True)]),
        np.concatenate([lags[:n] + group.lag for group, n in zip(groups, sizes, strict=True)]),
        sizes,
    )


def explicit_rows(n_columns: int) -> int:
    """Return the most rows that are cheaper to use as they are than to compress."""
    return 1500 + 3 * n_columns


def _rows(signals: Array, plan: Plan, n_head: int, precise: bool) -> Array:
    n = signals.shape[1]
    if n <= n_head + explicit_rows(len(plan.which)):
        return lagged(signals, plan.which, plan.lags, 0, n)
    head = lagged(signals, plan.which, plan.lags, 0, n_head)
    return np.hstack([head, compressed(signals, plan.which, plan.lags, n_head, precise)])


def _read_rows(signals: Array, plan: Plan, readings: Indices) -> Array:
    """Return the rows in which the output was read."""
    places = readings - plan.lags[:, None]
    return signals[plan.which[:, None], places.clip(0)] * (places >= 0)


def _stack(
    problem: Problem, pieces: list[Array], sizes: tuple[int, ...], first_state: int
) -> tuple[tuple[int, ...], Array]:
    """Stack segments, heads first, giving each its own states and each experiment its level."""
    after_states = first_state + problem.n_states
    more_states = problem.n_states * (len(pieces) - 1)
    wide = [size + (more_states if size >= after_states else 0) for size in sizes]
    wide[0] += problem.n_offsets - (width := problem.level.width)

    local = np.concatenate([np.arange(size) for size in sizes])
    shared = local + np.repeat([0, *accumulate(wide[:-1])], sizes)
    shared += more_states * (local >= after_states)
    is_state = (local >= first_state) & (local < after_states)

    matrix = np.zeros((sum(wide), sum(piece.shape[1] for piece in pieces)))
    head, body = 0, sum(map(len, problem.ages))
    for index, (piece, ages) in enumerate(zip(pieces, problem.ages, strict=True)):
        columns = shared + is_state * index * problem.n_states
        columns[sizes[0] - width : sizes[0]] += width * problem.segments[index].experiment
        n_head, n_body = len(ages), piece.shape[1] - len(ages)
        matrix[columns, head : head + n_head] = piece[:, :n_head]
        matrix[columns, body : body + n_body] = piece[:, n_head:]
        head, body = head + n_head, body + n_body
    return tuple(wide), matrix
