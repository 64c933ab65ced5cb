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
    states = (
        problem.first_state,
        problem.n_joint_states,
        problem.n_own_states,
        len(problem.segments),
    )
    return _plan(lengths, slopes, *states, problem.level.width, problem.n_offsets)


def places_of(problem: Problem, plan: Plan, index: int) -> Indices:
    """Return where a segment's columns lie: it has its own states, and its experiment's level."""
    places, width = np.arange(plan.sizes[0]), problem.level.width
    first_state = 1 + plan.lengths[0]
    places[first_state : first_state + problem.n_states] += index * problem.n_states
    places[first_state + problem.n_states :] += problem.n_states * (len(problem.segments) - 1)
    places[len(places) - width :] += width * problem.segments[index].experiment
    return places


@lru_cache(maxsize=1024)
def _plan(
    lengths: tuple[int, ...],
    slopes: tuple[Slope, ...],
    first_state: int,
    n_joint_states: int,
    n_own_states: int,
    n_segments: int,
    n_level: int,
    n_offsets: int,
) -> Plan:
    counts = [1 + lengths[0], n_joint_states, *[1] * n_own_states, *lengths[1:], *[1] * n_level]
    ends = list(accumulate(counts, initial=0))
    which = np.arange(len(counts)).repeat(counts)
    lags = np.arange(ends[-1]) - np.array(ends[:-1]).repeat(counts)
    lags[ends[STATE] : ends[STATE + 1]] += first_state
    groups = [Slope(OUTPUT, len(counts), 0), *slopes]
    sizes = tuple(ends[group.size] for group in groups)

    n_states = n_joint_states + n_own_states
    widths = [lengths[0], n_states * n_segments, *lengths[1:], n_offsets]
    own, states, *others, offsets = (slice(*pair) for pair in pairwise([0, *accumulate(widths)]))
    return Plan(
        np.concatenate([which[:n] + group.first for group, n in zip(groups, sizes, strict=True)]),
        np.concatenate([lags[:n] + group.lag for group, n in zip(groups, sizes, strict=True)]),
        sizes,
        lengths,
        Blocks([own, *others], states, offsets),
    )
