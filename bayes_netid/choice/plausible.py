"""The shapes of the target that came near the chosen one, whose bands must allow for them."""

from collections.abc import Iterable
from typing import NamedTuple

from scipy.special import softmax

from bayes_netid.choice.orders import Orders
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.search.climb import QUICK, SIGNIFICANT, Optimum, climb

_MOST = 6
#: A coefficient's price in log evidence. Akaike's 1 widens bands by a third, and 1.5 too little.
_PRICE = 1.2


class Plausible(NamedTuple):
    """The optimum of another shape, and its probability beside the chosen one and the rest."""

    at: Conditional
    weight: float


def plausible_shapes(chosen: Optimum, tried: Iterable[Optimum]) -> list[Plausible]:
    """Refit the best of the other shapes under the chosen kernel and length, and weigh them.

    The weights are nearly Akaike's. BIC's price finds the true shape, if there is one, but it
    neglects the small terms that a response's error comes from.
    """
    problem, ranked = chosen.problem, sorted(tried, key=lambda found: -_akaike(found.at))
    own, is_stable = Orders.of(problem), problem.target.is_stable(chosen.at.coordinates.theta)
    least = max(_akaike(o.at) for o in ranked if Orders.of(o.problem) == own) - SIGNIFICANT
    near = [o for o in ranked if Orders.of(o.problem) != own and _akaike(o.at) > least]
    found = []
    for other in near[:_MOST]:
        wider = Orders.of(other.problem).given_to(problem)
        start = wider.join(other.at.coordinates.theta, *chosen.at.coordinates[1:])
        at = climb(Evidence(wider, ROUGH), start, QUICK).at
        if wider.target.is_stable(at.coordinates.theta) == is_stable:
            found.append(at)
    weights = softmax([_akaike(at) for at in (chosen.at, *found)])[1:]
    return [Plausible(*pair) for pair in zip(found, weights.tolist(), strict=True)]


def _akaike(at: Conditional) -> float:
    return at.value - _PRICE * at.problem.n_theta
