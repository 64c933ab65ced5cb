"""The level of the output: each experiment's offset, its trend and its cycles.

The noise filter turns a ramp into a ramp and a constant, and a sinusoid into one of the same
frequency. So they are all exact as further columns of the regression, with Gaussian weights.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.declaration import Declaration, Range

#: An offset's prior standard deviation, in units of the output's: flat for every practical purpose.
OFFSET_SPREAD = 100.0

TRENDS = NO_TREND, LINEAR, WARM_UP, RANDOM_WALK = "none", "linear", "warm-up", "random-walk"

TREND_SCALE = Declaration(
    "trend_scale",
    'The variance of the slowest cosine in the equation. Only for ``trend="random-walk"``.',
    Range.POSITIVE,
    prior=(math.log(0.01), 4.0),
    bounds=(-30.0, 10.0),
    unit=lambda units: units.output**2,
    default=None,
)
CYCLE_PARAMETERS = (
    Declaration(
        "cycle_scale",
        "The variance of a cycle's fundamental in the equation. Only with a ``period``.",
        Range.POSITIVE,
        prior=(math.log(0.01), 4.0),
        bounds=(-30.0, 10.0),
        unit=lambda units: units.output**2,
        default=None,
    ),
    Declaration(
        "cycle_decay",
        "In (0, 1): how fast that variance falls from each harmonic to the next.",
        Range.FRACTION,
        prior=(-1.0, 2.0),
        bounds=(-12.0, 4.0),
        default=None,
    ),
)

#: The prior standard deviation of a linear trend's rise over the record. It is broad, since the
#: inputs' effects may cancel most of a trend in the output.
_RISE = 10.0
#: A warm-up is a sum of exponentials, which have so many time constants in the record.
#: They lie an octave apart, so that a rate in between is met to within a quiet record's noise.
_WARM_UP_RATES = (0.75, 1.5, 3.0, 6.0, 12.0, 24.0)
#: The prior standard deviation of each of them at the start, which is about the output's.
_SETTLING = 1.5
#: The most harmonics of a cycle. They resolve an hour in a day, or a month in a year.
_HARMONICS = 12
#: A random walk has at most so many cosines over the fitted record, and one in so many rows. The
#: noise filter takes what is faster.
_COSINES, _ROWS_PER_COSINE = 32, 8
#: A longer record gets more of them, up to this limit on the cost.
_MOST_COSINES = 128
#: A `Level` keeps the columns of so many segments, which bounds its memory.
_KEPT_COLUMNS = 8


class Term(NamedTuple):
    """The column Re(phasor · exp(i frequency t)), or the ramp if it has no ``frequency``.

    An imaginary frequency gives a decay. Its ``period`` is that of its cycle, or zero in the trend.
    ``order`` counts from one.
    """

    period: float
    order: int
    frequency: complex
    phasor: complex


@dataclass(frozen=True)
class Level:
    """Zero as in the paper, or an unknown offset with any trend and cycles. Time is in samples.

    A random walk is a sum of slow cosines, whose variances fall with the square of the frequency.
    The noise model takes what is faster. Each experiment has weights of its own.

    Attributes
    ----------
    span
        The duration of the longest experiment that was fitted.
    stretch
        How many times longer the present record is, if it is.
    leak
        Where the target has an integrator, the rate at which the equation forgets the output's
        level. A ramp of the output then shows in it as a decay at this rate, beside the offset.
    """

    has_offset: bool
    trend: str = NO_TREND
    periods: tuple[float, ...] = ()
    span: float = 1.0
    stretch: float = 1.0
    leak: float = 0.0

    @property
    def declarations(self) -> tuple[Declaration, ...]:
        """The hyperparameters: the size of any random walk, and then those of any cycles."""
        of_trend = (TREND_SCALE,) if self.trend == RANDOM_WALK else ()
        of_cycles = CYCLE_PARAMETERS if self.periods else ()
        return of_trend + of_cycles

    @cached_property
    def terms(self) -> list[Term]:
        """The columns after that of the offset."""
        terms = []
        if self.trend == LINEAR:
            terms.append(Term(0, 1, 1j * self.leak, 1))
        if self.trend == WARM_UP:
            terms += [Term(0, 1, 1j * rate / self.span, 1) for rate in _WARM_UP_RATES]
        if self.trend == RANDOM_WALK:
            count = min(self.span / _ROWS_PER_COSINE, _COSINES) * self.stretch
            for k in range(1, min(math.ceil(count), _MOST_COSINES) + 1):
                frequency = math.pi * k / self.duration
                terms.append(Term(0, k, frequency, np.exp(0.5j * frequency)))
        for period in self.periods:
            for k in range(1, min(int(period / 2), _HARMONICS) + 1):
                terms += [Term(period, k, 2 * math.pi * k / period, side) for side in (1, -1j)]
        return terms

    @property
    def duration(self) -> float:
        """The length of the present record, in samples."""
        return self.span * self.stretch

    @property
    def width(self) -> int:
        """The number of columns for each experiment."""
        return 1 + len(self.terms) if self.has_offset else len(self.terms)

    def waves(self, times: Array) -> Array:
        """Return the `terms` (n_terms, n_times) as complex signals.

        After the record a linear trend and a warm-up go on, and a random walk stays where it ended.
        """
        waves = np.empty((len(self.terms), len(times)), complex)
        trend_times = times.clip(0, self.duration - 1 if self.trend == RANDOM_WALK else None)
        for wave, term in zip(waves, self.terms, strict=True):
            if term.frequency:
                own_times = times if term.period else trend_times
                wave[:] = term.phasor * np.exp(1j * term.frequency * own_times)
            else:
                wave[:] = (times - self.duration / 2) / self.span
        return waves

    def columns(self, start: float, n: int) -> Array:
        """Return the `terms` (n_terms, n) from a time on. Problems with this level share them."""
        key = start, n
        if key not in self._columns:
            if len(self._columns) > _KEPT_COLUMNS:
                self._columns.clear()
            self._columns[key] = np.ascontiguousarray(self.waves(start + np.arange(n)).real)
        return self._columns[key]

    @cached_property
    def _columns(self) -> dict[tuple[float, int], Array]:
        return {}

    def spreads(self, hyper: Any, xp: ModuleType = np) -> Any:
        """Return the prior standard deviations of the `terms`, for rows of coordinates.

        The variance of a cycle's harmonic k is ``cycle_scale`` · ``cycle_decay``^(k − 1), and that
        of a random walk's cosine k is ``trend_scale`` / k².
        """
        design = self._design
        log_variances = design.log_variances
        if self.declarations:
            log_variances = log_variances + hyper @ design.by_scales
        if self.periods:
            log_decay = -xp.log1p(xp.exp(-hyper[..., -1:]))
            log_variances = log_variances + design.decay_powers * log_decay
        return xp.exp(log_variances / 2)

    def log_slopes(self, hyper: Array) -> Array:
        """Return the derivatives (n_hyper, n_terms) of the logarithms of the terms' variances."""
        slopes = self._design.by_scales.copy()
        if self.periods:
            slopes[-1] = self._design.decay_powers / (1 + math.exp(hyper[-1]))
        return slopes

    @cached_property
    def _design(self) -> "_Design":
        """How the prior variance of each term's weight follows from the hyperparameters."""
        is_cycle = np.array([term.period > 0 for term in self.terms], bool)
        orders = np.array([term.order for term in self.terms], float)
        fixed_variances = {LINEAR: _RISE**2, WARM_UP: _SETTLING**2}
        trend_variances = fixed_variances.get(self.trend, self.stretch / orders**2)

        by_scales = np.zeros((len(self.declarations), len(self.terms)))
        if self.trend == RANDOM_WALK:
            by_scales[0, ~is_cycle] = 1
        if self.periods:
            by_scales[-2, is_cycle] = 1
        return _Design(
            log_variances=np.where(is_cycle, 0, np.log(trend_variances)),
            by_scales=by_scales,
            decay_powers=np.where(is_cycle, orders - 1, 0),
        )


class _Design(NamedTuple):
    """How the hyperparameters make the prior variance of each term.

    Attributes
    ----------
    log_variances : (n_terms,)
        At scales of one, and with no decay.
    by_scales : (n_hyper, n_terms)
        One where a hyperparameter is the logarithm of that term's scale, and zero elsewhere.
    decay_powers : (n_terms,)
        The power of ``cycle_decay``.
    """

    log_variances: Array
    by_scales: Array
    decay_powers: Array
