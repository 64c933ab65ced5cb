"""The output's future, given its past and the inputs throughout."""

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtr

from bayes_netid.core.arrays import Array, convolved, unit_impulse
from bayes_netid.core.likelihood.prediction import open_errors
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.simulation.transfer_functions import noise_filter

_BISECTIONS = 40


def ahead(problem: Problem, point: Array, filters: Array, horizon: int) -> tuple[Array, Array]:
    """Return the mean and the variance of the last ``horizon`` outputs of a single segment.

    The segment holds a guess of those outputs, and the mean is what to add to it. The prediction
    errors are linear in the output, so undoing the guess's errors through the noise filter gives
    the mean.
    """
    errors, variance, columns = open_errors(problem, point, filters)
    past = slice(-horizon)
    # The initial state and the offset, as far as the past tells them.
    sizes = np.sqrt(variance[past])
    stacked = np.vstack([columns[past] / sizes[:, None], np.eye(columns.shape[1])])
    axes, upper = np.linalg.qr(stacked)
    spread = (
        np.linalg.solve(upper.T, columns[-horizon:].T) if columns.size else columns[-horizon:].T
    )
    expected = (errors[past] / sizes) @ axes[: len(sizes)] @ spread

    if problem.is_whitened:
        whitening = problem.whitening(point)
        mean, *unknown = whitening.continued(np.vstack([expected - errors[-horizon:], spread]))
        pulses = whitening.continued(np.diag(np.sqrt(variance[-horizon:])))
        return mean, np.square([*pulses, *unknown]).sum(axis=0)
    top, bottom = (row[0] for row in noise_filter(problem, point[None], filters[None])[:2])
    rows = np.vstack([expected - errors[-horizon:], unit_impulse(horizon), spread])
    mean, pulse, *unknown = lfilter(top, bottom, rows)
    return mean, convolved(pulse**2, variance[-horizon:]) + np.square(unknown).sum(axis=0)


def mixture_quantile(means: Array, variances: Array, share: float) -> Array:
    """Return each column's quantile of an even mixture of Gaussians, one for each row."""
    spreads = np.sqrt(variances)
    low, high = (means - 9 * spreads).min(axis=0), (means + 9 * spreads).max(axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_low = ndtr((middle - means) / spreads).mean(axis=0) < share
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return (low + high) / 2
