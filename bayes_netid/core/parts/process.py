"""A continuous-time target, K (1 + Tz s) exp(−L s) / D(s), sampled under a held input."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.optimize import Box
from bayes_netid.core.parts.declaration import Declaration, Range, Units
from bayes_netid.core.parts.polynomials import B_SPREAD
from bayes_netid.core.parts.process_fit import best_on_grid, refined
from bayes_netid.core.parts.target import Piece, Target
from bayes_netid.core.systems.frequency_response import FrequencyResponse
from bayes_netid.core.systems.transfer import Transfers, product
from bayes_netid.core.systems.zero_order_hold import discretized

#: The range of a time constant, in samples.
FASTEST, SLOWEST = 1e-2, 1e6
MOST_POLES = 3

_SHORTEST_DEAD_TIME = 1e-3
_CORRELATION = 0.9  # of two log time constants, a priori: nine in ten ratios are then below 9
_FARTHEST = 16.0  # of a logarithm
_RUNG = 1.6  # between the time scales of the grid of initial values
_RATIOS, _DAMPINGS, _ZEROS = (0.7, 0.2), (0.1, 0.3, 0.6), (-1.0, -0.3, 0.3, 2.0)
_INSIDE = 1e-9  # how far a piece's bounds keep from its corners

GAIN = Declaration(
    "gain",
    "K: the static gain, or with an integrator the slope that a unit step ends on.",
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
    bounds=(math.log(_SHORTEST_DEAD_TIME), math.log(SLOWEST)),
    stride=1.0,
    unit=lambda units: units.time,
    may_vanish=True,
)


def _one_of_several(k: int) -> Declaration:
    """Return time constant k + 1, given the earlier ones. Alone, each has the usual prior.

    Their logarithms are correlated. Otherwise most of the prior would lie where one of them is
    negligible beside another, and the dead time takes its place.
    """
    (mean, spread), weight = TIME_CONSTANT.prior, _CORRELATION / (1 + (k - 1) * _CORRELATION)
    return replace(
        TIME_CONSTANT,
        name=f"{TIME_CONSTANT.name}_{k + 1}",
        prior=(mean * (1 - k * weight), spread * math.sqrt(1 - k * weight * _CORRELATION)),
        follows=tuple((f"{TIME_CONSTANT.name}_{i + 1}", weight) for i in range(k)),
    )


class System(NamedTuple):
    """Rows of polynomials in rising powers of s, without any integrator, and their dead times."""

    numerators: Array
    denominators: Array
    dead_times: Array


@dataclass(frozen=True)
class ProcessTarget(Target):
    """D has so many ``poles``, of which two may be an ``underdamped`` pair, and any integrator.

    The real time constants are interchangeable coordinates. The user's θ has the largest first.
    Without dead time B begins at q^−``hold``: 1, or 0 where an input sample is the mean of the
    interval that it ends. With a dead time it allows for the record's ``decimation``.
    """

    poles: int
    underdamped: bool = False
    zero: bool = False
    dead_time: bool = True
    gain: float | None = None
    integrator: bool = False
    hold: int = 1
    decimation: int = 1

    is_continuous = True

    @property
    def nb(self) -> int:  # type: ignore[override]
        return self.nf + self.dead_time

    @property
    def nf(self) -> int:  # type: ignore[override]
        return self.poles + self.integrator

    @cached_property
    def size(self) -> int:
        return (self.gain is None) + self.poles + self.zero + self.dead_time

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

    @cached_property
    def lags(self) -> slice:
        """Where the real time constants lie among the coordinates."""
        first = int(self.gain is None)
        return slice(first + 2 * self.underdamped, first + self.poles)

    @property
    def names(self) -> list[str]:
        return [GAIN.name] * (self.gain is not None) + [d.name for d in self.declarations]

    @property
    def declarations(self) -> tuple[Declaration, ...]:
        gain, count = GAIN, self.lags.stop - self.lags.start
        if self.integrator:
            gain = replace(GAIN, unit=lambda units: units.gain / units.time)
        return (
            *[gain] * (self.gain is None),
            *[NATURAL_FREQUENCY, DAMPING] * self.underdamped,
            *([TIME_CONSTANT] if count == 1 else map(_one_of_several, range(count))),
            *[ZERO] * self.zero,
            *[DEAD_TIME] * self.dead_time,
        )

    def theta(self, values: Mapping[str, Any], units: Units, xp: ModuleType = np) -> Any:
        free = super().theta(values, units, xp)
        lags = -xp.sort(-free[..., self.lags], axis=-1)
        parts = [free[..., : self.lags.start], lags, free[..., self.lags.stop :]]
        if self.gain is not None:
            parts.insert(0, xp.zeros_like(free[..., :1]) + self.gain * units.gain)
        return xp.concatenate(parts, axis=-1)

    def values(self, theta: Array) -> dict[str, Array]:
        return dict(list(super().values(theta).items())[self.gain is not None :])

    def system(self, thetas: Array) -> System:
        """Return the continuous-time system for each row of coordinates."""
        denominators = self._pair(thetas)
        for lag in np.exp(thetas[:, self.lags]).T:
            denominators = product(denominators, np.column_stack([np.ones(len(lag)), lag]))
        dead_times = np.exp(thetas[:, -1]) if self.dead_time else np.zeros(len(thetas))
        return System(self._numerators(thetas), denominators, dead_times)

    def transfers(self, thetas: Array, delay: int) -> Transfers:
        system = self.system(thetas)
        whole = self._whole_samples(system.dead_times + self.hold_correction)
        b, f = self._sampled(system, whole)
        if not self.dead_time:
            return Transfers(b, f, delay)
        padded = np.zeros((len(b), np.ptp(whole) + self.nb))
        np.put_along_axis(padded, (whole - whole.min())[:, None] + np.arange(self.nb), b, axis=1)
        return Transfers(padded, f, int(whole.min()) + self.hold)

    def polynomials(self, theta: Array) -> tuple[Array, Array]:
        return self._looked_up(theta)[:2]

    def slopes(self, theta: Array) -> Array:
        return self._with_slopes(theta)[1]

    @property
    def finds_its_delay(self) -> bool:
        return self.dead_time

    def shifted(self, theta: Array, samples: int) -> Array:
        return np.append(theta[:-1], math.log(max(math.exp(theta[-1]) + samples, 0.3)))

    def delay(self, theta: Array, usual: int) -> int:
        return self._looked_up(theta)[2] + self.hold if self.dead_time else usual

    def reduced(self, response: FrequencyResponse, delay: int) -> list[Array]:
        box = Box(*np.array([(*d.bounds, d.stride) for d in self.declarations]).T)
        rough = self.best_on_grid(response, delay)
        return [refined(response, lambda thetas: self.transfers(thetas, delay), rough, box)]

    def best_on_grid(self, response: FrequencyResponse, delay: int) -> Array:
        """Return the coordinates that come closest to a response, among a ladder of shapes."""
        plain = replace(self, gain=None, dead_time=False)
        shapes = np.array(list(_shapes(plain, 1 / response.angles[0])))
        modules = plain.transfers(shapes, self.hold if self.dead_time else delay)
        found = best_on_grid(response, modules, response.reach if self.dead_time else 1, self.gain)

        theta = shapes[found.shape, 1:]
        if self.gain is None:
            theta = np.append(found.gain, theta)
        if self.dead_time:
            theta = np.append(theta, math.log(found.lag + 0.3))
        return theta

    def freer(self) -> Iterator[Self]:
        if self.gain is not None:
            yield replace(self, gain=None)
        if self.integrator and self.poles > self.zero:
            yield replace(self, integrator=False)
        if self.poles < MOST_POLES:
            yield replace(self, poles=self.poles + 1)
            if self.integrator:
                yield replace(self, poles=self.poles + 1, integrator=False)
        if not self.underdamped and self.poles:
            yield replace(self, poles=max(self.poles, 2), underdamped=True)
        if not self.zero and self.poles:
            yield replace(self, poles=max(self.poles, 2 - self.integrator), zero=True)
        if not self.dead_time:
            yield replace(self, dead_time=True)

    def is_possible(self, theta: Array) -> bool:
        logarithms = np.delete(theta[int(self.gain is None) :], [self.poles] * self.zero)
        return bool(
            (np.abs(logarithms[: self.poles]) < _FARTHEST).all() and (logarithms < _FARTHEST).all()
        )

    def piece(self, theta: Array) -> Piece | None:
        if not self.has_corners:
            return None
        corner = math.floor(math.exp(theta[-1]) + self.hold_correction) - self.hold_correction
        lower = math.log(corner) + _INSIDE if corner > 0 else DEAD_TIME.bounds[0]
        return Piece(self.size - 1, lower, math.log(corner + 1) - _INSIDE)

    @property
    def has_corners(self) -> bool:
        """Whether the step response starts with a slope, so that its samples have corners in L."""
        return self.dead_time and self.nf - self.zero == 1

    def neighbours(self, theta: Array) -> list[Array]:
        if not self.dead_time:
            return []
        dead_time, lags, starts = math.exp(theta[-1]), np.exp(theta[self.lags]), []
        has_ripples = self.has_corners or lags.min(initial=np.inf) < 2
        moves = [-2.0, -1.0, 1.0, 2.0] if has_ripples else []
        trades = self.poles > 1 and len(lags) > 0  # the fastest lag can stand in for dead time
        if trades:
            moves += [0.8 * lags.min(), -min(0.9 * dead_time, 0.3 * lags.max())]
        for move in (move for move in moves if dead_time + move > 0):
            start = theta.copy()
            start[-1] = math.log(dead_time + move)
            if trades:
                start[self.lags][lags.argmin()] = math.log(max(lags.min() - move, 0.1))
            starts.append(start)
        if self.zero:  # an inverse response and a dead time look alike
            zero = theta[self.lags.stop]
            for move in (-dead_time / 2, -dead_time / 4, max(-zero / 2, 1)):
                start = theta.copy()
                start[self.lags.stop], start[-1] = zero + move, math.log(dead_time + move)
                starts.append(start)
        return starts

    def ordered_like(self, theta: Array, other: Array) -> Array:
        ordered = theta.copy()
        ordered[self.lags][np.argsort(other[self.lags])] = np.sort(theta[self.lags])
        return ordered

    def _numerators(self, thetas: Array) -> Array:
        gains = thetas[:, :1] if self.gain is None else np.full((len(thetas), 1), self.gain)
        zeros = thetas[:, self.lags.stop :][:, : int(self.zero)]
        return np.hstack([gains, gains * zeros])

    def _pair(self, thetas: Array) -> Array:
        ones = np.ones(len(thetas))
        if not self.underdamped:
            return ones[:, None]
        frequency, damping = np.exp(thetas[:, self.lags.start - 2 : self.lags.start]).T
        return np.column_stack([ones, 2 * damping / frequency, frequency**-2])

    def _whole_samples(self, dead_times: Array) -> Array:
        return np.floor(dead_times.real).astype(int)

    def _sampled(self, system: System, whole: Array) -> tuple[Array, Array]:
        fractions = system.dead_times + self.hold_correction - whole
        b, f = discretized(system.numerators, system.denominators, fractions, self.integrator)
        return b[:, : self.nb], f

    def remember(self, thetas: Array) -> None:
        """Sample many rows at once, for `polynomials` and `delay` to look up."""
        system = self.system(thetas)
        whole = self._whole_samples(system.dead_times + self.hold_correction)
        found = zip(*self._sampled(system, whole), whole.tolist(), strict=True)
        vars(self)["_known"] = dict(zip(map(np.ndarray.tobytes, thetas), found, strict=True))

    def _looked_up(self, theta: Array) -> tuple[Array, Array, int]:
        """Return B, F and the whole samples of dead time."""
        known = vars(self).get("_known", {}).get(theta.tobytes())
        return known or self._with_slopes(theta)[0]

    def _with_slopes(self, theta: Array) -> tuple[tuple[Array, Array, int], Array]:
        """Return those three and the slopes, which a complex step gives in the same pass."""
        key, known = vars(self).get("_last", (None, None))
        if key != theta.tobytes():
            system = self.system(theta + 1e-30j * np.eye(self.size))
            whole = self._whole_samples(system.dead_times + self.hold_correction)
            b, f = self._sampled(system, whole)
            known = (b[0].real, f[0].real, int(whole[0])), np.hstack([b, f[:, 1:]]).imag.T * 1e30
            vars(self)["_last"] = theta.tobytes(), known
        return known


def _shapes(target: ProcessTarget, n: float) -> Iterator[list[float]]:
    """Yield the coordinates, for a unit gain, over a ladder of time scales."""
    scales = np.exp(np.arange(math.log(0.5), math.log(n), math.log(_RUNG))) if target.poles else [1]
    for scale in scales:
        if target.underdamped:
            third = [[scale], [scale / 4], [scale * 4]] if target.poles > 2 else [[]]
            forms = [[k / scale, d, *t] for k in (1, _RUNG**-0.5) for d in _DAMPINGS for t in third]
        else:
            ratios = _RATIOS if target.poles > 1 else [1]
            forms = [[scale * ratio**k for k in range(target.poles)] for ratio in ratios]
        for form in forms:
            for zero in [[z * scale] for z in _ZEROS] if target.zero else [[]]:
                yield [1.0, *np.log(form), *zero]
