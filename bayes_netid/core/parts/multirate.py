"""An output that is only read now and then: the model runs on the fine grid, and is judged there.

The noise is a first-order process, exact for any times between readings, plus white noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded, lapack

from bayes_netid.core.arrays import Array


class Colour(NamedTuple):
    """The ``share`` of the noise's variance that has a memory, and its ``pole`` per sample."""

    share: float = 0.0
    pole: float = 0.0

    def as_filter(self) -> tuple[Array, Array]:
        """Return the polynomials that give white noise of unit variance this colour."""
        share, pole = self
        plus, minus = np.sqrt(share * (1 - pole**2) + (1 - share) * np.square([1 - pole, 1 + pole]))
        return np.array([plus + minus, plus - minus]) / 2, np.array([1, -pole])


class Readings:
    """The ``rows`` in which each segment has an output, and the noise's innovations there.

    ``variances`` are those of the innovations, end to end and relative to the noise's own.
    """

    def __init__(self, outputs: Sequence[Array], colour: Colour) -> None:
        self.rows = [np.flatnonzero(np.isfinite(output)) for output in outputs]
        self._memories, self._roots = [], []
        for rows in self.rows:
            # Less its memory of the reading before, the noise has a tridiagonal covariance.
            memory = np.append(0, colour.pole ** np.diff(rows))[: len(rows)]
            white = 1 - colour.share
            diagonal = colour.share * (1 - memory**2) + white * (1 + memory**2)
            band = np.array([diagonal, -white * np.roll(memory, -1)])
            self._memories.append(memory)
            self._roots.append(cholesky_banded(band, lower=True, check_finite=False))
        self.variances = np.concatenate([root[0] ** 2 for root in self._roots])

    def spreads(self, index: int) -> Array:
        """Return the innovations' relative standard deviations in one segment."""
        return self._roots[index][0]

    def whitened(self, index: int, values: Array) -> Array:
        """Turn noise at a segment's readings, along the last axis, into white noise of its size."""
        news = np.array(values, ndmin=2)
        news[:, 1:] -= self._memories[index][1:] * news[:, :-1]
        return lapack.dtbtrs(self._roots[index], news.T, "L")[0].T.reshape(values.shape)

    def innovations(self, index: int, signals: Array) -> Array:
        """Return the innovations of a segment's signals, given on the fine grid."""
        return self.whitened(index, signals[..., self.rows[index]]) * self.spreads(index)

    def continued(self, innovations: Array) -> Array:
        """Return the noise that rows of innovations add at the last readings of a lone segment."""
        n = innovations.shape[1]
        white, (diagonal, below) = innovations / self.spreads(0)[-n:], self._roots[0][:, -n:]
        news = white * diagonal
        news[:, 1:] += white[:, :-1] * below[:-1]
        band = np.array([np.ones(n), -np.roll(self._memories[0][-n:], -1)])
        return lapack.dtbtrs(band, news.T, "L")[0].T

    def weights_on_grid(self, index: int, weights: Array, n: int) -> Array:
        """Return the derivative of ``weights @ innovations(index, signal)`` by the signal."""
        scaled = (weights * self.spreads(index))[:, None]
        back = lapack.dtbtrs(self._roots[index], scaled, "L", "T")[0][:, 0]
        back[:-1] -= self._memories[index][1:] * back[1:]
        grid = np.zeros(n)
        grid[self.rows[index]] = back
        return grid


def between_readings(output: Array, inputs: Array) -> Array:
    """Return the readings above each input's mean since the reading before."""
    rows = np.flatnonzero(np.isfinite(output))
    totals = np.diff(np.cumsum(inputs, axis=1)[:, rows], prepend=0)
    return np.vstack([output[rows], totals / np.diff(rows, prepend=-1)])
