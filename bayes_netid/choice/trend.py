"""Whether the evidence clearly asks for a trend, or for a cycle that was not stated."""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from bayes_netid.choice.rest import comparable_score, first_guess
from bayes_netid.choice.simulation import own_run
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.level import LINEAR, RANDOM_WALK, Level
from bayes_netid.core.search.climb import CLEAR, QUICK, SIGNIFICANT, Optimum, climb
from bayes_netid.core.search.multistart import search_around
from bayes_netid.core.simulation.drift import drift, wanders

_FEWEST_CYCLES, _NEIGHBOURS, _FINER = 3, 12, 16
_NEAR_ONE = 20.0  # time constants of growth in the record
_CHANCE = 1e-3  # of a line in noise with a smooth spectrum
_MATERIAL = 0.05  # an amplitude, relative to the output's spread


def better_trend(optimum: Optimum, *, may_wander: bool) -> tuple[Optimum, float] | None:
    """Return a fit with a trend that an optimum clearly lacks, and what that must gain.

    A noise filter can mimic a trend at little cost. So where the free run plainly drifts, less will
    do: any gain without a target, since the modules share that filter and are bent by it. Only
    there is a random walk added, which also gains from a slight nonlinearity.
    """
    run, problem, drifts = own_run(optimum), optimum.problem, False
    model, pieces = run.model, run.steady.segments
    if (errors := run.errors) is not None:
        # A pole near one can stand in for a trend, and then leaves none in the errors.
        settles = all(map(model.settles, range(len(problem.delays))))
        if settles and not wanders(pieces, errors):
            return None
        is_step_test = problem.resting & first_guess(problem)  # where any misfit looks like drift
        drifts = bool(drift(pieces, errors)) and not is_step_test
    elif max(model.radii) > 1 + _NEAR_ONE / problem.longest:
        return None
    needed, may_wander = (
        SIGNIFICANT * bool(problem.target) if drifts else CLEAR,
        may_wander and drifts,
    )
    line, linear = _with_level(optimum, replace(problem.level, trend=LINEAR))
    if linear < needed and not may_wander:
        return None
    wandering, walk = _with_level(optimum, replace(problem.level, trend=RANDOM_WALK))
    if linear > max(needed, walk - SIGNIFICANT):
        return line, needed
    return (wandering, needed) if may_wander and walk > needed else None


def missing_period(optimum: Optimum) -> float | None:
    """Return the period, in samples, of a line in the free run's errors that the evidence wants."""
    errors, problem = own_run(optimum).errors, optimum.problem
    if not problem.level.has_offset or errors is None:
        return None
    if (period := spectral_line(max(errors, key=len), _MATERIAL)) is None:
        return None
    level = replace(problem.level, periods=(*problem.level.periods, period))
    return period if _with_level(optimum, level)[1] > CLEAR else None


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


def _with_level(optimum: Optimum, level: Level) -> tuple[Optimum, float]:
    """Return the optimum with another level, and what that gains in log evidence."""
    problem = optimum.problem.pilot
    if problem is not optimum.problem:
        optimum = climb(Evidence(problem, ROUGH), optimum.at.point, QUICK)
    other = replace(problem, level=level)
    found = search_around(other, other.join(*optimum.at.coordinates[:-1]), QUICK)
    return found, comparable_score(found) - comparable_score(optimum)
