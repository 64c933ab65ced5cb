"""The weighted list of the structures that came near the chosen one, for the bands."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayes_netid.choice.candidate import Orders
from bayes_netid.choice.loop import Fit
from bayes_netid.choice.procedure import Choice
from bayes_netid.choice.score import theta_penalty
from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import QUICK
from bayes_netid.core.search.multistart import resumed

_MOST_STRUCTURES = 6
#: A coefficient's penalty in the weights, which is nearly Akaike's.
_PENALTY = 1.2
#: Each structure is scored at its best hyperparameters, which exaggerates the differences.
_TEMPERING = 0.5
_REACH = 6.0  # a loss at which a structure has a twentieth of the chosen one's weight


class Plausible(NamedTuple):
    """The optimum of another structure, and its probability beside the chosen one and the rest."""

    problem: Problem
    point: Array
    weight: float


def plausible_structures(choice: Choice) -> list[Plausible]:
    """Finish the climbs of the best structures after the chosen one, and weigh them.

    The score finds the true orders, if there are any. But it neglects the small terms that a
    response's error comes from, so here a coefficient costs less.
    """
    fits, chosen = choice.search.fits, choice.search.best
    others = (fit for fit in fits.tried.values() if fit is not chosen)
    near = [fit for fit in others if _merit(fit) > _merit(chosen) - _REACH]
    if fits.record.is_long:  # each costs a climb on the whole record, so only other targets count
        near = [fit for fit in near if Orders.of(fit.candidate) != Orders.of(chosen.candidate)]
    near.sort(key=_merit, reverse=True)

    is_stable = _is_stable(chosen)
    if fits.record.is_long:
        chosen = Fit(chosen.candidate, choice.predictor)
    found, merits = [], [_merit(chosen)]
    for fit in near[:_MOST_STRUCTURES]:
        finished = _finished(fit, fits.record)
        if _is_stable(finished) == is_stable:
            found.append((finished.problem, finished.optimum.at.point))
            merits.append(_merit(finished))
        fit.release()
    weights = softmax(_TEMPERING * np.array(merits))[1:].tolist()
    return [Plausible(*pair, weight) for pair, weight in zip(found, weights, strict=True)]


def _finished(fit: Fit, record: Problem) -> Fit:
    """Return the fit at its optimum, on the whole record."""
    if fit.optimum.converged and not record.is_long:
        return fit
    whole = replace(fit.candidate.given_to(record), delays=fit.problem.delays)
    return Fit(fit.candidate, resumed(whole, fit.optimum, QUICK))


def _is_stable(fit: Fit) -> bool:
    return fit.candidate.target.is_stable(fit.optimum.at.coordinates.theta)


def _merit(fit: Fit) -> float:
    return fit.score + theta_penalty(fit.problem) - _PENALTY * fit.problem.n_theta
