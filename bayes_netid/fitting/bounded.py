"""The chosen model, fitted again within the user's bounds and from the user's initial values."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_netid.checks.subject import Subject
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.bounds import Limits
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.process import DEAD_TIME
from bayes_netid.core.search.climb import (
    CLEAR,
    SAME_BASIN,
    SIGNIFICANT,
    Effort,
    Iterate,
    Optimum,
)
from bayes_netid.core.search.late_responses import shifted_matches
from bayes_netid.core.search.multistart import Start, full_effort, highest_around, search
from bayes_netid.core.search.starts import em_start
from bayes_netid.core.threads import single_threaded
from bayes_netid.fitting.analysis import Analysis, Priors
from bayes_netid.model.bounds import (
    Bounds,
    check_within,
    checked_start,
    parameter_names,
    values_at,
    with_values,
)
from bayes_netid.model.equation import Equation
from bayes_netid.model.parameters import Parameters
from bayes_netid.results.fitted import FittedEquation

#: The initial values that are tried across the range of a parameter whose bounds exclude the
#: optimum, as shares of that range. The evidence may have several peaks there, as in a dead time.
_ACROSS_THE_RANGE = (0.1, 0.3, 0.5, 0.7, 0.9)

#: The arguments ``bounds`` and ``start``, as the user gives them.
GivenBounds = Mapping[str, tuple[float | None, float | None]] | None
GivenStart = Mapping[str, float] | Parameters | None


def bounded(unbounded: Analysis, bounds: GivenBounds, start: GivenStart) -> Analysis:
    """Check the arguments ``bounds`` and ``start``, and return the analysis that honours them."""
    if bounds is None and start is None:
        return unbounded
    # Unless the orders are left open, a mistake is raised before the search begins.
    equation = unbounded.equation if unbounded.unstated.orders else unbounded.stated
    target = equation.problem.target
    checked = Bounds.checked(bounds, target)
    if isinstance(start, Parameters):
        check_within(values_at(unbounded.equation, unbounded.start_point(start)), checked)
    else:
        start = checked_start(start, checked, target)
    _check_dead_time(unbounded.stated, checked, start)
    if not (checked or start):
        return unbounded
    return BoundedAnalysis(unbounded.default, unbounded.notes, checked, start=start)


def may_have(analysis: Analysis, name: str) -> bool:
    """Whether a model has a parameter of this name, or may once its orders have been chosen."""
    target = analysis.stated.problem.target
    if target.has_orders and name == "theta":
        return True
    is_a_coefficient = re.fullmatch(r"[bf]\d+", str(name)) is not None
    return name in parameter_names(target) or (is_a_coefficient and bool(analysis.unstated.orders))


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundedAnalysis(Analysis):
    """An analysis whose `optimum` lies within its ``bounds``, and was also sought from a ``start``.

    The structure is the one that the default search has chosen, without either.
    """

    start: Mapping[str, float] | Parameters

    @property
    def unbounded(self) -> Analysis:
        """The analysis of the same equation without the bounds and the start."""
        return Analysis(self.default, self.notes)

    def fit(
        self,
        method: str = "auto",
        start: Parameters | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        priors: Priors | None = None,
    ) -> FittedEquation:
        """Fit within the bounds. The paper's EM takes the user's start, but no bounds."""
        if method != "em":
            return super().fit(method, start, max_iter, tol, priors)
        if self.bounds:
            raise ValueError("The paper's EM takes no bounds. Use method='auto' with them.")
        equation = self.default.equation
        first = self._start_from(em_start(equation.problem))
        return self.unbounded.fit(method, equation.to_parameters(first), max_iter, tol, priors)

    # The search

    @cached_property
    def optimum(self) -> Optimum:
        """The peak of the chosen equation's evidence within the bounds."""
        with single_threaded():
            return self._searched(None, full_effort(self.default.optimum.problem))

    def _searched(self, start: Parameters | None, effort: Effort) -> Optimum:
        """Return the best optimum within the bounds, from the user's start or from the data's own.

        The user's start is ``self.start``, so the argument ``start`` must be None.
        """
        assert start is None
        if not self.start:
            return self._from_the_data(effort)
        first = self._start_from(self.default.optimum.at.point)
        # A start may be right on a narrow peak, which a first EM step could leave, or far off.
        from_start = search(self._problem, [Start(first, is_near=True), Start(first)], effort)
        if from_start is None:
            raise ValueError("The evidence is zero at this start. Its target must be stable.")
        has_own_effort = effort != full_effort(self._problem)
        is_out_of_iterations = len(from_start.path) > effort.max_iter
        if has_own_effort and is_out_of_iterations:  # the user has asked to stop here
            return from_start

        best = _better_of(from_start, self._from_the_data(effort))
        # The history is to begin at the user's start, even if the search has begun anew since.
        beginning = Iterate("start", first, Evidence(self._problem, ROUGH)(first).value)
        steps = [step for step in best.path[:-1] if step.stage != "start"]
        end = best.path[-1]._replace(stage="quasi-newton")
        return replace(best, path=(beginning, *steps, end))

    def _from_the_data(self, effort: Effort) -> Optimum:
        """Return the highest optimum within the bounds that is found without the user's start."""
        unbounded = self.default.optimum
        target = unbounded.problem.target
        is_inside = self._limits.hold(target, unbounded.at.point)
        if is_inside and effort == full_effort(self._problem):
            at = Evidence(self._problem, ROUGH)(target.largest_first(unbounded.at.point))
            return _with_rivals(replace(unbounded, at=at), unbounded.rivals)

        points = [
            unbounded.at.point,
            *(rival.point for rival in unbounded.rivals),
            *self._across_the_bounds(),
        ]
        starts = [Start(self._limits.clip(target, point)) for point in points]
        found = search(self._problem, [*self._at_the_best_delay(), *starts], effort)
        if found is None:
            raise ValueError("The model allows no target within these bounds: it must be stable.")
        return highest_around(found, effort)

    def _at_the_best_delay(self) -> Iterator[Start]:
        """Yield the unbounded optimum, moved to the allowed dead time that suits the output best.

        A periodic input leaves narrow peaks a period apart, which other starts would miss.
        """
        at = self.default.optimum.at
        target = at.problem.target
        shifts, scores = shifted_matches(at)
        if not len(shifts):
            return
        theta, others = np.split(at.point, [target.size])
        candidates = [(theta, scores)]
        if target.gain is None:  # half a period away, the response matches with the other sign
            gain, rest_of_theta = theta[0], theta[1:]
            candidates.append((np.append(-gain, rest_of_theta), -scores))
        for own_theta, own_scores in candidates:
            best_first = shifts[np.argsort(-own_scores)]
            for shift in best_first:
                point = np.append(target.shifted(own_theta, shift), others)
                if self._limits.hold(target, point):
                    yield Start(target.largest_first(point), is_near=True)
                    break

    def _across_the_bounds(self) -> Iterator[Array]:
        """Yield starts for each parameter whose unbounded estimate is out of bounds.

        Each is the unbounded optimum, with that parameter at one of five places across its range.
        """
        equation = self.default.equation
        point = self.default.optimum.at.point
        lowers, uppers = self.bounds.of_coordinates(equation.problem.target)
        values = values_at(equation, point)
        for name, lower, upper in zip(values, lowers, uppers, strict=True):
            if lower <= values[name] <= upper:
                continue
            if math.isinf(upper) and lower > 0:
                upper = 4 * lower  # an open range has no size of its own
            if name == DEAD_TIME.name:
                upper = min(upper, _duration(equation))
            if math.isfinite(upper - lower):
                for share in _ACROSS_THE_RANGE:
                    yield with_values(equation, point, {name: lower + share * (upper - lower)})

    def _start_from(self, point: Array) -> Array:
        """Return the user's start as a point. What it leaves out is taken from ``point``."""
        if isinstance(self.start, Parameters):
            return self.unbounded.start_point(self.start)
        changed = with_values(self.default.equation, point, self.start)
        return self._problem.box.clip(self._problem.target.largest_first(changed))

    @cached_property
    def _limits(self) -> Limits:
        """The user's bounds in the coordinates of a point."""
        return self.bounds.limits(self.default.equation)

    @cached_property
    def _problem(self) -> Problem:
        """The chosen problem, whose search keeps within the bounds."""
        return replace(self.default.optimum.problem, limits=self._limits if self.bounds else None)

    # What follows from the optimum

    @cached_property
    def equation(self) -> Equation:
        """The chosen equation, with the bounded optimum's delays if the dead time has moved."""
        if self.optimum.problem.delays == self.default.optimum.problem.delays:
            return self.default.equation
        return self.default.equation.like(replace(self.optimum.problem, limits=None))

    def subject(self, optimum: Optimum) -> Subject:
        """Return the `Subject` of the checks, with the bounds and their cost in log evidence."""
        cost = _lead(self.default.optimum, self.optimum)
        subject = replace(super().subject(optimum), bounds=self.bounds, bounds_cost=cost)
        if self.optimum.at.value > self.default.optimum.at.value + CLEAR:
            return replace(subject, refits=None)  # they test a fit that this one has beaten
        return subject

    @property
    def reasons(self) -> tuple[str, ...]:
        if not self.bounds:
            return self.unbounded.reasons
        return *self.unbounded.reasons, f"the parameters within the bounds {self.bounds}"


def _lead(first: Optimum, second: Optimum) -> float:
    """Return how much higher the first optimum's log evidence is than the second's.

    In a segment that begins in mid-run, the outputs within the first dead time respond to inputs
    from before the record. So a longer dead time loses evidence however well it fits. If the second
    optimum has the longer one, by n rows in all, the lead is therefore capped at what the noise
    variances show: (N/2) log(σ̄₂² / σ̄₁²), less √(2n) for what those rows could give by chance.
    """
    lead = first.at.value - second.at.value
    problem = second.problem
    n_mid_run = sum(1 for segment in problem.segments if segment.rest is None)
    n_lost_rows = n_mid_run * (problem.delays[0] - first.problem.delays[0])
    if n_lost_rows <= 0 or not problem.start.is_mid_run:
        return lead
    log_ratio = second.at.coordinates.log_noise - first.at.coordinates.log_noise
    by_chance = math.sqrt(2 * n_lost_rows)  # two standard deviations of half of a χ²
    return min(lead, problem.n_samples / 2 * log_ratio - by_chance)


def _duration(equation: Equation) -> float:
    """Return the time that the record's longest unbroken part lasts."""
    return (equation.problem.longest - 1) * equation.dt


def _check_dead_time(equation: Equation, bounds: Bounds, start: GivenStart) -> None:
    """Refuse a dead time so long that the record would end before the response begins."""
    shortest, _ = bounds.ends.get(DEAD_TIME.name, (0, math.inf))
    if isinstance(start, Mapping):
        shortest = max(shortest, start.get(DEAD_TIME.name, 0))
    if shortest >= _duration(equation):
        raise ValueError(
            f"A dead time of {shortest:g} outlasts the record, whose longest unbroken part lasts "
            f"for {_duration(equation):g}. Give it in the unit of dt, which is {equation.dt:g}."
        )


def _better_of(from_start: Optimum, from_data: Optimum) -> Optimum:
    """Return the optimum that the user's start has led to, unless the other is better.

    The other, ``from_data``, wins if it is significantly higher, if it is the same optimum climbed
    further, or if the climb from the start has not converged. If it loses narrowly, it is a rival.
    """
    lead = _lead(from_data, from_start)
    if lead > SIGNIFICANT or not from_start.converged:
        return from_data.after(from_start)
    is_same_optimum = from_start.distance(from_data.at.point) < SAME_BASIN
    if is_same_optimum and from_data.at.value > from_start.at.value:
        return from_data.after(from_start)
    if lead > -SIGNIFICANT or from_data.at.value > from_start.at.value:
        return _with_rivals(from_start, [from_data.path[-1], *from_data.rivals])
    return from_start


def _with_rivals(optimum: Optimum, ends: Sequence[Iterate]) -> Optimum:
    """Return the optimum with new rivals: those ``ends`` of other climbs that are distinct from it.

    An end is left out if it lies in the optimum's own basin, or outside the user's bounds.
    """
    problem = optimum.problem
    rivals = [end for end in ends if optimum.distance(end.point) > SAME_BASIN]
    if problem.limits is not None:
        rivals = [end for end in rivals if problem.limits.hold(problem.target, end.point)]
    return replace(optimum, rivals=tuple(rivals))
