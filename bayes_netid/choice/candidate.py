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
        return cls(problem.target.nb, problem.target.nf, problem.delays[0])

    def contains(self, other: Self) -> bool:
        """Whether every target of the other orders is also one of these."""
        has_lags = self.delay <= other.delay and other.delay + other.nb <= self.delay + self.nb
        return has_lags and other.nf <= self.nf

    def given_to(self, problem: Problem) -> Problem:
        """Return the problem with a target of these orders."""
        return Candidate.of(problem).with_orders(self).given_to(problem)


@dataclass(frozen=True)
class Candidate:
    """The choices in a `Problem`, without its data.

    ``resting`` holds the experiments that begin in equilibrium. A process with a dead time finds
    its own delay, so its entry in ``delays`` is that of the hold alone.
    """

    target: Target
    delays: tuple[int, ...]
    modules: Modules
    noise: NoiseModel
    trend: str
    resting: frozenset[int]

    @classmethod
    def of(cls, problem: Problem) -> Self:
        target, delays = problem.target, problem.delays
        if target.finds_its_delay:
            delays = (target.hold, *delays[1:])
        about = problem.modules, problem.noise, problem.level.trend, problem.resting
        return cls(target, delays, *about)

    def given_to(self, problem: Problem) -> Problem:
        """Return the problem of the same record under this structure."""
        if self.resting != problem.resting:
            problem = problem.in_mid_run().rested(self.resting)
        parts: dict[str, Any] = {"modules": self.modules, "noise": self.noise}
        problem = replace(problem, target=self.target, delays=self.delays, **parts)
        return problem.with_trend(self.trend)

    @property
    def n_filters(self) -> int:
        """The output's filter, and one for each non-parametric input."""
        return len(self.delays) if self.target else len(self.delays) + 1

    @property
    def start_and_trend(self) -> tuple[frozenset[int], str]:
        """What the structure says of the record rather than of the plant."""
        return self.resting, self.trend

    def changes_from(self, other: Self) -> frozenset[tuple[str, Any]]:
        """Return this candidate's choices where they differ from the other's, with their names."""
        return frozenset(self._choices() - other._choices())

    def _choices(self) -> set[tuple[str, Any]]:
        first = self.target, self.delays[0]
        choices: set[tuple[str, Any]] = {("target", first), ("noise", self.noise)}
        choices |= {("trend", self.trend), ("resting", self.resting)}
        choices |= {(f"delay {k}", delay) for k, delay in enumerate(self.delays) if k}
        return choices | set(vars(self.modules).items())

    def with_orders(self, orders: Orders) -> Self:
        """Return the candidate with these orders, where its target has any, and this delay."""
        target = self.target
        if target.has_orders:
            target = target.with_fields(nb=orders.nb, nf=orders.nf)
        return replace(self, target=target).with_delay(0, orders.delay)

    def under(self, other: Self) -> Self:
        """Return the candidate with the other's start and trend."""
        return replace(self, resting=other.resting, trend=other.trend)

    def with_delay(self, k: int, delay: int) -> Self:
        """Return the candidate with another delay for input k."""
        return replace(self, delays=(*self.delays[:k], delay, *self.delays[k + 1 :]))

    def with_modules(self, **changes: Any) -> Self:
        """Return the candidate with another kernel, length or other field of its `Modules`."""
        return replace(self, modules=replace(self.modules, **changes))
