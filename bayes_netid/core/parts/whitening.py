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

    ``spreads`` are the standard deviations of the innovations, by which it divides them.
    """

    def __init__(self, bands: Bands) -> None:
        self._memory = bands.memory
        self._root = cholesky_banded(bands.covariance, lower=True, check_finite=False)
        self.spreads = self._root[0]

    def __call__(self, values: Array) -> Array:
        rows = np.atleast_2d(values)
        news = rows.copy()
        for lag, memory in enumerate(self._memory, 1):
            news[:, lag:] -= memory[lag:] * rows[:, :-lag]
        return lapack.dtbtrs(self._root, news.T, "L")[0].T.reshape(values.shape)

    def innovations(self, values: Array) -> Array:
        """Return what is left of each value once it has been predicted from the earlier ones."""
        return self(values) * self.spreads

    def transposed(self, rows: Array) -> Array:
        """Apply the transpose of the whitening to each row."""
        back = lapack.dtbtrs(self._root, rows.T, "L", "T")[0].T
        gradient = back.copy()
        for lag, memory in enumerate(self._memory, 1):
            gradient[:, :-lag] -= memory[lag:] * back[:, lag:]
        return gradient

    def continued(self, innovations: Array) -> Array:
        """Return the noise that rows of innovations in the last samples add there."""
        n = innovations.shape[1]
        white, news = innovations / self.spreads[-n:], np.zeros_like(innovations)
        for lag, band in enumerate(self._root[:n, -n:]):
            news[:, lag:] += (white * band)[:, : n - lag]
        below = [-np.roll(memory[-n:], -lag) for lag, memory in enumerate(self._memory, 1)]
        return lapack.dtbtrs(np.array([np.ones(n), *below]), news.T, "L")[0].T
