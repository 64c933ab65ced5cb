"""From one start to one optimum of the evidence: EM steps, then quasi-Newton ones."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.optimize import Box, Step, ascend
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.em import rough_m_step

#: An optimum within this much log evidence of the best is a rival, and a larger model must gain
#: more. It is a Bayes factor of 20, which Kass and Raftery call strong evidence.
SIGNIFICANT = 3.0

#: A gain in log evidence that overrules a statement, or adds a part to the model. It is far above
#: `SIGNIFICANT`, since real records break the model's assumptions by that much.
CLEAR = 10.0

#: Two θ closer than this squared distance, three standard errors, lie in the same basin.
SAME_BASIN = 9.0

#: The quadratic model of a climb *promises* a gain. Near its end, a climb gains no more than this
#: many times that.
BELIEF = 5.0

#: With more filters than this, the tolerance grows with their number, as each adds flat directions.
_FEW_FILTERS = 4
#: The step over a corner of the evidence, into the next smooth piece.
_ACROSS = 1e-8


class Effort(NamedTuple):
    """The most iterations from one start, and the gain in log evidence at which a climb ends.

    Only a fifth of that gain may be left in θ.
    """

    max_iter: int = 200
    tol: float = ROUGH  # what the dropped lags may change in any case


#: For a fit that is reported, one that is only compared with others, and a first look at one.
FULL, QUICK, GLANCE = Effort(), Effort(30, 0.2), Effort(8, 0.5)


class Iterate(NamedTuple):
    """A point on the way to an optimum, and the kind of step that led to it."""

    stage: str
    point: Array
    log_evidence: float


#: It sees a step and the path that has led there, and may end the climb.
GiveUp = Callable[[Step[Conditional], Sequence[Iterate]], bool]


@dataclass(frozen=True)
class Optimum:
    """The end of a search, with its path and the other optima that it met.

    One that has not ``converged`` either ran out of iterations or ``stalled``: no step helped.
    """

    at: Conditional
    path: tuple[Iterate, ...]
    converged: bool
    rivals: tuple[Iterate, ...] = ()
    stalled: bool = False

    @property
    def problem(self) -> Problem:
        return self.at.problem

    def after(self, earlier: "Optimum") -> "Optimum":
        """Return this optimum, with the path of an ``earlier`` search put ahead of its own.

        Of its own iterates, only those above the earlier optimum are kept. If there are none, its
        path stays as it is.
        """
        gained = tuple(step for step in self.path if step.log_evidence > earlier.at.value)
        return replace(self, path=earlier.path + gained if gained else self.path)

    def distance(self, point: Array, other: Array | None = None) -> float:
        """Return the squared distance in θ from a point to this optimum, or to an ``other`` point.

        It is dᵀ I d for the difference d, where I is the information of θ at this optimum. So it
        counts standard errors. Interchangeable time constants are first put in the same order.
        """
        n, target = self.problem.n_theta, self.problem.target
        if other is None:
            other = self.at.point
        theta = self.at.coordinates.theta
        difference = target.ordered_like(point[:n], theta) - target.ordered_like(other[:n], theta)
        return float(difference @ self.at.information[:n, :n] @ difference)


def climb(
    evidence: Evidence,
    start: Array,
    effort: Effort = FULL,
    *,
    em_steps: int = 0,
    keep_pole: bool = False,
    give_up: GiveUp | None = None,
) -> Optimum:
    """Climb from a start to an optimum of the evidence.

    Parameters
    ----------
    em_steps
        The EM steps before the quasi-Newton ones.
    keep_pole
        Whether the modules' poles stay where they start.
    give_up
        It sees each step, and may end the climb.
    """
    problem = evidence.problem
    box = problem.box
    if keep_pole:
        box = box.pinned(problem.layout.pole, start[problem.layout.pole])
    start = box.clip(start)
    is_smooth = problem.target.piece(start[: problem.n_theta]) is None
    if is_smooth:
        return _climb_in(box, evidence, start, effort, em_steps, give_up)
    return _climb_piecewise(box, evidence, start, effort, em_steps, give_up)


def _climb_piecewise(
    box: Box,
    evidence: Evidence,
    start: Array,
    effort: Effort,
    em_steps: int,
    give_up: GiveUp | None,
) -> Optimum:
    """Climb an evidence that has a corner at each whole sample of the dead time.

    Each smooth piece is climbed for itself. A climb that ends at a corner goes on in the next
    piece, unless it has come from there.
    """
    problem = evidence.problem
    found = None
    directions = {-1, 1}  # in which a corner may be crossed: to a shorter or a longer dead time
    while True:
        piece = problem.target.piece(start[: problem.n_theta])
        assert piece is not None
        ends = np.clip([piece.lower, piece.upper], box.lower[piece.place], box.upper[piece.place])
        inside = box.narrowed(piece.place, *ends)
        if found is None:
            found = _climb_in(inside, evidence, start, effort, em_steps, give_up)
        else:
            left = effort._replace(max_iter=effort.max_iter - len(found.path))
            further = _climb_in(inside, evidence, start, left, 0, give_up)
            found = replace(further, path=(*found.path, *further.path[1:]))

        start = found.at.point.copy()
        direction = piece.side_of(start[piece.place])  # zero unless it has ended at a corner
        start[piece.place] += direction * _ACROSS
        has_left_the_box = (start != box.clip(start)).any()
        if not found.converged or direction not in directions or has_left_the_box:
            return found
        directions = {direction}


def _climb_in(
    box: Box,
    evidence: Evidence,
    start: Array,
    effort: Effort,
    em_steps: int,
    give_up: GiveUp | None,
) -> Optimum:
    """Climb a smooth evidence within a box, by EM steps and then by quasi-Newton ones.

    It has converged once the next step promises less than the effort's ``tol``, and less than a
    fifth of that in θ.
    """
    max_iter, tol = effort
    n_theta = evidence.problem.n_theta
    here = evidence(box.clip(start))
    tol_factor = max(1, evidence.problem.n_filters / _FEW_FILTERS)
    path = [Iterate("start", here.point, here.value)]
    for _ in range(min(em_steps, max_iter)):
        there = evidence(box.clip(rough_m_step(evidence, here)))
        if there.value > here.value:  # dropped lags and bounds can cost a little
            here = there
            path.append(Iterate("em", here.point, here.value))

    for step in ascend(evidence, here, box, evidence.problem.target.metric):
        if step.at is not here:
            here = step.at
            path.append(Iterate("quasi-newton", here.point, here.value))
        if step.promise < tol * tol_factor and step.share(n_theta) < tol / 5:
            return Optimum(here, tuple(path), converged=True)
        if len(path) > max_iter or (give_up and give_up(step, path)):
            return Optimum(here, tuple(path), converged=False)
    # No step has raised the evidence. A small promised gain is then taken to be lost in rounding.
    stalled = step.promise >= max(tol, ROUGH) * tol_factor
    return Optimum(here, tuple(path), converged=not stalled, stalled=stalled)


def out_of_reach(goal: float, step: Step[Conditional], path: Sequence[Iterate]) -> bool:
    """Whether a climb is unlikely to reach the log evidence ``goal``.

    After its first steps, it is so if the gap exceeds thirty times the promised gain, or ten times
    what the last three steps gained.
    """
    if len(path) <= 4:
        return False
    pace = step.at.value - path[-4].log_evidence
    return goal - step.at.value > min(30 * step.promise, 10 * pace)


def falls_short(goal: float, step: Step[Conditional], path: Sequence[Iterate]) -> bool:
    """Whether a climb that began near its optimum will not reach the log evidence ``goal``.

    There the quadratic model can be believed from the first step on. So it is enough that the gap
    exceeds `BELIEF` times the gain which that model promises.
    """
    return goal - step.at.value > BELIEF * step.promise or out_of_reach(goal, step, path)


def best_of(optima: Iterable[Optimum]) -> Optimum:
    """Return the highest of several optima of one problem, with the others as its rivals.

    A rival is within `SIGNIFICANT` of the best in log evidence. Its θ lies in another basin than
    that of the best, and than those of all higher rivals.
    """
    best, *others = sorted(optima, key=lambda optimum: -optimum.at.value)
    ends = [end for other in others for end in (other.path[-1], *other.rivals)]
    rivals: list[Iterate] = []
    for end in sorted([*best.rivals, *ends], key=lambda end: -end.log_evidence):
        known = [best.at.point, *(rival.point for rival in rivals)]
        is_new = all(best.distance(end.point, point) > SAME_BASIN for point in known)
        if is_new and end.log_evidence > best.at.value - SIGNIFICANT:
            rivals.append(end)
    return replace(best, rivals=tuple(rivals))
