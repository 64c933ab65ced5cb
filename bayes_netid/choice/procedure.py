"""The order in which the open choices are made: delays, orders, length, kernel, and the form."""

from dataclasses import dataclass, field, replace

from bayes_netid.choice import multirate
from bayes_netid.choice.delays import Delays, find_delays
from bayes_netid.choice.feedthrough import Feedthrough
from bayes_netid.choice.kernel import other_kernel
from bayes_netid.choice.orders import Orders, OrderSearch
from bayes_netid.choice.physics import with_fitted_delay
from bayes_netid.choice.simulation import FEW_LAGS, best_free_run
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.search.climb import Optimum
from bayes_netid.core.search.length import with_enough_lags
from bayes_netid.core.search.multistart import full_effort, search, search_from
from bayes_netid.support.progress import stage


@dataclass(frozen=True)
class Choice:
    """The chosen model's optimum, and the grounds for each choice.

    Attributes
    ----------
    predictor
        The best one-step predictor, which is the ``optimum`` itself under the default focus.
    shares
        The probability of each shape of the target that was tried, best first.
    kernel_gain
        What a chosen kernel gains over the stable spline, in log evidence.
    runner_up
        The optimum under the kernel that came second, if the evidence gave cause to fit another.
    free_runs
        Under the simulation focus, the held-out fits of the ``optimum`` and of the ``predictor``.
    """

    optimum: Optimum
    predictor: Optimum
    delays: Delays
    shares: dict[Orders, float] = field(default_factory=dict)
    kernel_gain: float = 0.0
    runner_up: Conditional | None = None
    free_runs: tuple[float, float] | None = None


def choose(problem: Problem, unstated: Unstated, most_lags: int) -> Choice:
    """Settle what is open, with filters of at most ``most_lags``, and maximize the evidence."""
    stage("finding the delays")
    delays = (multirate.multirate_delays if problem.colour else find_delays)(
        problem, unstated.delays
    )
    chosen = (delays.found[k] if k in unstated.delays else d for k, d in enumerate(problem.delays))
    problem = replace(problem, delays=tuple(chosen))
    if problem.colour:
        return _for_rare_output(problem, delays, unstated, most_lags)
    if isinstance(problem.target, ProcessTarget) and 0 in unstated.delays:
        hold = earliest_delay(delays)  # what lies beyond that is the process's own to say
        target = replace(problem.target, hold=hold)
        problem = replace(problem, target=target, delays=(hold, *problem.delays[1:]))

    choice = _predictor(problem.pilot, delays, unstated, most_lags)
    if problem.is_long:
        stage("maximizing the evidence of the whole record")
        whole = replace(choice.optimum.problem, segments=problem.segments)
        optimum = with_enough_lags(
            search_from(whole, choice.optimum, full_effort(whole)), most_lags
        )
        choice = replace(choice, optimum=optimum, predictor=optimum, runner_up=None)
    if unstated.simulation:
        stage("comparing free runs")
        best, *fits = best_free_run(choice.predictor, unstated)
        runner_up = choice.runner_up if best is choice.predictor else None
        choice = replace(choice, optimum=best, runner_up=runner_up, free_runs=(fits[0], fits[1]))
    return choice


def _predictor(problem: Problem, delays: Delays, unstated: Unstated, most_lags: int) -> Choice:
    """Choose the orders, the length and the kernel."""
    shares = {}
    if unstated.orders:
        stage("choosing the orders")
        free = {*unstated.orders, *["delay"] * (0 in unstated.delays)}
        orders = OrderSearch(problem, free, earliest_delay(delays))
        optimum, shares = orders.run(), orders.probabilities()
    else:
        stage("maximizing the evidence")
        optimum = search(problem)
    optimum = with_enough_lags(with_fitted_delay(optimum), most_lags)

    stage("comparing kernels")
    if not unstated.kernel or not (found := other_kernel(optimum)):
        return Choice(optimum, optimum, delays, shares)
    other, is_better = found
    if not is_better:
        return Choice(optimum, optimum, delays, shares, runner_up=other.at)
    longer = with_enough_lags(other, most_lags)
    return Choice(longer, longer, delays, shares, other.at.value - optimum.at.value, optimum.at)


def _for_rare_output(
    problem: Problem, delays: Delays, unstated: Unstated, most_lags: int
) -> Choice:
    """Choose the noise's colour and the shared pole, before and after the orders."""
    stage("maximizing the evidence")
    if unstated.length:
        problem = problem.with_length(FEW_LAGS)
    simplest = Orders.of(problem)._replace(**dict.fromkeys(unstated.orders & {"nf"}, 1))
    optimum, shares = multirate.first_fit(simplest.given_to(problem) if problem.nb else problem), {}
    if unstated.orders:
        stage("choosing the orders")
        free = {*unstated.orders, *["delay"] * (0 in unstated.delays)}
        orders = OrderSearch(optimum.problem, free, multirate.earliest_lag(problem, 0))
        optimum, shares = orders.run(), orders.probabilities()
    else:
        optimum = search(optimum.problem, known=[optimum.at.point])
    optimum = multirate.tuned(with_enough_lags(with_fitted_delay(optimum), most_lags))
    if earlier := multirate.within_the_sample(optimum):
        delays = delays._replace(found=(0, *delays.found[1:]), feedthrough={0: Feedthrough.PLANT})
        if isinstance(problem.target, ProcessTarget) and 0 in unstated.delays:
            optimum = multirate.tuned(earlier)
    return Choice(optimum, optimum, delays, shares)


def earliest_delay(delays: Delays) -> int:
    """Return the target's least delay: lag 0 is only open to it if that is no controller."""
    return int(delays.feedthrough.get(0) is not Feedthrough.PLANT)
