"""A model with curves on its inputs: in turns the linear model's choices, and the curves."""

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

_MOST_ROUNDS, _MOST_SPREADS = 3, 4
#: The logarithms of the spreads that are weighed, and the mean and the deviation of their prior.
_LOG_SPREADS, _PRIOR = np.linspace(math.log(1e-7), math.log(30), 120), (math.log(0.1), 2.0)
_SETTLED = 0.3  # a change of a spread's logarithm


class CurvedChoice(NamedTuple):
    """The choices for the inputs behind their curves, and the optimum with the curves free."""

    linear: Choice
    optimum: Optimum


def choose_with_curves(problem: Problem, unstated: Unstated, most_lags: int) -> CurvedChoice:
    """Do `choose` for a problem with curves.

    What a straight line leaves unexplained looks like slow noise or a trend, and misleads the
    choices. So they are made anew behind the curves, until the curves no longer move.
    """
    weights = np.zeros(len(problem.layout.curves))
    rough = replace(unstated, trend=False, kernel=False, simulation=False, pole=False)
    for count in range(_MOST_ROUNDS):
        linear = choose(problem.behind_curves(weights), unstated if count else rough, most_lags)
        stage("fitting the curves")
        found = _with_spreads(*with_curves(*_end_of(linear.predictor), problem, weights))
        problem, weights = (
            replace(problem, curves=found.problem.curves),
            found.at.coordinates.curves,
        )
        gain = found.at.value + found.problem.curve_cost(found.at.point) - linear.predictor.at.value
        if count and gain < CLEAR:
            break
    whole, start = with_curves(*_end_of(linear.optimum), problem, weights)
    start = found.at.point if linear.optimum is linear.predictor else start
    optimum = climb(Evidence(whole, ROUGH), start, full_effort(whole))

    def carried(rival: Iterate) -> Iterate:
        parts = linear.optimum.problem.split(rival.point)._replace(curves=weights)
        value = rival.log_evidence - linear.optimum.at.value + optimum.at.value
        return Iterate(rival.stage, whole.join(**parts._asdict()), value)

    return CurvedChoice(linear, replace(optimum, rivals=tuple(map(carried, linear.optimum.rivals))))


def with_curves(
    linear: Problem, point: Array, stated: Problem, weights: Array
) -> tuple[Problem, Array]:
    """Return a linear model with the stated inputs and curves in front again, and its point."""
    raw = stated if stated.resting else stated.rested(linear.resting)
    problem = replace(linear, segments=raw.segments, curves=stated.curves)
    return problem, problem.join(**linear.split(point)._replace(curves=weights)._asdict())


def _end_of(optimum: Optimum) -> tuple[Problem, Array]:
    return optimum.problem, optimum.at.point


def _with_spreads(problem: Problem, point: Array) -> Optimum:
    """Climb, and choose the spreads of the curves' priors, in turns."""
    found = climb(Evidence(problem, ROUGH), point, Effort(0))
    for count in range(_MOST_SPREADS):
        curves = tuple(_respread(found.at, k) for k in range(len(problem.curves)))
        ratios = np.array(
            [old.spread / new.spread for old, new in zip(problem.curves, curves, strict=True)]
        )
        problem, point = replace(problem, curves=curves), found.at.point.copy()
        problem.split(point).curves.reshape(len(curves), -1)[:] *= ratios[:, None]
        found = climb(Evidence(problem, ROUGH), point, QUICK)
        if count and np.abs(np.log(ratios)).max() < _SETTLED:
            break
    return found


def _respread(at: Conditional, k: int) -> Curve:
    """Return a curve with the posterior root mean square of its spread, by Laplace's method."""
    problem, curve = at.problem, at.problem.curves[k]
    places = problem.layout.curves.reshape(len(problem.curves), -1)[k]
    rows = inverse_root(at.moving_information + 1e-6 * np.eye(len(problem.moving)))
    own = rows[problem.moving.searchsorted(places)]
    peak = at.point[places] + own @ (at.gradient[problem.moving] @ rows)
    # The likelihood of the weights alone, along the axes of their posterior.
    axes, deviations, _ = np.linalg.svd(own, full_matrices=False)
    curvatures, pulls = (deviations**-2.0 - 1).clip(0), peak @ axes / deviations**2
    variances = np.exp(2 * _LOG_SPREADS)[:, None] / curve.spread**2
    gains = pulls**2 / (curvatures + 1 / variances) - np.log1p(variances * curvatures)
    logs = gains.sum(axis=1) / 2 - ((_LOG_SPREADS - _PRIOR[0]) / _PRIOR[1]) ** 2 / 2
    spread = math.sqrt(softmax(logs) @ np.exp(2 * _LOG_SPREADS))
    price = np.log1p((spread / curve.spread) ** 2 * curvatures).sum() / 2
    return curve._replace(spread=spread, price=float(price))
