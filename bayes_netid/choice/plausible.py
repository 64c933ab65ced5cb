"""The weighted list of the fits that came near the chosen one, which widens its intervals."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayes_netid.choice.candidate import Candidate, Orders
from bayes_netid.choice.loop import Fit
from bayes_netid.choice.procedure import Choice
from bayes_netid.choice.score import theta_penalty
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import QUICK, Optimum
from bayes_netid.core.search.multistart import resumed
from bayes_netid.core.uncertainty.power_sums import straightened

#: The most other structures in the list. Each may cost a climb, and a share of every band's draws.
_MOST_STRUCTURES = 10
#: A coefficient's penalty in the weights, which is nearly Akaike's.
_PENALTY = 1.2
#: The weights are the posterior odds to this power. Each structure is scored at its best
#: hyperparameters and as if it held the truth, and both exaggerate the differences.
_TEMPERING = 0.25
#: A structure that has lost more is left out. It has under a twelfth of the chosen one's weight.
_LARGEST_LOSS = 10.0


class Plausible(NamedTuple):
    """Another optimum, and its probability beside the chosen one and the rest of the list."""

    problem: Problem
    point: Array
    weight: float


def plausible_fits(choice: Choice) -> list[Plausible]:
    """Return the chosen structure's rival optima and the next best structures, each with a weight.

    The weights and the chosen fit's own add up to one. The score's penalty, BIC's, suits finding
    the true orders, but it drops small terms that still add to a response's error. So the weights
    use the lighter penalty of `_merit`. A fit is left out if its target is unstable and the chosen
    one is not, or the other way round.
    """
    chosen = Fit(choice.search.best.candidate, choice.predictor)
    others = [*_rivals(chosen), *_runners_up(choice)]
    is_bounded = chosen.problem.stays_bounded(chosen.theta)
    others = [fit for fit in others if fit.problem.stays_bounded(fit.theta) == is_bounded]
    merits = np.array([_merit(fit) for fit in (chosen, *others)])
    _chosen_weight, *weights = softmax(_TEMPERING * merits).tolist()
    return [
        Plausible(fit.problem, fit.point, weight)
        for fit, weight in zip(others, weights, strict=True)
    ]


def between_structures(chosen: Optimum, others: Sequence[Plausible]) -> Array:
    """Return the covariance (n_theta, n_theta) that the other plausible fits add to that of θ.

    It is the weighted mean of (θ_i − θ)(θ_i − θ)ᵀ, where θ is the chosen fit's. The mean is over
    that fit and those with the same target and delay, in which θ means the same. A process's θ is
    taken in the coordinates of `straightened`.
    """
    own = Candidate.of(chosen.problem)
    centre = _straightened_theta(chosen.problem, chosen.at.point)
    squares = np.zeros((len(centre), len(centre)))
    total_weight = 1.0
    for problem, point, weight in others:
        other = Candidate.of(problem)
        if other.target == own.target and other.delays[0] == own.delays[0]:
            shift = _straightened_theta(problem, point) - centre
            squares += weight * np.outer(shift, shift)
        else:
            total_weight -= weight
    return squares / total_weight


def _straightened_theta(problem: Problem, point: Array) -> Array:
    """Return a point's θ, and for a process in the coordinates of `straightened`: power sums."""
    _, straight_point = straightened(problem, point)
    return straight_point[: problem.n_theta]


def _rivals(chosen: Fit) -> Iterator[Fit]:
    """Yield the other local optima of the chosen structure."""
    for rival in chosen.optimum.rivals:
        at = Evidence(chosen.problem, ROUGH)(rival.point)
        yield Fit(chosen.candidate, Optimum(at, (rival,), converged=True))


def _runners_up(choice: Choice) -> Iterator[Fit]:
    """Yield the best structures after the chosen one, each at its optimum on the whole record."""
    record = choice.search.fits.record
    best = choice.search.best
    others = (fit for fit in choice.search.fits.tried.values() if fit is not best)
    near = [fit for fit in others if _merit(fit) > _merit(best) - _LARGEST_LOSS]
    if record.is_long:  # each costs a climb on the whole record, so only other targets count
        near = [fit for fit in near if Orders.of(fit.candidate) != Orders.of(best.candidate)]
    for fit in sorted(near, key=_merit, reverse=True)[:_MOST_STRUCTURES]:
        if record.is_long or not fit.has_converged:
            whole = replace(fit.candidate.given_to(record), delays=fit.problem.delays)
            finished = Fit(fit.candidate, resumed(whole, fit.optimum, QUICK))
            fit.release()
            finished.release()
            yield finished
        else:
            yield fit


def _merit(fit: Fit) -> float:
    """Return a fit's score with the lighter `_PENALTY` for each coefficient of θ."""
    return fit.score + theta_penalty(fit.problem) - _PENALTY * fit.problem.n_theta
