"""What the inputs say of how an experiment began: as a test by hand, or long before the record."""

import numpy as np

from bayes_netid.core.arrays import is_smooth, moves_in_steps
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.segment import Segment

_FEW_STEPS, _LONE_STEPS = 8, 2


def is_stepped(segment: Segment, k: int, most: int = _FEW_STEPS) -> bool:
    """Whether input k makes a few steps and no more, counting one from its level at rest."""
    signal = segment.inputs[k]
    signal = signal if segment.rest is None else np.append(segment.rest[k], signal)
    steps = np.abs(np.diff(signal))
    return bool((steps > steps.max() / 10).sum() <= most and moves_in_steps(signal))


def stepped_experiments(problem: Problem) -> frozenset[int]:
    """Return the experiments in which an input makes a few steps, as in a test by hand."""
    firsts, inputs = problem.first_segments.items(), range(len(problem.delays))
    return frozenset(k for k, segment in firsts if any(is_stepped(segment, i) for i in inputs))


def has_lone_step(problem: Problem) -> bool:
    """Whether the target's input, or without a target any input, only steps once or twice."""
    inputs = [0] if problem.target else range(len(problem.delays))
    longest = max(problem.segments, key=lambda segment: len(segment.output))
    return any(is_stepped(longest, k, _LONE_STEPS) for k in inputs)


def may_have_rested(problem: Problem) -> list[int]:
    """Return the experiments that have an input which could have been constant before them.

    One that is rough from its first row on was rough before that row too.
    """
    firsts = sorted(problem.first_segments.items())
    return [k for k, s in firsts if any(is_smooth(x) or moves_in_steps(x) for x in s.inputs)]
