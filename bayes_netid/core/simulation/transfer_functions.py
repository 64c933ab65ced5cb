"""The modules and the noise filter that θ and the filters imply."""

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.systems.poles import stable_twin
from bayes_netid.core.systems.transfer import Transfers, monic, product


def module(problem: Problem, thetas: Array, filters: Array, k: int) -> Transfers:
    """Return the module from input k, for thetas (n_draws, n_theta) and their filters.

    A non-parametric one is M_jk / (1 − M_j), with F as a further factor of the denominator in the
    equation-error form, and with the shared pole if there is one.
    """
    target, delay, pole = problem.target, problem.delays[k], problem.shared_pole
    if target and k == 0:
        return target.transfers(thetas, delay)
    denominators = monic(-filters[:, 0])
    if not problem.output_error:
        denominators = product(denominators, target.transfers(thetas, 0).denominators)
    if pole:
        denominators = product(denominators, np.tile([1, -pole], (len(thetas), 1)))
    return Transfers((1 - pole) * filters[:, k + (not target)], denominators, delay)


def noise_filter(problem: Problem, thetas: Array, filters: Array) -> Transfers:
    """Return the filter from the prediction error ē to the output's disturbance."""
    if problem.colour:
        top, bottom = (np.tile(p, (len(thetas), 1)) for p in problem.colour.as_filter())
        return Transfers(top, bottom)
    targets = problem.target.transfers(thetas, 0).denominators
    numerators = np.ones((len(thetas), 1))
    if problem.output_error:
        numerators = np.array([stable_twin(f, problem.margin).coefficients for f in targets])
    return Transfers(numerators, product(monic(-filters[:, 0]), targets))
