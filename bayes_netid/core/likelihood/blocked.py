"""Correlating and filtering signals as matrix products, several times faster than by loops.

A signal is cut into blocks, each with the samples that its filter reaches back to. That holds each
sample a few times, where the matrix of its delays would hold it once for every lag.
"""

from collections.abc import Sequence

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.lagged import window

_BLOCK = 16  # samples; shorter blocks make slow products, and longer ones multiply more zeros
_CHUNK = 1 << 13  # samples that are handled at once, so that they stay in the cache
_STEP = np.dtype(float).itemsize


def correlated(rows: Array, signals: Sequence[Array], depths: Sequence[int]) -> list[Array]:
    """Return R[k, a] = Σ_t s(t − k) rows_a(t) for each signal s, and k from 0 to its depth."""
    sums = [np.zeros((_BLOCK + depth, len(rows) * _BLOCK)) for depth in depths]
    for start, stop in _chunks(rows.shape[1]):
        cut = window(rows, start, stop).reshape(len(rows), -1, _BLOCK)
        blocks = cut.transpose(1, 0, 2).reshape(-1, len(rows) * _BLOCK)
        for total, signal, depth in zip(sums, signals, depths, strict=True):
            total += _windows(signal[None], start, stop, depth).T @ blocks
    # Each lag's correlation is a sum along one diagonal of these products.
    down = _STEP * len(rows) * _BLOCK
    diagonals = (
        _view(total, (depth + 1, len(rows), _BLOCK), (down, _STEP * _BLOCK, down + _STEP))
        for total, depth in zip(sums, depths, strict=True)
    )
    return [np.einsum("ijk->ij", entries)[::-1] for entries in diagonals]


def add_filtered(into: Array, taps: Array, signals: Array, lead: int = 0) -> None:
    """Add Σ_b Σ_k taps[a, b, k] signals_b(t + lead − k) to ``into[a, t]``."""
    n_rows, n_signals, width = taps.shape
    padded = np.zeros((n_rows, n_signals, width + 2 * (_BLOCK - 1)))
    padded[..., _BLOCK - 1 : _BLOCK - 1 + width] = taps[..., ::-1]
    shape, strides = (n_rows, n_signals, _BLOCK + width - 1, _BLOCK), (*padded.strides, -_STEP)
    matrices = _view(padded, shape, strides, _BLOCK - 1).copy().reshape(n_rows, -1, _BLOCK)
    for start, stop in _chunks(into.shape[1]):
        found = _windows(signals, start + lead, stop + lead, width - 1) @ matrices
        into[:, start:stop] += found.reshape(n_rows, -1)[:, : into.shape[1] - start]


def _chunks(n: int) -> list[tuple[int, int]]:
    """Return the start and the stop of each chunk, of which the last is padded to whole blocks."""
    return [(start, min(start + _CHUNK, n + -n % _BLOCK)) for start in range(0, n, _CHUNK)]


def _windows(signals: Array, start: int, stop: int, depth: int) -> Array:
    """Return a row for each block: of each signal, ``depth`` earlier samples and its own."""
    padded = window(signals, start - depth, stop)
    shape = (stop - start) // _BLOCK, len(signals), _BLOCK + depth
    return _view(padded, shape, (_STEP * _BLOCK, *padded.strides)).copy().reshape(shape[0], -1)


def _view(array: Array, shape: tuple[int, ...], strides: tuple[int, ...], first: int = 0) -> Array:
    """Return a strided view from the entry ``first`` on, faster than ``as_strided`` does."""
    return np.ndarray(shape, float, array, _STEP * first, strides)
