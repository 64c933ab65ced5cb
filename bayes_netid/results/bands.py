"""Pointwise, equal-tailed bands from draws."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.support.errors import check_probability


def quantiles(draws: Array, prob: float) -> Array:
    """Return the equal-tailed limits (n, 2) of the columns of ``draws``."""
    tail = (1 - check_probability(prob)) / 2
    with np.errstate(invalid="ignore"):
        limits = np.quantile(draws, [tail, 1 - tail], axis=0)
    if np.isnan(limits).any():  # nothing lies between two infinite draws
        nearest = np.quantile(draws, [tail, 1 - tail], axis=0, method="nearest")
        limits = np.where(np.isnan(limits), nearest, limits)
    return limits.T


def band(estimate: Array, draws: Array, prob: float, index: pd.Index) -> pd.DataFrame:
    """Return an estimate beside the limits of its draws."""
    lower, upper = quantiles(draws, prob).T
    return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper}, index)


def gain_and_phase(estimate: Array, draws: Array, prob: float, index: pd.Index) -> pd.DataFrame:
    """Return the bands of a frequency response, with the phase in degrees."""
    phase = np.unwrap(np.angle(estimate))
    phases = phase + np.angle(draws * estimate.conj())
    gain = band(np.abs(estimate), np.abs(draws), prob, index)
    return pd.concat({"gain": gain, "phase": np.degrees(band(phase, phases, prob, index))}, axis=1)
