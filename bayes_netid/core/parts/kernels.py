"""Priors on impulse responses.

Lags x, y run from 1 to n. A kernel's hyperparameters are held unconstrained: the logarithm of the
first lag's size λ β^``decay_power``, logit β and, for ``"dc"``, the logit of (1 + ρ)/2. The data
fix that size better than λ, which grows without bound along a ridge as β falls.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular, toeplitz
from scipy.optimize import brentq

from bayes_netid.core.arrays import Array
from bayes_netid.core.optimize import Box, Probe, improve
from bayes_netid.core.parts.declaration import Declaration, Range

LOGIT_RANGE = (-7.0, 7.0)

_FEW = 64  # lags, up to which time counts for more than memory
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

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(self.name)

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

    @abstractmethod
    def unwhiten(self, hypers: Array, white: Array) -> Array:
        """Return L z for each row of ``hypers`` (k, n_hyper) and of ``white`` (k, n)."""

    def whiten(self, hyper: Array, responses: Array) -> Array:
        """Undo `unwhiten` for rows that share their hyperparameters, up to the last lag in use."""
        root = self.factor(hyper, responses.shape[1]).root
        sizes = np.abs(root).max(axis=1)
        n = int((sizes > 1e-150).sum())  # the others have underflowed
        white = np.zeros_like(responses)
        white[:, :n] = np.linalg.solve(
            root[:n, :n] / sizes[:n, None], (responses[:, :n] / sizes[:n]).T
        ).T
        return white

    def embed(self, hyper: Array, head: Array, white: Array) -> None:
        """Change a standard normal z, so that its first lags are those of a shorter z, ``head``."""
        white[: len(head)] = head

    def _log_row_decay(self, hyper: Array) -> float:
        """Return how fast the largest entry of a row of K falls from row to row."""
        return log_sigmoid(hyper[1])


class TunedCorrelated(Kernel):
    """The paper's first-order stable spline, K[x, y] = λ β^max(x, y).

    K = U D Uᵀ, with U an upper triangle of ones and D diagonal.
    """

    name = "tc"

    def factor(self, hyper: Array, n: int) -> Factor:
        log_scale, logit = float(hyper[0]), float(hyper[1])
        log_decay = log_sigmoid(logit)
        decay = math.exp(log_decay)
        # Half of log D, and its two slopes, are each a sum of the rows of `_ramps`.
        weights = [
            [log_scale / 2, log_decay / 2, (log_decay - logit) / 2],
            [1.0, 0.0, 0.0],
            [0.0, 1 - decay, -decay],
        ]
        rows = np.dot(weights, _ramps(n))
        return Factor(_upper_ones(n) * np.exp(rows[0]), rows[1:])

    def unwhiten(self, hypers: Array, white: Array) -> Array:
        log_decays = -np.logaddexp(0, -hypers[:, 1:])
        log_steps = hypers[:, :1] + log_decays * np.arange(white.shape[1])
        log_steps[:, :-1] += log_decays - hypers[:, 1:]
        return np.cumsum((np.exp(log_steps / 2) * white)[:, ::-1], axis=1)[:, ::-1]

    def embed(self, hyper: Array, head: Array, white: Array) -> None:
        # The head's last step stands for the sum of all the later ones.
        last = len(head) - 1
        shares = np.exp(self._steps(hyper[1], len(white) - last)[0] / 2)
        white[:last] = head[:last]
        white[last:] += shares * (head[last] - shares @ white[last:])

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
        _, lags, early = _ramps(n)
        return lags * log_decay + early * (log_decay - logit), lags * (1 - decay) - early * decay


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

    def unwhiten(self, hypers: Array, white: Array) -> Array:
        rho, size, chain = np.tanh(hypers[:, 2] / 2), 1 / np.cosh(hypers[:, 2] / 2), white.T.copy()
        for before, now in pairwise(chain):
            now[:] = rho * before + size * now
        log_decays = -np.logaddexp(0, -hypers[:, 1:2])
        return np.exp((hypers[:, :1] + log_decays * np.arange(len(chain))) / 2) * chain.T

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

    def unwhiten(self, hypers: Array, white: Array) -> Array:
        log_decays, lags = -np.logaddexp(0, -hypers[:, 1:]), np.arange(white.shape[1])
        slow = np.exp(lags * log_decays / 2)
        chains = [self._root(row) @ z for row, z in zip(slow, white, strict=True)]
        return np.exp((hypers[:, :1] + self.decay_power * log_decays * lags) / 2) * chains

    @staticmethod
    def _root(slow: Array) -> Array:
        correlation = slow / 2 - slow**3 / 6
        correlation[0] *= 1 + 1e-12  # a correlation near one rounds to a singular matrix
        return cholesky(toeplitz(correlation), lower=True, check_finite=False)

    def _correlation(self, hyper: Array, n: int) -> tuple[Array, Array, Array]:
        log_decay, lags = log_sigmoid(hyper[1]), np.arange(n)
        slow = np.exp(lags * log_decay / 2)
        root = self._root(slow)
        inverse, _ = lapack.dtrtri(root, lower=True)
        by_decay = lags * (slow - slow**3) / 4 * -math.expm1(log_decay)
        slopes = np.array([np.eye(n), inverse @ toeplitz(by_decay) @ inverse.T])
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
    return np.triu(np.ones((n, n), bool if n > _FEW else float))


@lru_cache(maxsize=256)
def _ramps(n: int) -> Array:
    """Return three rows: ones, the lags from zero, and ones but for the last."""
    return np.array([np.ones(n), np.arange(n), np.arange(n) < n - 1])
