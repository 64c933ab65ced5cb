"""The target's orders and delay, by the evidence with a price on each coefficient."""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.signal import lfilter

from bayes_netid.choice.delays import peak
from bayes_netid.core.arrays import Array, convolved, delayed
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.likelihood.prediction import leading_part
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import QUICK, SIGNIFICANT, Optimum, best_of, climb, out_of_reach
from bayes_netid.core.search.initial_values import initial_values, nearest_theta, stable_theta
from bayes_netid.core.search.multistart import search
from bayes_netid.core.systems.poles import stable_twin

#: No order is chosen above this.
HIGHEST_ORDER = 10

_REFINEMENTS = 4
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
)


class Orders(NamedTuple):
    """The shape of a target."""

    nb: int
    nf: int
    delay: int

    @classmethod
    def of(cls, problem: Problem) -> Self:
        return cls(problem.nb, problem.nf, problem.delays[0])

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

    @property
    def best(self) -> Optimum:
        return max(self.tried.values(), key=score)

    def probabilities(self) -> dict[Orders, float]:
        """Return each candidate's share among those tried, best first."""
        ranked = sorted(self.tried, key=lambda orders: -score(self.tried[orders]))
        odds = np.exp([score(self.tried[orders]) - score(self.best) for orders in ranked])
        return dict(zip(ranked, (odds / odds.sum()).tolist(), strict=True))

    def run(self) -> Optimum:
        """Raise both orders together while that pays, and then move one thing at a time."""
        first, failures = Orders.of(self.problem), 0
        for order in range(1, HIGHEST_ORDER + 1):
            delay = Orders.of(self.best.problem).delay if self.tried else first.delay
            rung = first._replace(delay=delay, **{n: order for n in ("nb", "nf") if n in self.free})
            if not self.allows(rung) or rung in self.tried or failures == 2:
                break
            self.afresh(rung)
            failures = 0 if self.tried[rung] is self.best else failures + 1
        if not self.tried:
            self.afresh(first)

        searched = set()
        while (orders := Orders.of(self.descend().problem)) not in searched:
            searched.add(orders)
            known = [self.tried[orders].at.point]
            self.tried[orders] = search(orders.given_to(self.problem), known=known)
        return self.best

    def descend(self, rounds: float = math.inf) -> Optimum:
        """Move to the best neighbour until there is no better one."""
        before = None
        while (best := self.best) is not before and rounds > 0:
            before, rounds = best, rounds - 1
            for orders in self._neighbours(Orders.of(best.problem)):
                self.near(orders, best)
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
        problem = orders.given_to(self.problem)
        if not self.tried:
            self.tried[orders] = search(problem, effort=QUICK)
        else:
            starts = [_start_from(self.best, problem), *initial_values(problem).likely[:2]]
            self.tried[orders] = best_of(self._climb(problem, start) for start in starts)

    def near(self, orders: Orders, known: Optimum) -> float:
        """Try a candidate from a kindred one, unless it has been tried; return its score."""
        if orders not in self.tried:
            problem = orders.given_to(self.problem)
            self.tried[orders] = self._climb(problem, _start_from(known, problem))
        return score(self.tried[orders])

    def _climb(self, problem: Problem, start: Array) -> Optimum:
        goal = score(self.best) + price(problem) - SIGNIFICANT
        return climb(Evidence(problem, ROUGH), start, QUICK, give_up=partial(out_of_reach, goal))

    def _neighbours(self, orders: Orders) -> Iterator[Orders]:
        moved = (Orders(*np.add(orders, move).tolist()) for move in _MOVES)
        return filter(self.allows, moved)

    def _slide(self) -> None:
        here = Orders.of(self.best.problem)

        def value(delay: int) -> float:
            orders = here._replace(delay=delay)
            return self.near(orders, self.best) if self.allows(orders) else -math.inf

        peak(value, here.delay, 0, self.problem.longest)


def _start_from(known: Optimum, problem: Problem) -> Array:
    return problem.join(reshaped(known, problem), *known.at.coordinates[1:])


def reshaped(known: Optimum, problem: Problem) -> Array:
    """Return θ for a target of another shape, by Steiglitz and McBride's iteration.

    It is fitted to what the ``known`` optimum leaves to the target, under that optimum's noise
    model. Both sides are multiplied by F/F̃, which keeps them bounded if the target is unstable.
    """
    if not problem.target.has_orders:
        return known.at.coordinates.theta
    old, at, mean = known.problem, known.at, known.at.mean()
    theta, log_noise, *_ = at.coordinates
    b, f = old.target.polynomials(theta)
    twin = stable_twin(f, old.margin).coefficients
    if old.noise.is_multirate:  # the errors between its readings are not known
        errors = np.zeros(sum(len(segment.output) for segment in old.segments))
    else:
        errors = leading_part(old, at.point, mean)[0] * math.exp(log_noise / 2)
    pieces = np.split(errors, np.cumsum([len(segment.output) for segment in old.segments])[:-1])
    errors, segment = max(zip(pieces, old.segments, strict=True), key=lambda pair: len(pair[0]))
    signal = segment.inputs[0][: len(errors)]

    # From rest at its first sample, or a smooth signal would begin with a step that dominates.
    before = signal[0] * (old.start.is_mid_run and segment.rest is None)
    whitened = convolved(np.append(1, -mean.filters[0]), signal - before)
    source = lfilter([1.0], twin, whitened)
    pair = np.array([convolved(f, source), delayed(convolved(b, source), old.delays[0])])
    pair[1] += errors

    nb, nf, delay = Orders.of(problem)
    divisor = twin
    for _ in range(_REFINEMENTS if nf else 1):
        x, z = lfilter([1.0], divisor if nf else [1.0], pair)
        columns = [delayed(x, delay + k) for k in range(nb)] + [
            -delayed(z, k + 1) for k in range(nf)
        ]
        theta = np.linalg.lstsq(np.transpose(columns), z, rcond=None)[0]
        divisor = stable_twin(np.append(1, theta[nb:]), problem.margin).coefficients
    if problem.noise.is_multirate:
        return stable_theta(problem, theta[:nb], np.append(1, theta[nb:]))
    return nearest_theta(problem, theta)
