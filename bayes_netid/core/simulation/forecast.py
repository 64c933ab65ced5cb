"""Predictions several samples ahead, given the output's past and the inputs throughout."""

import numpy as np
from scipy.special import ndtr

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.prediction import open_errors, running_means
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.simulation.disturbance import disturbance


def ahead(problem: Problem, point: Array, filters: Array, horizon: int) -> tuple[Array, Array]:
    """Return the mean and the variance (horizon,) of the last outputs of a single segment.

    The segment holds a guess of those outputs, and the mean is what to add to it. The prediction
    errors are linear in the output. So the mean is H (expected errors − the guess's errors), where
    H is the noise filter. The variance is that of the future noise, plus that of the unknown
    initial state and offset, both passed through H.
    """
    errors, variances, columns = open_errors(problem, point, filters)
    expected, error_root = _expected_errors(errors, variances, columns, horizon)
    noise = disturbance(problem, point, filters)
    responses = noise.continued(np.vstack([expected - errors[-horizon:], error_root]))
    mean, from_unknowns = responses[0], responses[1:]
    return mean, noise.variances(variances[-horizon:]) + np.square(from_unknowns).sum(axis=0)


def _expected_errors(
    errors: Array, variances: Array, columns: Array, horizon: int
) -> tuple[Array, Array]:
    """Return what the past says that the initial state and the offset add to the future errors.

    The model is errors = columns x + noise, with x standard normal a priori. The result is the
    posterior mean (horizon,) of the future columns x, and S (n_columns, horizon) such that SᵀS is
    its covariance.
    """
    past = slice(None, -horizon)
    future = slice(-horizon, None)
    sizes = np.sqrt(variances[past])
    # With the prior as further rows, RᵀR is the posterior precision of x.
    stacked = np.vstack([columns[past] / sizes[:, None], np.eye(columns.shape[1])])
    q, r = np.linalg.qr(stacked)
    root = np.linalg.solve(r.T, columns[future].T) if columns.size else columns[future].T
    mean = (errors[past] / sizes) @ q[: len(sizes)] @ root
    return mean, root


def errors_ahead(problem: Problem, point: Array, filters: Array, horizon: int) -> Array:
    """Return the errors of all segments, end to end, for predictions ``horizon`` samples ahead.

    With the noise filter H = 1 + h₁ q⁻¹ + h₂ q⁻² + ..., the error of predicting y(t) from the
    outputs up to t − k is e(t) + h₁ e(t − 1) + ... + h_(k−1) e(t − k + 1), where e is the one-step
    error. The initial state and the level in e are estimated from those same outputs.
    """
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


def mixture_quantile(means: Array, variances: Array, share: float) -> Array:
    """Return the quantile at ``share`` of an even mixture of Gaussians, by bisection.

    ``means`` and ``variances`` are (n_components, n), and the result is (n,).
    """
    spreads = np.sqrt(variances)
    # The first bracket reaches nine standard deviations beyond every component.
    low = (means - 9 * spreads).min(axis=0)
    high = (means + 9 * spreads).max(axis=0)
    for _ in range(40):  # for twelve digits
        middle = (low + high) / 2
        is_too_low = ndtr((middle - means) / spreads).mean(axis=0) < share
        low = np.where(is_too_low, middle, low)
        high = np.where(is_too_low, high, middle)
    return (low + high) / 2
