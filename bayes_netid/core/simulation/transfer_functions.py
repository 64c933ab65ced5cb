"""The modules and the noise filter that a point and the filters imply."""

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.systems.poles import stable_twin
from bayes_netid.core.systems.transfer import Transfers, monic, product


def module(problem: Problem, points: Array, filters: Array, k: int) -> Transfers:
    """Return the module from input k, for rows of points and their filters.

    A non-parametric one is M_jk / (1 − M_j), with F as a further factor of the denominator in the
    equation-error form, and with its pole if it has one.
    """
    target, delay, thetas = problem.target, problem.delays[k], points[:, : problem.n_theta]
    if target and k == 0:
        return target.transfers(thetas, delay)
    index = k if target else k + 1  # of the input's filter
    poles = problem.poles(points)[:, index - 1, None]
    denominators = monic(-filters[:, 0])
    if not problem.output_error:
        denominators = product(denominators, target.transfers(thetas, 0).denominators)
    if problem.n_poles:
        denominators = product(denominators, monic(-poles))
    return Transfers((1 - poles) * filters[:, index], denominators, delay)


def noise_filter(problem: Problem, points: Array, filters: Array) -> Transfers:
    """Return the filter from the prediction error ē to the output's disturbance."""
    if problem.is_whitened:
        parts = map(problem.split, points)
        pairs = (problem.noise.shaping_filter(own.log_noise, own.noise) for own in parts)
        tops, bottoms = map(np.array, zip(*pairs, strict=True))
        return Transfers(tops, bottoms)
    thetas = points[:, : problem.n_theta]
    targets = problem.target.transfers(thetas, 0).denominators
    numerators = np.ones((len(thetas), 1))
    if problem.output_error:
        numerators = np.array([stable_twin(f, problem.margin).coefficients for f in targets])
    return Transfers(numerators, product(monic(-filters[:, 0]), targets))
