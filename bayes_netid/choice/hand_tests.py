"""What the inputs say of how an experiment began: as a test by hand, or long before the record.

In a *test by hand* someone waits for the plant to settle, and then steps an input a few times.
"""

import numpy as np

from bayes_netid.core.arrays import is_smooth, moves_in_steps
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.segment import Segment

#: An input with more steps than this is taken for a generated signal, such as a PRBS.
_MOST_STEPS_BY_HAND = 8


def is_stepped(segment: Segment, k: int, most: int = _MOST_STEPS_BY_HAND) -> bool:
    """Whether input k moves in steps, and makes no more than ``most`` of them.

    A step is a change of over a tenth of the largest. One from the level at rest counts too.
    """
    signal = segment.inputs[k]
    if segment.rest is not None:
        signal = np.append(segment.rest[k], signal)
    changes = np.abs(np.diff(signal))
    n_steps = np.count_nonzero(changes > changes.max() / 10)
    return bool(n_steps <= most and moves_in_steps(signal))


def stepped_experiments(problem: Problem) -> frozenset[int]:
    """Return the experiments in which an input makes a few steps, as in a test by hand."""
    inputs = range(len(problem.delays))
    return frozenset(
        experiment
        for experiment, segment in problem.first_segments.items()
        if any(is_stepped(segment, k) for k in inputs)
    )


def has_lone_step(problem: Problem) -> bool:
    """Whether the target's input, or without a target any input, only steps once or twice."""
    inputs = [0] if problem.target else range(len(problem.delays))
    longest = max(problem.segments, key=lambda segment: len(segment.output))
    return any(is_stepped(longest, k, most=2) for k in inputs)


def may_have_rested(problem: Problem) -> list[int]:
    """Return the experiments that have an input which could have been constant before them.

    One that is rough from its first row on was rough before that row too.
    """
    return [
        experiment
        for experiment, segment in sorted(problem.first_segments.items())
        if any(is_smooth(signal) or moves_in_steps(signal) for signal in segment.inputs)
    ]
