"""What the checks examine: a fit, and the further fits that test its model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_netid.checks.sizes import difference, frequencies, spread_of_filters, spread_of_target
from bayes_netid.choice.contradictions import contradiction
from bayes_netid.choice.cycles import Cycle, missing_cycle
from bayes_netid.choice.feedthrough import Feedthrough
from bayes_netid.choice.free_run_check import FreeRunCheck, check_free_run
from bayes_netid.choice.loop import Fit, Fits, Proposal
from bayes_netid.choice.nonlinearity import Nonlinearity, find_nonlinearity
from bayes_netid.choice.plausible import Plausible
from bayes_netid.choice.procedure import Choice
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.level import RANDOM_WALK
from bayes_netid.core.search.carrying import carried
from bayes_netid.core.search.climb import Optimum
from bayes_netid.core.search.multistart import Start
from bayes_netid.model.bounds import Bounds
from bayes_netid.model.equation import Equation
from bayes_netid.results.error_distribution import ErrorDistribution

#: The draws of θ that measure how vague it is. They fix a spread to about 5%.
_DRAWS = 200


@dataclass(frozen=True, eq=False)
class Refits:
    """The tests of a chosen model that take work. Each is made once, when a check asks for it."""

    equation: Equation
    choice: Choice
    unstated: Unstated

    @property
    def feedthrough(self) -> dict[int, Feedthrough]:
        """The search's verdict on each input that moves with the output within the sample."""
        return self.choice.search.neighbours.delays.feedthrough

    @cached_property
    def better(self) -> Fit | None:
        """A structure that the user's statement forbids, and that clearly wins."""
        # Under a stated noise model the predictor only served as a start, and refutes nothing.
        is_tested = self.unstated.noise or self.choice.is_predictor
        return contradiction(self.choice.search) if is_tested else None

    @cached_property
    def nonlinearity(self) -> Nonlinearity | None:
        """A nonlinearity in the predictor's errors. Derived and curved inputs get no new curve."""
        structure = self.equation.structure
        derived = [structure.inputs.index(name) for name in structure.derived]
        curved = [curve.place for curve in structure.curves]
        return find_nonlinearity(self.choice.predictor.at, skipped=frozenset(derived + curved))

    @cached_property
    def cycle(self) -> Cycle | None:
        """A cycle that was not stated, and that the evidence clearly asks for."""
        return missing_cycle(self.choice.optimum)

    @cached_property
    def free_run(self) -> FreeRunCheck:
        """What is wrong with the model's free run, if anything."""
        return check_free_run(self.choice.optimum, self.unstated)

    @cached_property
    def with_a_walk(self) -> Fit | None:
        """The chosen structure with a random walk for its trend."""
        fits = self.choice.search.fits
        best = fits.best
        candidate = replace(best.candidate, trend=RANDOM_WALK)
        if candidate in fits.tried and fits.tried[candidate].has_converged:
            return fits.tried[candidate]
        proposal = Proposal(candidate, lambda problem: [Start(carried(best.optimum.at, problem))])
        return Fits(fits.record).fit(proposal)


class Errors(NamedTuple):
    """The errors of an empirical Bayes estimate.

    ``widening`` is the factor by which a ridge has widened them, and ``others`` the weighted list
    of the fits that came near it.
    """

    distribution: ErrorDistribution
    widening: float
    others: list[Plausible]


class Vagueness(NamedTuple):
    """The input whose module is known least well, and the relative ``size`` of its error."""

    place: int
    size: float


@dataclass(frozen=True, eq=False)
class Subject:
    """A fit, with all that the checks may ask about it.

    Attributes
    ----------
    refits
        The further tests of the default search's optimum. None after the paper's EM.
    errors
        None for a posterior, which has diagnostics of its own.
    shortfall
        After the paper's EM, how far its log evidence lies below the highest. Otherwise None.
    priors, prior_cost
        The names of the priors that were replaced, and the log evidence that they have cost.
    bounds, bounds_cost
        The same for the user's bounds.
    noise_limits
        For each signal whose stated sensor noise is too large, the most that it has room for.
    flaws
        What the network says against the module's identifiability.
    """

    equation: Equation
    optimum: Optimum
    unstated: Unstated
    refits: Refits | None = None
    errors: Errors | None = None
    shortfall: float | None = None
    priors: tuple[str, ...] = ()
    prior_cost: float = 0.0
    bounds: Bounds = field(default_factory=Bounds)
    bounds_cost: float = 0.0
    noise_limits: Mapping[str, float] = field(default_factory=dict)
    flaws: tuple[str, ...] = ()

    @cached_property
    def vagueness(self) -> Vagueness:
        """The relative error of the target's frequency response, or else of the vaguest module's.

        The target's combines the uncertainty of θ with the spread among the plausible structures.
        The size is zero if the fit has no ``errors``.
        """
        at = self.optimum.at
        if self.errors is None:
            return Vagueness(0, 0.0)
        if not at.problem.target:
            spreads = spread_of_filters(at)
            return Vagueness(int(spreads.argmax()), float(spreads.max()))
        own = spread_of_target(at, self._drawn_thetas)
        return Vagueness(0, math.hypot(own, self._between_structures))

    @cached_property
    def theta_spread(self) -> float:
        """The relative standard error of the user's θ, or zero if the orders were searched.

        For polynomials it is the larger of that of B and that of F. For a process it is the larger
        of those of its first two parameters, which are its gain and its slowest time constant or
        natural frequency. A dead time does not count.
        """
        target = self.equation.problem.target
        if self.errors is None or not target or self.unstated.orders:
            return 0.0
        theta = self.errors.distribution.parameters.theta
        errors = self.equation.user_theta(self._drawn_thetas).std(axis=0)
        if target.has_orders:
            b, f_after_one = np.split(theta, [target.nb])
            b_errors, f_errors = np.split(errors, [target.nb])
            of_b = np.linalg.norm(b_errors) / (np.linalg.norm(b) + 1e-300)
            of_f = np.linalg.norm(f_errors) / np.linalg.norm([1, *f_after_one])
            return float(max(of_b, of_f))
        leading = [k for k, name in enumerate(target.names[:2]) if name != "dead_time"]
        return float((errors[leading] / (np.abs(theta[leading]) + 1e-300)).max())

    @cached_property
    def _drawn_thetas(self) -> Array:
        """Draws (n_draws, n_theta) from the errors' distribution, in a point's coordinates."""
        assert self.errors is not None
        points = self.errors.distribution.draws(np.random.default_rng(0), _DRAWS).points
        return points[:, : self.equation.problem.n_theta]

    @property
    def _between_structures(self) -> float:
        """The root mean square `difference` of the other plausible fits' targets from this one."""
        assert self.errors is not None
        problem = self.optimum.problem
        angles = frequencies(problem)
        own = problem.target.transfers(self.optimum.at.coordinates.theta[None], problem.delays[0])
        squares = 0.0
        for other, point, weight in self.errors.others:
            theirs = other.target.transfers(point[None, : other.n_theta], other.delays[0])
            distance = difference(own.at(angles), theirs.at(angles))
            squares += weight * min(distance, 1) ** 2
        return math.sqrt(squares)
