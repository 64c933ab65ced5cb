"""The steps in which a sensor reads."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.stats import median_abs_deviation

from bayes_netid.core.arrays import Array

_NEAR = 0.15  # of a step: a logger rounds the converted counts once more
_RECURRING = 0.25  # the share of the values that are read more than once


def resolution(pieces: Sequence[Array]) -> float:
    """Return the spacing of the values that a signal takes, or zero if they are not on a grid.

    Where values seldom recur, the rounding is plain white noise, which a fit finds by itself.
    """
    signal = np.concatenate(pieces)
    values, counts = np.unique(signal[np.isfinite(signal)], return_counts=True)
    if len(values) < 2 or np.mean(counts > 1) < _RECURRING:
        return 0.0
    gaps = np.diff(values)
    step = gaps[gaps < 1.5 * gaps.min()].mean()
    near = gaps[gaps < 5.5 * step] / step
    is_grid = 2 * len(near) > len(gaps) and np.abs(near - near.round()).max() < _NEAR
    return float(step) if is_grid else 0.0


def resolution_if_stuck(pieces: Sequence[Array], n_stuck: int) -> float:
    """Return the step that a sensor's noise amounts to, if it is stuck in most rows, or else zero.

    A fit could predict the stuck rows exactly, take the others for a start-up transient, and find
    no noise at all. So the noise of the rows that move has to serve as a lower bound.
    """
    signal = np.concatenate(pieces)
    signal = signal[np.isfinite(signal)]
    bends = np.diff(signal, 2)
    if 2 * n_stuck < len(signal) or not bends.any():
        return 0.0
    # White noise has six times its variance in second differences, and a step q that of q² / 12.
    spread = median_abs_deviation(bends[bends != 0], scale="normal") / math.sqrt(6)
    return float(spread * math.sqrt(12))
