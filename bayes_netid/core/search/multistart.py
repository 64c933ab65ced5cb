"""The best optimum of one problem's evidence, from several starts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from bayes_netid.core.arrays import Array, autocorrelation
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.optimize import Step
from bayes_netid.core.parts.level import Level
from bayes_netid.core.parts.problem import Coordinates, Problem
from bayes_netid.core.search.climb import (
    FULL,
    GLANCE,
    QUICK,
    SAME_BASIN,
    SIGNIFICANT,
    Effort,
    Optimum,
    best_of,
    climb,
    out_of_reach,
)
from bayes_netid.core.search.initial_values import (
    InitialValues,
    broad_start,
    initial_values,
    slow_starts,
)

_EM_STEPS = 1
_SLOW = 0.7  # the correlation of neighbouring outputs from which on a module may be slow
_HIGHER = 0.05  # in log evidence: more than two climbs to one optimum differ by


def search(
    problem: Problem, start: Array | None = None, effort: Effort = FULL, known: Sequence[Array] = ()
) -> Optimum:
    """Maximize the evidence from ``start``, or from the data's starts and any ``known`` points."""
    if start is None and (pilot := problem.pilot) is not problem:
        return search_from(problem, search(pilot, known=known), effort)
    starts = initial_values(problem) if start is None else InitialValues([start], [])

    basins, unlike = _Basins(problem, effort), problem.n_samples / 10
    first = starts.likely[0]
    slow = slow_starts(problem, first) if starts.spare and _may_be_slow(problem) else []
    basins.explore([first, *known], SAME_BASIN)
    basins.explore(slow, alike=1)
    basins.explore(starts.likely[1:], unlike)
    # The spare starts have nothing to add where the ARX model and the evidence agree, that is,
    # where their two θ differ by less than the noise in what they predict.
    if basins.best.distance(first) > problem.n_samples:
        basins.explore(starts.spare, unlike)
    if start is not None:
        return basins.best
    simpler = _from_simpler_models(problem, [basins.best.at.point, *starts.likely[:2]])
    found = [*basins.found, *(climb(basins.evidence, point, effort) for point in simpler)]
    if problem.modules.has_pole:
        found = [*found, over_poles(problem, basins.best.at.coordinates, effort)]
    return _past_neighbours(best_of(found), effort)


def _from_simpler_models(problem: Problem, points: Sequence[Array]) -> Iterator[Array]:
    """Yield the optima of models within this one, which the search must not fall short of."""
    # The errors of a response to a few steps are as smooth as the response itself. A free noise
    # filter can predict them, and then the search crawls where there is little noise.
    is_step_test = problem.resting and problem.target and problem.noise.has_filter
    if is_step_test and (
        plain := output_error_fit(problem, [p[: problem.n_theta] for p in points])
    ):
        yield plain.at.point
    if problem.level.declarations:  # a cycle can push out an input that follows it
        parts = search(replace(problem, level=Level(has_offset=True)), effort=QUICK).at.coordinates
        yield problem.join(*parts[:-1], problem.usual[problem.layout.level] + parts.log_noise)


def output_error_fit(problem: Problem, thetas: Sequence[Array]) -> Optimum | None:
    """Return the best fit under white noise from those of these θ that are stable."""
    plain = replace(problem, noise=problem.noise.for_simulation())
    evidence = Evidence(plain, ROUGH)
    starts = [broad_start(plain, theta) for theta in thetas if plain.allows(theta)]
    fits = [climb(evidence, start, em_steps=_EM_STEPS) for start in starts]
    return _past_neighbours(best_of(fits), FULL) if fits else None


def over_poles(problem: Problem, near: Coordinates, effort: Effort) -> Optimum:
    """Climb from the best of a ladder of shared poles, with a kindred fit's θ and noise."""
    evidence, kernels = (
        Evidence(problem, ROUGH),
        problem.split(broad_start(problem, near.theta))[2:4],
    )
    glances = (
        climb(
            evidence,
            problem.join(*near[:2], *kernels, pole, *near[5:]),
            GLANCE,
            em_steps=1,
            keep_pole=True,
        )
        for pole in problem.modules.pole_ladder(problem.longest)
    )
    best = max(glances, key=lambda optimum: optimum.at.value)
    found = climb(evidence, best.at.point, effort)
    return replace(found, path=(*best.path, *found.path[1:]))


def _may_be_slow(problem: Problem) -> bool:
    return autocorrelation([segment.output for segment in problem.segments], 1) > _SLOW


def _past_neighbours(best: Optimum, effort: Effort) -> Optimum:
    """Move on from an optimum for as long as one of the target's neighbours is higher."""
    problem, before = best.problem, None
    while best is not before and best.converged:
        before, at = best, best.at
        for theta in problem.target.neighbours(at.coordinates.theta):
            start, give_up = (
                problem.join(theta, *at.coordinates[1:]),
                partial(out_of_reach, at.value),
            )
            found = climb(Evidence(problem, ROUGH), start, effort, give_up=give_up)
            if found.converged and found.at.value > best.at.value + _HIGHER:
                gained = tuple(step for step in found.path if step.log_evidence > best.at.value)
                best = replace(found, path=best.path + gained, rivals=best.rivals)
    return best


def full_effort(problem: Problem) -> Effort:
    """Return the default effort. On a very long record θ follows the kernels along flat ridges."""
    return FULL._replace(tol=FULL.tol / 100) if problem.is_long else FULL


def search_from(problem: Problem, part: Optimum, effort: Effort) -> Optimum:
    """Finish on a long record what was found on a ``part`` of it, where steps are cheap."""
    basins = _Basins(problem, effort)
    basins.explore([part.at.point, *(rival.point for rival in part.rivals)], SAME_BASIN)
    return best_of(basins.found)


class _Basins:
    """The optima found so far, best first."""

    def __init__(self, problem: Problem, effort: Effort) -> None:
        self.evidence, self.effort = Evidence(problem, ROUGH), effort
        self.found: list[Optimum] = []
        self._tried: list[Array] = []

    @property
    def best(self) -> Optimum:
        return self.found[0]

    def explore(self, points: Sequence[Array], alike: float) -> None:
        """Climb from each point that is further than ``alike`` from all that came before."""
        for point in points:
            visited = [*self._tried, *(known.at.point for known in self.found)]
            if not self.found or all(self.best.distance(point, old) > alike for old in visited):
                self._tried.append(point)
                self._climb(point)

    def _climb(self, start: Array) -> None:
        """Add the optimum above ``start``, unless the way leads to or far below a known one."""
        futile = False

        def give_up(step: Step[Conditional], count: int) -> bool:
            nonlocal futile
            futile = any(
                (known.at.value > step.at.value and known.distance(step.at.point) < SAME_BASIN)
                or out_of_reach(known.at.value - 2 * SIGNIFICANT, step, count)
                for known in self.found
            )
            return futile

        optimum = climb(self.evidence, start, self.effort, em_steps=_EM_STEPS, give_up=give_up)
        if not futile:
            self.found = sorted([*self.found, optimum], key=lambda known: -known.at.value)
