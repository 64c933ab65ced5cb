"""What a coarse sensor adds to the errors of θ, beyond white noise.

Rounding errs alike for as long as the output stays put, so a steady reading counts as one sample
however long it lasts. The error is a sawtooth in the true output, which noise ahead of the sensor
smooths away.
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
from bayes_netid.core.uncertainty.laplace import inverse_root, positive_root

_BINS, _REACH = 8, 2  # in a step of the sensor, and the steps over which errors are correlated
_NEGLIGIBLE = 0.01


def is_coarse(problem: Problem, point: Array) -> bool:
    """Whether the noise is too small to dither the sensor's steps."""
    has_steps = problem.noise.floor > NOISE_FLOOR and not (problem.is_whitened or problem.is_long)
    return has_steps and _sawtooth_share(problem, point) > _NEGLIGIBLE


def _sawtooth_share(problem: Problem, point: Array) -> float:
    """Noise of variance v ahead of the sensor leaves exp(−4π² v / q²) of the sawtooth's power."""
    excess = math.exp(point[problem.n_theta]) / problem.noise.floor - 1
    return math.exp(-(math.pi**2) / 3 * max(excess, 0))


def rounding_excess(at: Conditional) -> Array:
    """Return what the correlation of rounding errors adds to the covariance of θ and any pole."""
    problem, n, floor = at.problem, len(at.problem.moving), at.problem.noise.floor
    if not is_coarse(problem, at.point):
        return np.zeros((n, n))

    signals = filtered(problem, at.point)
    root = inverse_root(at.moving_information)
    rows = every_row(
        problem, signals, plan_for(problem, at.regression.lengths, signals.slopes), True
    )
    precision, share = at.precision_of(rows), _sawtooth_share(problem, at.point)
    assert rows.order is not None
    pulls = (root.T @ at.unexplained_slopes(rows) * precision)[:, np.argsort(rows.order)]
    errors = (at.weights[:, -1] @ rows.columns)[np.argsort(rows.order)]
    outputs = np.concatenate([segment.output for segment in problem.segments]) - errors

    # The fit places the output only to a part of a step, so the correlation fades with distance.
    bins = np.rint((outputs - outputs.min()) * _BINS / math.sqrt(12 * floor)).astype(int)
    sums = np.array([np.bincount(bins, pull) for pull in pulls])
    steps = np.arange(-_REACH * _BINS, _REACH * _BINS + 1) / _BINS
    correlation = np.cos(2 * np.pi * steps) * np.exp(-2 * steps**2)
    scatter = convolve1d(sums, correlation, mode="constant") @ sums.T - pulls @ pulls.T
    excess = root @ positive_root(share * floor * (scatter + scatter.T) / 2)
    return excess @ excess.T
