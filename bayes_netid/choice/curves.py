"""The search for a model with a static curve on some of its inputs, as in a Hammerstein model.

It alternates between two steps. With the curves fixed, the bent inputs make an ordinary linear
problem, whose structure `choose` settles. With that structure fixed, the curves are fitted.

A curve is a spline. Its *spread* is the prior standard deviation of its changes of slope, and its
*weights* are its coefficients, scaled by the spread so that their prior is standard normal.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayes_netid.choice.procedure import Choice, choose
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.curve import Curve
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import CLEAR, QUICK, Effort, Iterate, Optimum, climb
from bayes_netid.core.search.multistart import full_effort
from bayes_netid.core.uncertainty.laplace import inverse_root
from bayes_netid.support.progress import stage

#: The most turns of the two steps. Each costs a whole search among the structures.
_MOST_ROUNDS = 3
#: The most updates of the curves' spreads in one round. Each costs a climb.
_MOST_UPDATES = 4
#: The spreads have settled once none of their logarithms moves by more than this. A prior whose
#: width is right to a third is good enough.
_SETTLED = 0.3
#: The logarithms of the spreads that are weighed, from a straight line to any curve at all.
_LOG_SPREADS = np.linspace(math.log(1e-7), math.log(30), 120)
#: The log prior of each of those spreads. It expects changes of slope of about a tenth, and is
#: vague: a factor e² is one standard deviation.
_LOG_PRIOR = -(((_LOG_SPREADS - math.log(0.1)) / 2.0) ** 2) / 2


class CurvedChoice(NamedTuple):
    """The ``linear`` choice for the bent inputs, and the ``optimum`` with the curves free too."""

    linear: Choice
    optimum: Optimum


def choose_with_curves(problem: Problem, unstated: Unstated, most_lags: int) -> CurvedChoice:
    """Settle what is unstated in a problem with curves, and maximize its evidence.

    The first round takes every curve as a straight line. What that leaves unexplained looks like
    slow noise or a trend, so this round leaves the trend, the kernel and the poles as they are.
    Later rounds make all the choices anew on the bent inputs, until refitting the curves gains
    little.
    """
    weights = np.zeros(len(problem.layout.curves))
    basic = replace(unstated, trend=False, kernel=False, simulation=False, pole=False)
    for round_number in range(_MOST_ROUNDS):
        is_first = round_number == 0
        linear = choose(problem.behind_curves(weights), basic if is_first else unstated, most_lags)

        stage("fitting the curves")
        predictor = linear.predictor
        whole, start = with_curves(predictor.problem, predictor.at.point, problem, weights)
        curved = _fit_curves(whole, start)
        problem = replace(problem, curves=curved.problem.curves)
        weights = curved.at.coordinates.curves

        # Only the curved fit's evidence includes the curves' prior, so its cost is added back.
        gain = curved.at.value + curved.problem.curve_cost(curved.at.point) - predictor.at.value
        if not is_first and gain < CLEAR:
            break

    whole, start = with_curves(linear.optimum.problem, linear.optimum.at.point, problem, weights)
    if linear.optimum is linear.predictor:
        start = curved.at.point
    optimum = climb(Evidence(whole, ROUGH), start, full_effort(whole))
    rivals = _rivals_with_curves(linear.optimum, optimum, weights)
    return CurvedChoice(linear, replace(optimum, rivals=rivals))


def with_curves(
    linear: Problem, point: Array, stated: Problem, weights: Array
) -> tuple[Problem, Array]:
    """Put the curves back in front of a ``linear`` problem, which was fitted to the bent inputs.

    The result has its structure, and the measured inputs and the curves of the ``stated`` problem.
    It comes with the linear problem's ``point``, extended by the curves' ``weights``.
    """
    measured = stated if stated.resting else stated.rested(linear.resting)
    problem = replace(linear, segments=measured.segments, curves=stated.curves)
    coordinates = linear.split(point)._replace(curves=weights)
    return problem, problem.join(**coordinates._asdict())


def _rivals_with_curves(linear: Optimum, curved: Optimum, weights: Array) -> tuple[Iterate, ...]:
    """Return the linear fit's rival optima as points of the curved problem, with these weights.

    They are not refitted. Each is taken to lie as far below the best log evidence as it did.
    """
    rivals = []
    for rival in linear.rivals:
        parts = linear.problem.split(rival.point)._replace(curves=weights)
        log_evidence = rival.log_evidence - linear.at.value + curved.at.value
        rivals.append(Iterate(rival.stage, curved.problem.join(**parts._asdict()), log_evidence))
    return tuple(rivals)


def _fit_curves(problem: Problem, point: Array) -> Optimum:
    """Climb the evidence, and update the spreads of the curves' priors, in turns."""
    found = climb(Evidence(problem, ROUGH), point, Effort(0))  # no steps: only evaluates
    for update in range(_MOST_UPDATES):
        curves = tuple(_with_best_spread(found.at, k) for k in range(len(problem.curves)))
        ratios = np.array(
            [old.spread / new.spread for old, new in zip(problem.curves, curves, strict=True)]
        )
        problem = replace(problem, curves=curves)

        # The weights count in spreads, so they are rescaled to keep each curve as it was.
        point = found.at.point.copy()
        weights = problem.split(point).curves.reshape(len(curves), -1)  # a view of the point
        weights *= ratios[:, None]
        found = climb(Evidence(problem, ROUGH), point, QUICK)
        if update > 0 and np.abs(np.log(ratios)).max() < _SETTLED:
            break
    return found


def _with_best_spread(at: Conditional, k: int) -> Curve:
    """Return curve k with the spread that the data favour, and its Occam's penalty at that spread.

    The new spread is the posterior root mean square over the grid `_LOG_SPREADS`. For that, the
    likelihood of the weights is taken as Gaussian. Along an axis on which its logarithm has the
    curvature h, and the slope g at zero, a prior of variance v then adds to the log evidence

        ½ g² / (h + 1 / v) − ½ log(1 + v h)

    The sum of ½ log(1 + v h) over the axes is the penalty, which the curve keeps as its ``price``.
    """
    curve = at.problem.curves[k]
    curvatures, slopes = _likelihood_of_weights(at, k)
    squared_spreads = np.exp(2 * _LOG_SPREADS)
    variances = squared_spreads[:, None] / curve.spread**2  # in the weights' present units
    gains = slopes**2 / (curvatures + 1 / variances) - np.log1p(variances * curvatures)
    probabilities = softmax(gains.sum(axis=1) / 2 + _LOG_PRIOR)

    spread = math.sqrt(probabilities @ squared_spreads)
    price = np.log1p((spread / curve.spread) ** 2 * curvatures).sum() / 2
    return curve._replace(spread=spread, price=float(price))


def _likelihood_of_weights(at: Conditional, k: int) -> tuple[Array, Array]:
    """Return the curvatures of curve k's log likelihood, and its slopes where the weights are zero.

    Both are along the principal axes of the weights' Laplace posterior, with the other parameters
    integrated out and the weights' standard normal prior divided out.
    """
    problem = at.problem
    places = problem.layout.curves.reshape(len(problem.curves), -1)[k]
    ridge = 1e-6 * np.eye(len(problem.moving))  # keeps the information invertible
    covariance_root = inverse_root(at.moving_information + ridge)
    own_root = covariance_root[problem.moving.searchsorted(places)]  # the rows of these weights
    newton_step = own_root @ (at.gradient[problem.moving] @ covariance_root)
    posterior_mean = at.point[places] + newton_step

    axes, deviations, _ = np.linalg.svd(own_root, full_matrices=False)
    curvatures = (deviations**-2.0 - 1).clip(0)  # the posterior's precision less the prior's
    slopes = posterior_mean @ axes / deviations**2
    return curvatures, slopes
