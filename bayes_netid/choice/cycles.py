"""Whether the evidence clearly asks for a cycle that was not stated."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from bayes_netid.choice.score import score
from bayes_netid.choice.simulation import own_run
from bayes_netid.core.arrays import Array
from bayes_netid.core.search.carrying import carried
from bayes_netid.core.search.climb import CLEAR, QUICK, Optimum
from bayes_netid.core.search.multistart import Start, resumed, search

#: A wave must repeat this often in the record. A slower one cannot be told from drift.
_FEWEST_CYCLES = 3
#: The frequencies on either side of a line that give the level of the noise around it. More would
#: give a steadier level, but follow a steep spectrum less well.
_NEIGHBOURS = 12
#: The periodogram is evaluated at this many points for each Fourier frequency. A line can lie
#: between two of those, and its period must be exact enough to stay in phase over the record.
_OVERSAMPLING = 16
#: The probability that noise with a smooth spectrum shows a line. A false one only costs a fit.
_FALSE_ALARM = 1e-3
#: A cycle is ignored if its amplitude is below this share of the output's spread.
_LEAST_AMPLITUDE = 0.05


class Cycle(NamedTuple):
    """A ``period`` in samples, its ``amplitude`` over the output's spread, and the fit with it."""

    period: float
    amplitude: float
    fit: Optimum


def missing_cycle(optimum: Optimum) -> Cycle | None:
    """Return a periodic disturbance that the model lacks, or None.

    It must show as a line in the spectrum of the free run's errors, and a fit with a sinusoid of
    that period must raise the score by `CLEAR`.
    """
    problem = optimum.problem
    errors_by_segment = own_run(optimum).errors
    if not problem.level.has_offset or errors_by_segment is None:
        return None
    errors = max(errors_by_segment, key=len)
    period = spectral_line(errors, _LEAST_AMPLITUDE)
    if period is None:
        return None

    pilot = problem.pilot
    if pilot is not problem:  # both scores must be those of the same samples
        optimum = resumed(pilot, optimum, QUICK)
    periods = (*pilot.level.periods, period)
    cyclic = replace(pilot, level=replace(pilot.level, periods=periods))
    fit = search(cyclic, [Start(carried(optimum.at, cyclic))], QUICK)
    if fit is None or score(fit.at) < score(optimum.at) + CLEAR:
        return None

    wave = np.exp(2j * np.pi * np.arange(len(errors)) / period)
    amplitude = 2 * float(abs(np.nanmean(errors * wave)))
    return Cycle(period, amplitude, fit)


def spectral_line(signal: Array, least_amplitude: float) -> float | None:
    """Return the period, in samples, of the largest sinusoid that stands out from the spectrum.

    The signal may have missing samples. The result is None if it has no such line.
    """
    n = len(signal)
    n_present = np.isfinite(signal).sum()
    if n_present < 2 * (_FEWEST_CYCLES + _NEIGHBOURS):
        return None
    fine_powers = np.abs(np.fft.rfft(_detrended(signal), _OVERSAMPLING * n)) ** 2

    # Bin i holds the frequencies within half a cycle of i cycles in the record.
    n_bins = n // 2
    centred = np.pad(fine_powers, _OVERSAMPLING // 2, mode="reflect")
    peaks = centred[: _OVERSAMPLING * n_bins].reshape(n_bins, _OVERSAMPLING).max(axis=1)

    # The periodogram of noise is exponential. So its median is log 2 of its mean, and the largest
    # of n values exceeds log(n / p) means with probability p. The 1.5 allows for a rough median.
    periodogram = fine_powers[::_OVERSAMPLING][:n_bins]
    noise_level = median_filter(periodogram, 2 * _NEIGHBOURS + 1, mode="mirror") / math.log(2)
    is_line = peaks > 1.5 * math.log(n / _FALSE_ALARM) * noise_level
    is_line &= 2 * np.sqrt(peaks) > least_amplitude * n_present  # amplitude a has the peak (a n/2)²
    is_line[:_FEWEST_CYCLES] = False
    is_line[1:] &= peaks[1:] >= peaks[:-1]  # not the flank of something slower
    if not is_line.any():
        return None

    # The exact frequency is the highest point of the fine grid within one bin of the best bin.
    best_bin = int(np.argmax(np.where(is_line, peaks, 0)))
    first = _OVERSAMPLING * (best_bin - 1)
    best_point = first + int(fine_powers[first : first + 2 * _OVERSAMPLING].argmax())
    return _OVERSAMPLING * n / best_point


def _detrended(signal: Array) -> Array:
    """Return a signal less its best straight line, with zeros for its missing samples."""
    is_present = np.isfinite(signal)
    times = np.arange(len(signal))
    line = np.polyval(np.polyfit(times[is_present], signal[is_present], 1), times)
    return np.where(is_present, signal - line, 0)
