"""Initial values for a parametric model, by reduction from a non-parametric fit."""

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.carrying import carried, with_short_filters
from bayes_netid.core.simulation.transfer_functions import module
from bayes_netid.core.systems.frequency_response import FrequencyResponse
from bayes_netid.core.systems.poles import stable_twin
from bayes_netid.core.uncertainty.laplace import inverse_root

#: So many frequencies are spaced by their logarithms, for slow poles, and as many evenly, for
#: delays.
_N_FREQUENCIES = 56


def first_response(at: Conditional) -> FrequencyResponse:
    """Return the frequency response from the first input of a non-parametric fit.

    Its frequencies run from one radian in the longest segment to just below the Nyquist frequency.
    A parametric target is fitted to it for its initial values.
    """
    lowest = 1 / at.problem.longest
    logarithmic = np.geomspace(lowest, 1, _N_FREQUENCIES)
    even = np.linspace(0.06, 3.1, _N_FREQUENCIES)
    angles = np.sort(np.append(logarithmic, even))
    return nonparametric_response(at, 0, angles)


def nonparametric_response(at: Conditional, k: int, angles: Array) -> FrequencyResponse:
    """Return the frequency response from input k of a fit without a target, with standard errors.

    ``angles`` are in radians per sample. The module is G = M_jk / (1 − M_j), so to first order δG =
    (δM_jk + G δM_j) / (1 − M_j). The delay and any pole in front of M_jk are further factors. The
    error of an estimated pole adds a variance of its own, in which the filters follow that pole.
    """
    problem = at.problem
    blocks = at.regression.blocks.filters
    filters = at.mean().filters
    noise_length, input_length = at.regression.lengths[0], at.regression.lengths[k + 1]
    # shifts[:, n] is q⁻ⁿ at each frequency. M_j begins at lag one, and M_jk at lag zero.
    shifts = np.exp(-1j * np.outer(angles, np.arange(max(noise_length, input_length) + 1)))
    noise_shifts, input_shifts = shifts[:, 1 : noise_length + 1], shifts[:, :input_length]

    pole = problem.poles(at.point)[k]
    one_back = shifts[:, 1]  # q⁻¹
    delay_and_pole = np.exp(-1j * angles * problem.delays[k]) * (1 - pole) / (1 - pole * one_back)
    divisor = 1 - noise_shifts @ filters[0, :noise_length]  # 1 − M_j
    values = module(problem, at.point[None], filters[None], k).at(angles)[0]

    def change(coefficients: Array) -> Array:
        """Return δG for each column of changes in the linear unknowns."""
        of_input = delay_and_pole[:, None] * (input_shifts @ coefficients[blocks[k + 1]])
        of_noise = values[:, None] * (noise_shifts @ coefficients[blocks[0]])
        return (of_input + of_noise) / divisor[:, None]

    variances = (np.abs(change(at.covariance_root)) ** 2).sum(axis=1)
    if problem.n_poles:  # they come first among the coordinates that move the signals
        # G moves with the logit of each pole through the filters, and with its own directly too.
        by_logits = change(at.mean_slopes[:, : problem.n_poles])
        own = k if problem.n_poles > 1 else 0
        by_logits[:, own] += values * pole * (one_back - 1) / (1 - pole * one_back)
        information = at.moving_information[: problem.n_poles, : problem.n_poles]
        root = inverse_root(information + np.eye(problem.n_poles))  # no logit's error exceeds one
        variances += (np.abs(by_logits @ root) ** 2).sum(axis=1)

    errors = np.sqrt(variances) + 1e-12 * np.abs(values) + 1e-100  # never zero
    # In a χ², all frequencies together count as the filter's effective number of parameters.
    weight = max(at.freedom(k + 1), 1) / len(angles)
    return FrequencyResponse(angles, values, errors, weight, problem.delays[k] + input_length)


def reduced_thetas(problem: Problem, response: FrequencyResponse) -> list[Array]:
    """Return values of θ that come close to a response, and that the problem allows."""
    thetas = problem.target.reduced(response, problem.delays[0])
    return [theta if problem.allows(theta) else stabilized(problem, theta) for theta in thetas]


def stabilized(problem: Problem, theta: Array) -> Array:
    """Return θ with any unstable pole mirrored into the unit circle."""
    target = problem.target
    if target.is_stable(theta):
        return theta
    b, f = target.polynomials(theta)
    return target.nearest(b, stable_twin(f, problem.margin).coefficients)


def parametric_start(problem: Problem, nonparametric: Conditional, theta: Array) -> Array:
    """Return a point with this θ, and with the hyperparameters of a non-parametric fit."""
    point = carried(nonparametric, problem, theta)
    # In the non-parametric fit M_j held the target's poles. In the output-error form it does not.
    if problem.output_error:
        point = with_short_filters(problem, point)
    return problem.box.clip(point)
