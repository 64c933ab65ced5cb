"""A candidate structure: everything about an equation that the search may choose or test."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from bayes_netid.core.parts.modules import Modules
from bayes_netid.core.parts.noise import NoiseModel
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.target import Target


class Orders(NamedTuple):
    """The orders and the delay of a target."""

    nb: int
    nf: int
    delay: int

    @classmethod
    def of(cls, problem: "Problem | Candidate") -> Self:
        """Return the orders and the delay of a problem's or a candidate's target."""
        return cls(problem.target.nb, problem.target.nf, problem.delays[0])

    def contains(self, other: Self) -> bool:
        """Whether every target of the other orders is also one of these.

        That holds if the other's lags of B lie among these, and its F is no longer.
        """
        has_lags = self.delay <= other.delay and other.delay + other.nb <= self.delay + self.nb
        return has_lags and other.nf <= self.nf

    def given_to(self, problem: Problem) -> Problem:
        """Return the problem with a target of these orders."""
        return Candidate.of(problem).with_orders(self).given_to(problem)


@dataclass(frozen=True)
class Candidate:
    """The structure of a `Problem`: its choices of model, without its data.

    ``resting`` holds the experiments that begin in equilibrium. A process with a dead time
    estimates that as a part of θ. So its entry in ``delays`` is only its ``hold``, which is 0 if it
    responds within the sample and 1 otherwise.
    """

    target: Target
    delays: tuple[int, ...]
    modules: Modules
    noise: NoiseModel
    trend: str
    resting: frozenset[int]

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Return the structure of a problem."""
        delays = problem.delays
        if problem.target.finds_its_delay:
            delays = (problem.target.hold, *delays[1:])
        return cls(
            target=problem.target,
            delays=delays,
            modules=problem.modules,
            noise=problem.noise,
            trend=problem.level.trend,
            resting=problem.resting,
        )

    def given_to(self, problem: Problem) -> Problem:
        """Return the problem of the same record under this structure."""
        if self.resting != problem.resting:
            problem = problem.in_mid_run().rested(self.resting)
        problem = replace(
            problem, target=self.target, delays=self.delays, modules=self.modules, noise=self.noise
        )
        return problem.with_trend(self.trend)

    @property
    def nonparametric_inputs(self) -> range:
        """The places of the inputs whose modules are non-parametric: all but the target's."""
        first = 1 if self.target else 0
        return range(first, len(self.delays))

    @property
    def n_filters(self) -> int:
        """The number of filters: the output's, and one for each non-parametric input."""
        return 1 + len(self.nonparametric_inputs)

    @property
    def start_and_trend(self) -> tuple[frozenset[int], str]:
        """The experiments that begin at rest, and the kind of trend."""
        return self.resting, self.trend

    def changes_from(self, other: Self) -> frozenset[tuple[str, Any]]:
        """Return this candidate's choices where they differ from the other's, with their names."""
        return frozenset(self._choices() - other._choices())

    def _choices(self) -> set[tuple[str, Any]]:
        """Return each part as (name, value). The target's delay counts as a part of the target."""
        parts: dict[str, Any] = {
            "target": (self.target, self.delays[0]),
            "noise": self.noise,
            "trend": self.trend,
            "resting": self.resting,
        }
        for k in range(1, len(self.delays)):
            parts[f"delay {k}"] = self.delays[k]
        parts |= vars(self.modules)  # "kernel", "length", "poles" and so on
        return set(parts.items())

    def with_orders(self, orders: Orders) -> Self:
        """Return the candidate with these orders, where its target has any, and this delay."""
        target = self.target
        if target.has_orders:
            target = target.with_fields(nb=orders.nb, nf=orders.nf)
        return replace(self, target=target).with_delay(0, orders.delay)

    def with_start_and_trend_of(self, other: Self) -> Self:
        """Return the candidate with the other's start and trend."""
        return replace(self, resting=other.resting, trend=other.trend)

    def with_delay(self, k: int, delay: int) -> Self:
        """Return the candidate with another delay for input k."""
        return replace(self, delays=(*self.delays[:k], delay, *self.delays[k + 1 :]))

    def with_modules(self, **changes: Any) -> Self:
        """Return the candidate with another kernel, length or other field of its `Modules`."""
        return replace(self, modules=replace(self.modules, **changes))
