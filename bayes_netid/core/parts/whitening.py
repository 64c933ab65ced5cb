"""Noise with a banded covariance, and the exact map to its innovations."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded, lapack

from bayes_netid.core.arrays import Array


class Bands(NamedTuple):
    """The covariance of noise v in n samples.

    Attributes
    ----------
    memory : (p, n)
        d[i] = v[i] − Σ memory[k, i] v[i − 1 − k] is the noise less its autoregressive part.
    covariance : (1 + q, n)
        ``covariance[k, i]`` is that of d[i] and d[i + k].
    """

    memory: Array
    covariance: Array


class Whitening:
    """Call it to turn noise of these `Bands`, along the last axis, into white noise of variance 1.

    The map is L⁻¹ D, where D takes out the autoregressive part, and L Lᵀ is the covariance of what
    is left. ``spreads``, the diagonal of L, are the standard deviations of the innovations.
    """

    def __init__(self, bands: Bands) -> None:
        self._memory = bands.memory
        self._root = cholesky_banded(bands.covariance, lower=True, check_finite=False)
        self.spreads = self._root[0]

    @property
    def entries(self) -> Array:
        """The bands of D and then those of L, which define the map."""
        return np.vstack([self._memory, self._root])

    def entry_slopes(self, raw: Array, white: Array, weights: Array) -> Array:
        """Return the derivatives of Σ weights · white² / 2 + log det L by the `entries`.

        ``white`` = L⁻¹ D ``raw`` holds the whitened rows of ``raw``, so the sum is a negative log
        likelihood. Changes dD and dL move ``white`` by L⁻¹ (dD raw − dL white).
        """
        back = self._back_substituted(weights * white)
        n = len(self.spreads)
        by_memory = np.zeros_like(self._memory)
        by_root = np.zeros_like(self._root)
        for lag, band in enumerate(by_memory, 1):
            band[lag:] = -np.einsum("ij,ij->j", back[:, lag:], raw[:, :-lag])
        for lag, band in enumerate(by_root):
            band[: n - lag] = -np.einsum("ij,ij->j", back[:, lag:], white[:, : n - lag])
        by_root[0] += 1 / self.spreads  # from log det L
        return np.vstack([by_memory, by_root])

    def __call__(self, values: Array) -> Array:
        """Return L⁻¹ D values."""
        rows = np.atleast_2d(values)
        moving_average = rows.copy()
        for lag, memory in enumerate(self._memory, 1):
            moving_average[:, lag:] -= memory[lag:] * rows[:, :-lag]
        white, _ = lapack.dtbtrs(self._root, moving_average.T, "L")  # a banded triangular solve
        return white.T.reshape(values.shape)

    def innovations(self, values: Array) -> Array:
        """Return what is left of each value once it has been predicted from the earlier ones."""
        return self(values) * self.spreads

    def transposed(self, rows: Array) -> Array:
        """Return Dᵀ L⁻ᵀ applied to each row, which is the transpose of the whitening."""
        back = self._back_substituted(rows)
        gradient = back.copy()
        for lag, memory in enumerate(self._memory, 1):
            gradient[:, :-lag] -= memory[lag:] * back[:, lag:]
        return gradient

    def impulse_responses(self, n_lags: int) -> Array:
        """Return h (n_lags, n), where h[j, i] is the weight of innovation i − j in the noise at i.

        The bands of G = D⁻¹ L follow one from the other, by D G = L.
        """
        n = len(self.spreads)
        bands = np.zeros((n_lags, n))
        for j in range(min(n_lags, n)):
            if j < len(self._root):
                bands[j, j:] = self._root[j, : n - j]
            for lag, memory in enumerate(self._memory[:j], 1):
                bands[j, lag:] += memory[lag:] * bands[j - lag, :-lag]
        # G acts on innovations of variance one, so each weight is divided by its innovation's size.
        return bands / np.array([np.roll(self.spreads, j) for j in range(n_lags)])

    def _back_substituted(self, rows: Array) -> Array:
        """Return L⁻ᵀ applied to each row."""
        solution, _ = lapack.dtbtrs(self._root, rows.T, "L", "T")  # a banded triangular solve
        return solution.T

    def continued(self, innovations: Array) -> Array:
        """Return the noise that innovations in the last n samples cause in those samples.

        Each row of ``innovations`` (n_rows, n) is one sequence, and all earlier innovations are
        taken as zero. This undoes the whitening, by D⁻¹ L on the last n samples. Forecasts use it.
        """
        n = innovations.shape[1]
        white = innovations / self.spreads[-n:]
        moving_average = np.zeros_like(innovations)
        for lag, band in enumerate(self._root[:n, -n:]):
            moving_average[:, lag:] += (white * band)[:, : n - lag]
        # D in LAPACK's banded storage: a diagonal of ones, and then the bands below it.
        below = [-np.roll(memory[-n:], -lag) for lag, memory in enumerate(self._memory, 1)]
        noise, _ = lapack.dtbtrs(np.array([np.ones(n), *below]), moving_average.T, "L")
        return noise.T


class NoWhitening(Whitening):
    """The identity, for a noise model whose errors are white already."""

    def __init__(self) -> None:
        self.spreads = np.ones(1)

    def __call__(self, values: Array) -> Array:
        return values

    def innovations(self, values: Array) -> Array:
        return values

    def transposed(self, rows: Array) -> Array:
        return rows

    def continued(self, innovations: Array) -> Array:
        return innovations
