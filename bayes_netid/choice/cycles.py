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

_FEWEST_CYCLES, _NEIGHBOURS, _FINER = 3, 12, 16
_CHANCE = 1e-3  # of a line in noise with a smooth spectrum
_MATERIAL = 0.05  # an amplitude, relative to the output's spread


class Cycle(NamedTuple):
    """A ``period`` in samples, its ``amplitude`` over the output's spread, and the fit with it."""

    period: float
    amplitude: float
    fit: Optimum


def missing_cycle(optimum: Optimum) -> Cycle | None:
    """Return a line in the spectrum of the free run's errors, if the evidence wants it too."""
    errors, problem = own_run(optimum).errors, optimum.problem
    if not problem.level.has_offset or errors is None:
        return None
    longest = max(errors, key=len)
    period = spectral_line(longest, _MATERIAL)
    if period is None:
        return None
    pilot = problem.pilot
    if pilot is not problem:
        optimum = resumed(pilot, optimum, QUICK)
    cyclic = replace(pilot, level=replace(pilot.level, periods=(*pilot.level.periods, period)))
    found = search(cyclic, [Start(carried(optimum.at, cyclic))], QUICK)
    if found is None or score(found.at) < score(optimum.at) + CLEAR:
        return None
    wave = np.exp(2j * np.pi * np.arange(len(longest)) / period)
    return Cycle(period, 2 * float(abs(np.nanmean(longest * wave))), found)


def spectral_line(signal: Array, least_amplitude: float) -> float | None:
    """Return the period of the largest line that stands out from the spectrum around it."""
    used, n = np.isfinite(signal), len(signal)
    if used.sum() < 2 * (_FEWEST_CYCLES + _NEIGHBOURS):
        return None
    times = np.arange(n)
    rest = np.where(used, signal - np.polyval(np.polyfit(times[used], signal[used], 1), times), 0)
    fine = np.abs(np.fft.rfft(rest, _FINER * n)) ** 2
    powers = (
        np.pad(fine, _FINER // 2, mode="reflect")[: _FINER * (n // 2)]
        .reshape(-1, _FINER)
        .max(axis=1)
    )
    plain = fine[::_FINER][: len(powers)]
    floor = median_filter(plain, 2 * _NEIGHBOURS + 1, mode="mirror") / math.log(2)
    is_line = powers > 1.5 * math.log(n / _CHANCE) * floor
    is_line &= (2 * np.sqrt(powers) > least_amplitude * used.sum()) & (
        np.arange(len(powers)) >= _FEWEST_CYCLES
    )
    is_line[1:] &= powers[1:] >= powers[:-1]
    if not is_line.any():
        return None
    first = _FINER * int(np.argmax(powers * is_line)) - _FINER
    return _FINER * n / (first + int(fine[first : first + 2 * _FINER].argmax()))
