"""The errors of predictions k samples ahead, with the inputs known.

With the noise filter H = 1 + h₁ q⁻¹ + h₂ q⁻² + ..., the error of predicting y(t) from the outputs
up to t − k is e(t) + h₁ e(t − 1) + ... + h_(k−1) e(t − k + 1), where e is the one-step error. The
initial state and the level in e are estimated from those same outputs.
"""

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.prediction import open_errors, running_means
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.simulation.disturbance import disturbance


def errors_ahead(problem: Problem, point: Array, filters: Array, horizon: int) -> Array:
    """Return the errors of all segments, end to end, for predictions ``horizon`` samples ahead."""
    errors, variances, columns = open_errors(problem, point, filters)
    weights = disturbance(problem, point, filters).weights(min(horizon, max(problem.sizes)))
    found = np.zeros(len(errors))
    first = 0
    for readings in problem.readings:
        rows = slice(first, first + len(readings))
        first = rows.stop
        # For each reading: how many of this segment's are known, and the unknowns given those.
        n_known = readings.searchsorted(readings - horizon, side="right")
        unknowns = running_means(errors[rows], variances[rows], columns[rows])[n_known]
        places = np.arange(len(readings))
        for lag, weight in enumerate(weights[:, rows]):
            # The readings for whose prediction the output `lag` readings back is not yet measured.
            later = places[places - lag >= n_known]
            earlier = rows.start + later - lag
            one_step = errors[earlier] - (columns[earlier] * unknowns[later]).sum(axis=1)
            found[rows.start + later] += weight[later] * one_step
    return found
