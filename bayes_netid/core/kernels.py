"""Priors on impulse responses.

Lags x, y run from 1 to n. A kernel's hyperparameters are held unconstrained: the logarithm of the
first lag's size λ β^``decay_power``, logit β and, for ``"dc"``, the logit of (1 + ρ)/2. The data
fix that size better than λ, which grows without bound along a ridge as β falls.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular
from scipy.optimize import brentq

from bayes_netid.core.arrays import Array
from bayes_netid.core.declaration import Declaration, Range
from bayes_netid.core.optimize import Box, Probe, improve

LOGIT_RANGE = (-7.0, 7.0)

_USUAL_DECAY = 0.6  # of a prior's variance, from lag to lag

#: A kernel has the first ``n_hyper`` of these.
DECLARATIONS = (
    Declaration(
        "kernel_scale",
        "λ, the size of each filter's prior.",
        Range.POSITIVE,
        prior=(math.log(0.05), 3.0),
        bounds=(-30.0, 40.0),
        dims=("filter",),
        unit=lambda units: units.filters**2,
        may_vanish=True,
    ),
    Declaration(
        "kernel_decay",
        "β, in [0, 1): how fast each filter's prior variance falls from lag to lag.",
        Range.FRACTION,
        prior=(Range.FRACTION.free(_USUAL_DECAY), 1.5),
        bounds=LOGIT_RANGE,
        dims=("filter",),
        may_vanish=True,
    ),
    Declaration(
        "kernel_correlation",
        'ρ, in (−1, 1). Only for ``kernel="dc"``.',
        Range.CORRELATION,
        prior=(1.0, 1.5),
        bounds=LOGIT_RANGE,
        dims=("filter",),
        default=None,
    ),
)


class Factor(NamedTuple):
    """A square root L of a kernel matrix K, and its whitened derivatives.

    ``slopes[a]`` is L⁻¹ (∂K/∂a) L⁻ᵀ for hyperparameter a: (n, n), or (n,) if that is diagonal.
    """

    root: Array
    slopes: Array


def log_sigmoid(x: float) -> float:
    """Return log β from logit β without overflow."""
    return min(x, 0.0) - math.log1p(math.exp(-abs(x)))


class Kernel(ABC):
    """A family of covariance matrices whose diagonal decays as β^(``decay_power`` · lag)."""

    name: str
    n_hyper = 2
    decay_power = 1

    @abstractmethod
    def factor(self, hyper: Array, n: int) -> Factor:
        """Factor the covariance of the first ``n`` lags."""

    @abstractmethod
    def update(self, hyper: Array, moment: Array) -> Array:
        """Do the M-step, given the second moment (n, n) of the response whitened by `factor`."""

    @property
    def declarations(self) -> tuple[Declaration, ...]:
        """The hyperparameters, with the scale and the decay in this kernel's terms."""
        scale, decay, *others = DECLARATIONS[: self.n_hyper]
        return (
            replace(scale, times=(decay.name, self.decay_power)),
            replace(decay, prior=(self.guess(1, _USUAL_DECAY)[1], decay.prior[1])),
            *others,
        )

    def box(self) -> Box:
        """Return the range in which the hyperparameters are searched."""
        return Box(*np.array([(*d.bounds, d.stride) for d in DECLARATIONS[: self.n_hyper]]).T)

    def guess(self, variance: float, decay: float) -> Array:
        """Return hyperparameters with about this first-lag variance and this decay a lag."""
        beta = decay ** (1 / self.decay_power)
        others = [declared.prior[0] for declared in DECLARATIONS[2 : self.n_hyper]]
        return np.array([math.log(variance), math.log(beta / (1 - beta)), *others])

    def reach(self, hyper: Array, negligible: float) -> float:
        """Return the lag beyond which the covariances sum to less than ``negligible``."""
        log_decay = min(self._log_row_decay(hyper), -1e-12)
        log_total = hyper[0] - 2 * math.log(-math.expm1(log_decay))
        return (math.log(negligible) - log_total) / log_decay

    def response_gradient(self, hyper: Array, white: Array, weights: Array) -> tuple[Array, Array]:
        """Return the derivatives of ``weights @ root @ white`` by ``hyper`` and by ``white``."""
        root, slopes = self.factor(hyper, len(white))
        by_white = weights @ root
        if slopes.ndim == 2:
            return slopes @ (by_white * white) / 2, by_white
        # L⁻¹ ∂L is lower triangular, and with its transpose adds up to the slope.
        pairs = np.tril(np.outer(by_white, white)) - np.diag(by_white * white) / 2
        return np.tensordot(slopes, pairs), by_white

    def _log_row_decay(self, hyper: Array) -> float:
        """Return how fast the largest entry of a row of K falls from row to row."""
        return log_sigmoid(hyper[1])


class TunedCorrelated(Kernel):
    """The paper's first-order stable spline, K[x, y] = λ β^max(x, y).

    K = U D Uᵀ, with U an upper triangle of ones and D diagonal.
    """

    name = "tc"

    def factor(self, hyper: Array, n: int) -> Factor:
        log_steps, slope = self._steps(hyper[1], n)
        slopes = np.ones((2, n))
        slopes[1] = slope
        return Factor(_upper_ones(n) * np.exp((hyper[0] + log_steps) / 2), slopes)

    def update(self, hyper: Array, moment: Array) -> Array:
        """Apply Theorem 1: a scalar search for β, then λ in closed form."""
        n = len(moment)
        log_energy = hyper[0] + self._steps(hyper[1], n)[0] + np.log(moment.diagonal())

        def profile(logit: float) -> tuple[float, float]:
            """Return the best log λβ for this β, and the slope of the paper's Q_β there."""
            log_steps, slope = self._steps(logit, n)
            terms = log_energy - log_steps  # in logs: decay**length underflows
            shares = np.exp(terms - terms.max())
            total = shares.sum()
            return terms.max() + math.log(total / n), slope.sum() - n * (shares @ slope) / total

        low, high = min(LOGIT_RANGE[0], hyper[1]), max(LOGIT_RANGE[1], hyper[1])
        if n == 1:  # only the product λβ is defined
            logit = hyper[1]
        elif profile(low)[1] >= 0:
            logit = low
        elif profile(high)[1] <= 0:
            logit = high
        else:
            logit = brentq(lambda logit: profile(logit)[1], low, high, xtol=1e-10)
        return np.array([profile(logit)[0], logit])

    @staticmethod
    def _steps(logit: float, n: int) -> tuple[Array, Array]:
        """Return log(D / λβ) and its derivative by logit β."""
        log_decay = log_sigmoid(logit)
        decay = math.exp(log_decay)
        lags = np.arange(float(n))
        log_steps, slope = lags * log_decay, lags * (1 - decay)
        log_steps[:-1] += log_decay - logit
        slope[:-1] -= decay
        return log_steps, slope


class _Modulated(Kernel):
    """A stationary correlation under a decaying envelope.

    K[x, y] = λ β^(``decay_power`` · (x + y)/2) r(|x − y|). The envelope stays out of the Cholesky
    factorization, which it would make singular.
    """

    @abstractmethod
    def _correlation(self, hyper: Array, n: int) -> tuple[Array, Array, Array]:
        """Return the Cholesky factor C of r, and two things that its inverse whitens.

        They are the `Factor.slopes` that r alone gives, and C⁻¹ diag(0, 1, ...) C.
        """

    def factor(self, hyper: Array, n: int) -> Factor:
        log_envelope, root, slopes = self._parts(hyper, n)
        return Factor(np.exp(log_envelope)[:, None] * root, slopes)

    def update(self, hyper: Array, moment: Array) -> Array:
        """Raise the expected log prior by scoring steps: a generalized M-step."""
        n = len(moment)
        old_envelope, old_root, _ = self._parts(hyper, n)

        def expected_log_prior(trial: Array) -> Probe:
            log_envelope, root, slopes = self._parts(trial, n)
            ratio = np.exp(np.minimum(old_envelope - log_envelope, 100))
            change = solve_triangular(root, ratio[:, None] * old_root, lower=True)
            whitened = change @ moment @ change.T
            value = -log_envelope.sum() - np.log(root.diagonal()).sum() - whitened.trace() / 2
            flat = slopes.reshape(len(trial), -1)
            return Probe(trial, value, flat @ (whitened - np.eye(n)).ravel() / 2, flat @ flat.T / 2)

        return improve(expected_log_prior, hyper, self.box(), steps=3)

    def _parts(self, hyper: Array, n: int) -> tuple[Array, Array, Array]:
        log_decay = log_sigmoid(hyper[1])
        root, slopes, by_lag = self._correlation(hyper, n)
        slopes[1] += (by_lag + by_lag.T) * (self.decay_power / 2 * -math.expm1(log_decay))
        return (hyper[0] + self.decay_power * log_decay * np.arange(n)) / 2, root, slopes


class DiagonalCorrelated(_Modulated):
    """K[x, y] = λ β^((x + y)/2) ρ^|x − y|, where ρ < 0 suits responses that oscillate."""

    name = "dc"
    n_hyper = 3

    def _log_row_decay(self, hyper: Array) -> float:
        log_decay, rho = log_sigmoid(hyper[1]), math.tanh(hyper[2] / 2)
        return max(log_decay, log_decay / 2 + math.log(abs(rho) + 1e-300))

    def _correlation(self, hyper: Array, n: int) -> tuple[Array, Array, Array]:
        # r is that of a first-order autoregression, whose factor has a bidiagonal inverse.
        rho, lags = math.tanh(hyper[2] / 2), np.arange(n)
        sizes = np.full(n, 1 / math.cosh(hyper[2] / 2))  # √(1 − ρ²), without cancellation
        sizes[0] = 1
        root = np.append(rho**lags, 0)[_steps_below(n)] * sizes
        before = np.zeros((n, n))
        before[1:] = root[:-1] / sizes[-1]
        slopes = np.zeros((3, n, n))
        slopes[0, lags, lags] = 1
        slopes[2] = (before + before.T) * (sizes[-1] ** 2 / 2)
        slopes[2, lags[1:], lags[1:]] = -rho
        by_lag = rho * before
        by_lag[lags, lags] = lags
        return root, slopes, by_lag


class SecondOrderSpline(_Modulated):
    """K[x, y] = λ (β^(x + y + max(x, y))/2 − β^(3 max(x, y))/6), for smooth responses."""

    name = "ss"
    decay_power = 3

    def _log_row_decay(self, hyper: Array) -> float:
        return 2 * log_sigmoid(hyper[1])

    def _correlation(self, hyper: Array, n: int) -> tuple[Array, Array, Array]:
        log_decay, lags = log_sigmoid(hyper[1]), np.arange(n)
        slow, distances = np.exp(lags * log_decay / 2), np.abs(lags[:, None] - lags)
        correlation = slow / 2 - slow**3 / 6
        correlation[0] *= 1 + 1e-12  # a correlation near one rounds to a singular matrix
        root = cholesky(correlation[distances], lower=True, check_finite=False)
        inverse, _ = lapack.dtrtri(root, lower=True)
        by_decay = lags * (slow - slow**3) / 4 * -math.expm1(log_decay)
        slopes = np.array([np.eye(n), inverse @ by_decay[distances] @ inverse.T])
        return root, slopes, (inverse * lags) @ root


KERNELS: dict[str, Kernel] = {
    kernel.name: kernel for kernel in (TunedCorrelated(), DiagonalCorrelated(), SecondOrderSpline())
}


@lru_cache(maxsize=128)
def _steps_below(n: int) -> np.ndarray:
    """Return how far each entry lies below the diagonal, or −1 above it."""
    return np.maximum(np.arange(n)[:, None] - np.arange(n), -1)


@lru_cache(maxsize=128)
def _upper_ones(n: int) -> np.ndarray:
    return np.triu(np.ones((n, n), bool))
