"""The order in which the open choices are made: delays, orders, length, kernel, and the form."""

from dataclasses import dataclass, field, replace

from bayes_netid.choice import rare
from bayes_netid.choice.delays import Delays, find_delays
from bayes_netid.choice.kernel import other_kernel
from bayes_netid.choice.lag_zero import Reading
from bayes_netid.choice.open import Open
from bayes_netid.choice.orders import Orders, OrderSearch
from bayes_netid.choice.physics import at_its_delay
from bayes_netid.choice.simulation import FEW_LAGS, best_free_run
from bayes_netid.core.climb import Optimum
from bayes_netid.core.conditional import Conditional
from bayes_netid.core.length import far_enough
from bayes_netid.core.problem import Problem
from bayes_netid.core.process import ProcessTarget
from bayes_netid.core.search import full_effort, search, search_from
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


def choose(problem: Problem, left_open: Open, most_lags: int) -> Choice:
    """Settle what is open, with filters of at most ``most_lags``, and maximize the evidence."""
    stage("finding the delays")
    delays = (rare.rare_delays if problem.colour else find_delays)(problem, left_open.delays)
    chosen = (delays.found[k] if k in left_open.delays else d for k, d in enumerate(problem.delays))
    problem = replace(problem, delays=tuple(chosen))
    if problem.colour:
        return _for_rare_output(problem, delays, left_open, most_lags)
    if isinstance(problem.target, ProcessTarget) and 0 in left_open.delays:
        hold = earliest_delay(delays)  # what lies beyond that is the process's own to say
        target = replace(problem.target, hold=hold)
        problem = replace(problem, target=target, delays=(hold, *problem.delays[1:]))

    choice = _predictor(problem.pilot, delays, left_open, most_lags)
    if problem.is_long:
        stage("maximizing the evidence of the whole record")
        whole = replace(choice.optimum.problem, segments=problem.segments)
        optimum = far_enough(search_from(whole, choice.optimum, full_effort(whole)), most_lags)
        choice = replace(choice, optimum=optimum, predictor=optimum, runner_up=None)
    if left_open.simulation:
        stage("comparing free runs")
        best, *fits = best_free_run(choice.predictor, left_open)
        runner_up = choice.runner_up if best is choice.predictor else None
        choice = replace(choice, optimum=best, runner_up=runner_up, free_runs=(fits[0], fits[1]))
    return choice


def _predictor(problem: Problem, delays: Delays, left_open: Open, most_lags: int) -> Choice:
    """Choose the orders, the length and the kernel."""
    shares = {}
    if left_open.orders:
        stage("choosing the orders")
        free = {*left_open.orders, *["delay"] * (0 in left_open.delays)}
        orders = OrderSearch(problem, free, earliest_delay(delays))
        optimum, shares = orders.run(), orders.probabilities()
    else:
        stage("maximizing the evidence")
        optimum = search(problem)
    optimum = far_enough(at_its_delay(optimum), most_lags)

    stage("comparing kernels")
    if not left_open.kernel or not (found := other_kernel(optimum)):
        return Choice(optimum, optimum, delays, shares)
    other, is_better = found
    if not is_better:
        return Choice(optimum, optimum, delays, shares, runner_up=other.at)
    longer = far_enough(other, most_lags)
    return Choice(longer, longer, delays, shares, other.at.value - optimum.at.value, optimum.at)


def _for_rare_output(problem: Problem, delays: Delays, left_open: Open, most_lags: int) -> Choice:
    """Choose the noise's colour and the shared pole, before and after the orders."""
    stage("maximizing the evidence")
    if left_open.length:
        problem = problem.with_length(FEW_LAGS)
    simplest = Orders.of(problem)._replace(**dict.fromkeys(left_open.orders & {"nf"}, 1))
    optimum, shares = rare.first_fit(simplest.given_to(problem) if problem.nb else problem), {}
    if left_open.orders:
        stage("choosing the orders")
        free = {*left_open.orders, *["delay"] * (0 in left_open.delays)}
        orders = OrderSearch(optimum.problem, free, rare.earliest_lag(problem, 0))
        optimum, shares = orders.run(), orders.probabilities()
    else:
        optimum = search(optimum.problem, known=[optimum.at.point])
    optimum = rare.tuned(far_enough(at_its_delay(optimum), most_lags))
    if earlier := rare.within_the_sample(optimum):
        delays = delays._replace(found=(0, *delays.found[1:]), readings={0: Reading.PLANT})
        if isinstance(problem.target, ProcessTarget) and 0 in left_open.delays:
            optimum = rare.tuned(earlier)
    return Choice(optimum, optimum, delays, shares)


def earliest_delay(delays: Delays) -> int:
    """Return the target's least delay: lag 0 is only open to it if that is no controller."""
    return int(delays.readings.get(0) is not Reading.PLANT)
