"""What the non-parametric fits say of the target, under each start and trend that is plausible."""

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
_SAMPLES_PER_ORDER = 16
_PATIENCE = 3  # orders in a row that gain nothing, after which no higher one is tried


class Guide:
    """One non-parametric fit, and the targets that its first module reduces to."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.response = first_response(fit.optimum.at)
        self._reduced: dict[tuple[Target, int], list[Array]] = {}

    def thetas(self, target: Target, delay: int) -> list[Array]:
        """Return the values of θ that come closest to the response, with the best first."""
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
        if not problem.noise.has_filter:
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

        Both orders rise together at this fit's delay. A slow response hides where it begins, so a
        scan also tries one pole and two at the dead times that suit them.
        """
        costs: dict[Candidate, float] = {}

        def cost(orders: Orders) -> float:
            own = Orders.of(candidate)._replace(**{name: getattr(orders, name) for name in free})
            other = candidate.with_orders(own)
            if other.target.size < 1 or own.nf < other.target.n_integrators:
                return math.inf
            penalty = other.target.size / 2 * math.log(n_samples)
            costs[other] = self.misfit(other.target, own.delay) / 2 + penalty
            return costs[other]

        delay, failures = self.fit.candidate.delays[0], 0
        highest = min(HIGHEST_ORDER, max(n_samples // _SAMPLES_PER_ORDER, 1))
        for order in range(1, highest + 1):
            least = min(costs.values(), default=math.inf)
            if order * math.log(n_samples) > least and {"nb", "nf"} <= free:
                break
            failures = 0 if cost(Orders(order, order, delay)) < least else failures + 1
            if failures == _PATIENCE:
                break
        for nf in (1, 2) if scans_dead_times else ():
            lags, integrator = nf - candidate.target.n_integrators, candidate.target.integrator
            process = ProcessTarget(lags, integrator=integrator, hold=min(delay, 1))
            dead_time = process.delay(self.thetas(process, process.hold)[0], delay)
            cost(Orders(1, nf, dead_time))
            cost(Orders(nf + 1, nf, dead_time))  # for its fraction of a sample
        if not costs:
            return [candidate]
        # Correlated frequencies make a large χ² inexact, so up to twice the least may still win.
        limit = 2 * min(costs.values()) + CLEAR
        return [other for other in sorted(costs, key=costs.__getitem__) if costs[other] < limit]

    def rough_starts(self, problem: Problem) -> Iterator[Start]:
        """Yield starts for a target that cannot follow the response, and so has several optima.

        The first follows the large gains. The others have one pole each, slow or alternating.
        """
        target, delay = problem.target, Candidate.of(problem).delays[0]
        loose = self.response.loosened(target.integrator)
        yield self.start_at(problem, target.reduced(loose, delay)[0])
        if target.has_orders and target.nf and not target.integrator:
            for pole in _ROUGH_POLES:
                f = np.pad([1, -pole], (0, target.nf - 1))
                b = rational_fits(loose.times(f), target.nb, 0, delay)[0][0]
                yield self.start_at(problem, target.nearest(b, f))


class Guides:
    """A `Guide` for each start and trend that the non-parametric ``fits`` find plausible."""

    def __init__(self, fits: Fits) -> None:
        self.fits = fits
        self._made: dict[Candidate, Guide] = {}

    def _of(self, candidate: Candidate) -> Guide:
        if candidate not in self._made:
            self._made[candidate] = Guide(self.fits.tried[candidate])
        return self._made[candidate]

    @property
    def best(self) -> Guide:
        return self._of(self.fits.best.candidate)

    def under(self, candidate: Candidate, most_loss: float = PLAUSIBLE_LOSS) -> Guide | None:
        """Return the guide for a candidate's start and trend, unless those have lost too much."""
        fit = self._best_under(candidate)
        return self._of(fit.candidate) if fit and self.loss(candidate) < most_loss else None

    def nearest(self, candidate: Candidate) -> Guide:
        """Return the guide `under` a candidate's start and trend, or else the best one."""
        return self.under(candidate) or self.best

    def loss(self, candidate: Candidate) -> float:
        """Return how far a candidate's start and trend have lost. If untried, they have not."""
        fit = self._best_under(candidate)
        return self.fits.best.score - fit.score if fit else 0.0

    def _best_under(self, candidate: Candidate) -> Fit | None:
        return self.fits.best_where(
            lambda other: other.start_and_trend == candidate.start_and_trend
        )
