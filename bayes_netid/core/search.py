"""The default fit: several starts, EM, a quasi-Newton finish, and a length from the data."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.conditional import Conditional
from bayes_netid.core.em import em_update
from bayes_netid.core.evidence import ROUGH, TIGHT, Evidence
from bayes_netid.core.optimize import ascend
from bayes_netid.core.problem import Problem, Segment
from bayes_netid.core.starts import Starts, slow_starts, starting_points

MAX_ITER = 200
TOLERANCE = 1e-3

#: An optimum within this much log evidence of the best is a rival; a longer filter must gain more.
SIGNIFICANT = 3.0

_EM_STEPS = 1
_PILOT_SAMPLES = 20_000
_SAME_BASIN = 9.0  # squared distance in θ, in standard errors
_FAR_IN_F = 0.3


class Iterate(NamedTuple):
    """A point on the way to an optimum, and the kind of step that led to it."""

    stage: str
    point: Array
    log_evidence: float


@dataclass(frozen=True)
class Optimum:
    """The end of a search, with its path and the other optima that it met."""

    at: Conditional
    path: tuple[Iterate, ...]
    converged: bool
    rivals: tuple[Iterate, ...] = ()

    def distance(self, point: Array, other: Array | None = None) -> float:
        """Return the squared distance in θ to this or another point, in standard errors here."""
        n = self.at.problem.n_theta
        offset = point[:n] - (self.at.point if other is None else other)[:n]
        # Where B is near zero the errors of F are huge, and say nothing about other basins.
        if np.abs(offset[self.at.problem.nb :]).max(initial=0) > _FAR_IN_F:
            return np.inf
        return float(offset @ self.at.information[:n, :n] @ offset)


def search(
    problem: Problem, start: Array | None = None, max_iter: int = MAX_ITER, tol: float = TOLERANCE
) -> Optimum:
    """Maximize the evidence from ``start``, or from several starts."""
    evidence = Evidence(problem, ROUGH)
    if start is not None:
        starts = Starts([problem.box.clip(start)], [])
    elif problem.n_samples > 2 * _PILOT_SAMPLES:
        starts = Starts(_pilot_optima(problem), [])
    else:
        starts = starting_points(problem)

    found: list[Optimum] = []

    def explore(points: list[Array], alike: float) -> None:
        """Climb from each point that is further than ``alike`` from all that came before."""
        for index, point in enumerate(points):
            visited = [*points[:index], *(known.at.point for known in found)]
            if not found or all(found[0].distance(point, old) > alike for old in visited):
                optimum = climb(evidence, point, max_iter, tol, found, _EM_STEPS)
                found.extend([optimum] if optimum else [])
                found.sort(key=lambda optimum: -optimum.at.value)

    explore(starts.likely, alike=problem.n_samples / 10)
    # The spare starts have nothing to add where the ARX model and the evidence agree, that is,
    # where their two θ differ by less than the noise in what they predict.
    if found[0].distance(starts.likely[0]) > problem.n_samples:
        explore(starts.spare, alike=problem.n_samples / 10)
    if starts.spare and _is_smooth(problem):
        explore(slow_starts(problem, starts.likely[0]), alike=1)
    best, *others = found
    rivals = [
        other.path[-1]
        for other in others
        if other.at.value > best.at.value - SIGNIFICANT
        and best.distance(other.at.point) > _SAME_BASIN
    ]
    return replace(best, rivals=tuple(rivals))


def climb(
    evidence: Evidence,
    start: Array,
    max_iter: int,
    tol: float,
    found: list[Optimum] | None = None,
    em_steps: int = 0,
) -> Optimum | None:
    """Climb to an optimum, or give None once the way leads to or below one already found."""
    box = evidence.problem.box
    here = evidence(start)
    path = [Iterate("start", start, here.value)]
    for _ in range(min(em_steps, max_iter)):
        there = evidence(box.clip(em_update(evidence, here)))
        if there.value > here.value:  # dropped lags and bounds can cost a little
            here = there
            path.append(Iterate("em", here.point, here.value))

    for step in ascend(evidence, here, box):
        if step.at is not here:
            here = step.at
            path.append(Iterate("quasi-newton", here.point, here.value))
        if step.promise < tol and not _reviving(here):
            return Optimum(here, tuple(path), True)
        if len(path) > max_iter:
            return Optimum(here, tuple(path), False)
        for known in found or ():
            deficit = known.at.value - here.value
            if deficit > 0 and known.distance(here.point) < _SAME_BASIN:
                return None
            if len(path) > 4 and deficit > 2 * SIGNIFICANT + 30 * step.promise:
                return None
    if evidence.tolerance > TIGHT:  # no step helps, perhaps because a dropped lag leaves a ledge
        rest = climb(Evidence(evidence.problem, TIGHT), here.point, max_iter - len(path), tol)
        return rest and replace(rest, path=(*path, *rest.path[1:]))
    # What is still promised here is lost in rounding, unless it is large.
    return Optimum(here, tuple(path), step.promise < max(tol, ROUGH))


def _is_smooth(problem: Problem) -> bool:
    """Whether the output changes so little from sample to sample that the target may be slow."""
    outputs = [segment.output for segment in problem.segments]
    return bool(sum(y[1:] @ y[:-1] for y in outputs) > 0.7 * sum(y @ y for y in outputs))


def _reviving(here: Conditional) -> bool:
    """Whether the data ask for a filter whose scale has collapsed, where the slope looks flat."""
    problem = here.problem
    slope = problem.split(here.gradient).kernels[:, 0]
    curvature = problem.split(here.information.diagonal()).kernels[:, 0]
    return bool(((slope > 0) & (slope**2 > np.maximum(curvature, 1e-28))).any())


def _pilot_optima(problem: Problem) -> list[Array]:
    """Find the basins on the liveliest stretch of a long record, where steps are cheap."""
    pieces = [
        Segment(s.output[a : a + _PILOT_SAMPLES], s.inputs[:, a : a + _PILOT_SAMPLES], 0)
        for s in problem.segments
        for a in range(0, len(s.output), _PILOT_SAMPLES)
    ]
    # Without a transient only the start of a segment is at rest.
    candidates = pieces if problem.transient else pieces[:1]
    piece = max(candidates, key=lambda s: s.inputs[0].var() * len(s.output))
    pilot = search(replace(problem, segments=(piece,)))
    return [pilot.at.point, *(rival.point for rival in pilot.rivals)]
