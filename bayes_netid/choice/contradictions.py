"""Whether the data clearly contradict the orders, the delays or the kernel that were stated."""

import math
from dataclasses import replace

import numpy as np

from bayes_netid.choice.delays import Delays
from bayes_netid.choice.kernel import other_kernel
from bayes_netid.choice.orders import Orders, OrderSearch, score
from bayes_netid.choice.physics import fall_from, freer_targets, without_gains
from bayes_netid.choice.procedure import Choice, earliest_delay
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.polynomials import Polynomials
from bayes_netid.core.search.climb import CLEAR, QUICK, Optimum
from bayes_netid.core.search.multistart import search
from bayes_netid.core.uncertainty.laplace import inverse_root

_MATERIAL = 0.01  # per sample: a kernel is only a prior, so another must also predict better
_EXACT = 1e-16  # a noise variance below which another model could only fit rounding errors
_MORE = 2  # the coefficients that the score test adds to B


def better_structure(choice: Choice, unstated: Unstated) -> Optimum | None:
    """Return the optimum of a structure that is clearly better than the stated one."""
    stated = best = choice.predictor
    problem, found = stated.problem, choice.delays.found

    if stated.at.coordinates.log_noise < math.log(_EXACT):
        return None

    # A response may begin later than its filter does, but not earlier.
    first = int(problem.nb > 0)
    delays = (*problem.delays[:first], *map(min, problem.delays[first:], found[first:]))
    if delays != problem.delays:
        earlier = search(replace(problem, delays=delays), effort=QUICK)
        best = earlier if score(earlier) > score(stated) + CLEAR else stated

    if physical := _better_physics(
        best, is_lost=choice.optimum is not stated and not unstated.simulation
    ):
        return physical
    if problem.target.has_orders and (len(unstated.orders) < 2 or 0 not in unstated.delays):
        best = _better_target(best, choice.delays) or best
    if best is stated and not (unstated.kernel or problem.is_papers or problem.kernel.name == "dc"):
        other = other_kernel(stated, max(CLEAR, _MATERIAL * problem.n_samples))
        return other[0] if other and other[1] else None
    return None if best is stated else best


def _better_physics(optimum: Optimum, *, is_lost: bool) -> Optimum | None:
    """Return a clearly better process, or a fit without a stated gain or integrator."""
    target = optimum.problem.target
    if optimum.problem.modules.gains and fall_from(free := without_gains(optimum), optimum) > CLEAR:
        return free
    # Wrong physics can drive θ so far off that no step from there promises anything.
    is_lost |= target.gain is not None or target.integrator
    if not list(target.freer()) or not (is_lost or _promise_of_more(optimum) > CLEAR / 2):
        return None

    def gain(other: Optimum) -> float:
        """A known gain is a sharp claim, and needs no allowance for a search among orders."""
        freer = other.problem.target
        is_same_shape = (freer.nb, freer.nf) == (target.nb, target.nf)
        is_freed = (freer.gain, freer.integrator) != (target.gain, target.integrator)
        return (
            fall_from(other, optimum)
            if is_same_shape and is_freed
            else score(other) - score(optimum)
        )

    best = max(freer_targets(optimum), key=gain, default=optimum)
    return best if gain(best) > CLEAR else None


def _better_target(optimum: Optimum, delays: Delays) -> Optimum | None:
    stated = Orders.of(optimum.problem)
    orders = OrderSearch(optimum.problem, Orders._fields, earliest_delay(delays))
    orders.tried[stated] = optimum
    # A slow response seems to begin late. That only matters if least squares predicts better.
    excess = (
        optimum.problem.n_samples / 2 * (optimum.at.coordinates.log_noise - math.log(delays.noise))
    )
    moved = stated._replace(delay=delays.found[0])
    if (moved < stated or (moved > stated and excess > CLEAR / 2)) and orders.allows(moved):
        orders.afresh(moved)
    if orders.best is optimum and _promise_of_more(optimum) < CLEAR:
        return None
    best = orders.descend(rounds=1 if optimum.at.regression.precise else np.inf)
    return best if score(best) > score(optimum) + CLEAR else None


def _promise_of_more(optimum: Optimum) -> float:
    """Score test: the gain that the first step towards a longer, free B and F promises.

    To first order a longer F adds nothing that a longer B does not.
    """
    problem, parts = optimum.problem, optimum.at.coordinates
    b, f = problem.target.polynomials(parts.theta)
    delays = problem.target.delay(parts.theta, problem.delays[0]), *problem.delays[1:]
    larger = replace(problem, target=Polynomials(problem.nb + _MORE, problem.nf), delays=delays)
    point = larger.join(np.concatenate([b, np.zeros(_MORE), f[1:]]), *parts[1:])
    at = Evidence(larger, ROUGH)(point, optimum.at.regression.lengths)
    step = at.gradient[: larger.n_theta] @ inverse_root(at.theta_information)
    return float(step @ step) / 2
