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
        """Yield every neighbour, whether or not the user's statement allows it.

        The poles, the start and the trend come first, since they change what the others gain.
        """
        yield from self._poles(fit)
        for candidate in chain(self._initial_conditions(fit), self._trends(fit)):
            yield from self._with_start_and_trend(fit, candidate)
        for candidate in chain(self._forms(fit), self._orders_and_delays(fit)):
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
        if not has_lone_step(self.record):  # a curved trend could pass for one step's response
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
        if not self.record.noise.has_filter:
            return True
        noise_filter = fit.optimum.at.mean().filters[0]
        return noise_filter.sum() > 0.3

    def _initial_conditions(self, fit: Fit) -> Iterator[Candidate]:
        """Yield the structure with one experiment changed between rest and mid-run.

        If the user has stated rest, the neighbour is that all of them begin in mid-run.
        """
        if not self.record.start.is_mid_run:
            return
        resting = fit.candidate.resting
        if self.unstated.rest:
            for k in may_have_rested(self.record):
                yield replace(fit.candidate, resting=resting.symmetric_difference({k}))
        elif resting:
            in_mid_run = replace(fit.candidate, resting=frozenset())
            yield in_mid_run
            if self.unstated.trend:  # a trend may have imitated the initial transient
                yield replace(in_mid_run, trend=NO_TREND)

    def _with_start_and_trend(self, fit: Fit, candidate: Candidate) -> Iterator[Proposal]:
        """Yield the proposal of a candidate that differs from the fit in its start or its trend.

        Under a wrong start or trend, the target may have grown a pole that imitates the right one.
        So a second proposal has lower orders, if the non-parametric fit suggests them. There is
        none at all if that fit shows the new start and trend to be hopeless.
        """
        if self.guides and self.guides.loss(candidate) > _HOPELESS:
            return
        guide = self.guides.under(candidate) if self.guides else None

        def starts(problem: Problem) -> Iterator[Start]:
            """Yield initial values for the changed structure, beginning with the fit's own.

            If slow filters or poles may have imitated the new trend, the next start resets them.
            The guide's starts come last.
            """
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

    def _forms(self, fit: Fit) -> Iterator[Candidate]:
        """Yield the structure with each freer form of target, such as one without a stated gain.

        A process is also tried with the other ``hold``: 0 if it responds within the sample, or 1.
        """
        candidate = fit.candidate
        target = candidate.target
        for freer in target.freer():
            yield replace(candidate, target=freer)
        if target.finds_its_delay or (target.is_continuous and candidate.delays[0] <= 1):
            hold = 0 if target.hold else 1
            if hold >= self.delays.earliest[0]:
                yield replace(candidate, target=target.with_fields(hold=hold)).with_delay(0, hold)

    def _orders_and_delays(self, fit: Fit) -> Iterator[Candidate]:
        """Yield the structure with the target's orders or its delay changed by a step."""
        candidate = fit.candidate
        target = candidate.target
        if not target or target.finds_its_delay:
            return
        nb, nf, delay = Orders.of(candidate)
        moves = _MOVES if target.has_orders else ()
        reordered = [Orders(nb + by_nb, nf + by_nf, delay + later) for by_nb, by_nf, later in moves]
        delayed = [Orders(nb, nf, other) for other in self._delays_around(fit, 0)]
        # If the last step changed the delay, further delays are tried first. Otherwise higher
        # orders would imitate the part of the delay that is still missing.
        has_delay_moved = fit.parent is not None and fit.parent.delays[0] != delay
        others = delayed + reordered if has_delay_moved else reordered + delayed
        if nb > 1 and {"nb", "delay"} <= self.unstated.free_in_target:
            others.append(self._behind_a_dead_time(fit))
        for orders in others:
            if self._can_carry(candidate, orders):
                yield candidate.with_orders(orders)

    def _behind_a_dead_time(self, fit: Fit) -> Orders:
        """Return low orders and a delay that give about the response of the fit's target.

        A target's zeros can imitate a dead time, as in a Padé approximation. So a process of one or
        two poles with a dead time is fitted to its frequency response. The result has nb = 1, and
        that process's number of poles and its delay.
        """
        assert self.guides is not None
        target = fit.candidate.target
        delay = fit.candidate.delays[0]
        module = target.transfers(fit.optimum.at.coordinates.theta[None], delay)
        fitted = self.guides.best.response.of(module).loosened(target.n_integrators)
        fitted = fitted._replace(reach=min(delay + fitted.reach, self.record.longest // 2))
        nf = min(max(target.nf, 1), 2)
        process = ProcessTarget(nf - target.n_integrators, integrator=target.integrator)
        theta = process.best_on_grid(fitted, delay)
        return Orders(nb=1, nf=nf, delay=process.delay(theta, delay))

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
            earliest = max(earliest, 1)  # a process gets delay 0 from `_forms`
        n_rows = self.record.n_samples
        if not self.record.noise.is_multirate:
            n_rows -= delay
        has_enough_rows = n_rows >= 4 * (nb + nf + candidate.n_filters)
        return has_valid_orders and delay >= earliest and has_enough_rows

    def _with_target(self, fit: Fit, candidate: Candidate) -> Iterator[Proposal]:
        """Yield the proposal of a candidate that differs from the fit in its target.

        A wrong target can have led the fit to a start or a trend that the non-parametric fit rules
        out. If that fit also scores clearly higher, a second proposal has its start and trend.
        """
        assert self.guides is not None
        at = fit.optimum.at
        guide = self.guides.nearest(fit.candidate)

        def starts(problem: Problem) -> Iterator[Start]:
            """Yield initial values for the new target, first the θ nearest to the present one."""
            module = at.problem.target.transfers(at.coordinates.theta[None], at.problem.delays[0])
            fitted = guide.response.of(module)
            theta = reduced_thetas(problem, fitted)[0]
            new_module = problem.target.transfers(theta[None], problem.delays[0])
            loss = fitted.misfit(new_module)[0] / 2  # half a χ² is a log likelihood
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
        """Yield the guide's starts for a neighbouring ``problem``, if they promise a better fit.

        They do if the neighbour's target can follow the guide's response with a clearly lower χ²
        than the fit's target, after paying for any further coefficients.

        If the neighbour's orders contain the fit's, a start from the fit's own θ loses nothing. So
        the χ² to beat is then the least that the fit's orders allow, and otherwise that of the
        fitted θ.
        """
        if self.guides is None:
            return
        candidate = Candidate.of(problem)
        guide = self.guides.under(candidate)
        if guide is None:
            return
        own = fit.candidate
        theta = fit.theta
        if Orders.of(candidate).contains(Orders.of(own)):
            theta = self.guides.nearest(own).thetas(own.target, own.delays[0])[0]
        price = max(theta_penalty(problem) - theta_penalty(fit.problem), 0)
        to_beat = guide.misfit(own.target, own.delays[0], theta) - CLOSER - price
        if to_beat > 0 and guide.misfit(candidate.target, candidate.delays[0]) < to_beat:
            yield from guide.starts(problem)

    # The non-parametric modules

    def _poles(self, fit: Fit) -> Iterator[Proposal]:
        """Yield the structure with a pole added to each non-parametric module, or with none.

        The poles are taken out if the fit has them, and added if its modules may be slow.
        """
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
        """Yield starts for longer filters: the fit's own point, and one more after a lone step.

        If that step's response begins beyond the old length, the noise filter has taken it over. So
        the second start has a faint noise filter, and input kernels that span the new length.
        """
        point = fit.optimum.at.point
        yield Start(point, is_near=True)
        if not problem.target and has_lone_step(self.record) and _imitates_a_trend(fit):
            point = with_short_filters(problem, point)
            reaching = problem.kernel.guess(1 / problem.length, decay=1 - 4 / problem.length)
            input_kernels = problem.split(point).kernels[1:]  # a view of the point
            input_kernels[:] = reaching
            yield Start(point)

    def _input_delays(self, fit: Fit) -> Iterator[Proposal]:
        """Yield the structure with another delay for one of the non-parametric modules."""
        candidate = fit.candidate
        if self.delays.are_final:
            return
        places = candidate.nonparametric_inputs
        # The latest come first, so that the order in which the user lists the inputs has no effect.
        for k in sorted(places, key=lambda k: (-candidate.delays[k], -self.delays.proposed[k])):
            delay = candidate.delays[k]
            around = self._delays_around(fit, k) if delay > 1 else []
            for other in dict.fromkeys([self.delays.proposed[k], 1, *around]):  # without repeats
                if other != delay:
                    yield Proposal(
                        candidate.with_delay(k, other), partial(self._delay_starts, fit, k)
                    )

    def _delay_starts(self, fit: Fit, k: int, problem: Problem) -> list[Start]:
        """Return the fit's point as the start for a ``problem`` with another delay of input k.

        Under a shorter delay the response lies at later lags of the filter. So the kernel is made
        to decay slowly enough to reach them.
        """
        point = carried(fit.optimum.at, problem)
        earlier = fit.candidate.delays[k] - problem.delays[k]  # by so many lags
        if earlier > 0:
            place = 1 + k - problem.first_other  # among the filters, where the noise's is first
            kernel = problem.split(point).kernels[place]  # a view of the point
            reaching = problem.kernel.guess(1, decay=earlier / (earlier + 1))
            kernel[_DECAY] = max(kernel[_DECAY], reaching[_DECAY])
        return [Start(point, is_near=earlier < 2)]

    def _delays_around(self, fit: Fit, k: int) -> list[int]:
        """Return the delays of input k to try next, in order.

        If the search has just moved that delay, the first goes twice as far again in the same
        direction. Then come one sample less, one more, and the delay from least squares.
        """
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

    The noise is if M_j(1) is near 1, which is its value for a random walk. A module is if the time
    constant of its pole is over a tenth of the record.
    """
    at = fit.optimum.at
    noise_filter = at.mean().filters[0]
    if noise_filter.sum() > 0.9:
        return True
    if fit.problem.modules.poles is not Poles.OWN:
        return False
    log_time_constants = at.coordinates.pole
    return bool(log_time_constants.max() > math.log(0.1 * fit.problem.longest))


def may_be_slow(problem: Problem) -> bool:
    """Whether there are non-parametric modules, and the output is smooth enough for slow ones."""
    return problem.n_filters > 1 and any(is_smooth(segment.output) for segment in problem.segments)
