"""Matrices of delayed signals, and short stand-ins with the same Gram matrix.

Column c of a lagged matrix is signal ``which[c]`` delayed by ``lags[c]``, zero before the start.
The matrices are stored transposed, (columns, rows), so that each delayed copy is contiguous.
"""

import math

import numpy as np
from scipy import fft
from scipy.linalg import lapack

from bayes_netid.core.arrays import Array, Indices

#: A Gram matrix is trusted while cancellation in it costs less than this factor, which leaves nine
#: of the sixteen digits.
CANCELLATION_LIMIT = 1e7

_BLOCK = 16  # columns that LAPACK's QR takes at once
_CHUNK = 1 << 15  # samples handled at once: bounds the memory and stays in the cache


def lagged(signals: Array, which: Indices, lags: Indices, start: int, stop: int) -> Array:
    """Return rows start..stop−1 of the lagged matrix; the signals are zero past their end."""
    depth = int(lags.max())
    padded = window(signals, start - depth, stop)
    shape = (len(signals), depth + 1, stop - start)
    step = padded.itemsize
    copies: Array = np.ndarray(shape, float, padded, strides=(padded.strides[0], step, step))
    return copies[which, depth - lags]


def compressed(signals: Array, which: Indices, lags: Indices, start: int, precise: bool) -> Array:
    """Return a few rows with the Gram matrix of all the rows from ``start`` on.

    The fast route factors the Gram matrix and so squares the condition number; the ``precise``
    route triangularizes the rows themselves.
    """
    (which, lags), copies = np.unique([which, lags], axis=1, return_inverse=True)
    if precise:
        upper = np.zeros((len(which), len(which)), order="F")
        step, block = max(_CHUNK // 32, 2 * len(which)), min(len(which), _BLOCK)
        for first in range(start, signals.shape[1], step):
            rows = lagged(signals, which, lags, first, min(first + step, signals.shape[1]))
            upper = lapack.dtpqrt(0, block, upper, rows.T, overwrite_a=True, overwrite_b=True)[0]
        root = upper.T
    else:
        root = _semidefinite_root(gram(signals, which, lags, start))
    return root[copies.ravel()]


def triangular_root(columns: Array) -> Array:
    """Return upper triangular R with RᵀR = columns columnsᵀ, without forming that product."""
    # The recursive QR is three times faster than NumPy's on tall matrices.
    size = min(columns.shape)
    return np.triu(lapack.dgeqrt(min(size, _BLOCK), columns.T)[0][:size])


def trusted_cholesky(gram: Array) -> Array | None:
    """Return upper triangular R with RᵀR = gram, unless cancellation has cost too many digits."""
    factor, failed = lapack.dpotrf(gram.T)
    if failed or (gram.diagonal() >= CANCELLATION_LIMIT * factor.diagonal() ** 2).any():
        return None
    return factor


def stable_root(columns: Array, ridge: float) -> Array:
    """Return upper triangular R with RᵀR = columns columnsᵀ + ridge² I, by the cheapest route."""
    floor = ridge * np.eye(len(columns))
    factor = trusted_cholesky(columns @ columns.T + floor**2)
    return triangular_root(np.hstack([columns, floor])) if factor is None else factor


def gram(signals: Array, which: Indices, lags: Indices, start: int = 0) -> Array:
    """Return the Gram matrix of the rows from ``start`` on, without forming them.

    Summed over all time it is block Toeplitz in the cross-correlations; the few rows before
    ``start`` and past the end are then taken off.
    """
    n, depth = signals.shape[1], int(lags.max())
    ahead = correlations(signals, depth)
    both_ways = np.concatenate([ahead.transpose(1, 0, 2)[..., :0:-1], ahead], axis=2)
    edges = np.hstack(
        [lagged(signals, which, lags, 0, start), lagged(signals, which, lags, n, n + depth)]
    )
    return both_ways[which[:, None], which, depth + lags[:, None] - lags] - edges @ edges.T


def correlations(signals: Array, depth: int) -> Array:
    """Return R[a, b, k] = Σ_t s_a(t) s_b(t + k) for k = 0..depth, by short FFTs."""
    size = fft.next_fast_len(max(256, 4 * depth), real=True)
    hop = size - depth
    spectra = np.zeros((size // 2 + 1, len(signals), len(signals)), complex)
    span = hop * max(1, _CHUNK // hop)
    for start in range(0, signals.shape[1], span):
        blocks = math.ceil(min(span, signals.shape[1] - start) / hop)
        padded = window(signals, start, start + blocks * hop + depth)
        late = np.lib.stride_tricks.sliding_window_view(padded, size, axis=1)[:, ::hop]
        early = fft.rfft(late[..., :hop], size).conj().transpose(2, 0, 1)
        spectra += np.ascontiguousarray(early) @ np.ascontiguousarray(fft.rfft(late).T)
    return fft.irfft(spectra, size, axis=0)[: depth + 1].transpose(1, 2, 0)


def cross_correlations(signals: Array, later: Array, depth: int) -> Array:
    """Return R[a, k] = Σ_t s_a(t) later(t + k) for k = 0..depth."""
    size = fft.next_fast_len(len(later) + depth, real=True)
    return fft.irfft(fft.rfft(signals, size).conj() * fft.rfft(later, size), size)[:, : depth + 1]


def window(signals: Array, start: int, stop: int) -> Array:
    """Return samples start..stop−1 of signals that are zero outside their record."""
    padded = np.zeros((len(signals), stop - start))
    inside, first = signals[:, max(start, 0) : stop], max(-start, 0)
    padded[:, first : first + inside.shape[1]] = inside
    return padded


def _semidefinite_root(matrix: Array) -> Array:
    """Return X with X Xᵀ = matrix, by a pivoted Cholesky factorization that stops at the rank."""
    # A column that has died out holds only the FFT's rounding error, which must not be scaled up.
    size = np.sqrt(np.maximum(matrix.diagonal(), 1e-8 * np.median(matrix.diagonal()) + 1e-300))
    factor, order, rank, _ = lapack.dpstrf(matrix / size / size[:, None], lower=1, tol=1e-13)
    root = np.empty((len(matrix), rank))
    root[order - 1] = np.tril(factor[:, :rank])
    return root * size[:, None]
