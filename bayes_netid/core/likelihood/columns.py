"""Which signal and lag fills each column of the regression.

The columns, in order: u itself, the delays of u, the initial states of every segment, the delays
of each other input, and the levels. Those that move with θ come first.
"""

from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Indices
from bayes_netid.core.likelihood.signals import OUTPUT, STATE, Slope
from bayes_netid.core.parts.problem import Problem


class Blocks(NamedTuple):
    """Where each group of regressors lies, counted without the column of u itself."""

    filters: list[slice]
    states: slice
    offsets: slice

    @property
    def size(self) -> int:
        """The number of regressors."""
        return self.offsets.stop


class Plan(NamedTuple):
    """The columns of one segment: those of the regression [u W], then those of each derivative.

    Attributes
    ----------
    which, lags
        Column c is the row ``which[c]`` of `Signals`, delayed by ``lags[c]``.
    sizes
        The number of columns of [u W], and then that of its derivative by each moving coordinate.
    lengths
        The number of lags in each filter.
    blocks
        Where the regressors lie once all segments are joined.
    """

    which: Indices
    lags: Indices
    sizes: tuple[int, ...]
    lengths: tuple[int, ...]
    blocks: Blocks


def plan_for(problem: Problem, lengths: tuple[int, ...], slopes: tuple[Slope, ...]) -> Plan:
    """Lay out the regression with ``lengths[k]`` lags in filter k."""
    return _plan(
        lengths,
        slopes,
        first_state=problem.first_state,
        n_joint_states=problem.n_joint_states,
        n_own_states=problem.n_own_states,
        n_segments=len(problem.segments),
        n_level=problem.level.width,
        n_offsets=problem.n_offsets,
    )


def places_of(problem: Problem, plan: Plan, index: int) -> Indices:
    """Return the place of each column of segment ``index`` in the regression of all segments.

    All segments share the filters' columns. Each has columns of its own for its initial states, and
    each experiment for its level.
    """
    places = np.arange(plan.sizes[0])
    first_state = 1 + plan.lengths[0]
    after_states = first_state + problem.n_states
    first_level = len(places) - problem.level.width
    # Each group moves past the columns that other segments have put ahead of it.
    places[first_state:after_states] += index * problem.n_states
    places[after_states:] += problem.n_states * (len(problem.segments) - 1)
    places[first_level:] += problem.level.width * problem.segments[index].experiment
    return places


@lru_cache(maxsize=1024)
def _plan(
    lengths: tuple[int, ...],
    slopes: tuple[Slope, ...],
    *,
    first_state: int,
    n_joint_states: int,
    n_own_states: int,
    n_segments: int,
    n_level: int,
    n_offsets: int,
) -> Plan:
    """Return the `Plan` of `plan_for`, from plain numbers by which it can be cached."""
    noise_length, *input_lengths = lengths
    # The number of columns that each row of `Signals` fills, with its lags from zero on.
    counts = [
        1 + noise_length,  # u itself, and its delays
        n_joint_states,
        *[1] * n_own_states,
        *input_lengths,
        *[1] * n_level,
    ]
    starts = list(accumulate(counts, initial=0))  # the first column of each row
    which = np.arange(len(counts)).repeat(counts)
    lags = np.arange(sum(counts)) - np.array(starts[:-1]).repeat(counts)
    lags[starts[STATE] : starts[STATE + 1]] += first_state  # the free response begins there

    # A derivative has the first columns of [u W], but takes them from other rows of `Signals`.
    # [u W] itself is written here as the slope that takes all columns from their own rows.
    matrices = [Slope(first=OUTPUT, size=len(counts), lag=0), *slopes]
    sizes = tuple(starts[matrix.size] for matrix in matrices)
    all_which = [which[: starts[matrix.size]] + matrix.first for matrix in matrices]
    all_lags = [lags[: starts[matrix.size]] + matrix.lag for matrix in matrices]

    n_states = n_joint_states + n_own_states
    widths = [noise_length, n_states * n_segments, *input_lengths, n_offsets]
    groups = [slice(start, stop) for start, stop in pairwise(accumulate(widths, initial=0))]
    noise_filter, states, *input_filters, offsets = groups
    blocks = Blocks([noise_filter, *input_filters], states, offsets)
    return Plan(np.concatenate(all_which), np.concatenate(all_lags), sizes, lengths, blocks)
