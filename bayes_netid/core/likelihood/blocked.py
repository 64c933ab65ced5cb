"""Correlating and filtering signals as matrix products, several times faster than by loops.

A signal is cut into blocks, each with the samples that its filter reaches back to. That holds each
sample a few times, where the matrix of its delays would hold it once for every lag.
"""

import math
from collections.abc import Sequence

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.lagged import window

_BLOCK = 16  # samples; shorter blocks make slow products, and longer ones multiply more zeros
_CHUNK = 1 << 13  # samples that are handled at once, so that they stay in the cache
_STEP = np.dtype(float).itemsize  # the bytes from one entry of an array to the next


def correlated(rows: Array, signals: Sequence[Array], depths: Sequence[int]) -> list[Array]:
    """Return R[k, a] = Σ_t s(t − k) rows_a(t) for each signal s, and k from 0 to its depth.

    ``rows`` is (n_rows, n), each signal is (n,), and each R is (depth + 1, n_rows).
    """
    n_rows, n = rows.shape
    block_width = n_rows * _BLOCK  # one block of each row, side by side

    # total[j, a · _BLOCK + i] sums over the blocks: sample j of the signal's window, times sample i
    # of row a. Those two samples lie k = depth + i − j apart.
    totals = [np.zeros((_BLOCK + depth, block_width)) for depth in depths]
    for start, stop in _chunks(n):
        by_row = window(rows, start, stop).reshape(n_rows, -1, _BLOCK)
        by_block = by_row.transpose(1, 0, 2).reshape(-1, block_width)
        for total, signal, depth in zip(totals, signals, depths, strict=True):
            total += _windows(signal[None], start, stop, depth).T @ by_block

    # So each lag is a sum along one diagonal: diagonals[d, a, i] = total[d + i, a · _BLOCK + i].
    one_down = _STEP * block_width
    strides = (one_down, _STEP * _BLOCK, one_down + _STEP)
    correlations = []
    for total, depth in zip(totals, depths, strict=True):
        diagonals = _view(total, (depth + 1, n_rows, _BLOCK), strides)
        correlations.append(np.einsum("dai->da", diagonals)[::-1])  # k = depth − d
    return correlations


def add_filtered(into: Array, taps: Array, signals: Array, lead: int = 0) -> None:
    """Add Σ_b Σ_k taps[a, b, k] signals_b(t + lead − k) to ``into[a, t]``.

    That is a finite impulse response from each signal b to each row a, advanced by ``lead``.
    """
    n_rows, n_signals, width = taps.shape
    n = into.shape[1]

    # Each filter as the banded Toeplitz matrix that takes a window of its signal to a block of the
    # result. Column i holds the reversed taps, moved down by i.
    margin = _BLOCK - 1
    padded = np.zeros((n_rows, n_signals, width + 2 * margin))
    padded[..., margin : margin + width] = taps[..., ::-1]
    shape = (n_rows, n_signals, width + margin, _BLOCK)
    banded = _view(padded, shape, (*padded.strides, -_STEP), first=margin)
    matrices = banded.copy().reshape(n_rows, -1, _BLOCK)

    for start, stop in _chunks(n):
        blocks = _windows(signals, start + lead, stop + lead, width - 1) @ matrices
        into[:, start:stop] += blocks.reshape(n_rows, -1)[:, : n - start]


def _chunks(n: int) -> list[tuple[int, int]]:
    """Return the start and the stop of each chunk, of which the last is padded to whole blocks."""
    padded_length = math.ceil(n / _BLOCK) * _BLOCK
    return [(start, min(start + _CHUNK, padded_length)) for start in range(0, n, _CHUNK)]


def _windows(signals: Array, start: int, stop: int, depth: int) -> Array:
    """Cut the samples from ``start`` to ``stop`` into blocks, and return a row for each block.

    A row has a window of each signal in turn: the ``depth`` samples before the block, and then
    those in it. So the result is (n_blocks, n_signals · (depth + `_BLOCK`)).
    """
    padded = window(signals, start - depth, stop)
    n_blocks = (stop - start) // _BLOCK
    shape = (n_blocks, len(signals), _BLOCK + depth)
    overlapping = _view(padded, shape, (_STEP * _BLOCK, *padded.strides))
    return overlapping.copy().reshape(n_blocks, -1)


def _view(array: Array, shape: tuple[int, ...], strides: tuple[int, ...], first: int = 0) -> Array:
    """Return a view with ``strides`` in bytes, from the entry ``first`` on.

    It does what NumPy's ``as_strided`` does, with less overhead.
    """
    return np.ndarray(shape, float, array, _STEP * first, strides)
