"""The modules and the noise filter that a point and the filters imply."""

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
