"""The steps in which a sensor reads."""

from collections.abc import Sequence

import numpy as np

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
