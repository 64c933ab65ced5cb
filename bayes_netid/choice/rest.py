"""Whether each experiment began in equilibrium, or in mid-run."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.signal import lfilter

from bayes_netid.choice.orders import score
from bayes_netid.choice.steps import is_stepped
from bayes_netid.core.arrays import is_smooth, moves_in_steps, unit_impulse
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.level import OFFSET_SPREAD
from bayes_netid.core.parts.problem import PILOT_SAMPLES, Problem
from bayes_netid.core.search.climb import CLEAR, QUICK, SIGNIFICANT, Optimum, climb, out_of_reach

#: A start that loses this much log evidence is not followed to its optimum.
DECISIVE = 100.0

_OPENING = 5000  # samples


def may_have_rested(problem: Problem) -> list[int]:
    """Return the experiments that have an input which could have been constant before them.

    One that is rough from its first row on was rough before that row too.
    """
    firsts = sorted(problem.first_segments.items())
    return [k for k, s in firsts if any(is_smooth(x) or moves_in_steps(x) for x in s.inputs)]


def first_guess(problem: Problem) -> frozenset[int]:
    """Return the experiments in which an input makes a few steps, as in a test by hand."""
    firsts, inputs = problem.first_segments.items(), range(len(problem.delays))
    return frozenset(k for k, segment in firsts if any(is_stepped(segment, i) for i in inputs))


def merit(problem: Problem, optimum: Optimum) -> float:
    """Return the score of an optimum of the ``problem``, plus the log prior odds of its start.

    A test of a few steps is likely to begin at rest. Any other record has little to gain from that.
    """
    guess, resting = first_guess(problem), optimum.problem.resting
    odds = -SIGNIFICANT * len(guess - resting) - CLEAR * len(resting - guess)
    return comparable_score(optimum) + odds


def comparable_score(optimum: Optimum) -> float:
    """Return the `score`, on one footing for every start."""
    return score(optimum) - _rest_price(optimum.at)


def _rest_price(at: Conditional) -> float:
    """Return what puts the evidence from rest on a footing with that in mid-run.

    There each offset is integrated out, and so here must the level be that takes its place.
    """
    if at.problem.level.terms:
        return _imbalance(at)
    sizes = at.moving_information.diagonal()[len(at.problem.moving) - at.problem.n_resting :]
    return float(np.log1p(np.abs(sizes) * OFFSET_SPREAD**2).sum() / 2)


def _imbalance(at: Conditional) -> float:
    """Return the log evidence that it would cost to begin each resting experiment in equilibrium.

    Behind a slow noise filter, a trend or a cycle that begins away from zero starts a response of
    its own, as if in mid-run.
    """
    problem, own = at.problem, np.append(1, -at.mean().filters[0])
    with np.errstate(over="ignore", invalid="ignore"):
        pulse = own.sum() * lfilter([1.0], own, unit_impulse(min(len(own), problem.longest)))
        variance = np.exp(at.coordinates.log_noise) * (pulse @ pulse)  # of one noisy sample
    block, width, cost = at.regression.blocks.offsets, problem.level.width, 0.0
    for segment, terms in zip(problem.segments, problem.level_terms, strict=True):
        if segment.rest is not None:
            first = np.zeros(problem.n_offsets)
            first[segment.experiment * width :][:width] = [1, *terms[:, 0]]
            spread = variance + first @ at.covariance[block, block] @ first
            cost += (first @ at.mean().offsets) ** 2 / spread / 2
    return float(np.nan_to_num(cost))


def gain_in_mid_run(optimum: Optimum) -> float:
    """Return the log evidence that an optimum from rest gains without that."""
    segments = (replace(s, rest=None, rest_number=None) for s in optimum.problem.segments)
    found = _restarted(optimum, replace(optimum.problem, segments=tuple(segments), n_resting=0))
    return comparable_score(found) - comparable_score(optimum)


def _restarted(optimum: Optimum, like: Problem, goal: float = -math.inf) -> Optimum:
    """Go on from an optimum with the start of another problem, while that can reach a ``goal``."""
    problem = replace(optimum.problem, segments=like.segments, n_resting=like.n_resting)
    start = problem.join(*optimum.at.coordinates._replace(rest=np.empty(0)))
    return climb(
        Evidence(problem, ROUGH), start, QUICK, em_steps=1, give_up=partial(out_of_reach, goal)
    )


def _opening(problem: Problem) -> Problem:
    """Return the problem with the first samples of each experiment alone."""
    firsts = sorted(problem.first_segments.items())
    return replace(problem, segments=tuple(segment.cut(0, _OPENING) for _, segment in firsts))


def better_start(problem: Problem, optimum: Optimum) -> tuple[Optimum | None, dict[int, float]]:
    """Try the other start for each experiment of a ``problem`` in mid-run.

    Returns the optimum from a better start, if there is one, and what rest gains in each.
    """
    if problem.n_samples > PILOT_SAMPLES and not problem.noise.is_multirate:
        problem = _opening(problem)  # the rest of the record has forgotten its start
        if not may_have_rested(problem):
            return None, {}
        opening = _opening(optimum.problem)
        optimum = climb(Evidence(opening, ROUGH), optimum.at.point, QUICK)
    best, gains = optimum, {}
    for k in may_have_rested(problem):
        other = _restarted(
            best, problem.rested(best.problem.resting ^ {k}), best.at.value - DECISIVE
        )
        gain = comparable_score(other) - comparable_score(best)
        gains[k] = -gain if k in best.problem.resting else gain
        best = max(best, other, key=lambda found: merit(problem, found))
    return None if best is optimum else best, gains
