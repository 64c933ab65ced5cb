"""The linear regression that the model becomes once θ is fixed.

Its columns, in order: u itself, the delays of u, the initial states of every segment, the delays
of each other input, and the offsets. Those that move with θ come first.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.likelihood.lagged import compressed, lagged
from bayes_netid.core.likelihood.signals import OUTPUT, STATE, Signals, Slope
from bayes_netid.core.parts.multirate import Readings
from bayes_netid.core.parts.problem import Problem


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
        For each entry of θ, the derivative of the first k columns; the others do not move.
    ages : (n_head,)
        The first rows are real samples, inside a start-up transient of this age.
    precise
        Whether the rows keep the digits that a Gram matrix loses. On a long record that is costly.
    """

    columns: Array
    slopes: list[Array]
    ages: Array
    lengths: tuple[int, ...]
    blocks: Blocks
    precise: bool

    def shifted(self, change: Array) -> Self:
        """Move θ along the slopes, which is exact where the regression is affine in θ."""
        columns = self.columns.copy()
        for amount, slope in zip(change, self.slopes, strict=True):
            columns[: len(slope)] += amount * slope
        return replace(self, columns=columns)


class Plan(NamedTuple):
    """Which signal and lag fills each column of one segment, and the columns of each slope."""

    which: Indices
    lags: Indices
    sizes: tuple[int, ...]


def regression(
    problem: Problem, signals: Signals, lengths: tuple[int, ...], precise: bool
) -> Regression:
    """Build the regression with ``lengths[k]`` lags in filter k."""
    plan = _plan(lengths, problem.first_state, problem.n_states, problem.offset, signals.slopes)
    pieces = [
        _read_rows(segment, plan, readings, index)
        if (readings := problem.readings)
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
    return Regression(columns, slopes, np.concatenate(problem.ages), lengths, blocks, precise)


@lru_cache(maxsize=1024)
def _plan(
    lengths: tuple[int, ...],
    first_state: int,
    n_states: int,
    offset: bool,
    slopes: tuple[Slope, ...],
) -> Plan:
    """Lay out the columns of a single segment, followed by those of every slope."""
    counts = [1 + lengths[0], n_states, *lengths[1:], int(offset)]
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


def _read_rows(signals: Array, plan: Plan, readings: Readings, index: int) -> Array:
    """Return the rows in which a rare output was read, with the noise's colour taken out."""
    places = readings.rows[index] - plan.lags[:, None]
    rows = signals[plan.which[:, None], places.clip(0)] * (places >= 0)
    rows[(plan.which == OUTPUT) & (plan.lags > 0)] = 0  # the output's past is not known
    return readings.whitened(index, rows)


def _stack(
    problem: Problem, pieces: list[Array], sizes: tuple[int, ...], first_state: int
) -> tuple[tuple[int, ...], Array]:
    """Stack segments, heads first, giving each its own states and each experiment its offset."""
    after_states = first_state + problem.n_states
    more_states = problem.n_states * (len(pieces) - 1)
    wide = [size + (more_states if size >= after_states else 0) for size in sizes]
    wide[0] += max(problem.n_offsets - 1, 0)

    local = np.concatenate([np.arange(size) for size in sizes])
    shared = local + np.repeat([0, *accumulate(wide[:-1])], sizes)
    shared += more_states * (local >= after_states)
    is_state = (local >= first_state) & (local < after_states)

    matrix = np.zeros((sum(wide), sum(piece.shape[1] for piece in pieces)))
    head, body = 0, sum(map(len, problem.ages))
    for index, (piece, ages) in enumerate(zip(pieces, problem.ages, strict=True)):
        columns = shared + is_state * index * problem.n_states
        if problem.offset:
            columns[sizes[0] - 1] += problem.segments[index].experiment
        n_head, n_body = len(ages), piece.shape[1] - len(ages)
        matrix[columns, head : head + n_head] = piece[:, :n_head]
        matrix[columns, body : body + n_body] = piece[:, n_head:]
        head, body = head + n_head, body + n_body
    return tuple(wide), matrix
