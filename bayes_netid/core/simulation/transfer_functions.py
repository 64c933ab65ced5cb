"""The modules that a point and the filters imply, each alone or all over one denominator."""

from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array, shortened
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.simulation.disturbance import disturbance
from bayes_netid.core.systems.transfer import Transfers, monic, product


def module(problem: Problem, points: Array, filters: Array, k: int) -> Transfers:
    """Return the module from input k, with a row for each of the points.

    ``points`` is (n_draws, n_point), and ``filters`` is (n_draws, n_filters, length) with M_j
    first. The target is B/F. Any other module is M_jk / (1 − M_j), divided by F in the
    equation-error form, and times (1 − p) / (1 − p q⁻¹) if it has a pole p.
    """
    target = problem.target
    thetas = points[:, : problem.n_theta]
    if target and k == 0:
        return target.transfers(thetas, problem.delays[k])
    own_filter = k if target else k + 1  # M_j comes first, and the target's input has no filter
    poles = problem.poles(points)[:, own_filter - 1, None]  # zero where there is none
    denominators = monic(-filters[:, 0])
    if not problem.output_error:
        denominators = product(denominators, target.transfers(thetas, 0).denominators)
    if problem.n_poles:
        denominators = product(denominators, monic(-poles))
    return Transfers((1 - poles) * filters[:, own_filter], denominators, problem.delays[k])


class OneDenominator(NamedTuple):
    """An equation as y = Σ_k numerators[k] / (denominator · (1 − poles[k] q⁻¹)) · signal_k.

    The signals are the inputs and, last, the one-step prediction error. The polynomials rise from
    q⁰, and ``poles[k]`` is zero if signal k has no pole of its own.
    """

    numerators: list[Array]
    denominator: Array
    poles: Array


def over_one_denominator(problem: Problem, point: Array, filters: Array) -> OneDenominator:
    """Return each `module` and the noise filter H over their common denominator, (1 − M_j) F.

    A noise model with a covariance of its own puts its filter's denominator in place of 1 − M_j.
    Negligible last lags are left out, since each would cost a state in a realization.
    """
    target = problem.target.transfers(point[None, : problem.n_theta], problem.delays[0])
    f = target.denominators[0]
    noise = disturbance(problem, point, filters).factors(f)

    numerators = []
    if problem.target:
        numerators.append(np.convolve(target.fraction()[0], noise.denominator))
    # What the denominator of a non-parametric module lacks of the common one.
    missing_factor = np.convolve(f if problem.output_error else np.ones(1), noise.outside_modules)
    poles = problem.poles(point)
    others = zip(filters[1:], poles, problem.delays[problem.first_other :], strict=True)
    for weights, pole, delay in others:
        delayed = np.pad((1 - pole) * shortened(weights), (delay, 0))
        numerators.append(np.convolve(delayed, missing_factor))
    return OneDenominator(
        numerators=[*numerators, noise.numerator],
        denominator=np.convolve(noise.denominator, f),
        poles=np.pad(poles, (problem.first_other, 1)),
    )
