"""Coordinates of a process in which its evidence is nearly Gaussian, for its error bars.

In the logarithms it is far from that. The data fix the sum of the time constants and the dead time
best, which is a curve there; and they say nothing to first order of how two equal time constants
differ. Both are straight in the times themselves, with the real time constants replaced by
(Σ τ^k)^(1/k) for k = 1, 2, 3. That space also holds complex poles and negative times. So the
Gaussian is found there, and then cut down to the systems that the model allows.

A process's θ thus has three forms, which differ only in the real time constants and the dead time:

    usual        log τ_1, log τ_2, log τ_3                     log L
    times        τ_1, τ_2, τ_3, in rising order                L
    power sums   Σ τ, (Σ τ²)^(1/2), (Σ τ³)^(1/3)               L
"""

import math
from dataclasses import asdict, dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.declaration import Declaration, Range
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.process import FASTEST, GAIN, NATURAL_FREQUENCY, ProcessTarget, System
from bayes_netid.core.parts.target import Piece
from bayes_netid.core.systems.transfer import product
from bayes_netid.core.uncertainty.laplace import square_root
from bayes_netid.core.uncertainty.prior import Prior, Quadratic, hyperprior

#: The width of the kernel that smooths weighted draws, in their standard deviations. A wider one
#: hides the single draws better, and blurs the posterior's shape more.
_KERNEL_WIDTH = 0.15


class NoAllowedDrawsError(ValueError):
    """Every draw of a process's θ has a negative or a complex time."""


class WeightedDraws(NamedTuple):
    """Draws (n_draws, n_leading) with a process's θ as `PowerSums.times`, and their weights."""

    times: Array
    weights: Array

    def resampled(self, rng: np.random.Generator, count: int) -> Array:
        """Draw from a Gaussian kernel density, shrunk so as to keep the mean and the covariance."""
        mean = self.weights @ self.times
        offsets = self.times - mean
        root = square_root((offsets * np.sqrt(self.weights)[:, None]).T)
        blur = _KERNEL_WIDTH * rng.standard_normal((count, len(mean))) @ root.T
        shrinkage = (1 - _KERNEL_WIDTH**2) ** 0.5
        return mean + shrinkage * rng.choice(offsets, count, p=self.weights) + blur


@dataclass(frozen=True)
class PowerSums(ProcessTarget):
    """A process whose coordinates are the power sums.

    If the ``whole`` samples of dead time are given, the response for that number is continued
    smoothly a little past the corners on either side. A curvature can then be measured at a corner.
    """

    whole: int | None = None

    @property
    def declarations(self) -> tuple[Declaration, ...]:
        """The process's parameters, with the power sums and L as plain numbers, not logarithms.

        L may be a little negative, so that a curvature can be measured at L = 0.
        """
        declared = list(super().declarations)
        for k in self._time_places:
            is_dead_time = k >= self.lags.stop
            bounds = (-0.99 if is_dead_time else FASTEST, np.inf)
            declared[k] = replace(declared[k], range=Range.REAL, bounds=bounds, stride=np.inf)
        return tuple(declared)

    def system(self, thetas: Array) -> System:
        """Return K (1 + Tz s), D(s) and L for each row of power sums."""
        lag_factors = _kept_stable(self._lag_factors(thetas))
        denominators = product(self._pair_factors(thetas), lag_factors)
        dead_times = thetas[:, -1] if self.dead_time else np.zeros_like(thetas[:, -1])
        return System(self._numerators(thetas), denominators, dead_times)

    def piece(self, theta: Array) -> Piece | None:
        """Return None: a climb in these coordinates is not held between two corners."""
        return None

    def from_usual(self, thetas: Array) -> Array:
        """Return the power sums for the usual coordinates, along the last axis."""
        power_sums = thetas.copy()
        lags = np.exp(thetas[..., self.lags])
        for k in range(1, self.n_lags + 1):
            power_sums[..., self.lags.start + k - 1] = (lags**k).sum(axis=-1) ** (1 / k)
        if self.dead_time:
            power_sums[..., -1] = np.exp(thetas[..., -1])
        return power_sums

    def usual(self, power_sums: Array, *, merges_pairs: bool = False) -> Array:
        """Return the usual coordinates for rows of power sums.

        A row that the model does not allow comes back with a NaN: one with a complex or negative
        time, or with an aliased ω. If it ``merges_pairs``, a complex pair of time constants becomes
        their real part, twice.
        """
        thetas = power_sums.copy()
        with np.errstate(invalid="ignore", divide="ignore"):
            if self.n_lags:
                # The roots of Π (x + τ), from its companion matrix, are the −τ.
                companion = np.tile(np.eye(self.n_lags, k=-1), (len(thetas), 1, 1))
                companion[:, 0] = -self._lag_factors(power_sums)[:, 1:]
                lags = -np.linalg.eigvals(companion)
                if merges_pairs:
                    lags = lags.real
                is_allowed = (lags.imag == 0) & (power_sums[:, self.lags] > 0)
                thetas[:, self.lags] = np.log(np.where(is_allowed, lags.real, np.nan))
            if self.dead_time:
                thetas[:, -1] = np.log(power_sums[:, -1])
        if self.underdamped:
            _, highest = NATURAL_FREQUENCY.bounds
            is_aliased = thetas[:, self.pair.start] > highest
            thetas[is_aliased, self.pair.start] = np.nan
        return thetas

    def times(self, thetas: Array) -> Array:
        """Return rows of θ with the τ, in rising order, and L in place of their logarithms."""
        times = thetas.copy()
        times[:, self._time_places] = np.exp(thetas[:, self._time_places])
        times[:, self.lags] = np.sort(times[:, self.lags])
        return times

    def from_times(self, times: Array) -> Array:
        """Return the usual coordinates for rows of times. A negative time is reflected."""
        thetas = times.copy()
        thetas[:, self._time_places] = np.log(np.abs(times[:, self._time_places]))
        return thetas

    def log_jacobian(self, power_sums: Array) -> Array:
        """Return the log determinant of the derivative of `usual` at each row, less a constant.

        For power sums s_k the determinant is Π s_k^(k − 1) / (Π |τ_i − τ_j| · Π τ_i · L). It is
        infinite where two time constants meet, which is rounded off at a tenth of their size.
        """
        usual = self.usual(power_sums)
        lags = np.exp(usual[:, self.lags]).T
        gaps = [np.hypot(a - b, 0.1 * np.maximum(a, b)) for a, b in combinations(lags, 2)]
        log_powers = np.arange(self.n_lags) @ np.log(power_sums[:, self.lags].T)
        log_gaps = sum(np.log(gap) for gap in gaps)
        return log_powers - log_gaps - usual[:, self._time_places].sum(axis=1)

    def trade_covariance(self, theta: Array) -> Array:
        """Return a covariance of rank one, along which the dead time gives way to a time constant.

        One standard deviation adds a sample and 15% of Σ τ to L, and takes as much from Σ τ. With
        no time constant to spare, it adds one sample to L alone.
        """
        move = np.zeros(self.size)
        if self.dead_time and self.has_spare_lag:
            move[-1] = 1 + 0.15 * theta[self.lags.start]
            move[self.lags.start] = -move[-1]
        elif self.dead_time:
            move[-1] = 1
        return np.outer(move, move)

    @property
    def _time_places(self) -> list[int]:
        """Where the real time constants and any dead time lie among the coordinates."""
        places = list(range(self.lags.start, self.lags.stop))
        return [*places, self.size - 1] if self.dead_time else places

    def _lag_factors(self, power_sums: Array) -> Array:
        """Return the coefficients e_k of Π (1 + τ s) for each row, from e_0 = 1 on.

        With p_i = Σ τ^i, Newton's identities give k e_k = Σ_i (−1)^(i − 1) e_(k − i) p_i.
        """
        p = {i: column**i for i, column in enumerate(power_sums[:, self.lags].T, 1)}
        e: list[Any] = [np.ones(len(power_sums))]
        for k in range(1, self.n_lags + 1):
            e.append(sum((-1) ** (i - 1) * e[k - i] * p[i] for i in range(1, k + 1)) / k)
        return np.array(e).T

    def _whole_samples(self, dead_times: Array) -> Array:
        """Return the part of each dead time that becomes a plain delay. B takes the rest.

        If ``whole`` is given, it is kept until L is 0.05 samples outside [whole, whole + 1], so
        that the response stays smooth across those corners. A negative L keeps the delay of L = 0.
        """
        own = np.maximum(super()._whole_samples(dead_times), math.floor(self.hold_correction))
        if self.whole is None:
            return own
        from_middle = np.abs(dead_times.real - self.whole - 0.5)
        return np.where(from_middle < 0.55, self.whole, own)


def _kept_stable(polynomials: Array) -> Array:
    """Return rows of polynomials 1 + c_1 s + ... of order up to three, changed so as to be stable.

    A coefficient that passes through zero sends a pole through infinity into the right half-plane.
    So each is replaced by a smooth absolute value, which also keeps that pole finite.
    """
    c = polynomials.copy()
    order = c.shape[1] - 1
    for k in range(1, order + 1):
        c[:, k] = np.sqrt(c[:, k] ** 2 + (c[:, k - 1] * FASTEST / 100) ** 2)
    if order == 3:  # Routh demands c_3 < c_1 c_2, and three real poles reach only a ninth of that
        largest = c[:, 1] * c[:, 2] / 2
        c[:, 3] = np.where(c[:, 3].real > largest.real, largest, c[:, 3])
    return c


def in_power_sums(at: Conditional) -> Conditional:
    """Return the same E-step with a process's θ as power sums. Other targets stay as they are."""
    problem, point = straightened(at.problem, at.point)
    return at if problem is at.problem else Evidence(problem, ROUGH)(point)


def straightened(problem: Problem, point: Array) -> tuple[Problem, Array]:
    """Return the same problem and point with a process's θ as power sums, if there is a process."""
    target = problem.target
    if not isinstance(target, ProcessTarget):
        return problem, point
    theta, others = np.split(point, [problem.n_theta])
    # A response that is over within a sample cannot be continued past a corner.
    is_slow = target.poles < 2 and bool((theta[target.lags] > 0).all())  # τ over one sample
    whole = None
    if target.has_corners and is_slow:
        whole = target.delay(theta, 1) - target.hold  # the whole samples of the dead time
    power_sums = PowerSums(**asdict(target), whole=whole)
    straight = replace(problem, target=power_sums, limits=None)  # those are of other coordinates
    return straight, np.append(power_sums.from_usual(theta), others)


def power_sum_prior(prior: Prior | None, at: Conditional, power_sums: Conditional) -> Prior | None:
    """Return the prior for ``power_sums``, which is the E-step ``at`` after `in_power_sums`.

    θ gets a broad Gaussian around its estimate, so that a time which the data leave open has an
    error of the size of the whole response. The quadratic that stands for any priors of the user's
    is carried over to the new coordinates, to first order.
    """
    target = power_sums.problem.target
    if not isinstance(target, PowerSums):
        return prior
    n = target.size
    system = target.system(power_sums.coordinates.theta[None])
    sum_of_lags = system.denominators[0, 1] if target.poles else 0.0  # the coefficient of s in D
    duration = sum_of_lags + system.dead_times[0] + 1

    spreads = np.full(len(at.point), np.inf)
    for k, declared in enumerate(target.declarations):
        if declared.range is not Range.REAL:  # ω and ζ keep the width of their usual prior
            _, spreads[k] = declared.prior
        elif declared.name != GAIN.name:
            spreads[k] = duration
    gradient = np.zeros(len(spreads))
    precision = np.diag(spreads**-2)

    if prior and prior.quadratic:
        # The Jacobian of the change of coordinates, from g(θ + ih) = g(θ) + ih g′(θ) for a tiny h.
        complex_step = at.coordinates.theta + 1e-30j * np.eye(n)
        sums_by_usual = target.from_usual(complex_step).imag.T * 1e30
        usual_by_sums = np.eye(len(spreads))
        usual_by_sums[:n, :n] = np.linalg.pinv(sums_by_usual, rcond=1e-9)
        gradient = prior.quadratic.gradient @ usual_by_sums
        precision = precision + usual_by_sums.T @ prior.quadratic.precision @ usual_by_sums
    usual_prior = prior or hyperprior(at.problem, at.point)
    return replace(usual_prior, quadratic=Quadratic(power_sums.point, gradient, precision))


def allowed_draws(
    problem: Problem,
    point: Array,
    root: Array,
    weighted: WeightedDraws | None,
    rng: np.random.Generator,
    count: int,
) -> tuple[Array, Array]:
    """Draw offsets (count, n_leading) from a point, with the usual θ (count, n_theta) of each.

    The offsets are Gaussian with the covariance root rootᵀ, unless a process has ``weighted`` draws
    to take them from. For a process, draws that the model does not allow are rejected. If too few
    are left in the end, they are repeated.
    """
    target = problem.target
    n = problem.n_theta
    theta = point[:n]
    if not isinstance(target, PowerSums):
        offsets = rng.standard_normal((count, len(root))) @ root.T
        return offsets, theta + offsets[:, :n]

    for n_tries in (2 * count, 8 * count, 64 * count):
        offsets = rng.standard_normal((n_tries, len(root))) @ root.T
        if weighted is None:
            thetas = target.usual(theta + offsets[:, :n])
        else:
            draws = weighted.resampled(rng, n_tries)
            thetas = target.from_times(draws[:, :n])
            after_theta = slice(n, draws.shape[1])
            offsets[:, :n] = target.from_usual(thetas) - theta
            offsets[:, after_theta] = draws[:, after_theta] - point[after_theta]
        allowed = np.flatnonzero(np.isfinite(thetas).all(axis=1))
        if len(allowed) >= count:
            break
    if not len(allowed) and weighted is None:
        # Around three equal time constants, the real ones fill only a cusp that few draws hit.
        thetas = target.usual(theta + offsets[:, :n], merges_pairs=True)
        allowed = np.flatnonzero(np.isfinite(thetas).all(axis=1))
    if not len(allowed):
        raise NoAllowedDrawsError("The data say nothing of these time constants. Use fewer poles.")
    chosen = np.resize(allowed, count)
    return offsets[chosen], thetas[chosen]
