"""The steps in which a sensor reads."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.stats import median_abs_deviation

from bayes_netid.core.arrays import Array

#: How far a value may lie from its grid, as a share of a step. It is not zero, because a logger
#: converts the sensor's counts to units and then rounds them once more.
_GRID_TOLERANCE = 0.15
#: A sensor counts as coarse only if this share of its values are read more than once. Otherwise the
#: rounding is plain white noise, which a fit finds by itself.
_RECURRING_SHARE = 0.25


def resolution(pieces: Sequence[Array]) -> float:
    """Return the spacing of the values that a signal takes, or zero if they are not on a grid.

    The step is the mean of the smallest spacings between the values. They are on a grid if most
    spacings are of at most five steps, and all of those are nearly whole numbers of steps.
    """
    signal = np.concatenate(pieces)
    values, counts = np.unique(signal[np.isfinite(signal)], return_counts=True)
    if len(values) < 2 or np.mean(counts > 1) < _RECURRING_SHARE:
        return 0.0
    spacings = np.diff(values)
    step = spacings[spacings < 1.5 * spacings.min()].mean()
    multiples = spacings[spacings < 5.5 * step] / step
    are_most_short = len(multiples) > len(spacings) / 2
    are_whole = np.abs(multiples - multiples.round()).max() < _GRID_TOLERANCE
    return float(step) if are_most_short and are_whole else 0.0


def resolution_if_stuck(pieces: Sequence[Array], n_stuck: int) -> float:
    """Return the step whose rounding error equals the noise of a sensor that is mostly stuck.

    ``n_stuck`` is the number of its stuck samples. If those are under half, the result is zero.
    Otherwise a fit could predict the stuck rows exactly, take the others for a start-up transient,
    and find no noise at all. So the noise of the rows that move has to serve as a lower bound.
    """
    signal = np.concatenate(pieces)
    signal = signal[np.isfinite(signal)]
    second_differences = np.diff(signal, 2)
    moving = second_differences[second_differences != 0]
    if n_stuck < len(signal) / 2 or not len(moving):
        return 0.0
    # The second differences of white noise have six times its variance.
    noise_spread = median_abs_deviation(moving, scale="normal") / math.sqrt(6)
    # Rounding to a step q adds a variance of q² / 12.
    return float(noise_spread * math.sqrt(12))
