"""The size of an effect: how far a frequency response may move, beside the largest gain.

The signals are scaled to a spread of one, so the gains of all the modules are comparable.
"""

import math

import numpy as np
from scipy.ndimage import median_filter

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.reduction import nonparametric_response
from bayes_netid.core.simulation.transfer_functions import module

_N_FREQUENCIES = 100
_NEIGHBOURS = 5  # frequencies, which span about half an octave
_HIGHEST = 0.8 * math.pi  # above this angle an anti-aliasing filter leaves little to fit


def frequencies(problem: Problem) -> Array:
    """Return angles from one cycle in the record up to nearly the Nyquist frequency."""
    return np.geomspace(min(2 * math.pi / problem.longest, 1), _HIGHEST, _N_FREQUENCIES)


def difference(responses: Array, others: Array) -> float:
    """Return the largest distance between two sets of responses, over the first's largest gain."""
    return float(np.abs(others - responses).max() / (np.abs(responses).max() + 1e-300))


def change(fit: Conditional, other: Conditional) -> float:
    """Return the `difference` between two fits' targets, or without a target their modules."""
    angles = frequencies(fit.problem)
    places = [0] if fit.problem.target else range(len(fit.problem.delays))

    def responses(at: Conditional) -> Array:
        about = at.problem, at.point[None], at.mean().filters[None]
        return np.vstack([module(*about, k).at(angles) for k in places])

    return difference(responses(fit), responses(other))


def spread_of_target(at: Conditional, thetas: Array) -> float:
    """Return the probable error of a target's response: the median over draws of its θ.

    A variance would be that of a few draws near instability.
    """
    target, delay, angles = at.problem.target, at.problem.delays[0], frequencies(at.problem)
    fitted = target.transfers(at.coordinates.theta[None], delay).at(angles)
    distances = np.abs(target.transfers(thetas, delay).at(angles) - fitted)
    errors = np.median(distances, axis=0)
    return float(errors.max() / (np.abs(fitted).max() + 1e-300))


def spread_of_filters(at: Conditional) -> Array:
    """Return the standard error of each module's response, in a fit without a target.

    That is half as large again as the probable error, which leaves room for the prior's bias.
    """
    angles = frequencies(at.problem)
    responses = [nonparametric_response(at, k, angles) for k in range(len(at.problem.delays))]
    largest_gain = max(np.abs(response.values).max() for response in responses)
    # The height of a sharp resonance is vague even where its response is well known.
    errors = [median_filter(response.errors, _NEIGHBOURS, mode="nearest") for response in responses]
    return np.max(errors, axis=1) / (largest_gain + 1e-300)
