"""The order in which the open choices are made: delays, orders, length, kernel, start and trend."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from bayes_netid.choice import multirate, rest
from bayes_netid.choice.delays import Delays, find_delays
from bayes_netid.choice.feedthrough import Feedthrough
from bayes_netid.choice.kernel import other_kernel, with_kernel
from bayes_netid.choice.orders import Orders, OrderSearch
from bayes_netid.choice.physics import with_fitted_delay
from bayes_netid.choice.simulation import FEW_LAGS, as_predictor, best_free_run, fit_without_filter
from bayes_netid.choice.step_noise import free_run_fit, without_spurious_filter
from bayes_netid.choice.trend import better_trend
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.kernels import KERNELS
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import FULL, Optimum, climb
from bayes_netid.core.search.length import with_enough_lags
from bayes_netid.core.search.multistart import full_effort, search, search_from
from bayes_netid.support.progress import stage


@dataclass(frozen=True)
class Choice:
    """The chosen model's optimum, and the grounds for each choice.

    Attributes
    ----------
    predictor
        The best one-step predictor, which is the ``optimum`` unless that is a fit of the free run.
    shares
        The probability of each shape of the target that was tried, best first.
    kernel_gain
        What a chosen kernel gains over the stable spline, in log evidence.
    runner_up
        The optimum under the kernel that came second, if the evidence gave cause to fit another.
    free_runs
        Under the simulation focus, the held-out fits of the ``optimum`` and of the ``predictor``.
    rest_gains
        By experiment, what a start from rest gains in log evidence over one in mid-run.
    trend_gain
        What a chosen trend gains.
    tried
        The optima of the shapes of the target that were tried.
    """

    optimum: Optimum
    predictor: Optimum
    delays: Delays
    shares: dict[Orders, float] = field(default_factory=dict)
    kernel_gain: float = 0.0
    runner_up: Conditional | None = None
    free_runs: tuple[float, float] | None = None
    rest_gains: dict[int, float] = field(default_factory=dict)
    trend_gain: float = 0.0
    tried: tuple[Optimum, ...] = ()


class Kindred(NamedTuple):
    """An ``optimum`` with a new start or level, and the ``delays`` that were found before it."""

    optimum: Optimum
    delays: Delays


def choose(problem: Problem, unstated: Unstated, most_lags: int) -> Choice:
    """Settle what is open, with filters of at most ``most_lags``, and maximize the evidence."""
    choice = _for_level(problem, unstated, most_lags)
    stage("looking for a trend")
    may_wander = not unstated.simulation  # no free run can foresee that
    if unstated.trend and (found := better_trend(choice.predictor, may_wander=may_wander)):
        near, needed = found
        other = _for_level(
            replace(problem, level=near.problem.level),
            unstated,
            most_lags,
            Kindred(near, choice.delays),
        )
        gain = rest.comparable_score(other.predictor) - rest.comparable_score(choice.predictor)
        if gain > needed:
            choice = replace(other, trend_gain=gain)
    return _with_noise_model(choice, problem, unstated)


def choose_the_rest(problem: Problem, delays: Delays, unstated: Unstated, most_lags: int) -> Choice:
    """Do `choose` for a problem that has its start, its level and a first guess at the delays."""
    choice = _for_delays(problem, delays, unstated, most_lags, None)
    return _with_noise_model(choice, problem, unstated)


def _for_level(
    problem: Problem, unstated: Unstated, most_lags: int, near: Kindred | None = None
) -> Choice:
    if not unstated.rest:
        return _for_start(problem, unstated, most_lags, near)
    resting = near.optimum.problem.resting if near else rest.first_guess(problem)
    choice = _for_start(problem.rested(resting), unstated, most_lags, near)
    stage("comparing starts")
    better, gains = rest.better_start(problem, choice.predictor)
    if better is not None:
        other = _for_start(
            problem.rested(better.problem.resting),
            unstated,
            most_lags,
            Kindred(better, choice.delays),
        )
        if rest.merit(problem, other.predictor) > rest.merit(problem, choice.predictor):
            choice, gains = other, rest.better_start(problem, other.predictor)[1]
    return replace(choice, rest_gains=gains)


def _for_start(
    problem: Problem, unstated: Unstated, most_lags: int, near: Kindred | None
) -> Choice:
    stage("finding the delays")
    if near and unstated.orders and len(problem.delays) == 1:  # the order search moves that delay
        delays = near.delays
    elif problem.noise.is_multirate:
        delays = multirate.multirate_delays(problem, unstated.delays)
    else:
        delays = find_delays(as_predictor(problem), unstated.delays)
    chosen = (delays.found[k] if k in unstated.delays else d for k, d in enumerate(problem.delays))
    problem = replace(problem, delays=tuple(chosen))
    if 0 in unstated.delays and problem.target.is_continuous and not problem.noise.is_multirate:
        hold = earliest_delay(delays)  # what lies beyond that is the process's own to say
        problem = replace(problem, target=problem.target.with_fields(hold=hold)).with_delay(0, hold)
    return _for_delays(problem, delays, unstated, most_lags, near)


def _for_delays(
    problem: Problem, delays: Delays, unstated: Unstated, most_lags: int, near: Kindred | None
) -> Choice:
    """Find the best predictor. The order search begins ``near`` any kindred one."""
    first = as_predictor(problem)
    if problem.noise.is_multirate and unstated.length:
        first = first.with_modules(length=FEW_LAGS)
    choice = _predictor(first.pilot, delays, unstated, most_lags, near)
    if (plain := without_spurious_filter(choice.optimum, problem.kernel)) is not None:
        choice = Choice(plain, plain, choice.delays, choice.shares, tried=choice.tried)
    if problem.is_long:
        stage("maximizing the evidence of the whole record")
        whole = replace(choice.optimum.problem, segments=problem.segments)
        optimum = search_from(whole, choice.optimum, full_effort(whole))
        optimum = with_enough_lags(optimum, most_lags)
        choice = replace(choice, optimum=optimum, predictor=optimum, runner_up=None)
    return choice


def _with_noise_model(choice: Choice, problem: Problem, unstated: Unstated) -> Choice:
    """Go on from the best predictor to the ``problem``'s noise model, or to a better free run."""
    if as_predictor(problem).noise != problem.noise:
        stated = replace(choice.predictor.problem, noise=problem.noise)
        stated = stated.with_modules(has_pole=problem.modules.has_pole)
        optimum = fit_without_filter(stated, choice.predictor.at.coordinates.theta)
        return replace(choice, optimum=optimum, runner_up=None)
    if unstated.simulation and unstated.noise:
        stage("comparing free runs")
        best, *fits = best_free_run(choice.predictor, unstated)
        runner_up = choice.runner_up if best is choice.predictor else None
        choice = replace(choice, optimum=best, runner_up=runner_up, free_runs=(fits[0], fits[1]))
    if unstated.noise and (plain := free_run_fit(choice.optimum)):
        choice = replace(choice, optimum=plain, runner_up=None, free_runs=None)
    return choice


def _predictor(
    problem: Problem, delays: Delays, unstated: Unstated, most_lags: int, near: Kindred | None
) -> Choice:
    """Choose the orders, the length and the kernel."""
    shares, tried, is_multirate = {}, tuple[Optimum, ...](), problem.noise.is_multirate
    if unstated.orders:
        stage("choosing the orders")
        free = {*unstated.orders, *["delay"] * (0 in unstated.delays)}
        earliest = multirate.earliest_lag(problem, 0) if is_multirate else earliest_delay(delays)
        orders = OrderSearch(problem, free, earliest)
        optimum, shares = orders.run(near.optimum if near else None), orders.probabilities()
        tried = tuple(orders.tried.values())
    else:
        stage("maximizing the evidence")
        # By way of "tc", as when the kernel is chosen, so that restating that gives the same fit.
        optimum = search(problem.with_modules(kernel=KERNELS["tc"]))
    optimum = with_enough_lags(with_fitted_delay(optimum), most_lags)
    if optimum.problem.kernel.name != problem.kernel.name:
        optimum = with_enough_lags(with_kernel(optimum, problem.kernel, FULL), most_lags)
    if is_multirate and (earlier := multirate.within_the_sample(optimum)):
        delays = delays._replace(found=(0, *delays.found[1:]), feedthrough={0: Feedthrough.PLANT})
        if problem.target.is_continuous and 0 in unstated.delays:
            optimum = climb(Evidence(earlier.problem, ROUGH), earlier.at.point)

    stage("comparing kernels")
    choice = Choice(optimum, optimum, delays, shares, tried=tried)
    if not unstated.kernel or not (found := other_kernel(optimum)):
        return choice
    other, is_better = found
    if not is_better:
        return replace(choice, runner_up=other.at)
    longer, gain = with_enough_lags(other, most_lags), other.at.value - optimum.at.value
    return replace(choice, optimum=longer, predictor=longer, kernel_gain=gain, runner_up=optimum.at)


def earliest_delay(delays: Delays) -> int:
    """Return the target's least delay: lag 0 is only open to it if that is no controller."""
    return int(delays.feedthrough.get(0) is not Feedthrough.PLANT)
