"""The best optimum of one problem's evidence, from several starts."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.optimize import Step
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.carrying import with_short_filters
from bayes_netid.core.search.climb import (
    FULL,
    SAME_BASIN,
    SIGNIFICANT,
    Effort,
    Iterate,
    Optimum,
    best_of,
    climb,
    falls_short,
    out_of_reach,
)
from bayes_netid.core.search.late_responses import best_shift, late_responses

#: Two climbs to one optimum end within this much log evidence. A higher end is another optimum.
HIGHER = 0.05
_SHORT_FILTER = 16  # lags: a longer filter may be doing the work of a module's pole


class Start(NamedTuple):
    """A point to climb from. If it ``is_near`` its optimum, its first step shows how high that is.

    Any other start begins with an EM step, which brings its hyperparameters to size.
    """

    point: Array
    is_near: bool = False


def search(
    problem: Problem,
    starts: Iterable[Start],
    effort: Effort = FULL,
    goal: float = -math.inf,
    known: Optimum | None = None,
) -> Optimum | None:
    """Climb from each start, and return the highest optimum, or a ``known`` one if that is higher.

    A climb ends early if it cannot reach the log evidence ``goal`` or rival an earlier climb, or if
    it heads for an earlier climb's optimum. A start that has no density is skipped, so the result
    may be None.
    """
    found = [known] if known else []
    for start in starts:
        optimum = _climb_unless_futile(problem, start, effort, goal, found)
        if optimum is not None:
            found.append(optimum)
    return best_of(found) if found else None


def _climb_unless_futile(
    problem: Problem, start: Start, effort: Effort, goal: float, found: Sequence[Optimum]
) -> Optimum | None:
    """Climb from one start. Return None if it has no density, or cannot add to what was ``found``.

    If a dead time moves during the climb, the start-up transient is made to last as long, and the
    climb goes on.
    """
    point = problem.box.clip(start.point)
    if not problem.supports(point):
        return None
    is_hopeless = falls_short if start.is_near else out_of_reach
    is_futile = False

    def give_up(step: Step[Conditional], path: Sequence[Iterate]) -> bool:
        """Whether the climb heads for a known optimum, or cannot come high enough."""
        nonlocal is_futile
        for other in found:
            is_lower = other.at.value > step.at.value + step.promise
            is_known = is_lower and _share_a_basin(other, step.at)
            if is_known or is_hopeless(other.at.value - SIGNIFICANT, step, path):
                is_futile = True
        return is_futile or is_hopeless(goal, step, path)

    evidence = Evidence(_at_dead_time(problem, point), ROUGH)
    optimum = climb(evidence, point, effort, em_steps=0 if start.is_near else 1, give_up=give_up)
    if is_futile or not math.isfinite(optimum.at.value):
        return None
    moved = _at_dead_time(optimum.problem, optimum.at.point)
    if moved is not optimum.problem and optimum.converged:
        optimum = climb(Evidence(moved, ROUGH), optimum.at.point, effort).after(optimum)
    return optimum


def _at_dead_time(problem: Problem, point: Array) -> Problem:
    """Return the problem whose start-up transient lasts for the target's dead time at a point."""
    delay = problem.target.delay(point[: problem.n_theta], problem.delays[0])
    return problem if delay == problem.delays[0] else problem.with_delay(0, delay)


def _share_a_basin(known: Optimum, here: Conditional) -> bool:
    """Whether the θ of a ``known`` optimum and of a climb are within three standard errors.

    That must hold in the standard errors of both. Where the fitted target has shrunk to nothing, θ
    has huge errors, and every other θ would seem to be near.
    """
    if not known.problem.target:
        return False
    ends = known, Optimum(here, (), converged=False)
    return all(end.distance(known.at.point, here.point) < SAME_BASIN for end in ends)


def highest_around(optimum: Optimum, effort: Effort = FULL) -> Optimum:
    """Return the highest optimum that restarts from `_starts_around` lead to.

    The restarts are repeated around each higher optimum, until none gains more than `HIGHER`.
    """
    while optimum.converged:
        best = optimum
        for start in _starts_around(optimum):
            found = search(optimum.problem, [start], effort, goal=best.at.value)
            if found and found.converged and found.at.value > best.at.value + HIGHER:
                best = found
        if best is optimum:
            break
        optimum = replace(best.after(optimum), rivals=optimum.rivals)
    return optimum


def _starts_around(optimum: Optimum) -> Iterator[Start]:
    """Yield starts that may lead to a higher optimum, which a climb from this one cannot reach.

    They are the target's own neighbours, a much longer or shorter dead time, short filters in place
    of long ones, and filters that reach a late response.
    """
    problem, at = optimum.problem, optimum.at
    after_theta = at.point[problem.n_theta :]
    for theta in problem.target.neighbours(at.coordinates.theta):
        yield Start(np.append(theta, after_theta), is_near=True)
    shift = best_shift(at)
    if abs(shift) > problem.length / 4:
        theta = problem.target.shifted(at.coordinates.theta, shift)
        yield Start(with_short_filters(problem, np.append(theta, after_theta)))
    if problem.n_poles and max(at.regression.lengths) > _SHORT_FILTER:
        yield Start(with_short_filters(problem, at.point))
    late = late_responses(at, problem.length)
    if late:
        yield Start(late.point)


def full_effort(problem: Problem) -> Effort:
    """Return the effort for a fit that is reported.

    A very long record gets a hundredth of the usual tolerance. There θ still moves with the
    kernels' hyperparameters, along ridges on which the evidence hardly rises.
    """
    return FULL._replace(tol=FULL.tol / 100) if problem.is_long else FULL


def resumed(problem: Problem, optimum: Optimum, effort: Effort = FULL) -> Optimum:
    """Climb again from an optimum and its rivals, with more effort or on more of the record.

    The earlier path is kept only if the record is as long as before, so that its values compare.
    """
    points = [optimum.at.point, *(rival.point for rival in optimum.rivals)]
    found = search(problem, [Start(point, is_near=True) for point in points], effort)
    assert found is not None
    return found.after(optimum) if problem.n_samples == optimum.problem.n_samples else found
