"""What the non-parametric fits say of the target, under each start and trend that is plausible.

A *guide* is a fit in which the target is one more non-parametric module. To *reduce* it is to find
the θ whose frequency response is closest to that module's, in its standard errors. That is far
cheaper than a climb, so it gives the climbs their initial values and picks the orders to try.
"""

import math
from collections.abc import Iterator

import numpy as np

from bayes_netid.choice.candidate import Candidate, Orders
from bayes_netid.choice.loop import Fit, Fits
from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.parts.target import Target
from bayes_netid.core.search.climb import CLEAR
from bayes_netid.core.search.multistart import Start
from bayes_netid.core.search.reduction import first_response, parametric_start, stabilized
from bayes_netid.core.systems.frequency_response import rational_fits

#: No order is chosen above this.
HIGHEST_ORDER = 10
#: A start and a trend deserve a search if their non-parametric fit scores this close to the best.
PLAUSIBLE_LOSS = 15.0
#: A reduction is worth a climb if its χ² is this much lower than that of a θ which has had one.
CLOSER = 3.0
#: The poles of first-order initial guesses: a very slow, a slow and an alternating one.
_ROUGH_POLES = (0.98, 0.85, -0.85)
#: No order is suggested that has fewer samples than this for each of its pairs of coefficients.
_SAMPLES_PER_ORDER = 16
#: No higher order is tried after this many in a row have gained nothing. It is more than one, since
#: a resonance gains nothing until both of its poles are there.
_PATIENCE = 3


class Guide:
    """One non-parametric fit, and the targets that its first module reduces to."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.response = first_response(fit.optimum.at)
        self._reduced: dict[tuple[Target, int], list[Array]] = {}

    def thetas(self, target: Target, delay: int) -> list[Array]:
        """Return the θs that bring this target closest to the guide's response, the best first."""
        if (target, delay) not in self._reduced:
            self._reduced[target, delay] = target.reduced(self.response, delay)
        return self._reduced[target, delay]

    def misfit(self, target: Target, delay: int, theta: Array | None = None) -> float:
        """Return the χ² by which a target misses the response, with this θ or at best."""
        theta = self.thetas(target, delay)[0] if theta is None else theta
        return float(self.response.misfit(target.transfers(theta[None], delay))[0])

    def starts(self, problem: Problem) -> Iterator[Start]:
        """Yield a start for each of the `thetas`, with this fit's hyperparameters."""
        delay = Candidate.of(problem).delays[0]
        for theta in self.thetas(problem.target, delay):
            yield self.start_at(problem, theta)

    def start_at(self, problem: Problem, theta: Array) -> Start:
        """Return the start with this θ and this fit's hyperparameters."""
        if not problem.allows(theta):
            theta = stabilized(problem, theta)
        return Start(parametric_start(problem, self.fit.optimum.at, theta))

    def suggested_orders(
        self,
        candidate: Candidate,
        free: frozenset[str],
        n_samples: int,
        *,
        scans_dead_times: bool = False,
    ) -> list[Candidate]:
        """Return the candidate with the orders and delays that suit the response, the best first.

        ``free`` names those of ``"nb"``, ``"nf"`` and ``"delay"`` that may change. The cost of some
        orders is half the χ² of their reduction, plus BIC's penalty.

        First nb and nf rise together, at this fit's delay. That delay may be wrong, since a slow
        response hides where it begins. So ``scans_dead_times`` also tries the two lowest nf, each
        at the dead time that suits it.
        """
        costs: dict[Candidate, float] = {}

        def try_orders(wanted: Orders) -> float:
            """Note and return the cost of the candidate with these orders, where they are free."""
            changes = {name: getattr(wanted, name) for name in free}
            orders = Orders.of(candidate)._replace(**changes)
            other = candidate.with_orders(orders)
            if other.target.size < 1 or orders.nf < other.target.n_integrators:
                return math.inf
            penalty = other.target.size / 2 * math.log(n_samples)
            costs[other] = self.misfit(other.target, orders.delay) / 2 + penalty
            return costs[other]

        delay = self.fit.candidate.delays[0]
        highest = min(HIGHEST_ORDER, max(n_samples // _SAMPLES_PER_ORDER, 1))
        lowest = max(candidate.target.n_integrators, 1)
        n_failures = 0
        for order in range(lowest, max(highest, lowest) + 1):
            least = min(costs.values(), default=math.inf)
            if {"nb", "nf"} <= free and order * math.log(n_samples) > least:
                break  # the penalty alone would lose
            if try_orders(Orders(order, order, delay)) < least:
                n_failures = 0
            else:
                n_failures += 1
            if n_failures == _PATIENCE:
                break

        if scans_dead_times:
            for nf in (lowest, lowest + 1):
                dead_time = self._dead_time(candidate.target, nf)
                try_orders(Orders(1, nf, dead_time))
                try_orders(Orders(nf + 1, nf, dead_time))  # a longer B, for a fractional delay
        if not costs:
            return [candidate]
        # Correlated frequencies make a large χ² inexact, so up to twice the least may still win.
        limit = 2 * min(costs.values()) + CLEAR
        return [other for other in sorted(costs, key=costs.__getitem__) if costs[other] < limit]

    def _dead_time(self, target: Target, n_poles: int) -> int:
        """Return the delay, in samples, of the process with a dead time that fits the guide best.

        The process has ``n_poles`` poles, of which the target's integrators are a part.
        """
        delay = self.fit.candidate.delays[0]
        n_lags = n_poles - target.n_integrators
        process = ProcessTarget(n_lags, integrator=target.integrator, hold=min(delay, 1))
        best_theta = self.thetas(process, process.hold)[0]
        return process.delay(best_theta, delay)

    def rough_starts(self, problem: Problem) -> Iterator[Start]:
        """Yield more starts, for a target that is too simple and so may have several optima.

        The first θ fits the guide's response where its gain is large. In the others F has one real
        pole from `_ROUGH_POLES`, and only B is fitted.
        """
        target = problem.target
        delay = Candidate.of(problem).delays[0]
        loose = self.response.loosened(target.n_integrators)
        yield self.start_at(problem, target.reduced(loose, delay)[0])
        if target.has_orders and target.nf and not target.integrator:
            for pole in _ROUGH_POLES:
                f = np.pad([1, -pole], (0, target.nf - 1))
                # With F fixed, B is the polynomial that is closest to the response times F.
                b, _ = rational_fits(loose.times(f), nb=target.nb, nf=0, delay=delay)[0]
                yield self.start_at(problem, target.nearest(b, f))


class Guides:
    """A `Guide` for each start and trend that the non-parametric ``fits`` find plausible."""

    def __init__(self, fits: Fits) -> None:
        self.fits = fits
        self._made: dict[Candidate, Guide] = {}

    def _of(self, candidate: Candidate) -> Guide:
        """Return the `Guide` of a structure that has been fitted. It is made only once."""
        if candidate not in self._made:
            self._made[candidate] = Guide(self.fits.tried[candidate])
        return self._made[candidate]

    @property
    def best(self) -> Guide:
        """The guide with the highest score."""
        return self._of(self.fits.best.candidate)

    def under(self, candidate: Candidate, most_loss: float = PLAUSIBLE_LOSS) -> Guide | None:
        """Return the best guide that has a candidate's start and trend.

        The result is None if there is none, or if it scores ``most_loss`` or more below the best.
        """
        fit = self._best_under(candidate)
        if fit is not None and self.loss(candidate) < most_loss:
            return self._of(fit.candidate)
        return None

    def nearest(self, candidate: Candidate) -> Guide:
        """Return the guide `under` a candidate's start and trend, or else the best one."""
        return self.under(candidate) or self.best

    def loss(self, candidate: Candidate) -> float:
        """Return how far a candidate's start and trend score below the best, or zero if untried."""
        fit = self._best_under(candidate)
        return self.fits.best.score - fit.score if fit else 0.0

    def _best_under(self, candidate: Candidate) -> Fit | None:
        """Return the best non-parametric fit that has a candidate's start and trend."""
        return self.fits.best_where(
            lambda other: other.start_and_trend == candidate.start_and_trend
        )
