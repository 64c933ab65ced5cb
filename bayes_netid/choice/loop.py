"""The one loop: refit the best structure's neighbours, until none of them scores higher."""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

from bayes_netid.choice.candidate import Candidate
from bayes_netid.choice.score import integrated_evidence, log_prior, theta_penalty
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import QUICK, SIGNIFICANT, Effort, Optimum
from bayes_netid.core.search.multistart import Start, search

#: A change of structure that has lowered the score is tried again once the best score has risen by
#: as much. The rise must be at least `_LEAST_RISE`, so that a near tie is not refitted at every
#: step. `_MOST_RISE` is always enough, since the old loss says little about so different a model.
_LEAST_RISE = 1.0
_MOST_RISE = 30.0


class Fit:
    """A structure with its optimum.

    Attributes
    ----------
    evidence, score
        The `integrated_evidence`, and that plus the structure's log prior. Both are too low if the
        climb has ended early, because it was bound to lose.
    point, has_converged
        Where the climb has ended, and whether that is the optimum.
    parent
        The structure whose neighbour this one was.
    """

    def __init__(
        self, candidate: Candidate, optimum: Optimum, parent: Candidate | None = None
    ) -> None:
        self.candidate = candidate
        self.problem = optimum.problem
        self.parent = parent
        self.evidence = integrated_evidence(optimum.at)
        self.score = self.evidence + log_prior(self.problem)
        self.point = optimum.at.point
        self.has_converged = optimum.converged

        self._optimum: Optimum | None = optimum
        # The rest of what it takes to rebuild the optimum after `release`.
        self._path = optimum.path
        self._rivals = optimum.rivals
        self._stalled = optimum.stalled

    @property
    def optimum(self) -> Optimum:
        """The end of the climb. After `release`, asking for it costs an E-step."""
        if self._optimum is None:
            at = Evidence(self.problem, ROUGH)(self.point)
            self._optimum = Optimum(at, self._path, self.has_converged, self._rivals, self._stalled)
        return self._optimum

    @property
    def theta(self) -> Array:
        """The target's parameters, in the coordinates of a point."""
        return self.point[: self.problem.n_theta]

    def release(self) -> None:
        """Free the memory of the E-step, which is repeated if it is needed again."""
        self._optimum = None


class Proposal(NamedTuple):
    """A structure to try, and a function that gives the ``starts`` for its problem."""

    candidate: Candidate
    starts: Callable[[Problem], Iterable[Start]]


class Fits:
    """The structures that have been ``tried`` on one record.

    Parameters
    ----------
    record
        The problem that holds the data. A very long record is fitted on its pilot.
    effort
        How far each climb goes.
    """

    def __init__(self, record: Problem, effort: Effort = QUICK) -> None:
        self.record = record
        self.effort = effort
        self.tried: dict[Candidate, Fit] = {}
        # For each change that has lost, the best score from which it is worth another try.
        self._worth_again: dict[Hashable, float] = {}

    @property
    def best(self) -> Fit:
        """The fit with the highest score so far."""
        return max(self.tried.values(), key=lambda fit: fit.score)

    def best_where(self, condition: Callable[[Candidate], bool]) -> Fit | None:
        """Return the best of the structures that meet a condition, if one has been tried."""
        fits = (fit for candidate, fit in self.tried.items() if condition(candidate))
        return max(fits, key=lambda fit: fit.score, default=None)

    def ascend(
        self,
        neighbours: Callable[[Fit], Iterable[Proposal]],
        slack: float = SIGNIFICANT,
        first: Fit | None = None,
    ) -> Fit:
        """From the best or the ``first`` fit, move to any neighbour that scores higher, and so on.

        A neighbour's climb goes on while it may come within ``slack`` of the score to beat.
        """
        here = first or self.best
        while True:
            for proposal in neighbours(here):
                found = self._visit(here, proposal, slack)
                if found and found.score > here.score:
                    here = found
                    break
            else:  # no neighbour scores higher
                return here

    def _visit(self, here: Fit, proposal: Proposal, slack: float) -> Fit | None:
        """Fit a neighbour of ``here``, or return None if it is not worth fitting.

        It is not if it has been fitted as the neighbour of another structure. The exception is the
        step back from a change of trend, since the new trend may only have freed a climb that was
        stuck.

        Nor is it if the same change, such as another kernel, has lowered the score before. That
        change gets another chance once the score has risen by as much as it lost.
        """
        candidate = proposal.candidate
        change = candidate.changes_from(here.candidate)
        is_step_back = candidate == here.parent and candidate.trend != here.candidate.trend
        has_lost = here.score < self._worth_again.get(change, -math.inf)
        known = self.tried.get(candidate)
        was_reached_otherwise = known is not None and known.parent != here.candidate
        if has_lost or (was_reached_otherwise and not is_step_back):
            return None
        found = self.fit(proposal, goal=here.score - slack, parent=here.candidate)
        loss = here.score - found.score if found else SIGNIFICANT
        if loss > 0:
            needed_rise = min(max(loss, _LEAST_RISE), _MOST_RISE)
            self._worth_again[change] = here.score + needed_rise
        return found

    def fit(
        self, proposal: Proposal, goal: float = -math.inf, parent: Candidate | None = None
    ) -> Fit | None:
        """Fit a proposed structure from its starts, and keep the result.

        A climb ends early once it cannot reach the score ``goal``. The result is None if no start
        gives an optimum.
        """
        candidate = proposal.candidate
        problem = candidate.given_to(self.record).pilot
        # A climb sees only the log evidence, so the goal is converted from a score to that.
        needed_evidence = goal - log_prior(problem) + theta_penalty(problem)
        known = self.tried[candidate].optimum if candidate in self.tried else None
        optimum = search(problem, proposal.starts(problem), self.effort, needed_evidence, known)
        return self.keep(candidate, optimum, parent) if optimum else None

    def keep(self, candidate: Candidate, optimum: Optimum, parent: Candidate | None = None) -> Fit:
        """Note the optimum of a structure, in place of any earlier one.

        Only the best fit keeps its E-step in memory.
        """
        if candidate in self.tried:
            parent = self.tried[candidate].parent
        self.tried[candidate] = Fit(candidate, optimum, parent)
        best = self.best
        for fit in self.tried.values():
            if fit is not best:
                fit.release()
        return self.tried[candidate]
