"""A continuous-time target, sampled exactly under a held input. Time is in samples.

    G(s) = K (1 + Tz s) exp(−L s) / D(s),    D(s) = (1 + 2 ζ s/ω + s²/ω²) Π (1 + τ_k s)

Its coordinates are (K, log ω, log ζ, log τ_1, ..., Tz, log L), without the parameters that the
stated form lacks, and without K if that is known. Each integrator is a further factor s of D.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.optimize import Box
from bayes_netid.core.parts.declaration import Declaration, Range, Units
from bayes_netid.core.parts.polynomials import B_SPREAD
from bayes_netid.core.parts.target import Piece, Target
from bayes_netid.core.systems.frequency_response import (
    FrequencyResponse,
    gauss_newton_fit,
    grid_fit,
)
from bayes_netid.core.systems.transfer import Transfers, monic, product
from bayes_netid.core.systems.zero_order_hold import discretized

#: The range of a time constant, in samples. Samples cannot tell a faster one from dead time, and
#: hardly any record is long enough to tell a slower one from an integrator.
FASTEST, SLOWEST = 1e-2, 1e6
#: The most poles of a process. The grid of initial values and the intervals are written for three.
MOST_POLES = 3

#: The prior correlation of two log time constants. Nine in ten of their ratios are then below 9.
_LAG_CORRELATION = 0.9
#: The largest logarithm at which a process is still sampled. It lies a little beyond log `SLOWEST`,
#: since a sampler, unlike the search, is not held by the bounds.
_LARGEST_LOGARITHM = 16.0
#: The ratio of neighbouring time scales in the grid of initial values. A finer grid begins nearer
#: to the optimum, and takes longer to try.
_GRID_RATIO = 1.6

GAIN = Declaration(
    "gain",
    "K: the static gain, or with integrators the slope or acceleration that a unit step ends on.",
    Range.REAL,
    prior=(0.0, B_SPREAD),
    stride=np.inf,
    unit=lambda units: units.gain,
)
TIME_CONSTANT = Declaration(
    "time_constant",
    "τ, of a factor 1 + τ s of D.",
    Range.POSITIVE,
    prior=(math.log(20), 3.0),
    bounds=(math.log(FASTEST), math.log(SLOWEST)),
    stride=1.0,
    unit=lambda units: units.time,
)
NATURAL_FREQUENCY = Declaration(
    "natural_frequency",
    "ω, in radians per unit of time, of the factor 1 + 2 ζ s/ω + s²/ω².",
    Range.POSITIVE,
    prior=(math.log(0.1), 2.5),
    bounds=(-math.log(SLOWEST), math.log(math.pi)),  # a higher one is aliased
    stride=0.5,
    unit=lambda units: 1 / units.time,
)
DAMPING = Declaration(
    "damping",
    "ζ. Above one the pair is real.",
    Range.POSITIVE,
    prior=(math.log(0.4), 1.5),
    bounds=(math.log(1e-4), math.log(100)),
    stride=1.0,
)
ZERO = Declaration(
    "zero_time_constant",
    "Tz. It is negative for a response that starts the wrong way.",
    Range.REAL,
    prior=(0.0, 300.0),
    stride=np.inf,
    unit=lambda units: units.time,
)
DEAD_TIME = Declaration(
    "dead_time",
    "L, beyond the hold's own.",
    Range.POSITIVE,
    prior=(math.log(5), 2.0),
    bounds=(math.log(1e-3), math.log(SLOWEST)),
    stride=1.0,
    unit=lambda units: units.time,
    may_vanish=True,
)


def _correlated_time_constant(k: int) -> Declaration:
    """Declare time constant k + 1 of several, with its prior given the k earlier ones.

    Alone, each has the prior of `TIME_CONSTANT`, and any two logarithms have the correlation ρ. So
    each earlier one adds to this one's mean with the weight ρ / (1 + (k − 1) ρ). Without that
    correlation, most of the prior would lie where one time constant is negligible beside another,
    and the dead time takes its place.
    """
    mean, spread = TIME_CONSTANT.prior
    weight = _LAG_CORRELATION / (1 + (k - 1) * _LAG_CORRELATION)
    return replace(
        TIME_CONSTANT,
        name=f"{TIME_CONSTANT.name}_{k + 1}",
        prior=(mean * (1 - k * weight), spread * math.sqrt(1 - k * weight * _LAG_CORRELATION)),
        follows=tuple((f"{TIME_CONSTANT.name}_{i + 1}", weight) for i in range(k)),
    )


class System(NamedTuple):
    """Continuous-time systems N(s) exp(−L s) / D(s), a row each, in rising powers of s."""

    numerators: Array
    denominators: Array
    dead_times: Array


class _Sampled(NamedTuple):
    """B and F of one sampled process, and the whole samples of dead time that come before B."""

    b: Array
    f: Array
    whole_samples: int


@dataclass
class _Cache:
    """Sampled processes by the bytes of their θ: a ``batch``, and the ``last`` with its slopes."""

    batch: dict[bytes, _Sampled] = field(default_factory=dict)
    last: tuple[bytes, _Sampled, Array] | None = None


@dataclass(frozen=True)
class ProcessTarget(Target):
    """The form of a process, which maps its coordinates to B and F.

    The real time constants are interchangeable coordinates. The user's θ has the largest first.

    Attributes
    ----------
    poles
        The order of D, without any integrator.
    underdamped
        Whether two of the poles are the pair with ω and ζ.
    zero, dead_time
        Whether the process has each of these.
    integrator
        False, True for one integrator, or 2.
    gain
        K in the core's units, if it is known.
    hold
        Without dead time B begins at q^−hold: 1, or 0 where an input sample is the mean of the
        interval that it ends.
    decimation
        The factor by which the record was decimated. See `hold_correction`.
    """

    poles: int
    underdamped: bool = False
    zero: bool = False
    dead_time: bool = True
    gain: float | None = None
    integrator: int = False
    hold: int = 1
    decimation: int = 1

    is_continuous = True

    # The parameters

    @property
    def nb(self) -> int:  # type: ignore[override]
        """The length of B. A fraction of a sample of dead time makes it one longer than nf."""
        return self.nf + 1 if self.dead_time else self.nf

    @property
    def nf(self) -> int:  # type: ignore[override]
        return self.poles + self.n_integrators

    @property
    def n_zeros(self) -> int:
        return 1 if self.zero else 0

    @property
    def n_lags(self) -> int:
        """The number of real time constants."""
        return self.poles - 2 if self.underdamped else self.poles

    @cached_property
    def size(self) -> int:
        """The number of coordinates: those up to the last time constant, any Tz, and any log L."""
        before_dead_time = self.lags.stop + self.n_zeros
        return before_dead_time + 1 if self.dead_time else before_dead_time

    @cached_property
    def pair(self) -> slice:
        """Where log ω and log ζ lie among the coordinates; empty unless it is ``underdamped``."""
        first = 1 if self.gain is None else 0
        return slice(first, first + self.poles - self.n_lags)

    @cached_property
    def lags(self) -> slice:
        """Where the real time constants lie among the coordinates. Any Tz comes next."""
        return slice(self.pair.stop, self.pair.stop + self.n_lags)

    @property
    def names(self) -> list[str]:
        """The names of the entries of the user's θ, which include a known gain."""
        names = [declared.name for declared in self.declarations]
        return names if self.gain is None else [GAIN.name, *names]

    @property
    def declarations(self) -> tuple[Declaration, ...]:
        """The entries of θ: any gain, complex pair, time constants, zero and dead time."""
        declared = []
        if self.gain is None:
            n = self.n_integrators  # each adds a unit of time to K's denominator
            declared.append(replace(GAIN, unit=lambda units: units.gain / units.time**n))
        if self.underdamped:
            declared += [NATURAL_FREQUENCY, DAMPING]
        if self.n_lags == 1:
            declared.append(TIME_CONSTANT)
        else:
            declared += [_correlated_time_constant(k) for k in range(self.n_lags)]
        if self.zero:
            declared.append(ZERO)
        if self.dead_time:
            declared.append(DEAD_TIME)
        return tuple(declared)

    def theta(self, values: Mapping[str, Any], units: Units, xp: ModuleType = np) -> Any:
        """Return the user's θ, with the largest time constant first and with any known gain."""
        free = super().theta(values, units, xp)
        largest_first = -xp.sort(-free[..., self.lags], axis=-1)
        parts = [free[..., : self.lags.start], largest_first, free[..., self.lags.stop :]]
        if self.gain is not None:
            known_gain = xp.zeros_like(free[..., :1]) + self.gain * units.gain
            parts.insert(0, known_gain)
        return xp.concatenate(parts, axis=-1)

    def values(self, theta: Array) -> dict[str, Array]:
        """Return the entries of the user's θ by name, without a known gain."""
        values = super().values(theta)
        if self.gain is not None:
            del values[GAIN.name]
        return values

    def ordered_like(self, theta: Array, other: Array) -> Array:
        """Return the same process, with its time constants ranked as those of ``other`` are."""
        ordered = theta.copy()
        ordered[self.lags][np.argsort(other[self.lags])] = np.sort(theta[self.lags])
        return ordered

    def largest_first(self, points: Array) -> Array:
        """Return a copy of the points with their real time constants in descending order."""
        ordered = points.copy()
        ordered[..., self.lags] = -np.sort(-points[..., self.lags], axis=-1)
        return ordered

    def is_possible(self, theta: Array) -> bool:
        """Whether ω, ζ, the time constants and the dead time are moderate enough to sample."""
        if self.dead_time:
            log_dead_time = theta[-1]
            if not log_dead_time < _LARGEST_LOGARITHM:  # this refuses a NaN too
                return False
        of_poles = theta[self.pair.start : self.lags.stop]
        return bool((np.abs(of_poles) < _LARGEST_LOGARITHM).all())

    # The continuous-time system

    def system(self, thetas: Array) -> System:
        """Return K (1 + Tz s), D(s) and L for each row of coordinates, without any integrator."""
        denominators = self._pair_factors(thetas)
        for time_constants in np.exp(thetas[:, self.lags]).T:
            denominators = product(denominators, monic(time_constants))
        dead_times = np.exp(thetas[:, -1]) if self.dead_time else np.zeros(len(thetas))
        return System(self._numerators(thetas), denominators, dead_times)

    def whole_system(self, thetas: Array, delay: int) -> System:
        """Return the continuous-time `system` for each row, with its integrators included in D(s).

        A process without a dead time of its own gets the input's ``delay``, less the hold's share,
        as L.
        """
        numerators, denominators, dead_times = self.system(thetas)
        if not self.dead_time:
            dead_times = dead_times + delay - self.hold
        denominators = np.pad(denominators, [(0, 0), (self.n_integrators, 0)])  # a factor s each
        return System(numerators, denominators, dead_times)

    def _numerators(self, thetas: Array) -> Array:
        """Return K + K Tz s for each row, or K alone if there is no zero."""
        gains = thetas[:, :1] if self.gain is None else np.full((len(thetas), 1), self.gain)
        zero_time_constants = thetas[:, self.lags.stop : self.lags.stop + self.n_zeros]
        return np.hstack([gains, gains * zero_time_constants])

    def _pair_factors(self, thetas: Array) -> Array:
        """Return 1 + 2 ζ s/ω + s²/ω² for each row, or 1 if there is no such pair."""
        ones = np.ones(len(thetas))
        if not self.underdamped:
            return ones[:, None]
        frequency, damping = np.exp(thetas[:, self.pair]).T
        return np.column_stack([ones, 2 * damping / frequency, frequency**-2])

    # Its samples

    @cached_property
    def hold_correction(self) -> float:
        """What to add to the dead time, in samples, if the input was held at a finer rate.

        A hold delays a smooth signal by half of its interval, or advances it if ``hold`` is 0. In a
        decimated record that is half of the old interval, and the sampled model has half the new.
        So after decimating by 5 it is −0.4, for ``hold`` 1.
        """
        if not self.dead_time:
            return 0.0
        return (self.hold - 0.5) * (1 / self.decimation - 1)

    def transfers(self, thetas: Array, delay: int) -> Transfers:
        """Return the sampled module for each row. A dead time takes the place of ``delay``."""
        b, f, whole_samples = self._sample(thetas)
        if not self.dead_time:
            return Transfers(b, f, delay)
        # The batch has the least delay of its rows, and the other rows begin with zeros.
        least = int(whole_samples.min())
        columns = (whole_samples - least)[:, None] + np.arange(self.nb)
        padded = np.zeros((len(b), np.ptp(whole_samples) + self.nb))
        np.put_along_axis(padded, columns, b, axis=1)
        return Transfers(padded, f, least + self.hold)

    def polynomials(self, theta: Array) -> tuple[Array, Array]:
        sampled = self._look_up(theta)
        return sampled.b, sampled.f

    def slopes(self, theta: Array) -> Array:
        _, slopes = self._sample_with_slopes(theta)
        return slopes

    def delay(self, theta: Array, usual: int) -> int:
        """Return the power of q⁻¹ at which B begins: the hold, plus L in whole samples.

        A process without a dead time has the ``usual`` delay of its input.
        """
        return self._look_up(theta).whole_samples + self.hold if self.dead_time else usual

    def remember(self, thetas: Array) -> None:
        """Sample many rows of θ at once, and cache them for `polynomials` and `delay`.

        That is faster than sampling them one by one. Each call replaces the batch of the last.
        """
        b, f, whole_samples = self._sample(thetas)
        self._cache.batch = {
            theta.tobytes(): _Sampled(b[k], f[k], int(whole_samples[k]))
            for k, theta in enumerate(thetas)
        }

    def _sample(self, thetas: Array) -> tuple[Array, Array, Array]:
        """Return B (m, nb), F (m, nf + 1) and the whole samples of dead time (m,) for m rows."""
        system = self.system(thetas)
        dead_times = system.dead_times + self.hold_correction
        whole_samples = self._whole_samples(dead_times)
        fractions = dead_times - whole_samples
        b, f = discretized(system.numerators, system.denominators, fractions, self.n_integrators)
        return b[:, : self.nb], f, whole_samples

    def _whole_samples(self, dead_times: Array) -> Array:
        """Return the part of each dead time that becomes a plain delay. B takes the rest."""
        return np.floor(dead_times.real).astype(int)

    def _sample_with_slopes(self, theta: Array) -> tuple[_Sampled, Array]:
        """Return one sampled process, and the derivative (nb + nf, size) of its B and F by θ.

        A complex step gives both at once: g(θ + ih) = g(θ) + ih g′(θ) for a tiny h.
        """
        last = self._cache.last
        if last is not None:
            key, sampled, slopes = last
            if key == theta.tobytes():
                return sampled, slopes
        b, f, whole_samples = self._sample(theta + 1e-30j * np.eye(self.size))
        sampled = _Sampled(b[0].real, f[0].real, int(whole_samples[0]))
        slopes = np.hstack([b, f[:, 1:]]).imag.T * 1e30
        self._cache.last = (theta.tobytes(), sampled, slopes)
        return sampled, slopes

    def _look_up(self, theta: Array) -> _Sampled:
        """Return one sampled process, from the batch of `remember` if it is there."""
        sampled = self._cache.batch.get(theta.tobytes())
        if sampled is None:
            sampled, _ = self._sample_with_slopes(theta)
        return sampled

    @cached_property
    def _cache(self) -> _Cache:
        return _Cache()

    # The search

    def reduced(self, response: FrequencyResponse, delay: int) -> list[Array]:
        """Return one θ, in a list: the least-squares fit to a frequency response.

        Gauss–Newton steps find it from the best point of a grid.
        """
        limits = np.array([(*declared.bounds, declared.stride) for declared in self.declarations])
        lower, upper, stride = limits.T
        theta = gauss_newton_fit(
            response,
            lambda thetas: self.transfers(thetas, delay),
            self.best_on_grid(response, delay),
            Box(lower, upper, stride),
        )
        return [theta]

    def best_on_grid(self, response: FrequencyResponse, delay: int) -> Array:
        """Return the coordinates that fit a response best, on a grid of shapes and dead times."""
        # The grid holds the poles and any zero. `grid_fit` adds the best gain and whole delay.
        undelayed = replace(self, gain=None, dead_time=False)
        shapes = np.array(list(undelayed._grid(longest=1 / response.angles[0])))
        modules = undelayed.transfers(shapes, self.hold if self.dead_time else delay)
        n_delays = response.reach if self.dead_time else 1
        row, gain, lag = grid_fit(response, modules, n_delays, self.gain)

        theta = shapes[row, 1:]  # without the grid's gain of one
        if self.gain is None:
            theta = np.append(gain, theta)
        if self.dead_time:  # a little past the whole sample, where the evidence may have a corner
            theta = np.append(theta, math.log(lag + 0.3))
        return theta

    def _grid(self, longest: float) -> Iterator[list[float]]:
        """Yield a grid of initial coordinates, all with K = 1 and without a dead time.

        The time scales run from half a sample up to ``longest``. Each gets a few patterns of poles
        and, if the form has a zero, a few values of Tz of either sign.
        """
        scales = np.ones(1)
        if self.poles:
            scales = np.exp(np.arange(math.log(0.5), math.log(longest), math.log(_GRID_RATIO)))
        for scale in scales:
            for poles in self._poles_on_scale(scale):
                coordinates = [1.0, *np.log(poles)]
                if self.zero:
                    for share in (-1.0, -0.3, 0.3, 2.0):
                        yield [*coordinates, share * scale]
                else:
                    yield coordinates

    def _poles_on_scale(self, scale: float) -> Iterator[list[float]]:
        """Yield a few typical values of (ω, ζ, τ_1, ...) for a response of this time scale."""
        if not self.underdamped:
            ratios = (0.7, 0.2) if self.poles > 1 else (1.0,)  # of each τ to the one before
            for ratio in ratios:
                yield [scale * ratio**k for k in range(self.poles)]
            return
        # A resonance is narrow, so its frequencies lie twice as densely as the time scales.
        for frequency in (1 / scale, _GRID_RATIO**-0.5 / scale):
            for damping in (0.1, 0.3, 0.6):
                if self.n_lags:
                    for time_constant in (scale, scale / 4, scale * 4):
                        yield [frequency, damping, time_constant]
                else:
                    yield [frequency, damping]

    def freer(self) -> Iterator[Self]:
        """Yield the more general forms against which this one is tested.

        Each drops the known gain or an integrator, turns an integrator into a pole, or adds a pole,
        a complex pair, a zero or a dead time.
        """
        if self.gain is not None:
            yield replace(self, gain=None)
        stays_strictly_proper = self.nf - 1 > self.n_zeros
        if self.integrator and stays_strictly_proper:
            yield replace(self, integrator=self.one_integrator_less)
        if self.poles < MOST_POLES:
            yield replace(self, poles=self.poles + 1)
            if self.integrator:
                yield replace(self, poles=self.poles + 1, integrator=self.one_integrator_less)
        if not self.underdamped and self.poles:
            yield replace(self, poles=max(self.poles, 2), underdamped=True)
        if not self.zero and self.poles:
            fewest_poles = 1 if self.integrator else 2
            yield replace(self, poles=max(self.poles, fewest_poles), zero=True)
        if not self.dead_time:
            yield replace(self, dead_time=True)

    @property
    def finds_its_delay(self) -> bool:
        return self.dead_time

    def shifted(self, theta: Array, samples: int) -> Array:
        """Return the coordinates with ``samples`` added to the dead time, which stays positive."""
        others, log_dead_time = theta[:-1], theta[-1]
        dead_time = max(math.exp(log_dead_time) + samples, 0.3)
        return np.append(others, math.log(dead_time))

    @property
    def has_corners(self) -> bool:
        """Whether the evidence has a corner wherever the dead time is a whole number of samples.

        It does if the step response starts with a slope, which is so for one pole more than zeros.
        """
        return self.dead_time and self.nf - self.n_zeros == 1

    @property
    def has_spare_lag(self) -> bool:
        """Whether a real time constant lies beside other poles, and can stand in for dead time."""
        return self.poles > 1 and self.n_lags > 0

    def piece(self, theta: Array) -> Piece | None:
        """Return the range of log L around θ in which the evidence is smooth.

        Its ends are the corners where the sampled dead time is a whole number of samples. The
        result is None if this form has no corners.
        """
        if not self.has_corners:
            return None
        inside = 1e-9  # so that rounding leaves both ends within this piece
        dead_time = math.exp(theta[-1])
        corner_below = math.floor(dead_time + self.hold_correction) - self.hold_correction
        lowest, _ = DEAD_TIME.bounds
        lower = math.log(corner_below) + inside if corner_below > 0 else lowest
        upper = math.log(corner_below + 1) - inside
        return Piece(place=self.size - 1, lower=lower, upper=upper)

    def neighbours(self, theta: Array) -> list[Array]:
        """Return initial values with other dead times, as the evidence may have several peaks in L.

        The dead time moves by whole samples, or is traded against the fastest time constant, or
        against the zero.
        """
        if not self.dead_time:
            return []
        dead_time = math.exp(theta[-1])
        lags = np.exp(theta[self.lags])

        changes = []  # of the dead time
        has_fast_lag = lags.min(initial=np.inf) < 2  # samples
        has_peak_in_each_sample = self.has_corners or has_fast_lag
        if has_peak_in_each_sample:
            changes += [-2.0, -1.0, 1.0, 2.0]
        if self.has_spare_lag:
            from_lag_to_dead_time = 0.8 * lags.min()
            from_dead_time_to_lag = min(0.9 * dead_time, 0.3 * lags.max())
            changes += [from_lag_to_dead_time, -from_dead_time_to_lag]

        starts = []
        for change in changes:
            if dead_time + change > 0:
                start = theta.copy()
                start[-1] = math.log(dead_time + change)
                if self.has_spare_lag:  # the fastest one takes up the change
                    fastest = self.lags.start + lags.argmin()
                    start[fastest] = math.log(max(lags.min() - change, 0.1))
                starts.append(start)
        if self.zero:  # an inverse response and a dead time look alike, so L − Tz is kept
            zero_place = self.lags.stop
            zero = theta[zero_place]
            for change in (-dead_time / 2, -dead_time / 4, max(-zero / 2, 1)):
                start = theta.copy()
                start[zero_place] = zero + change
                start[-1] = math.log(dead_time + change)
                starts.append(start)
        return starts
