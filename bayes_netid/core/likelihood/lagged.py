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
    """Return X[c, t − start] = signals[which[c], t − lags[c]], for t from start to stop − 1.

    The signals count as zero before their start and past their end.
    """
    depth = int(lags.max())
    padded = window(signals, start - depth, stop)
    # A view in which copies[s, j] is signal s, delayed by depth − j.
    shape = (len(signals), depth + 1, stop - start)
    step = padded.itemsize
    copies: Array = np.ndarray(shape, float, padded, strides=(padded.strides[0], step, step))
    return copies[which, depth - lags]


def compressed(signals: Array, which: Indices, lags: Indices, start: int, precise: bool) -> Array:
    """Return a small matrix C with C Cᵀ = X Xᵀ, where X is `lagged` from ``start`` to the end.

    C has at most as many samples as X has delayed signals, and stands in for X in least squares.
    The fast route factors the Gram matrix, and so squares the condition number. The ``precise``
    route takes a QR factorization of the samples themselves, a batch at a time.
    """
    # A column that occurs several times is computed once, and copied at the end.
    (which, lags), copies = np.unique([which, lags], axis=1, return_inverse=True)
    if precise:
        n_columns, n = len(which), signals.shape[1]
        batch = max(_CHUNK // 32, 2 * n_columns)
        block = min(n_columns, _BLOCK)
        upper = np.zeros((n_columns, n_columns), order="F")
        for first in range(start, n, batch):
            rows = lagged(signals, which, lags, first, min(first + batch, n))
            # The triangle of the rows so far is updated with the new ones.
            upper, *_ = lapack.dtpqrt(0, block, upper, rows.T, overwrite_a=True, overwrite_b=True)
        root = upper.T
    else:
        root = _semidefinite_root(gram(signals, which, lags, start))
    return root[copies.ravel()]


def triangular_root(columns: Array) -> Array:
    """Return upper triangular R with RᵀR = columns columnsᵀ, without forming that product."""
    # The recursive QR is three times faster than NumPy's on tall matrices.
    size = min(columns.shape)
    packed, *_ = lapack.dgeqrt(min(size, _BLOCK), columns.T)  # R, with reflectors below it
    return np.triu(packed[:size])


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
    behind = ahead.transpose(1, 0, 2)[..., :0:-1]  # for k from −depth to −1
    both_ways = np.concatenate([behind, ahead], axis=2)
    over_all_time = both_ways[which[:, None], which, depth + lags[:, None] - lags]

    before_start = lagged(signals, which, lags, 0, start)
    past_the_end = lagged(signals, which, lags, n, n + depth)
    edges = np.hstack([before_start, past_the_end])
    return over_all_time - edges @ edges.T


def correlations(signals: Array, depth: int) -> Array:
    """Return R[a, b, k] = Σ_t s_a(t) s_b(t + k) for k = 0..depth, by short FFTs.

    The record is cut into blocks. Each is correlated with itself and the ``depth`` samples after
    it, and the cross-spectra of all blocks are summed before one inverse transform.
    """
    size = fft.next_fast_len(max(256, 4 * depth), real=True)
    hop = size - depth  # the samples in a block
    spectra = np.zeros((size // 2 + 1, len(signals), len(signals)), complex)
    span = hop * max(1, _CHUNK // hop)  # the samples of the blocks that are transformed at once
    for start in range(0, signals.shape[1], span):
        blocks = math.ceil(min(span, signals.shape[1] - start) / hop)
        padded = window(signals, start, start + blocks * hop + depth)
        late = np.lib.stride_tricks.sliding_window_view(padded, size, axis=1)[:, ::hop]
        early = late[..., :hop]
        of_early = fft.rfft(early, size).conj().transpose(2, 0, 1)  # (frequency, signal, block)
        of_late = fft.rfft(late).T  # (frequency, block, signal)
        spectra += np.ascontiguousarray(of_early) @ np.ascontiguousarray(of_late)
    return fft.irfft(spectra, size, axis=0)[: depth + 1].transpose(1, 2, 0)


def cross_correlations(signals: Array, later: Array, depth: int) -> Array:
    """Return R[a, k] = Σ_t s_a(t) later(t + k) for k = 0..depth."""
    size = fft.next_fast_len(len(later) + depth, real=True)
    cross_spectra = fft.rfft(signals, size).conj() * fft.rfft(later, size)
    return fft.irfft(cross_spectra, size)[:, : depth + 1]


def window(signals: Array, start: int, stop: int) -> Array:
    """Return samples start..stop−1 of signals that are zero outside their record."""
    padded = np.zeros((len(signals), stop - start))
    inside = signals[:, max(start, 0) : stop]
    first = max(-start, 0)
    padded[:, first : first + inside.shape[1]] = inside
    return padded


def _semidefinite_root(matrix: Array) -> Array:
    """Return X with X Xᵀ = matrix, by a pivoted Cholesky factorization that stops at the rank."""
    # The matrix is scaled to a unit diagonal. But a column that has died out holds only the FFT's
    # rounding error, which must not be scaled up.
    floor = 1e-8 * np.median(matrix.diagonal()) + 1e-300
    size = np.sqrt(np.maximum(matrix.diagonal(), floor))
    factor, order, rank, _ = lapack.dpstrf(matrix / size / size[:, None], lower=1, tol=1e-13)
    root = np.empty((len(matrix), rank))
    root[order - 1] = np.tril(factor[:, :rank])  # undo the pivoting; LAPACK counts from one
    return root * size[:, None]
