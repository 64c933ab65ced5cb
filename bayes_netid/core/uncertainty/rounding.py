"""The covariance of a coarse sensor's rounding errors, as the `sandwich` takes it.

Rounding errs alike for as long as the output stays put, so a steady reading counts as one sample
however long it lasts. The error is a sawtooth in the true output, which noise ahead of the sensor
smooths away. A sensor with steps of q sets the floor of σ̄² at q²/12.
"""

import math

import numpy as np
from scipy.ndimage import convolve1d

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.columns import plan_for
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.rows import every_row
from bayes_netid.core.likelihood.signals import filtered
from bayes_netid.core.parts.noise import NOISE_FLOOR
from bayes_netid.core.parts.problem import Problem

#: The outputs are grouped into this many bins in each step of the sensor, which is enough to
#: resolve one period of the sawtooth.
_BINS_PER_STEP = 8


def is_coarse(problem: Problem, point: Array) -> bool:
    """Whether the output is read in steps, and the noise leaves over 1% of their sawtooth.

    Very long records, and noise models with a covariance of their own, never count as coarse.
    """
    if problem.is_whitened or problem.is_long:
        return False
    has_steps = problem.noise.floor > NOISE_FLOOR
    return has_steps and _sawtooth_share(problem, point) > 0.01


def _sawtooth_share(problem: Problem, point: Array) -> float:
    """Return exp(−4π² v / q²), the share of the sawtooth's power that noise of variance v leaves.

    v is the noise ahead of the sensor: what σ̄² exceeds q²/12 by.
    """
    log_noise = point[problem.n_theta]
    noise_over_floor = math.exp(log_noise) / problem.noise.floor - 1
    return math.exp(-(math.pi**2) / 3 * max(noise_over_floor, 0))


def rounding_surplus(at: Conditional, root: Array) -> Array:
    """Return what the correlation of rounding errors adds to the scatter of the estimate.

    An error e_t in sample t moves the moving coordinates by g_t e_t, measured along the columns of
    ``root``. So the result is Σ g_s g_tᵀ cov(e_s, e_t) over s ≠ t. For two outputs that lie d steps
    apart, that covariance is q²/12 · share · cos(2π d) exp(−2 d²): the sawtooth's period, which
    fades since the fit places the output only to a part of a step.
    """
    problem = at.problem
    influences, outputs = _influences_and_outputs(at, root)

    sensor_step = math.sqrt(12 * problem.noise.floor)
    bins = np.rint((outputs - outputs.min()) * _BINS_PER_STEP / sensor_step).astype(int)
    # Summing the influences by the output's level turns the sum over pairs into a convolution.
    by_bin = np.array([np.bincount(bins, influence) for influence in influences])
    # Beyond two steps the correlation is below exp(−8).
    distances = np.arange(-2 * _BINS_PER_STEP, 2 * _BINS_PER_STEP + 1) / _BINS_PER_STEP
    correlation = np.cos(2 * np.pi * distances) * np.exp(-2 * distances**2)
    over_all_pairs = convolve1d(by_bin, correlation, mode="constant") @ by_bin.T
    scatter = over_all_pairs - influences @ influences.T  # less the pairs with s = t

    variance = _sawtooth_share(problem, at.point) * problem.noise.floor
    return variance * (scatter + scatter.T) / 2


def _influences_and_outputs(at: Conditional, root: Array) -> tuple[Array, Array]:
    """Return each sample's influence (n_moving, N) on the estimate, and the predicted outputs (N,).

    The influence of a unit error is measured along the columns of ``root``.
    """
    problem = at.problem
    signals = filtered(problem, at.point)
    plan = plan_for(problem, at.regression.lengths, signals.slopes)
    rows = every_row(problem, signals, plan, precise=True)
    assert rows.order is not None
    in_time_order = np.argsort(rows.order)
    influences = root.T @ at.unexplained_slopes(rows) * at.precision_of(rows)
    residuals = at.weights[:, -1] @ rows.columns
    measured = np.concatenate([segment.output for segment in problem.segments])
    return influences[:, in_time_order], measured - residuals[in_time_order]
