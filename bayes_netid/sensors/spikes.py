"""Suspected spikes: a few samples in a row that are far from what all the others imply.

Under the autoregression, the gradient g of ½ Σ e² by some samples is Gaussian, and its covariance
is their precision P. If they are too high by some amounts, the best estimate of those is P⁻¹ g, and
gᵀ P⁻¹ g is the χ² of that correction. Nothing is suspected that would not show in a plot of its
signal.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from bayes_netid.core.arrays import Array, Indices, Mask
from bayes_netid.sensors.autoregression import Autoregression
from bayes_netid.sensors.filling import filled
from bayes_netid.sensors.stack import Stack
from bayes_netid.sensors.suspects import FAINT, FaultKind, Suspects

#: The most samples in one spike. A longer excursion is hard to tell from a true disturbance.
_WIDEST = 4
#: The χ² that each further sample of a spike must explain. It is that of 3.5 standard errors, so
#: that a sound neighbour is seldom taken along.
_PRICE_OF_A_SAMPLE = 12.0
#: The samples on either side that a spike is compared with. It is also the highest order of the
#: autoregression that looks for faults, and so the reach of one spike in the residuals.
_NEAR = 8
#: A spike is sharp if it is this many times the roughness of its neighbours, as the eye would ask.
_SHARP = 3.0


class _Spike(NamedTuple):
    """The samples from row ``start`` on are too high by ``sizes``.

    ``score`` is the χ² of that correction, less the price of its width.
    """

    start: int
    sizes: Array
    score: float

    @property
    def stop(self) -> int:
        return self.start + len(self.sizes)


def suspected_spikes(
    stack: Stack, model: Autoregression, values: Array, threshold: float
) -> list[Suspects]:
    """Return, for each signal that has any, the spikes of more than ``threshold`` standard errors.

    A spike can hide one next to it, so the search is repeated with the first ones corrected.
    """
    is_measured = ~stack.missing
    found = _largest_spikes(stack, model, values, is_measured, threshold)
    if not found:
        return []
    is_suspect = np.zeros(values.shape, bool)
    for k, rows in found:
        is_suspect[k, rows] = True
    corrected = filled(stack, model, values, is_suspect)
    found += _largest_spikes(stack, model, corrected, is_measured & ~is_suspect, threshold)

    by_signal: dict[int, list[Indices]] = {}
    for k, rows in found:
        by_signal.setdefault(k, []).append(rows)
    return [Suspects(k, FaultKind.SPIKE, by_signal[k]) for k in sorted(by_signal)]


def _largest_spikes(
    stack: Stack, model: Autoregression, values: Array, is_eligible: Mask, threshold: float
) -> list[tuple[int, Indices]]:
    """Return the signal and the rows of each spike that has no larger one nearby, in any signal.

    A spike disturbs the equations of the other signals too, which must not get the blame. Only the
    samples of the mask ``is_eligible`` (n_signals, n_rows) can belong to a spike.
    """
    gradient = model.gradient(model.residuals(stack, values))
    spreads = _robust_spreads(gradient, model)
    z_scores = np.where(is_eligible, np.abs(gradient), 0) / spreads[:, None]

    spikes: list[tuple[int, _Spike]] = []
    for k, signal in enumerate(values):
        is_high = z_scores[k] > threshold
        if not is_high.any():
            continue
        is_highest_nearby = z_scores[k] == maximum_filter1d(z_scores[k], _NEAR + 1)
        peaks = np.flatnonzero(is_high & is_highest_nearby)
        peaks = peaks[~_is_clean_step(signal, peaks)]
        spread = signal.std()
        for spike in _best_spikes_at(peaks, model, k, gradient[k], is_eligible[k]):
            if _shows_in_a_plot(spike, signal, spread, stack.resolutions[k]):
                spikes.append((k, spike))

    best_scores = np.zeros(values.shape[1])
    for _, spike in spikes:
        best_scores[spike.start] = max(best_scores[spike.start], spike.score)
    best_nearby = maximum_filter1d(best_scores, 2 * _NEAR + 1)
    return [
        (k, np.arange(spike.start, spike.stop))
        for k, spike in spikes
        if spike.score == best_nearby[spike.start]
    ]


def _robust_spreads(gradient: Array, model: Autoregression) -> Array:
    """Return the standard deviation that each signal's gradient would have without the spikes.

    Many spikes inflate the model's noise, so that none of them would stand out from it. So the
    spread comes from a quantile, which they hardly move. It is kept between a third of the model's
    value and that value, since the quantile is near zero for a signal that is mostly constant.
    """
    modelled = 1 / model.interpolation_errors
    first_rows = gradient[:, : 2**15]  # enough for a quantile
    # 80% of a normal distribution lies within 1.28 standard deviations.
    robust = np.quantile(np.abs(first_rows), 0.8, axis=1) / 1.28
    return np.clip(robust, modelled / 3, modelled)


def _is_clean_step(signal: Array, rows: Indices) -> Mask:
    """Return around which rows the signal changes at most once, as a command does at a step."""
    windows = rows[:, None] + np.arange(-_NEAR, _NEAR + 1)
    n_changes = np.count_nonzero(np.diff(signal[windows.clip(0, len(signal) - 1)]), axis=1)
    has_whole_window = (rows > _NEAR) & (rows < len(signal) - _NEAR)
    return has_whole_window & (n_changes <= 1)


def _best_spikes_at(
    peaks: Indices, model: Autoregression, k: int, gradient: Array, is_eligible: Mask
) -> list[_Spike]:
    """Return for each peak the spike with the highest score, among all that cover its row.

    ``gradient`` and ``is_eligible`` (n_rows,) are those of signal k.
    """
    precision = model.precision_of_run(k, _WIDEST)
    is_eligible = np.pad(is_eligible, (0, _WIDEST))  # no spike reaches beyond the last row
    best = [_Spike(peak, np.zeros(1), -np.inf) for peak in peaks.tolist()]
    for width in range(1, _WIDEST + 1):
        covariance = np.linalg.inv(precision[:width, :width])
        for n_before_peak in range(width):
            rows = peaks[:, None] - n_before_peak + np.arange(width)  # (n_peaks, width)
            slopes = gradient[rows.clip(0, len(gradient) - 1)]
            sizes = slopes @ covariance
            chi_squares = (sizes * slopes).sum(axis=1)
            scores = chi_squares - _PRICE_OF_A_SAMPLE * (width - 1)
            scores[~is_eligible[rows].all(axis=1)] = -np.inf
            is_better = scores > [spike.score for spike in best]
            for i in np.flatnonzero(is_better):
                best[i] = _Spike(int(rows[i, 0]), sizes[i], float(scores[i]))
    return best


def _shows_in_a_plot(spike: _Spike, signal: Array, spread: float, resolution: float) -> bool:
    """Whether a spike looks like one in its own signal, whose standard deviation is ``spread``.

    A large one, of over 1.6 spreads, counts unless it is a part of a step: it must overshoot both
    its neighbours, or the signal must return to its level. A smaller one must be `_SHARP` times the
    roughness of the samples around it, which is at least the sensor's ``resolution``.
    """
    # A window of the signal around the spike, with the spike taken out of its rows start:stop.
    first = max(spike.start - _NEAR, 0)
    start = spike.start - first
    stop = spike.stop - first
    corrected = signal[first : spike.stop + _NEAR].copy()
    corrected[start:stop] -= spike.sizes
    measured = signal[spike.start : spike.stop]

    # If the correction is further out than the measurement, the cause is in another signal.
    ordinary_size = 3.5 * spread
    if np.abs(corrected[start:stop]).max() > max(np.abs(measured).max(), ordinary_size):
        return False

    size = np.abs(spike.sizes).max()
    before = corrected[start - 1]
    after = corrected[min(stop, len(corrected) - 1)]
    step = abs(after - before)
    if size > 1.6 * spread:
        overshoot = np.maximum(min(before, after) - measured, measured - max(before, after)).max()
        usual_step = np.median(np.abs(np.diff(corrected)))
        returns_to_its_level = step < 2 * _SHARP * usual_step
        return bool(overshoot > size / 4 or returns_to_its_level)
    sharpest_bend = np.abs(np.diff(corrected, 2)).max() / 2
    roughness = max(sharpest_bend, step, FAINT * spread, resolution)
    return bool(size > _SHARP * roughness)
