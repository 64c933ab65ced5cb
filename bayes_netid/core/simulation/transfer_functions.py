"""The modules and the noise filter that a point and the filters imply."""

from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.systems.poles import stable_twin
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
    own_filter = k if target else k + 1
    poles = problem.poles(points)[:, own_filter - 1, None]  # zero where there is none
    denominators = monic(-filters[:, 0])
    if not problem.output_error:
        denominators = product(denominators, target.transfers(thetas, 0).denominators)
    if problem.n_poles:
        denominators = product(denominators, monic(-poles))
    return Transfers((1 - poles) * filters[:, own_filter], denominators, problem.delays[k])


def noise_filter(problem: Problem, points: Array, filters: Array) -> Transfers:
    """Return the filter from the prediction error ē to the output's disturbance, for each point.

    It is F̃ / ((1 − M_j) F) in the output-error form, and 1 / ((1 − M_j) F) in the other. A noise
    model with a covariance of its own gives its own filter. The shapes are those of `module`.
    """
    if problem.is_whitened:
        coordinates = [problem.split(point) for point in points]
        shaping = [problem.noise.shaping_filter(own.log_noise, own.noise) for own in coordinates]
        return Transfers(
            np.array([numerator for numerator, _ in shaping]),
            np.array([denominator for _, denominator in shaping]),
        )
    f_rows = problem.target.transfers(points[:, : problem.n_theta], 0).denominators
    if problem.output_error:
        numerators = np.array([stable_twin(f, problem.margin).coefficients for f in f_rows])
    else:
        numerators = np.ones((len(points), 1))
    return Transfers(numerators, product(monic(-filters[:, 0]), f_rows))


class OneDenominator(NamedTuple):
    """An equation as y = Σ_k numerators[k] / (denominator · (1 − poles[k] q⁻¹)) · signal_k.

    The signals are the inputs and, last, the one-step prediction error. The polynomials rise from
    q⁰, and a signal without a pole of its own has zero.
    """

    numerators: list[Array]
    denominator: Array
    poles: Array


def over_one_denominator(problem: Problem, point: Array, filters: Array) -> OneDenominator:
    """Return each `module` and the `noise_filter` over their common denominator, (1 − M_j) F.

    A noise model with a covariance of its own has its filter's denominator for 1 − M_j.
    """
    noise = noise_filter(problem, point[None], filters[None])
    target = problem.target.transfers(point[None, : problem.n_theta], problem.delays[0])
    f = target.denominators[0]
    if problem.is_whitened:
        noise_denominator = noise.denominators[0]
        innovation_numerator = np.convolve(noise.numerators[0] / noise.numerators[0, 0], f)
    else:
        noise_denominator = _shortened(np.append(1, -filters[0]))
        innovation_numerator = noise.numerators[0]

    numerators = []
    if problem.target:
        numerators.append(np.convolve(target.fraction()[0], noise_denominator))
    # What the denominator of a non-parametric module lacks of the common one.
    missing_factor = f if problem.output_error else np.ones(1)
    if problem.is_whitened:
        missing_factor = np.convolve(missing_factor, noise_denominator)
    poles = problem.poles(point)
    others = zip(filters[1:], poles, problem.delays[problem.first_other :], strict=True)
    for weights, pole, delay in others:
        delayed = np.pad((1 - pole) * _shortened(weights), (delay, 0))
        numerators.append(np.convolve(delayed, missing_factor))
    return OneDenominator(
        numerators=[*numerators, innovation_numerator],
        denominator=np.convolve(noise_denominator, f),
        poles=np.pad(poles, (problem.first_other, 1)),
    )


def _shortened(weights: Array) -> Array:
    """Drop a filter's last lags below a billionth of its largest, since each would cost a state."""
    last = np.flatnonzero(np.abs(weights) >= 1e-9 * np.abs(weights).max())[-1]
    return weights[: last + 1]
