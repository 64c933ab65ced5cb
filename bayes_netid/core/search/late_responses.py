"""Responses behind a dead time, which a fit has missed and to which no slope leads."""

from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array, convolved
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.lagged import cross_correlations
from bayes_netid.core.likelihood.late_lags import LONGEST_DELAY, late_lags
from bayes_netid.core.likelihood.prediction import leading_part
from bayes_netid.core.likelihood.signals import OUTPUT
from bayes_netid.core.parts.kernels import LOG_SCALE

_PREWHITENING = (1, -0.9)  # the filter 1 − 0.9 q⁻¹, which whitens a slow disturbance


class LateResponses(NamedTuple):
    """A ``point`` whose kernels reach the missed responses, and the last ``lag`` among them."""

    point: Array
    lag: int


class Matches(NamedTuple):
    """How well the target's response matches the output, if it is moved by each of the ``shifts``.

    The ``scores`` are the roots of the sums of squares that it then explains. They are negative
    where it matches with the other sign.
    """

    shifts: Array
    scores: Array


def shifted_matches(at: Conditional) -> Matches:
    """Score each dead time of the target by how well its response then matches the output.

    The target is simulated without its delay on the longest segment, and both that response and the
    output are prewhitened. A score is their cross-correlation at one lag, over the norm of the
    response. The lags go up to half of the segment. The result is empty unless θ holds a dead time,
    and each row has an output.
    """
    problem, theta = at.problem, at.coordinates.theta
    if not problem.target.finds_its_delay or problem.noise.is_multirate:
        return Matches(np.empty(0), np.empty(0))
    segment = max(problem.segments, key=lambda segment: len(segment.output))
    module = problem.target.transfers(theta[None], problem.delays[0])
    source = segment.inputs[0] - segment.inputs[0, 0]
    prewhitening = np.array(_PREWHITENING)
    response = convolved(prewhitening, module._replace(delay=0).respond(source)[0])
    output = convolved(prewhitening, segment.output - segment.output[0])

    depth = min(len(output) // 2, LONGEST_DELAY)
    products = cross_correlations(response[None], output - output.mean(), depth)[0]
    # At each lag, the energy of the part of the response that stays within the record.
    energies = np.cumsum(response**2)[::-1][: depth + 1] + 1e-300
    return Matches(np.arange(depth + 1) - module.delay, products / np.sqrt(energies))


def best_shift(at: Conditional) -> int:
    """Return the samples by which the target's response must move to match the output best.

    Under a periodic input, dead times that differ by half a period fit almost equally well, and
    only the start of the record tells them apart.
    """
    shifts, scores = shifted_matches(at)
    return int(shifts[np.abs(scores).argmax()]) if len(shifts) else 0


def late_responses(at: Conditional, most_lags: int) -> LateResponses | None:
    """Return a start whose kernels reach responses that a fit has missed, or None if it has none.

    A response is missed if the residuals are correlated with a filter's signal at a lag beyond
    those in use, up to ``most_lags``. That filter's kernel is then made large and slow enough for
    this lag.
    """
    problem = at.problem
    if problem.noise.is_multirate:  # some rows have no residual
        return None
    errors, signals = leading_part(problem, at.point, at.mean())
    sources = [OUTPUT, *range(problem.first_input, problem.n_delayed)]
    taken = [np.arange(length + 1) for length in at.regression.lengths]
    late = late_lags(signals[sources], errors, taken, min(most_lags, problem.longest // 3))
    late = {k: found for k, found in late.items() if k in problem.active_filters}
    if not late:
        return None

    point = at.point.copy()
    kernels = problem.split(point).kernels
    for k, found in late.items():
        # The errors were in units of σ̄, and so is the coefficient.
        needed = np.exp(at.coordinates.log_noise) * found.coefficient**2
        variance = max(needed, np.exp(kernels[k, LOG_SCALE]))
        kernels[k] = problem.kernel.guess(variance, decay=1 - 1 / found.peak)
    return LateResponses(point, max(found.peak for found in late.values()))
