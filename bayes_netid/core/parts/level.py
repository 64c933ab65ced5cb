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
    """One regressor of the trend or of a cycle: Re(phasor · exp(i frequency t)).

    An imaginary ``frequency`` gives a decaying exponential, and a frequency of zero stands for a
    ramp. ``period`` is that of the term's cycle, or zero for a term of the trend. ``order`` is the
    number of the harmonic, or of a random walk's cosine, and counts from one.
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
        """The regressors of the trend and then those of the cycles, without the offset."""
        terms = []
        if self.trend == LINEAR:
            terms.append(Term(period=0, order=1, frequency=1j * self.leak, phasor=1))
        if self.trend == WARM_UP:
            for rate in _WARM_UP_RATES:
                terms.append(Term(period=0, order=1, frequency=1j * rate / self.span, phasor=1))
        if self.trend == RANDOM_WALK:
            count = min(self.span / _ROWS_PER_COSINE, _COSINES) * self.stretch
            for k in range(1, min(math.ceil(count), _MOST_COSINES) + 1):
                frequency = math.pi * k / self.duration
                phasor = np.exp(0.5j * frequency)  # gives cos(frequency · (t + ½))
                terms.append(Term(period=0, order=k, frequency=frequency, phasor=phasor))
        for period in self.periods:
            for k in range(1, min(int(period / 2), _HARMONICS) + 1):
                frequency = 2 * math.pi * k / period
                terms.append(Term(period, k, frequency, phasor=1))  # the cosine
                terms.append(Term(period, k, frequency, phasor=-1j))  # the sine
        return terms

    @property
    def duration(self) -> float:
        """The length of the present record, in samples."""
        return self.span * self.stretch

    @property
    def width(self) -> int:
        """The number of regressors for each experiment: any offset, and the `terms`."""
        return 1 + len(self.terms) if self.has_offset else len(self.terms)

    def waves(self, times: Array) -> Array:
        """Return complex signals (n_terms, n_times) whose real parts are the `terms`.

        Beyond the end of the record a linear trend, a warm-up and the cycles go on, while a random
        walk stays where it ended.
        """
        waves = np.empty((len(self.terms), len(times)), complex)
        end_of_trend = self.duration - 1 if self.trend == RANDOM_WALK else None
        trend_times = times.clip(0, end_of_trend)
        for wave, term in zip(waves, self.terms, strict=True):
            if term.frequency:
                own_times = times if term.period else trend_times
                wave[:] = term.phasor * np.exp(1j * term.frequency * own_times)
            else:  # a ramp, which is zero in the middle of the record
                wave[:] = (times - self.duration / 2) / self.span
        return waves

    def columns(self, start: float, n: int) -> Array:
        """Return the values (n_terms, n) of the `terms` in n samples from the time ``start`` on.

        The result is cached, so all problems that have this level share the same array.
        """
        key = start, n
        if key not in self._columns:
            if len(self._columns) > _KEPT_COLUMNS:
                self._columns.clear()
            self._columns[key] = np.ascontiguousarray(self.waves(start + np.arange(n)).real)
        return self._columns[key]

    @cached_property
    def _columns(self) -> dict[tuple[float, int], Array]:
        """The cache of `columns`, by its arguments."""
        return {}

    def spreads(self, hyper: Any, xp: ModuleType = np) -> Any:
        """Return the prior standard deviation of the weight of each of the `terms`.

        ``hyper`` holds the coordinates of the `declarations` along its last axis. The variance of a
        cycle's harmonic k is ``cycle_scale`` · ``cycle_decay``^(k − 1), and that of a random walk's
        cosine k is ``stretch`` · ``trend_scale`` / k². ``xp`` is NumPy, or PyTensor's ``tensor``.
        """
        design = self._design
        log_variances = design.log_variances
        if self.declarations:
            log_variances = log_variances + hyper @ design.by_scales
        if self.periods:
            logit_decay = hyper[..., -1:]
            log_decay = -xp.log1p(xp.exp(-logit_decay))
            log_variances = log_variances + design.decay_powers * log_decay
        return xp.exp(log_variances / 2)

    def log_slopes(self, hyper: Array) -> Array:
        """Return the derivatives (n_hyper, n_terms) of the terms' log variances by ``hyper``."""
        slopes = self._design.by_scales.copy()
        if self.periods:
            logit_decay = hyper[-1]  # the derivative of log(decay) by this is 1 − decay
            slopes[-1] = self._design.decay_powers / (1 + math.exp(logit_decay))
        return slopes

    @cached_property
    def _design(self) -> "_Design":
        """How the prior variance of each term's weight follows from the hyperparameters."""
        is_cycle = np.array([term.period > 0 for term in self.terms], bool)
        orders = np.array([term.order for term in self.terms], float)
        fixed_variances = {LINEAR: _RISE**2, WARM_UP: _SETTLING**2}
        random_walk_variances = self.stretch / orders**2
        trend_variances = fixed_variances.get(self.trend, random_walk_variances)

        by_scales = np.zeros((len(self.declarations), len(self.terms)))
        if self.trend == RANDOM_WALK:
            by_scales[0, ~is_cycle] = 1  # the row of trend_scale
        if self.periods:
            by_scales[-2, is_cycle] = 1  # the row of cycle_scale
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
