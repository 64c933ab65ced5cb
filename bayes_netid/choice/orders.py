"""The target's orders and delay, by the evidence with a price on each coefficient."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain, islice, takewhile
from typing import NamedTuple, Self

import numpy as np

from bayes_netid.choice.delays import peak
from bayes_netid.choice.kernel import converted
from bayes_netid.choice.reshaping import Reshaping
from bayes_netid.choice.steps import is_stepped
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.optimize import Step
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.search.climb import (
    BELIEF,
    CLEAR,
    QUICK,
    SIGNIFICANT,
    Iterate,
    Optimum,
    best_of,
    climb,
    falls_short,
)
from bayes_netid.core.search.initial_values import (
    InitialValues,
    Starts,
    initial_values,
    may_be_slow,
    slow_starts,
)
from bayes_netid.core.search.multistart import Basins, first_look, search_around

#: No order is chosen above this.
HIGHEST_ORDER = 10

#: A rung is passed over if the ARX model sees this much more log evidence in a higher one.
_FAR_BELOW = 30.0
_LATER = 8  # samples of delay, which the neighbours of a candidate do not lead across
#: Changes of (nb, nf, delay) from one candidate to its neighbours.
_MOVES = (
    (-1, 0, 0),
    (0, -1, 0),
    (-1, 0, 1),
    (-1, -1, 0),
    (1, 0, 0),
    (0, 1, 0),
    (1, 0, -1),
    (1, 1, 0),
    (1, -1, 0),
    (-1, 1, 0),
)


class Orders(NamedTuple):
    """The shape of a target."""

    nb: int
    nf: int
    delay: int

    @classmethod
    def of(cls, problem: Problem) -> Self:
        return cls(problem.nb, problem.nf, problem.delays[0])

    def contains(self, other: Self) -> bool:
        """Whether every target of the other shape is also one of this shape."""
        has_lags = self.delay <= other.delay and other.delay + other.nb <= self.delay + self.nb
        return has_lags and other.nf <= self.nf

    def given_to(self, problem: Problem) -> Problem:
        """Return the problem with a target of this shape."""
        if (target := problem.target).has_orders:
            target = target.with_fields(nb=self.nb, nf=self.nf)
        return replace(problem, target=target).with_delay(0, self.delay)


def price(problem: Problem) -> float:
    """Return what integrating θ out takes from the log evidence, by BIC's approximation."""
    return problem.n_theta / 2 * math.log(problem.n_samples)


def score(optimum: Optimum) -> float:
    """Return the log evidence less the `price` of the target's coefficients."""
    return optimum.at.value - price(optimum.problem)


class OrderSearch:
    """The candidates that have been tried for one problem's target.

    Parameters
    ----------
    problem
        Holds the orders and the delay that stay, and a first guess of the delay otherwise.
    free
        Those of ``"nb"``, ``"nf"`` and ``"delay"`` that may change.
    earliest
        The least delay.
    """

    def __init__(self, problem: Problem, free: Collection[str], earliest: int) -> None:
        self.problem, self.free, self.earliest = problem, free, earliest
        self.tried: dict[Orders, Optimum] = {}
        self._most: dict[Orders, float] = {}  # what those that fell short could have reached
        self._arx: Starts | None = None
        self._reshaping: Reshaping | None = None

    @property
    def best(self) -> Optimum:
        return max(self.tried.values(), key=score)

    def probabilities(self) -> dict[Orders, float]:
        """Return each candidate's share among those tried, best first."""
        ranked = sorted(self.tried, key=lambda orders: -score(self.tried[orders]))
        odds = np.exp([score(self.tried[orders]) - score(self.best) for orders in ranked])
        return dict(zip(ranked, (odds / odds.sum()).tolist(), strict=True))

    def run(self, near: Optimum | None = None) -> Optimum:
        """Find the best candidate. The search may begin ``near`` it, from a kindred model's."""
        if near and near.problem.delays[1:] == self.problem.delays[1:]:
            problem = (orders := Orders.of(near.problem)).given_to(self.problem)
            start = converted(near.at.point, near.problem, problem)
            self.tried[orders] = climb(Evidence(problem, ROUGH), start, QUICK)
        else:
            self._raise_both()
        searched = set()
        while (orders := Orders.of(self.descend().problem)) not in searched:
            searched.add(orders)
            known = self.tried[orders]
            self.tried[orders] = search_around(known.problem, known.at.point)
        return self.best

    def _raise_both(self) -> None:
        """Raise both orders together while that pays.

        The ARX model tells at little cost which orders it needs. Those far below are passed over,
        and those that it sees no use for are only tried straight above the best.
        """
        first, failures = Orders.of(self.problem), 0
        rungs = (
            first._replace(**{name: order for name in ("nb", "nf") if name in self.free})
            for order in range(1, HIGHEST_ORDER + 1)
        )
        ladder = list(takewhile(self.allows, dict.fromkeys(rungs))) or [first]
        starts = cache(self._starts)

        def gain(lower: list[Orders], higher: list[Orders]) -> float:
            """Return the log evidence that the ARX model sees between the best of each."""
            before, after = (min(starts(rung).misfit for rung in own) for own in (lower, higher))
            return (before - after) / 2

        # The top is only reached from below. A few steps tell the ARX model little of the orders.
        is_step_test = any(is_stepped(segment, 0) for segment in self.problem.segments)
        fewest = max(len(ladder) - 1, 1) if is_step_test else 3
        while len(ladder) > fewest and gain(ladder[:1], ladder[1:3]) > _FAR_BELOW:
            del ladder[0]
        problem = ladder[0].given_to(self.problem)
        self.tried[ladder[0]] = first_look(problem, starts(ladder[0]))
        for k, rung in enumerate(ladder[1:], 1):
            problem = rung.given_to(self.problem)
            if rung.nf == 2 and may_be_slow(problem):
                slow = islice(slow_starts(problem, self._from_best(problem)), 1)
                self._from(rung, chain(starts(rung).likely[:2], slow))
            elif not gain(ladder[:k], [rung]) < math.log(problem.n_samples) / 2:
                self._from(rung, starts(rung).likely[:2])
            elif not failures:
                self.near(rung)
            failures = 0 if self.tried.get(rung) is self.best else failures + 1
            if failures == 2:
                break
        if is_step_test and "delay" in self.free:
            self._behind_a_dead_time()

    def _behind_a_dead_time(self) -> None:
        """Try two slow poles at the dead time of a curve fit, which a slow start can hide."""
        problem = self.problem
        process = ProcessTarget(2 - problem.target.integrator, integrator=problem.target.integrator)
        delay = process.delay(process.initial_values(problem.observations)[1], 1)
        orders = Orders.of(problem)._replace(
            delay=delay, **{name: n for name, n in (("nb", 1), ("nf", 2)) if name in self.free}
        )
        if delay > _LATER + Orders.of(self.best.problem).delay and self.allows(orders):
            problem = orders.given_to(problem)
            self._from(orders, islice(slow_starts(problem, self._from_best(problem)), 1))

    def _starts(self, orders: Orders) -> InitialValues:
        problem = orders.given_to(self.problem)
        if problem.noise.is_multirate or problem.delays != self.problem.delays:
            return initial_values(problem)
        if self._arx is None:
            self._arx = Starts(problem, min(2 * HIGHEST_ORDER, self.problem.n_samples // 4))
        return self._arx(problem)

    def descend(self, rounds: float = math.inf) -> Optimum:
        """Move to the best neighbour until there is no better one.

        A smaller one that is better is taken at once, and the same move is then tried first.
        """
        before, moves = None, list(_MOVES)
        while (best := self.best) is not before and rounds > 0:
            before, rounds = best, rounds - 1
            for move in moves:
                orders = Orders(*np.add(Orders.of(best.problem), move).tolist())
                is_better = self.allows(orders) and self.near(orders) > score(best)
                if is_better and rounds and move[0] + move[1] < 0:
                    moves = [move, *(other for other in _MOVES if other != move)]
                    break
            else:
                if "delay" in self.free:
                    self._slide()
        return self.best

    def allows(self, orders: Orders) -> bool:
        """Whether a candidate keeps what is stated, and the record can carry it."""
        stated = Orders.of(self.problem)
        rows = self.problem.n_samples - orders.delay * (not self.problem.noise.is_multirate)
        changed = {
            name for name, a, b in zip(Orders._fields, orders, stated, strict=True) if a != b
        }
        return (
            changed <= set(self.free)
            and 1 <= orders.nb <= max(HIGHEST_ORDER, stated.nb)
            and self.problem.target.integrator <= orders.nf <= max(HIGHEST_ORDER, stated.nf)
            and orders.given_to(self.problem).n_theta >= min(self.problem.nb, 1)
            and min(self.earliest, stated.delay) <= orders.delay
            and (not changed or orders.delay <= max(self.problem.longest // 2, stated.delay))
            and (not changed or 4 * (orders.nb + orders.nf + self.problem.n_filters) <= rows)
        )

    def afresh(self, orders: Orders) -> None:
        """Try a candidate from the data's own starts, and from the best candidate so far."""
        self._from(orders, self._starts(orders).likely[:2])

    def _from(self, orders: Orders, starts: Iterable[Array]) -> None:
        """Climb from the best candidate, and from these θ under its hyperparameters."""
        problem = orders.given_to(self.problem)
        basins, others = (
            Basins(problem, QUICK, self._goal(problem), is_warm=True),
            self.best.at.coordinates[1:],
        )
        basins.explore([self._from_best(problem)], alike=0)
        for point in starts:
            if orders.nf > 2 and score(basins.best) > score(self.best):  # the next rung goes on
                break
            basins.explore([problem.join(point[: problem.n_theta], *others)], alike=0)
        self.tried[orders] = best_of(basins.found)

    def near(self, orders: Orders) -> float:
        """Try a candidate from the best one, unless it has been tried; return its score."""
        if orders not in self.tried:
            problem = orders.given_to(self.problem)
            ruled_out = self._goal(problem) - CLEAR
            if any(
                wider.contains(orders) and most < ruled_out for wider, most in self._most.items()
            ):
                return -math.inf
            self.tried[orders] = self._climb(orders, problem)
        return score(self.tried[orders])

    def _climb(self, orders: Orders, problem: Problem) -> Optimum:
        goal = self._goal(problem)

        def give_up(step: Step[Conditional], path: Sequence[Iterate]) -> bool:
            if is_short := falls_short(goal, step, path):
                self._most[orders] = step.at.value + BELIEF * step.promise
            return is_short

        return climb(Evidence(problem, ROUGH), self._from_best(problem), QUICK, give_up=give_up)

    def _from_best(self, problem: Problem) -> Array:
        if not self._reshaping or self._reshaping.known is not self.best:
            self._reshaping = Reshaping(self.best)
        return self._reshaping.start(problem)

    def _goal(self, problem: Problem) -> float:
        """Return the log evidence that would make a candidate a rival of the best."""
        return score(self.best) + price(problem) - SIGNIFICANT

    def _slide(self) -> None:
        here = Orders.of(self.best.problem)

        def value(delay: int) -> float:
            orders = here._replace(delay=delay)
            return self.near(orders) if self.allows(orders) else -math.inf

        peak(value, here.delay, 0, self.problem.longest)
