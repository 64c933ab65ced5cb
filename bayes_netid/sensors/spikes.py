"""Suspected spikes: a few samples in a row that are far from what all the others imply.

Nothing is suspected that would not show in a plot of its signal.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.sensors.autoregression import Autoregression
from bayes_netid.sensors.filling import filled
from bayes_netid.sensors.stack import Stack
from bayes_netid.sensors.suspects import FAINT, FaultKind, Suspects

_WIDEST, _PRICE = 4, 12.0  # samples, and in χ² what each further one must explain
_NEAR = 8  # samples
_LARGE, _SHARP = 1.6, 3.0  # times the signal's spread, and times its roughness nearby
_ORDINARY = 3.5  # times its spread
_ENOUGH_ROWS = 2**15  # for a quantile
_QUANTILE, _AT_QUANTILE = 0.8, 1.28  # of the size of a standard normal variable


class _Spike(NamedTuple):
    """``sizes`` is what the samples from ``start`` on are too high by, and ``score`` its χ²."""

    start: int
    sizes: Array
    score: float

    @property
    def stop(self) -> int:
        return self.start + len(self.sizes)


def suspected_spikes(
    stack: Stack, model: Autoregression, values: Array, is_measured: Array, least: float
) -> list[Suspects]:
    """Return the measured samples that lie ``least`` standard errors out.

    A spike can hide one next to it, so the search is repeated with the first ones corrected.
    """
    stretches = _largest_nearby(stack, model, values, is_measured, least)
    if not stretches:
        return []
    is_suspect = np.zeros(values.shape, bool)
    for k, rows in stretches:
        is_suspect[k, rows] = True
    corrected = filled(stack, model, values, is_suspect)
    stretches += _largest_nearby(stack, model, corrected, is_measured & ~is_suspect, least)
    return [
        Suspects(signal, FaultKind.SPIKE, [rows for k, rows in stretches if k == signal])
        for signal in sorted({k for k, _ in stretches})
    ]


def _largest_nearby(
    stack: Stack, model: Autoregression, values: Array, is_measured: Array, least: float
) -> list[tuple[int, Indices]]:
    """Return signals with rows that stand out, and that stand out most among their neighbours.

    A spike disturbs the equations of the other signals too, which must not get the blame.
    """
    # A sample's pull is the slope of minus the log likelihood by it.
    pulls = model.pulls(model.residuals(stack, values) * (stack.ages >= 0))
    modelled = 1 / model.interpolation_errors
    # Many spikes raise the noise, so that none of them would stand out from its variance.
    typical = np.quantile(np.abs(pulls[:, :_ENOUGH_ROWS]), _QUANTILE, axis=1) / _AT_QUANTILE
    spreads = np.clip(typical, modelled / 3, modelled)
    scores = np.where(is_measured, np.abs(pulls), 0) / spreads[:, None]

    found: dict[int, list[_Spike]] = {}
    highest = np.zeros(values.shape[1])
    for k in np.flatnonzero((scores > least).any(axis=1)).tolist():
        is_peak = (scores[k] > least) & (scores[k] == maximum_filter1d(scores[k], _NEAR + 1))
        peaks = np.flatnonzero(is_peak)
        peaks = peaks[~_is_clean_step(values[k], peaks)]
        widened = _widened(model, k, peaks, pulls[k], is_measured[k])
        spread, resolution = values[k].std(), stack.resolutions[k]
        found[k] = [spike for spike in widened if _shows(spike, values[k], spread, resolution)]
        for spike in found[k]:
            highest[spike.start] = max(highest[spike.start], spike.score)
    highest = maximum_filter1d(highest, 2 * _NEAR + 1)
    return [
        (k, np.arange(spike.start, spike.stop))
        for k, spikes in found.items()
        for spike in spikes
        if spike.score == highest[spike.start]
    ]


def _is_clean_step(signal: Array, rows: Indices) -> Array:
    """Whether the signal changes at most once around each row. A command has thousands of those."""
    near = signal[(rows[:, None] + np.arange(-_NEAR, _NEAR + 1)).clip(0, len(signal) - 1)]
    is_inside = (rows > _NEAR) & (rows < len(signal) - _NEAR)
    return is_inside & (np.count_nonzero(np.diff(near), axis=1) <= 1)


def _widened(
    model: Autoregression, k: int, peaks: Indices, pulls: Array, is_measured: Array
) -> list[_Spike]:
    """Return for each peak of signal k the few samples around it that explain most."""
    marks = model.footprint(k, _WIDEST).reshape(_WIDEST, -1)
    precision = marks @ marks.T
    is_measured = np.pad(is_measured, (0, _WIDEST))
    best = [_Spike(peak, np.zeros(1), -np.inf) for peak in peaks.tolist()]
    for width in range(1, _WIDEST + 1):
        covariance = np.linalg.inv(precision[:width, :width])
        for before in range(width):
            rows = peaks[:, None] - before + np.arange(width)
            own = pulls[rows.clip(0, len(pulls) - 1)]
            sizes = own @ covariance
            scores = (sizes * own).sum(axis=1) - _PRICE * (width - 1)
            scores[~is_measured[rows].all(axis=1)] = -np.inf
            for i in np.flatnonzero(scores > [spike.score for spike in best]):
                best[i] = _Spike(int(rows[i, 0]), sizes[i], float(scores[i]))
    return best


def _shows(spike: _Spike, signal: Array, spread: float, resolution: float) -> bool:
    """Whether a spike is no step, and is large for its signal or sharp where that is smooth."""
    first = max(spike.start - _NEAR, 0)
    near = signal[first : spike.stop + _NEAR].copy()
    start, stop = spike.start - first, spike.stop - first
    measured, size = near[start:stop].copy(), np.abs(spike.sizes).max()
    near[start:stop] -= spike.sizes
    if np.abs(near[start:stop]).max() > max(np.abs(measured).max(), _ORDINARY * spread):
        return False  # the correction would stand out more, so the cause is in another signal
    low, high = sorted([near[min(stop, len(near) - 1)], near[start - 1]])
    if size > _LARGE * spread:
        overshoot = np.maximum(low - measured, measured - high).max()
        is_level = high - low < 2 * _SHARP * np.median(np.abs(np.diff(near)))
        return bool(overshoot > size / 4 or is_level)
    roughness = max(np.abs(np.diff(near, 2)).max() / 2, high - low, FAINT * spread, resolution)
    return bool(size > _SHARP * roughness)
