"""The best optimum of one problem's evidence, from several starts."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.optimize import Step
from bayes_netid.core.parts.level import Level
from bayes_netid.core.parts.problem import Coordinates, Problem
from bayes_netid.core.search.climb import (
    CLEAR,
    FULL,
    GLANCE,
    QUICK,
    SAME_BASIN,
    SIGNIFICANT,
    Effort,
    Iterate,
    Optimum,
    best_of,
    climb,
    out_of_reach,
)
from bayes_netid.core.search.initial_values import (
    InitialValues,
    broad_start,
    initial_values,
    may_be_slow,
    slow_starts,
)

_EM_STEPS = 1
_HIGHER = 0.05  # in log evidence: more than two climbs to one optimum differ by


def search(problem: Problem, start: Array | None = None, effort: Effort = FULL) -> Optimum:
    """Maximize the evidence from ``start``, or from all of the data's starts."""
    if start is not None:
        return climb(Evidence(problem, ROUGH), start, effort, em_steps=_EM_STEPS)
    if (pilot := problem.pilot) is not problem:
        return search_from(problem, search(pilot), effort)

    starts = initial_values(problem)
    basins = _from_likely(problem, starts, effort, n_slow=2)
    # The spare starts have nothing to add where the ARX model and the evidence agree, that is,
    # where their two θ differ by less than the noise in what they predict.
    if basins.best.distance(starts.likely[0]) > problem.n_samples:
        basins.explore(starts.spare, problem.n_samples / 10)
    return _finished(basins, [basins.best.at.point, *starts.likely[:2]])


def first_look(problem: Problem, starts: InitialValues) -> Optimum:
    """Do a short `search`, for a target whose neighbours will bring further starts."""
    basins = _from_likely(problem, starts, QUICK, n_slow=1)
    return _finished(basins, [basins.best.at.point])


def search_around(problem: Problem, known: Array, effort: Effort = FULL) -> Optimum:
    """Maximize the evidence from a kindred optimum, and from the data's best θ in its place.

    The hyperparameters of that optimum spare the other starts most of their way.
    """
    if (pilot := problem.pilot) is not problem:
        return search_from(problem, search_around(pilot, known), effort)
    basins = Basins(problem, effort, is_warm=True)
    basins.explore([known], SAME_BASIN)
    thetas = (point[: problem.n_theta] for point in initial_values(problem).likely[:2])
    others = basins.best.at.coordinates[1:]
    basins.explore((problem.join(theta, *others) for theta in thetas), SAME_BASIN)
    points = [basins.best.at.point] * (effort is not QUICK)
    return _finished(basins, points, poles=False)


def _from_likely(problem: Problem, starts: InitialValues, effort: Effort, n_slow: int) -> "Basins":
    basins, (first, *others) = Basins(problem, effort), starts.likely
    basins.explore([first], SAME_BASIN)
    if starts.spare and may_be_slow(problem):
        basins.explore(islice(slow_starts(problem, first), n_slow), alike=1)
    basins.explore(others, problem.n_samples / 10)
    return basins


def _finished(basins: "Basins", points: Sequence[Array], *, poles: bool = True) -> Optimum:
    """Add the optima that only a simpler model, a shared pole or a neighbour leads to."""
    problem, effort, found = basins.evidence.problem, basins.effort, list(basins.found)
    simpler = _from_simpler_models(basins.best, [p[: problem.n_theta] for p in points], effort)
    found += [climb(basins.evidence, point, effort) for point in simpler]
    if poles and problem.modules.has_pole:
        found.append(over_poles(problem, basins.best.at.coordinates, effort))
    return _past_neighbours(best_of(found), effort)


def _from_simpler_models(best: Optimum, thetas: Sequence[Array], effort: Effort) -> Iterator[Array]:
    """Yield the optima of models within this one, which the search must not fall short of."""
    # The errors of a response to a few steps are as smooth as the response itself. A free noise
    # filter can predict them, and then the search crawls where there is little noise.
    problem = best.problem
    if problem.resting and problem.target and problem.noise.has_filter:
        plain = output_error_fit(problem, thetas, effort)
        if plain and plain.at.value > best.at.value - problem.n_samples / 2:
            yield plain.at.point
    if problem.level.periods:  # a cycle can push out an input that follows it
        parts = search(replace(problem, level=Level(has_offset=True)), effort=QUICK).at.coordinates
        yield problem.join(*parts[:-1], problem.usual[problem.layout.level] + parts.log_noise)


def output_error_fit(
    problem: Problem, thetas: Sequence[Array], effort: Effort = FULL
) -> Optimum | None:
    """Return the best fit under white noise from those of these θ that are stable."""
    plain = replace(problem, noise=problem.noise.for_simulation())
    basins = Basins(plain, effort)
    basins.explore((broad_start(plain, t) for t in thetas if plain.allows(t)), SAME_BASIN)
    return _past_neighbours(best_of(basins.found), effort) if basins.found else None


def over_poles(problem: Problem, near: Coordinates, effort: Effort) -> Optimum:
    """Climb from the best of a ladder of shared poles, with a kindred fit's θ and noise."""
    evidence, kernels = (
        Evidence(problem, ROUGH),
        problem.split(broad_start(problem, near.theta))[2:4],
    )
    glances: list[Optimum] = []
    for pole in problem.modules.pole_ladder(problem.longest):
        start = problem.join(*near[:2], *kernels, pole, *near[5:])
        glances.append(climb(evidence, start, GLANCE, em_steps=1, keep_pole=True))
        best = max(glances, key=lambda optimum: optimum.at.value)
        if all(last.at.value < best.at.value - CLEAR for last in glances[-2:]):
            break
    found = climb(evidence, best.at.point, effort)
    return replace(found, path=(*best.path, *found.path[1:]))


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
    basins = Basins(problem, effort, is_warm=True)
    basins.explore([part.at.point, *(rival.point for rival in part.rivals)], SAME_BASIN)
    return best_of(basins.found)


def _share_a_basin(known: Optimum, here: Conditional) -> bool:
    """Ask both ends: at an optimum that has lost its target, every θ seems to be near."""
    ends = known, Optimum(here, (), converged=False)
    return all(end.distance(known.at.point, here.point) < SAME_BASIN for end in ends)


class Basins:
    """The optima found so far, best first. A climb that cannot reach the ``goal`` ends early.

    An EM step brings the hyperparameters of a start to size, unless it ``is_warm``.
    """

    def __init__(
        self, problem: Problem, effort: Effort, goal: float = -math.inf, *, is_warm: bool = False
    ) -> None:
        self.evidence, self.effort, self._goal = Evidence(problem, ROUGH), effort, goal
        self._em_steps = 0 if is_warm else _EM_STEPS
        self.found: list[Optimum] = []
        self._tried: list[Array] = []

    @property
    def best(self) -> Optimum:
        return self.found[0]

    def explore(self, points: Iterable[Array], alike: float) -> None:
        """Climb from each point that is further than ``alike`` from all that came before."""
        for point in points:
            visited = [*self._tried, *(known.at.point for known in self.found)]
            if not self.found or all(self.best.distance(point, old) > alike for old in visited):
                self._tried.append(point)
                self._climb(point)

    def _climb(self, start: Array) -> None:
        """Add the optimum above ``start``, unless the way leads to or far below a known one."""
        futile = False

        def give_up(step: Step[Conditional], path: Sequence[Iterate]) -> bool:
            nonlocal futile
            futile = any(
                (known.at.value > step.at.value and _share_a_basin(known, step.at))
                or out_of_reach(known.at.value - 2 * SIGNIFICANT, step, path)
                for known in self.found
            )
            return futile or out_of_reach(self._goal, step, path)

        optimum = climb(self.evidence, start, self.effort, em_steps=self._em_steps, give_up=give_up)
        if not futile:
            self.found = sorted([*self.found, optimum], key=lambda known: -known.at.value)
