"""Whether the filters of an optimum end too early, and the better optimum if they do."""

from dataclasses import replace

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.conditional import Conditional
from bayes_netid.core.evidence import ROUGH, Evidence
from bayes_netid.core.lagged import correlations
from bayes_netid.core.prediction import noise_spread, residuals
from bayes_netid.core.search import MAX_ITER, SIGNIFICANT, TOLERANCE, Optimum, climb
from bayes_netid.core.signals import FIRST_INPUT, OUTPUT, filtered

#: An automatic length starts at the first, and grows up to the second while the evidence gains.
FIRST_LENGTH, LAST_LENGTH = 50, 400

_STRIKING = 5.0  # a correlation, in standard errors
_SCANNED = 20_000  # samples


def lengthened(optimum: Optimum, most: int) -> Optimum | None:
    """Return a clearly better optimum whose filters reach further, to at most ``most`` lags."""
    at, length = optimum.at, optimum.at.problem.length
    if most > length and max(Evidence(at.problem, ROUGH).regression(at.point).lengths) == length:
        doubled = min(max(2 * length, FIRST_LENGTH), most)
        if better := _retry(optimum, at.point, doubled):
            return better
    if late := _late_response(at, min(most, LAST_LENGTH, at.problem.longest // 3)):
        start, lag = late
        return _retry(optimum, start, max(length, min(2 * lag, most)))
    return None


def _late_response(at: Conditional, depth: int) -> tuple[Array, int] | None:
    """Find a response behind a dead time, to which no slope of the evidence leads.

    Returns a start whose kernels reach the lags that the residuals still follow, and the last lag.
    """
    problem, theta = at.problem, at.parts.theta
    errors = (residuals(problem, theta, at.mean()) / noise_spread(problem, at.point))[:_SCANNED]
    signals = np.hstack([rows[:, :_SCANNED] for rows in filtered(problem, theta).segments])
    signals = signals[:, :_SCANNED]

    start, last = at.point.copy(), 0
    sources = [OUTPUT, *range(FIRST_INPUT, FIRST_INPUT + problem.n_filters - 1)]
    products = correlations(np.vstack([signals[sources], errors]), depth)
    for k, hyper in enumerate(problem.split(start).kernels):
        active = at.regression.lengths[k]
        scores, size = np.abs(products[k, -1, active + 1 :]), np.sqrt(abs(products[k, k, 0]))
        if scores.max(initial=0) > _STRIKING * size:
            lag = active + 1 + int(scores.argmax())
            variance = np.exp(at.parts.log_noise) * (scores.max() / size**2) ** 2
            hyper[:] = problem.kernel.guess(max(variance, np.exp(hyper[0])), 1 - 1 / lag)
            last = max(last, lag)
    return (problem.box.clip(start), last) if last else None


def _retry(optimum: Optimum, start: Array, length: int) -> Optimum | None:
    evidence = Evidence(optimum.at.problem.with_length(length), ROUGH)
    found = climb(evidence, start, MAX_ITER, TOLERANCE)
    if found is None or found.at.value < optimum.at.value + SIGNIFICANT:
        return None
    gained = tuple(step for step in found.path if step.log_evidence > optimum.at.value)
    return replace(found, path=optimum.path + gained)
