"""Whether each experiment began in equilibrium, or in mid-run."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from bayes_netid.choice.orders import score
from bayes_netid.core.arrays import Array, is_smooth, moves_in_steps, unit_impulse
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.kernels import Kernel
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import QUICK, SIGNIFICANT, Optimum, climb
from bayes_netid.core.search.multistart import output_error_fit

#: The log odds for rest in a test of a few steps, and against it elsewhere.
_ODDS, _FEW_STEPS = 3.0, 8
_QUIETER = 0.1  # the share of the slowest noise that a filter must take off to matter


def may_have_rested(problem: Problem) -> list[int]:
    """Return the experiments that have an input which could have been constant before them.

    One that is rough from its first row on was rough before that row too.
    """
    firsts = sorted(problem.first_segments.items())
    return [k for k, s in firsts if any(is_smooth(x) or moves_in_steps(x) for x in s.inputs)]


def first_guess(problem: Problem) -> frozenset[int]:
    """Return the experiments in which an input makes a few steps, as in a test by hand."""

    def is_stepped(signal: Array) -> bool:
        steps = np.abs(np.diff(signal))
        return moves_in_steps(signal) and (steps > steps.max() / 10).sum() <= _FEW_STEPS

    return frozenset(k for k, s in problem.first_segments.items() if any(map(is_stepped, s.inputs)))


def merit(problem: Problem, optimum: Optimum) -> float:
    """Return the score of an optimum of the ``problem``, plus the log prior odds of its start."""
    odds = -_ODDS * len(optimum.problem.resting ^ first_guess(problem))
    return score(optimum) + odds - _imbalance(optimum.at)


def _imbalance(at: Conditional) -> float:
    """Return the log evidence that it would cost to begin each resting experiment in equilibrium.

    The output's level is free, so that its first sample need not be exact. But behind a slow noise
    filter that offset could also start a response of its own, as if in mid-run.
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
    problem = optimum.problem
    free = replace(problem, segments=tuple(replace(s, rest=None) for s in problem.segments))
    found = climb(Evidence(free, ROUGH), optimum.at.point, QUICK, em_steps=1)
    return found.at.value - optimum.at.value + _imbalance(optimum.at)


def without_spurious_filter(optimum: Optimum, kernel: Kernel) -> Optimum | None:
    """Return the fit under white noise and this kernel, if the noise filter only mirrors the fit.

    A step excites the lowest frequencies alone, and θ at its peak takes the noise out of those. The
    filter can then gain evidence by finding none there, which makes θ look far surer than it is.
    With θ integrated out, such a filter must win clearly.
    """
    problem, at = optimum.problem, optimum.at
    if not (problem.resting and problem.target and problem.noise.has_filter):
        return None
    if at.mean().filters[0].sum() > -_QUIETER:
        return None
    problem = problem.with_modules(kernel=kernel)
    if not (plain := output_error_fit(problem, [at.coordinates.theta])):
        return None
    point = plain.at.point.copy()
    point[problem.layout.kernels[0]] = kernel.guess(1e-3 / problem.n_samples, 0.5)
    white = Evidence(problem, ROUGH)(point)
    if _integrated(at) > _integrated(white) + SIGNIFICANT:
        return None
    return replace(plain, at=white)


def _integrated(at: Conditional) -> float:
    """Return the log evidence with θ integrated out by Laplace's method, less a constant."""
    information = at.theta_information + np.eye(at.problem.n_theta)
    return at.value - float(np.linalg.slogdet(information)[1]) / 2


def better_start(
    problem: Problem, optimum: Optimum
) -> tuple[frozenset[int] | None, dict[int, float]]:
    """Try the other start for each experiment of a ``problem`` in mid-run.

    Returns the experiments that had better rest, if those are not the optimum's, and what rest
    gains in each.
    """
    best, gains = optimum, {}
    for k in may_have_rested(problem):
        segments = problem.rested(best.problem.resting ^ {k}).segments
        evidence = Evidence(replace(best.problem, segments=segments), ROUGH)
        other = climb(evidence, best.at.point, QUICK, em_steps=1)
        gain = other.at.value - _imbalance(other.at) - best.at.value + _imbalance(best.at)
        gains[k] = -gain if k in best.problem.resting else gain
        best = max(best, other, key=lambda found: merit(problem, found))
    return None if best is optimum else best.problem.resting, gains
