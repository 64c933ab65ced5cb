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
    """The signal and the lag of each column of one segment, and then of each slope's columns.

    ``sizes`` counts the columns, and those of each slope. ``blocks`` is of all segments together.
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
    """Return where one segment's columns lie among those of all segments.

    All segments share the filters. Each has its own states, and its experiment's level.
    """
    places = np.arange(plan.sizes[0])
    first_state = 1 + plan.lengths[0]
    after_states = first_state + problem.n_states
    first_level = len(places) - problem.level.width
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
    """Do the work of `plan_for` from plain numbers, by which its result can be cached."""
    # The number of columns that each row of `Signals` fills.
    counts = [1 + lengths[0], n_joint_states, *[1] * n_own_states, *lengths[1:], *[1] * n_level]
    ends = list(accumulate(counts, initial=0))
    which = np.arange(len(counts)).repeat(counts)
    lags = np.arange(ends[-1]) - np.array(ends[:-1]).repeat(counts)
    lags[ends[STATE] : ends[STATE + 1]] += first_state

    # A slope has the leading columns of X, taken from other rows of `Signals`.
    matrices = [Slope(first=OUTPUT, size=len(counts), lag=0), *slopes]
    sizes = tuple(ends[matrix.size] for matrix in matrices)
    all_which = [which[: ends[matrix.size]] + matrix.first for matrix in matrices]
    all_lags = [lags[: ends[matrix.size]] + matrix.lag for matrix in matrices]

    n_states = n_joint_states + n_own_states
    widths = [lengths[0], n_states * n_segments, *lengths[1:], n_offsets]
    noise_filter, states, *others, offsets = (
        slice(start, stop) for start, stop in pairwise(accumulate(widths, initial=0))
    )
    blocks = Blocks([noise_filter, *others], states, offsets)
    return Plan(np.concatenate(all_which), np.concatenate(all_lags), sizes, lengths, blocks)
