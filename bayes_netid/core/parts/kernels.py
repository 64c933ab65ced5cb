"""The priors of the impulse responses: m ~ N(0, K), with K from a family of kernels.

The lags x and y run from 1 to n. λ is the size of a response and β its rate of decay. The code
never forms K or its inverse, which underflow at late lags, but a square root L with K = L Lᵀ. A
response is then m = L z, and the standard normal z is called its *whitened* form.

A kernel's coordinates ``hyper`` are the logarithm of the first lag's variance λ β^``decay_power``,
logit β and, for ``"dc"``, the logit of (1 + ρ)/2. The data fix that variance better than λ, which
grows without bound along a ridge as β falls. For ``"ss"`` that product is three times the variance.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack, toeplitz

from bayes_netid.core.arrays import Array
from bayes_netid.core.optimize import Box
from bayes_netid.core.parts.declaration import Declaration, Range

#: The bounds of the search for a logit. They leave a decay between 0.001 and 0.999.
LOGIT_RANGE = (-7.0, 7.0)

#: The places in ``hyper``.
LOG_SCALE, LOGIT_DECAY, LOGIT_CORRELATION = 0, 1, 2

#: The centre of the default prior of the variance's decay from lag to lag.
_USUAL_DECAY = 0.6
#: Up to so many lags a cached matrix of ones holds floats, which is faster. Longer ones save
#: memory.
_FEW = 64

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
    """Return log(1 / (1 + exp(−x))) without overflow. For x = logit β, that is log β."""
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
        """Return a square root of the covariance K of ``n`` lags, with K's derivatives."""

    @property
    def declarations(self) -> tuple[Declaration, ...]:
        """The declarations of the hyperparameters, adapted to this kernel's ``decay_power``.

        The scale's coordinate becomes the logarithm of λ β^``decay_power``. The prior of β is
        centred where the variance falls by the factor `_USUAL_DECAY` from lag to lag.
        """
        scale, decay, *others = DECLARATIONS[: self.n_hyper]
        usual_logit = self.guess(1, _USUAL_DECAY)[LOGIT_DECAY]
        _, logit_spread = decay.prior
        return (
            replace(scale, times=(decay.name, self.decay_power)),
            replace(decay, prior=(usual_logit, logit_spread)),
            *others,
        )

    def box(self) -> Box:
        """Return the range in which the hyperparameters are searched."""
        declared = DECLARATIONS[: self.n_hyper]
        lower, upper = np.transpose([each.bounds for each in declared])
        return Box(lower, upper, np.array([each.stride for each in declared]))

    def guess(self, variance: float, decay: float) -> Array:
        """Return coordinates for which the first lag has about this ``variance``.

        The variance then falls by the factor ``decay`` from each lag to the next. Any further
        hyperparameter gets the mean of its prior.
        """
        beta = decay ** (1 / self.decay_power)
        others = [declared.prior[0] for declared in DECLARATIONS[2 : self.n_hyper]]
        return np.array([math.log(variance), math.log(beta / (1 - beta)), *others])

    def reach(self, hyper: Array, negligible: float) -> float:
        """Return the lag beyond which the entries of K sum to less than about ``negligible``.

        If the first lag has the variance v and the rows of K fall by a factor r each, that sum is
        taken as v r^lag / (1 − r)².
        """
        log_decay = min(self._log_row_decay(hyper), -1e-12)  # log r, with r kept below one
        log_total = hyper[LOG_SCALE] - 2 * math.log(-math.expm1(log_decay))
        return (math.log(negligible) - log_total) / log_decay

    @abstractmethod
    def unwhiten(self, hypers: Array, white: Array) -> Array:
        """Return responses m = L z, for rows of ``hypers`` (k, n_hyper) and of z (k, n)."""

    def whiten(self, hyper: Array, responses: Array) -> Array:
        """Return z = L⁻¹ m for each row m of ``responses``, all under the same hyperparameters.

        At late lags the rows of L may underflow, and z is left at zero there.
        """
        root = self.factor(hyper, responses.shape[1]).root
        sizes = np.abs(root).max(axis=1)
        n = int((sizes > 1e-150).sum())  # the others have underflowed
        white = np.zeros_like(responses)
        # Each equation of L z = m is divided by the size of its row of L.
        scaled_root = root[:n, :n] / sizes[:n, None]
        scaled_responses = responses[:, :n] / sizes[:n]
        white[:, :n] = np.linalg.solve(scaled_root, scaled_responses.T).T
        return white

    def embed(self, hyper: Array, head: Array, white: Array) -> None:
        """Change ``white`` in place, so that its response begins with the response of ``head``.

        Both are whitened responses, and ``head`` has fewer lags. If ``white`` was standard normal,
        the later lags are then a draw of the prior given the first ones. Copying does this wherever
        L is lower triangular.
        """
        white[: len(head)] = head

    def _log_row_decay(self, hyper: Array) -> float:
        """Return log r, where the largest entry of a row of K falls by r from row to row."""
        return log_sigmoid(hyper[LOGIT_DECAY])


class TunedCorrelated(Kernel):
    """The paper's first-order stable spline, K[x, y] = λ β^max(x, y).

    It factors as K = U D Uᵀ, where U is an upper triangle of ones and D is diagonal:

        D[x] = λ β^x (1 − β) for x < n,    D[n] = λ β^n.

    So a response is a random walk from the last lag to the first, whose steps have the variances D.
    """

    name = "tc"

    def factor(self, hyper: Array, n: int) -> Factor:
        """Return L = U √D, where U is upper triangular with ones, and D is diagonal."""
        log_scale = float(hyper[LOG_SCALE])
        logit = float(hyper[LOGIT_DECAY])
        log_decay = log_sigmoid(logit)
        decay = math.exp(log_decay)
        # For k from 0, log D[k] = log λβ + k log β + log(1 − β), without the last term at the last
        # lag. So it and its derivatives are weighted sums of the three `_ramps`.
        weights = [
            [log_scale / 2, log_decay / 2, (log_decay - logit) / 2],  # log √D
            [1.0, 0.0, 0.0],  # the derivative of log D by log λβ
            [0.0, 1 - decay, -decay],  # and that by logit β
        ]
        rows = np.dot(weights, _ramps(n))
        return Factor(root=_upper_ones(n) * np.exp(rows[0]), slopes=rows[1:])

    def unwhiten(self, hypers: Array, white: Array) -> Array:
        """Return m = L z: a random walk that runs backwards from the last lag, in growing steps."""
        log_scales = hypers[:, [LOG_SCALE]]
        logits = hypers[:, [LOGIT_DECAY]]
        log_decays = -np.logaddexp(0, -logits)
        log_steps = log_scales + log_decays * np.arange(white.shape[1])
        log_steps[:, :-1] += log_decays - logits  # log (1 − β)
        steps = np.exp(log_steps / 2) * white
        return np.cumsum(steps[:, ::-1], axis=1)[:, ::-1]

    def embed(self, hyper: Array, head: Array, white: Array) -> None:
        """Change ``white`` in place, so that its response begins with the response of ``head``.

        Both are whitened responses, and ``head`` has fewer lags. Its last step is the sum of all
        the steps of the longer response from that lag on. So those are moved by the least amount
        that gives them this sum, and the earlier steps are copied.
        """
        last = len(head) - 1
        log_steps, _ = self.log_steps(hyper[LOGIT_DECAY], len(white) - last)
        shares = np.exp(log_steps / 2)  # the steps' standard deviations, as a vector of length one
        white[:last] = head[:last]
        white[last:] += shares * (head[last] - shares @ white[last:])

    @staticmethod
    def log_steps(logit: float, n: int) -> tuple[Array, Array]:
        """Return log(D / λβ) for n lags, and its derivative by logit β.

        D holds the variances of the random walk's steps, and λβ is their sum.
        """
        log_decay = log_sigmoid(logit)
        decay = math.exp(log_decay)
        _, lags, all_but_last = _ramps(n)
        log_steps = lags * log_decay + all_but_last * (log_decay - logit)
        slopes = lags * (1 - decay) - all_but_last * decay
        return log_steps, slopes


class Modulated(Kernel):
    """A stationary correlation under a decaying envelope.

    K[x, y] = λ β^(``decay_power`` · (x + y)/2) r(|x − y|). The envelope stays out of the Cholesky
    factorization, which it would make singular.
    """

    @abstractmethod
    def _correlation(self, hyper: Array, n: int) -> tuple[Array, Array, Array]:
        """Return three matrices that describe the correlation r over n lags.

        They are its Cholesky factor C, the `Factor.slopes` that r would have without the envelope,
        and C⁻¹ diag(0, 1, ...) C, from which the envelope's own slope follows.
        """

    def factor(self, hyper: Array, n: int) -> Factor:
        """Return L = diag(e) C, the envelope times the correlation's Cholesky factor."""
        log_envelope, root, slopes = self.parts(hyper, n)
        return Factor(np.exp(log_envelope)[:, None] * root, slopes)

    def parts(self, hyper: Array, n: int) -> tuple[Array, Array, Array]:
        """Return log e, C and `Factor.slopes`, where L = diag(e) C.

        The envelope e (n,) decays with the lag, and C is the Cholesky factor of the correlation r.
        """
        log_decay = log_sigmoid(hyper[LOGIT_DECAY])
        root, slopes, by_lag = self._correlation(hyper, n)
        # The derivative of log e by logit β is the lag, counted from zero, times this.
        envelope_slope = self.decay_power / 2 * -math.expm1(log_decay)
        slopes[LOGIT_DECAY] += (by_lag + by_lag.T) * envelope_slope
        log_envelope = (hyper[LOG_SCALE] + self.decay_power * log_decay * np.arange(n)) / 2
        return log_envelope, root, slopes


class DiagonalCorrelated(Modulated):
    """K[x, y] = λ β^((x + y)/2) ρ^|x − y|, where ρ < 0 suits responses that oscillate."""

    name = "dc"
    n_hyper = 3

    def _log_row_decay(self, hyper: Array) -> float:
        """Return log max(β, √β |ρ|): the decay along K's diagonal, or down its first column."""
        log_decay = log_sigmoid(hyper[LOGIT_DECAY])
        rho = math.tanh(hyper[LOGIT_CORRELATION] / 2)
        return max(log_decay, log_decay / 2 + math.log(abs(rho) + 1e-300))

    def unwhiten(self, hypers: Array, white: Array) -> Array:
        """Return m = L z: an autoregression along the lags, under a decaying envelope."""
        rho = np.tanh(hypers[:, LOGIT_CORRELATION] / 2)
        size = 1 / np.cosh(hypers[:, LOGIT_CORRELATION] / 2)  # √(1 − ρ²)
        chain = white.T.copy()  # becomes a first-order autoregression along the lags
        for before, now in pairwise(chain):
            now[:] = rho * before + size * now
        log_decays = -np.logaddexp(0, -hypers[:, [LOGIT_DECAY]])
        log_variances = hypers[:, [LOG_SCALE]] + log_decays * np.arange(len(chain))
        return np.exp(log_variances / 2) * chain.T

    def _correlation(self, hyper: Array, n: int) -> tuple[Array, Array, Array]:
        """Return C, C⁻¹ ∂R C⁻ᵀ and C⁻¹ diag(0, 1, ...) C, in closed form for r(k) = ρᵏ.

        R = C Cᵀ is the Toeplitz matrix of r, and ∂R is its derivative by the logit of ρ. This r
        is the correlation of a first-order autoregression. Its Cholesky factor is
        C[x, y] = ρ^(x − y) s[y] for x ≥ y, where s is √(1 − ρ²) but for a first entry of one. C has
        a bidiagonal inverse, so both products with C⁻¹ follow from C shifted down by a row.
        """
        half_logit = hyper[LOGIT_CORRELATION] / 2
        rho = math.tanh(half_logit)
        lags = np.arange(n)
        sizes = np.full(n, 1 / math.cosh(half_logit))  # √(1 − ρ²), without cancellation
        sizes[0] = 1
        powers = np.append(rho**lags, 0)  # the index −1, above the diagonal, picks the zero
        root = powers[_steps_below(n)] * sizes

        shifted = np.zeros((n, n))
        shifted[1:] = root[:-1] / sizes[-1]
        slopes = np.zeros((self.n_hyper, n, n))
        slopes[LOG_SCALE, lags, lags] = 1
        slopes[LOGIT_CORRELATION] = (shifted + shifted.T) * (sizes[-1] ** 2 / 2)
        slopes[LOGIT_CORRELATION, lags[1:], lags[1:]] = -rho
        by_lag = rho * shifted
        by_lag[lags, lags] = lags
        return root, slopes, by_lag


class SecondOrderSpline(Modulated):
    """K[x, y] = λ (β^(x + y + max(x, y))/2 − β^(3 max(x, y))/6), for smooth responses."""

    name = "ss"
    decay_power = 3

    def _log_row_decay(self, hyper: Array) -> float:
        """Return log β², the decay down K's first column, which is slower than the diagonal's."""
        return 2 * log_sigmoid(hyper[LOGIT_DECAY])

    def unwhiten(self, hypers: Array, white: Array) -> Array:
        """Return m = L z: the envelope, times the correlation's Cholesky factor, times z."""
        log_decays = -np.logaddexp(0, -hypers[:, [LOGIT_DECAY]])
        lags = np.arange(white.shape[1])
        half_powers = np.exp(lags * log_decays / 2)  # β^(lag/2)
        correlated = [self._root(row) @ z for row, z in zip(half_powers, white, strict=True)]
        log_variances = hypers[:, [LOG_SCALE]] + self.decay_power * log_decays * lags
        return np.exp(log_variances / 2) * correlated

    @staticmethod
    def _root(half_powers: Array) -> Array:
        """Return the Cholesky factor of r(k) = β^(k/2)/2 − β^(3k/2)/6, given the β^(k/2)."""
        correlation = half_powers / 2 - half_powers**3 / 6
        correlation[0] *= 1 + 1e-12  # a correlation near one rounds to a singular matrix
        return cholesky(toeplitz(correlation), lower=True, check_finite=False)

    def _correlation(self, hyper: Array, n: int) -> tuple[Array, Array, Array]:
        """Return C, the slopes of r, and C⁻¹ diag(0, 1, ...) C, by a numerical factorization."""
        log_decay = log_sigmoid(hyper[LOGIT_DECAY])
        lags = np.arange(n)
        half_powers = np.exp(lags * log_decay / 2)  # β^(lag/2)
        root = self._root(half_powers)
        inverse, _ = lapack.dtrtri(root, lower=True)
        by_decay = lags * (half_powers - half_powers**3) / 4 * -math.expm1(log_decay)  # ∂r/∂logit β
        slopes = np.array([np.eye(n), inverse @ toeplitz(by_decay) @ inverse.T])
        return root, slopes, (inverse * lags) @ root


KERNELS: dict[str, Kernel] = {
    kernel.name: kernel for kernel in (TunedCorrelated(), DiagonalCorrelated(), SecondOrderSpline())
}


@lru_cache(maxsize=128)
def _steps_below(n: int) -> np.ndarray:
    """Return the (n, n) matrix that holds row − column on and below the diagonal, and −1 above."""
    return np.maximum(np.arange(n)[:, None] - np.arange(n), -1)


@lru_cache(maxsize=128)
def _upper_ones(n: int) -> np.ndarray:
    """Return U, the upper triangle of ones."""
    return np.triu(np.ones((n, n), bool if n > _FEW else float))


@lru_cache(maxsize=256)
def _ramps(n: int) -> Array:
    """Return three rows of length n: ones, 0 to n − 1, and ones with a zero at the end."""
    return np.array([np.ones(n), np.arange(n), np.arange(n) < n - 1])
