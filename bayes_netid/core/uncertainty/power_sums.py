"""Coordinates of a process in which its evidence is nearly Gaussian, for its error bars.

In the logarithms it is far from that. The data fix the sum of the time constants and the dead time
best, which is a curve there; and they say nothing to first order of how two equal time constants
differ. Both are straight in the times themselves, with the real time constants replaced by
(Σ τ^k)^(1/k) for k = 1, 2, 3. That space also holds complex poles and negative times. So the
Gaussian is found there, and then cut down to the systems that the model allows.
"""

from dataclasses import asdict, dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.declaration import Declaration, Range
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.process import FASTEST, NATURAL_FREQUENCY, ProcessTarget, System
from bayes_netid.core.parts.target import Piece
from bayes_netid.core.systems.transfer import product
from bayes_netid.core.uncertainty.laplace import square_root
from bayes_netid.core.uncertainty.prior import Prior, Quadratic, hyperprior

_CONTINUED = 0.55  # samples from the middle of a piece
_BLUR = 0.15
_TRIES = 8  # times the draws that are wanted


class WeightedDraws(NamedTuple):
    """Draws of the leading coordinates, with a process's times as they are, and their weights."""

    times: Array
    weights: Array

    def resampled(self, rng: np.random.Generator, count: int) -> Array:
        """Draw from a smooth density with the same mean and covariance."""
        mean = self.weights @ self.times
        offsets = self.times - mean
        root = square_root((offsets * np.sqrt(self.weights)[:, None]).T)
        blur = _BLUR * rng.standard_normal((count, len(mean))) @ root.T
        return mean + (1 - _BLUR**2) ** 0.5 * rng.choice(offsets, count, p=self.weights) + blur


@dataclass(frozen=True)
class PowerSums(ProcessTarget):
    """The same process in these coordinates.

    With ``whole`` samples of dead time given, it is continued smoothly a little past the corners.
    """

    whole: int | None = None

    @property
    def declarations(self) -> tuple[Declaration, ...]:
        lags = [declared.name for declared in super().declarations[self.lags]]
        return tuple(
            replace(d, range=Range.REAL, bounds=(lower, np.inf), stride=np.inf)
            if (lower := FASTEST if d.name in lags else -0.99 if d.may_vanish else None)
            else d
            for d in super().declarations
        )

    def system(self, thetas: Array) -> System:
        denominators = product(self._pair(thetas), _kept_stable(self._real_part(thetas)))
        return System(self._numerators(thetas), denominators, thetas[:, -1] * self.dead_time)

    def piece(self, theta: Array) -> Piece | None:
        return None

    def of(self, thetas: Array) -> Array:
        """Return the straight coordinates for the usual ones, along the last axis."""
        power_sums, lags = thetas.copy(), np.exp(thetas[..., self.lags])
        for k in range(1, lags.shape[-1] + 1):
            power_sums[..., self.lags.start + k - 1] = (lags**k).sum(axis=-1) ** (1 / k)
        if self.dead_time:
            power_sums[..., -1] = np.exp(thetas[..., -1])
        return power_sums

    def times(self, thetas: Array) -> Array:
        """Undo the logarithms of the time constants and the dead time in usual coordinates."""
        times = thetas.copy()
        times[:, self._times] = np.exp(thetas[:, self._times])
        times[:, self.lags] = np.sort(times[:, self.lags])
        return times

    def from_times(self, times: Array) -> Array:
        """Undo `times`, reflecting a negative one."""
        thetas = times.copy()
        thetas[:, self._times] = np.log(np.abs(times[:, self._times]))
        return thetas

    @property
    def _times(self) -> list[int]:
        return [*range(self.size)[self.lags], *[self.size - 1] * self.dead_time]

    def usual(self, power_sums: Array, *, merges_pairs: bool = False) -> Array:
        """Undo `of` for rows; one that the model does not allow comes back with a NaN.

        If it ``merges_pairs``, a complex pair of time constants becomes their real part, twice.
        """
        thetas, count = power_sums.copy(), self.lags.stop - self.lags.start
        with np.errstate(invalid="ignore", divide="ignore"):
            if count:
                companion = np.tile(np.eye(count, k=-1), (len(thetas), 1, 1))
                companion[:, 0] = -self._real_part(power_sums)[:, 1:]
                lags = -np.linalg.eigvals(companion)
                lags = lags.real if merges_pairs else lags
                is_real = (lags.imag == 0) & (power_sums[:, self.lags] > 0)
                thetas[:, self.lags] = np.log(np.where(is_real, lags.real, np.nan))
            if self.dead_time:
                thetas[:, -1] = np.log(power_sums[:, -1])
        if self.underdamped:
            frequencies = thetas[:, self.lags.start - 2]
            frequencies[frequencies > NATURAL_FREQUENCY.bounds[1]] = np.nan
        return thetas

    def log_jacobian(self, power_sums: Array) -> Array:
        """Return the log determinant of the derivative of `usual` at each row, less a constant.

        It has a pole where two time constants meet, which is rounded off.
        """
        usual, sums = self.usual(power_sums), power_sums[:, self.lags].T
        lags = np.exp(usual[:, self.lags]).T
        gaps = (np.hypot(a - b, 0.1 * np.maximum(a, b)) for a, b in combinations(lags, 2))
        by_times = np.arange(len(sums)) @ np.log(sums) - sum(map(np.log, gaps))
        return by_times - usual[:, self._times].sum(axis=1)

    def trades(self, theta: Array) -> Array:
        """Return a covariance along which the dead time gives way to the time constants."""
        move = np.zeros(self.size)
        if self.dead_time:
            move[-1] = 1 + 0.15 * theta[self.lags][:1].sum() * (self.poles > 1)
            move[self.lags][:1] = -move[-1] * (self.poles > 1)
        return np.outer(move, move)

    def _real_part(self, thetas: Array) -> Array:
        """Return Π (1 + τ s), by Newton's identities."""
        sums = [column ** (k + 1) for k, column in enumerate(thetas[:, self.lags].T)]
        terms: list[Any] = [np.ones(len(thetas))]
        for k in range(1, len(sums) + 1):
            terms.append(sum((-1) ** i * terms[k - 1 - i] * sums[i] for i in range(k)) / k)
        return np.array(terms).T

    def _whole_samples(self, dead_times: Array) -> Array:
        own = super()._whole_samples(dead_times).clip(np.floor(self.hold_correction).astype(int))
        if self.whole is None:
            return own
        return np.where(np.abs(dead_times.real - self.whole - 0.5) < _CONTINUED, self.whole, own)


def _kept_stable(polynomials: Array) -> Array:
    """Let a real pole that has passed infinity come back stable, and no faster than is allowed."""
    kept = polynomials.copy()
    for k in range(1, kept.shape[1]):
        kept[:, k] = np.sqrt(kept[:, k] ** 2 + (kept[:, k - 1] * FASTEST / 100) ** 2)
    if kept.shape[1] > 3:  # three real poles reach a ninth of Routh's bound
        most = kept[:, 1] * kept[:, 2] / 2
        kept[:, 3] = np.where(kept[:, 3].real > most.real, most, kept[:, 3])
    return kept


def in_power_sums(at: Conditional) -> Conditional:
    """Return the same E-step in straight coordinates; that of a polynomial target is itself."""
    problem, point = straightened(at.problem, at.point)
    return at if problem is at.problem else Evidence(problem, ROUGH)(point)


def straightened(problem: Problem, point: Array) -> tuple[Problem, Array]:
    """Return the problem and the point of `in_power_sums`."""
    target, theta = problem.target, point[: problem.n_theta]
    if not isinstance(target, ProcessTarget):
        return problem, point
    # A response that is over within a sample cannot be continued.
    is_slow = target.poles < 2 and bool((theta[target.lags] > 0).all())
    whole = target.delay(theta, 1) - target.hold if target.has_corners and is_slow else None
    power_sums = PowerSums(**asdict(target), whole=whole)
    return replace(problem, target=power_sums), np.append(power_sums.of(theta), point[len(theta) :])


def power_sum_prior(prior: Prior | None, at: Conditional, power_sums: Conditional) -> Prior | None:
    """Return the prior for the `in_power_sums` E-step, with the pull of any priors of the user's.

    A time that the data leave open gets an error of the size of the whole response.
    """
    target, n = power_sums.problem.target, at.problem.n_theta
    if not isinstance(target, PowerSums):
        return prior
    system = target.system(power_sums.coordinates.theta[None])
    duration = system.denominators[0, 1:2].sum() + system.dead_times[0] + 1
    spreads = np.full(len(at.point), np.inf)
    spreads[:n] = [duration if d.range is Range.REAL else d.prior[1] for d in target.declarations]
    spreads[: int(target.gain is None)] = np.inf
    gradient, precision = np.zeros(len(spreads)), np.diag(spreads**-2)
    if prior and prior.quadratic:
        back = np.eye(len(spreads))
        slopes = target.of(at.coordinates.theta + 1e-30j * np.eye(n)).imag.T * 1e30
        back[:n, :n] = np.linalg.pinv(slopes, rcond=1e-9)
        gradient, precision = (
            prior.quadratic.gradient @ back,
            precision + back.T @ prior.quadratic.precision @ back,
        )
    usual = prior or hyperprior(at.problem, at.point)
    return replace(usual, quadratic=Quadratic(power_sums.point, gradient, precision))


def allowed_draws(
    problem: Problem,
    point: Array,
    root: Array,
    weighted: WeightedDraws | None,
    rng: np.random.Generator,
    count: int,
) -> tuple[Array, Array]:
    """Draw offsets of the leading coordinates, with the usual coordinates of θ that they give.

    They are Gaussian, with the covariance of this ``root``, unless there is a ``weighted`` for θ.
    """
    target, theta = problem.target, point[: problem.n_theta]
    if not isinstance(target, PowerSums):
        offsets = rng.standard_normal((count, len(root))) @ root.T
        return offsets, theta + offsets[:, : len(theta)]
    for size in (2 * count, _TRIES * count, _TRIES**2 * count):
        offsets = rng.standard_normal((size, len(root))) @ root.T
        if weighted is not None:
            drawn = weighted.resampled(rng, size)
            thetas, others = (
                target.from_times(drawn[:, : len(theta)]),
                slice(len(theta), drawn.shape[1]),
            )
            offsets[:, others] = drawn[:, others] - point[others]
            offsets[:, : len(theta)] = target.of(thetas) - theta
        else:
            thetas = target.usual(theta + offsets[:, : len(theta)])
        if len(kept := np.flatnonzero((np.abs(thetas) < np.inf).all(axis=1))) >= count:
            break
    if not len(kept) and weighted is None:
        # Around three equal time constants, the real ones fill only a cusp that few draws hit.
        thetas = target.usual(theta + offsets[:, : len(theta)], merges_pairs=True)
        kept = np.flatnonzero(np.isfinite(thetas).all(axis=1))
    if not len(kept):
        raise ValueError("The data say nothing of these time constants. Use fewer poles.")
    return offsets[np.resize(kept, count)], thetas[np.resize(kept, count)]
