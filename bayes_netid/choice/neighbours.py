"""The neighbours of a structure: each part of the equation yields its own, with their starts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

from bayes_netid.choice.candidate import Candidate, Orders
from bayes_netid.choice.delays import Delays
from bayes_netid.choice.guide import CLOSER, HIGHEST_ORDER, Guides
from bayes_netid.choice.hand_tests import has_lone_step, may_have_rested
from bayes_netid.choice.loop import Fit, Proposal
from bayes_netid.choice.score import theta_penalty
from bayes_netid.choice.simulation import drifts
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.arrays import is_smooth
from bayes_netid.core.parts.kernels import KERNELS
from bayes_netid.core.parts.level import LINEAR, NO_TREND, RANDOM_WALK, WARM_UP
from bayes_netid.core.parts.modules import FIRST_LENGTH, Poles
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.search.carrying import carried, with_short_filters
from bayes_netid.core.search.climb import CLEAR
from bayes_netid.core.search.late_responses import late_responses
from bayes_netid.core.search.multistart import Start
from bayes_netid.core.search.reduction import reduced_thetas
from bayes_netid.core.search.starts import pole_start

#: Changes of (nb, nf, delay) from a target to its neighbours.
_MOVES = (
    (-1, -1, 0),
    (-1, 0, 0),
    (0, -1, 0),
    (-1, 0, 1),
    (1, 0, 0),
    (0, 1, 0),
    (1, 0, -1),
    (1, 1, 0),
    (1, -1, 0),
    (-1, 1, 0),
)
#: A structure is not fitted if the non-parametric fit shows it to lose this much log evidence.
_HOPELESS = 60.0
#: The place of the decay among the hyperparameters of any kernel.
_DECAY = 1


@dataclass(frozen=True)
class Neighbours:
    """Call it with a fit to get those of its neighbours that the user's statement allows.

    Attributes
    ----------
    record
        The problem that holds the data.
    delays
        What least squares has proposed.
    most_lags
        How long the filters may grow.
    guides
        The non-parametric fits, if there is a target.
    """

    record: Problem
    unstated: Unstated
    delays: Delays
    most_lags: int
    guides: Guides | None = None

    def __call__(self, fit: Fit) -> Iterator[Proposal]:
        for proposal in self.all(fit):
            if self.unstated.allows(fit.candidate, proposal.candidate):
                yield proposal

    def all(self, fit: Fit) -> Iterator[Proposal]:
        """Yield every neighbour, with those first that may change what the others gain."""
        yield from self._poles(fit)
        for candidate in chain(self._initial_conditions(fit), self._trends(fit)):
            yield from self._with_start_and_trend(fit, candidate)
        for candidate in self._targets(fit):
            yield from self._with_target(fit, candidate)
        yield from self._lengths(fit)
        yield from self._input_delays(fit)
        yield from self._kernels(fit)
        yield from self._known_values(fit)

    # The record: its trend and its start

    def _trends(self, fit: Fit) -> Iterator[Candidate]:
        """Yield the fit's structure with each other trend that the record could show."""
        if not self.record.level.has_offset:
            return
        trends = [NO_TREND, LINEAR]
        if not has_lone_step(self.record):  # whose response a curved trend could take over
            trends.append(WARM_UP)
            # A random walk also gains from any slight nonlinearity, and no free run foresees it.
            if self._has_slow_noise(fit) and not self.unstated.simulation and drifts(fit.optimum):
                trends.append(RANDOM_WALK)
        for trend in trends:
            if trend != fit.candidate.trend:
                yield replace(fit.candidate, trend=trend)

    def _has_slow_noise(self, fit: Fit) -> bool:
        """Whether the noise has no filter, or about twice its usual power at low frequencies.

        That power is 1 / (1 − M_j(1))², which is doubled at M_j(1) = 0.3.
        """
        return not self.record.noise.has_filter or fit.optimum.at.mean().filters[0].sum() > 0.3

    def _initial_conditions(self, fit: Fit) -> Iterator[Candidate]:
        """Yield the structure with one experiment changed between rest and mid-run.

        If the user has stated rest, the neighbour is that all of them begin in mid-run.
        """
        if not self.record.start.is_mid_run:
            return
        resting = fit.candidate.resting
        if self.unstated.rest:
            for k in may_have_rested(self.record):
                yield replace(fit.candidate, resting=resting ^ {k})
        elif resting:
            in_mid_run = replace(fit.candidate, resting=frozenset())
            yield in_mid_run
            if self.unstated.trend:  # which may have stood in for the free response
                yield replace(in_mid_run, trend=NO_TREND)

    def _with_start_and_trend(self, fit: Fit, candidate: Candidate) -> Iterator[Proposal]:
        """Yield a candidate of another start or trend, and the orders that suit it there.

        Under the wrong one, any module may have grown a pole that imitates the right one.
        """
        if self.guides and self.guides.loss(candidate) > _HOPELESS:
            return
        guide = self.guides.under(candidate) if self.guides else None

        def starts(problem: Problem) -> Iterator[Start]:
            """Yield initial values for the changed structure, beginning with the fit's own."""
            point = carried(fit.optimum.at, problem)
            if candidate.resting == fit.candidate.resting:
                yield Start(point, is_near=True)
            else:
                yield Start(with_short_filters(problem, point))
            is_unguided = guide is None and candidate.trend != NO_TREND
            if is_unguided and _imitates_a_trend(fit):
                if problem.modules.poles is Poles.OWN:
                    yield Start(pole_start(problem, point))
                else:
                    yield Start(with_short_filters(problem, point))
            yield from self._closer_starts(fit, problem)

        yield Proposal(candidate, starts)
        if guide and self.unstated.orders and candidate.target.size > 2:
            free = self.unstated.free_in_target
            suggested = guide.suggested_orders(candidate, free, self.record.n_samples)[0]
            if suggested.target.size < candidate.target.size:
                yield Proposal(suggested, guide.starts)

    # The target

    def _targets(self, fit: Fit) -> Iterator[Candidate]:
        """Yield the structure with a freer target, another hold, other orders or another delay."""
        candidate = fit.candidate
        target = candidate.target
        for freer in target.freer():
            yield replace(candidate, target=freer)
        if target.finds_its_delay or (target.is_continuous and candidate.delays[0] <= 1):
            hold = 1 - target.hold  # a process answers either at once or after one sample
            if hold >= self.delays.earliest[0]:
                yield replace(candidate, target=target.with_fields(hold=hold)).with_delay(0, hold)
        if not target or target.finds_its_delay:
            return
        nb, nf, delay = Orders.of(candidate)
        moves = _MOVES if target.has_orders else ()
        reordered = [Orders(nb + by_nb, nf + by_nf, delay + later) for by_nb, by_nf, later in moves]
        delayed = [Orders(nb, nf, other) for other in self._delays_around(fit, 0)]
        # A delay that is on the move goes on first, or higher orders would imitate the rest of it.
        is_moving = fit.parent is not None and fit.parent.delays[0] != delay
        others = delayed + reordered if is_moving else reordered + delayed
        if nb > 1 and {"nb", "delay"} <= self.unstated.free_in_target:
            others.append(self._behind_a_dead_time(fit))
        for orders in others:
            if self._can_carry(candidate, orders):
                yield candidate.with_orders(orders)

    def _behind_a_dead_time(self, fit: Fit) -> Orders:
        """Return the low orders and the delay that a target's zeros may only be imitating."""
        assert self.guides is not None
        target = fit.candidate.target
        delay = fit.candidate.delays[0]
        module = target.transfers(fit.optimum.at.coordinates.theta[None], delay)
        fitted = self.guides.best.response.of(module).loosened(target.n_integrators)
        fitted = fitted._replace(reach=min(delay + fitted.reach, self.record.longest // 2))
        nf = min(max(target.nf, 1), 2)
        process = ProcessTarget(nf - target.n_integrators, integrator=target.integrator)
        return Orders(1, nf, process.delay(process.best_on_grid(fitted, delay), delay))

    def _can_carry(self, candidate: Candidate, orders: Orders) -> bool:
        """Whether a target of these orders makes sense, and the record is long enough for it."""
        target = candidate.target
        nb, nf, delay = orders
        has_valid_orders = (
            1 <= nb <= max(HIGHEST_ORDER, target.nb)
            and target.n_integrators <= nf <= max(HIGHEST_ORDER, target.nf)
            and candidate.with_orders(orders).target.size > 0
        )
        earliest = min(self.delays.earliest[0], candidate.delays[0])
        if target.is_continuous:
            earliest = max(earliest, 1)  # its delay 0 is a change of the hold
        n_rows = self.record.n_samples
        if not self.record.noise.is_multirate:
            n_rows -= delay
        has_enough_rows = n_rows >= 4 * (nb + nf + candidate.n_filters)
        return has_valid_orders and delay >= earliest and has_enough_rows

    def _with_target(self, fit: Fit, candidate: Candidate) -> Iterator[Proposal]:
        """Yield a candidate with another target, which starts from the fitted one's reduction.

        A wrong target can lead to a start or a trend that the non-parametric fit rules out. If that
        fit is clearly the better one, the candidate is tried under its start and trend too.
        """
        assert self.guides is not None
        at = fit.optimum.at
        guide = self.guides.nearest(fit.candidate)

        def starts(problem: Problem) -> Iterator[Start]:
            """Yield initial values for the new target, first the θ nearest to the present one."""
            module = at.problem.target.transfers(at.coordinates.theta[None], at.problem.delays[0])
            fitted = guide.response.of(module)
            theta = reduced_thetas(problem, fitted)[0]
            loss = fitted.misfit(problem.target.transfers(theta[None], problem.delays[0]))[0] / 2
            # A new pole and a new zero would begin by cancelling, where nothing pulls them apart.
            adds_a_pair = problem.nb > at.problem.nb and problem.nf > at.problem.nf
            if loss < _HOPELESS and not (adds_a_pair and problem.target.has_orders):
                yield Start(carried(at, problem, theta), is_near=True)
            yield from self._closer_starts(fit, problem)

        yield Proposal(candidate, starts)
        is_ruled_out = self.guides.under(fit.candidate) is None
        if is_ruled_out and guide.fit.score > fit.score + CLEAR:
            yield Proposal(candidate.with_start_and_trend_of(guide.fit.candidate), guide.starts)

    def _closer_starts(self, fit: Fit, problem: Problem) -> Iterator[Start]:
        """Yield a neighbour's reductions, if they are closer to the guide than the fit can come.

        A neighbour that contains the fitted target loses nothing by starting from it, so its
        reduction must beat that target's own. Any other need only beat the fitted θ.
        """
        candidate = Candidate.of(problem)
        own = fit.candidate
        guide = self.guides.under(candidate) if self.guides else None
        if self.guides is None or guide is None:
            return
        theta = fit.theta
        if Orders.of(candidate).contains(Orders.of(own)):
            theta = self.guides.nearest(own).thetas(own.target, own.delays[0])[0]
        price = max(theta_penalty(problem) - theta_penalty(fit.problem), 0)
        needed = guide.misfit(own.target, own.delays[0], theta) - CLOSER - price
        if needed > 0 and guide.misfit(candidate.target, candidate.delays[0]) < needed:
            yield from guide.starts(problem)

    # The non-parametric modules

    def _poles(self, fit: Fit) -> Iterator[Proposal]:
        """Yield the structure without a pole for each module, or with one if they may be slow."""
        candidate = fit.candidate
        at = fit.optimum.at
        if candidate.modules.poles is Poles.OWN:
            other = candidate.with_modules(poles=Poles.NONE)
            yield Proposal(other, lambda problem: [Start(carried(at, problem), is_near=True)])
        elif candidate.modules.poles is Poles.NONE and may_be_slow(at.problem):
            other = candidate.with_modules(poles=Poles.OWN)
            if self.unstated.length:
                other = other.with_modules(length=FIRST_LENGTH)
            yield Proposal(
                other, lambda problem: [Start(pole_start(problem, carried(at, problem)))]
            )

    def _lengths(self, fit: Fit) -> Iterator[Proposal]:
        """Yield longer filters: to reach a late response, or doubled if one uses all its lags."""
        candidate = fit.candidate
        at = fit.optimum.at
        length = candidate.modules.length
        if length >= self.most_lags:
            return
        late = late_responses(at, self.most_lags)
        if late and 2 * late.lag > length:
            longer = candidate.with_modules(length=min(2 * late.lag, self.most_lags))
            yield Proposal(longer, lambda _: [Start(late.point)])
        if max(at.regression.lengths) == length:
            doubled = min(max(2 * length, FIRST_LENGTH), self.most_lags)
            longer = candidate.with_modules(length=doubled)
            yield Proposal(longer, partial(self._longer_starts, fit))

    def _longer_starts(self, fit: Fit, problem: Problem) -> Iterator[Start]:
        """Yield the fit's own point and, after a lone step, one whose kernels span the length."""
        point = fit.optimum.at.point
        yield Start(point, is_near=True)
        # If a lone step's response begins beyond the filter, the noise filter has taken it over.
        if not problem.target and has_lone_step(self.record) and _imitates_a_trend(fit):
            point = with_short_filters(problem, point)
            reaching = problem.kernel.guess(1 / problem.length, 1 - 4 / problem.length)
            problem.split(point).kernels[1:] = reaching
            yield Start(point)

    def _input_delays(self, fit: Fit) -> Iterator[Proposal]:
        """Yield the structure with another delay for one of the non-parametric modules."""
        candidate = fit.candidate
        if self.delays.are_final:
            return
        places = range(1 if candidate.target else 0, len(candidate.delays))
        # The latest come first, so that the order in which the user lists the inputs has no effect.
        for k in sorted(places, key=lambda k: (-candidate.delays[k], -self.delays.proposed[k])):
            delay = candidate.delays[k]
            around = self._delays_around(fit, k) if delay > 1 else []
            for other in dict.fromkeys([self.delays.proposed[k], 1, *around]):
                if other != delay:
                    yield Proposal(
                        candidate.with_delay(k, other), partial(self._delay_starts, fit, k)
                    )

    def _delay_starts(self, fit: Fit, k: int, problem: Problem) -> list[Start]:
        """Return the fit's point, with a kernel for input k that reaches as far as it did."""
        point = carried(fit.optimum.at, problem)
        earlier = fit.candidate.delays[k] - problem.delays[k]  # by so many lags
        if earlier > 0:
            kernel = problem.split(point).kernels[k if problem.target else k + 1]
            reaching = problem.kernel.guess(1, earlier / (earlier + 1))
            kernel[_DECAY] = max(kernel[_DECAY], reaching[_DECAY])
        return [Start(point, is_near=earlier < 2)]

    def _delays_around(self, fit: Fit, k: int) -> list[int]:
        """Return the next delays of input k: first twice the last step on, if there was one."""
        delay = fit.candidate.delays[k]
        last_step = delay - fit.parent.delays[k] if fit.parent else 0
        others = [delay + 2 * last_step, delay - 1, delay + 1, self.delays.proposed[k]]
        latest = self.record.longest // 2
        return [d for d in others if self.delays.earliest[k] <= d <= latest and d != delay]

    def _kernels(self, fit: Fit) -> Iterator[Proposal]:
        """Yield the structure with other kernels. The paper's exact model keeps its own.

        From "tc" only "dc" is tried, which contains it. If that gains nothing, "ss" seldom does.
        """
        if self.record.is_papers:
            return
        at = fit.optimum.at
        own = fit.candidate.modules.kernel.name
        names = ["dc"] if own == "tc" else [name for name in KERNELS if name != own]

        def starts(problem: Problem) -> list[Start]:
            return [Start(carried(at, problem), is_near=own == "tc")]

        for name in names:
            yield Proposal(fit.candidate.with_modules(kernel=KERNELS[name]), starts)

    def _known_values(self, fit: Fit) -> Iterator[Proposal]:
        """Yield the structure without the other inputs' stated gains, or the sensor's noise."""
        candidate = fit.candidate
        at = fit.optimum.at
        if candidate.modules.gains:
            yield Proposal(candidate.with_modules(gains=()), lambda _: [Start(at.point)])
        if candidate.noise.sensor_variance:
            problem = at.problem
            point = at.point.copy()
            total_variance = math.exp(at.coordinates.log_noise) + candidate.noise.sensor_variance
            point[problem.layout.log_noise] = math.log(total_variance)
            point[problem.layout.noise] = problem.usual[problem.layout.noise]
            noise = replace(candidate.noise, sensor_variance=0.0)
            yield Proposal(replace(candidate, noise=noise), lambda _: [Start(point)])


def _imitates_a_trend(fit: Fit) -> bool:
    """Whether the noise or a non-parametric module is so slow that it can pass for a trend.

    The noise is if M_j(1) is near the one of a random walk. A module is if its time constant is
    over a tenth of the record.
    """
    at = fit.optimum.at
    if at.mean().filters[0].sum() > 0.9:
        return True
    if fit.problem.modules.poles is not Poles.OWN:
        return False
    log_time_constants = at.coordinates.pole
    return bool(log_time_constants.max() > math.log(0.1 * fit.problem.longest))


def may_be_slow(problem: Problem) -> bool:
    """Whether there are non-parametric modules, and the output is smooth enough for slow ones."""
    return problem.n_filters > 1 and any(is_smooth(segment.output) for segment in problem.segments)
