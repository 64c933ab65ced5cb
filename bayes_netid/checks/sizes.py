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


def frequencies(problem: Problem) -> Array:
    """Return the 100 frequencies at which responses are compared, in radians per sample.

    They are evenly spaced on a logarithmic axis, from one cycle in the longest segment to 0.8 of
    the Nyquist frequency. Above that, an anti-aliasing filter leaves little to fit.
    """
    lowest = min(2 * math.pi / problem.longest, 1)
    return np.geomspace(lowest, 0.8 * math.pi, 100)


def difference(responses: Array, others: Array) -> float:
    """Return the largest distance between two sets of responses, over the first's largest gain."""
    return float(np.abs(others - responses).max() / (np.abs(responses).max() + 1e-300))


def change(fit: Conditional, other: Conditional) -> float:
    """Return the `difference` between two fits' targets, or without a target their modules."""
    angles = frequencies(fit.problem)
    places = [0] if fit.problem.target else range(len(fit.problem.delays))

    def responses(at: Conditional) -> Array:
        """Return a fit's frequency responses (n_places, n_angles)."""
        point = at.point[None]
        filters = at.mean().filters[None]
        return np.vstack([module(at.problem, point, filters, k).at(angles) for k in places])

    return difference(responses(fit), responses(other))


def spread_of_target(at: Conditional, thetas: Array) -> float:
    """Return the largest probable error of the target's response, over its largest gain.

    At each frequency, the probable error is the median distance from the fitted response to those
    of the draws ``thetas`` (n_draws, n_theta). A variance is not used, since a few draws near
    instability would dominate it.
    """
    target = at.problem.target
    delay = at.problem.delays[0]
    angles = frequencies(at.problem)
    fitted = target.transfers(at.coordinates.theta[None], delay).at(angles)
    distances = np.abs(target.transfers(thetas, delay).at(angles) - fitted)
    errors = np.median(distances, axis=0)
    return float(errors.max() / (np.abs(fitted).max() + 1e-300))


def spread_of_filters(at: Conditional) -> Array:
    """Return the largest standard error of each module's response, over the largest gain of any.

    It serves a fit without a target. A standard error is about 1.5 times the probable error that
    `spread_of_target` uses, and that margin allows for the prior's bias.
    """
    angles = frequencies(at.problem)
    responses = [nonparametric_response(at, k, angles) for k in range(len(at.problem.delays))]
    largest_gain = max(np.abs(response.values).max() for response in responses)
    # The height of a sharp resonance is vague even where its response is well known. So the
    # errors are smoothed over five frequencies, which span about half an octave.
    errors = [median_filter(response.errors, 5, mode="nearest") for response in responses]
    return np.max(errors, axis=1) / (largest_gain + 1e-300)
