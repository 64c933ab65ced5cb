"""A record's stretches laid end to end at unit size, and the second moments of their lags."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.likelihood.lagged import lagged
from bayes_netid.sensors.gaps import interpolated

#: The rows before each stretch that stand for its unknown past; no model has more lags in a row.
RUN_IN = 12
_MOST_COLUMNS = 240
_CHUNK = 1 << 13  # rows
_FLOOR = 1e-13  # a variance that every column is given, so that none depends on the others exactly


class Piece(NamedTuple):
    """The signals (n_signals, n) of a stretch, and the number of its experiment."""

    values: Array
    experiment: int


class Columns(NamedTuple):
    """Signal ``which[c]`` at ``lags[c]``: first the past, and then each signal's present."""

    which: Indices
    lags: Indices

    @classmethod
    def of(cls, order: Sequence[int], depth: int) -> Self:
        """Return ``depth`` lags of all. Within a sample, a signal feels those earlier in order."""
        return cls(np.tile(order, depth + 1), np.repeat(np.arange(depth, -1, -1), len(order)))

    def with_depth(self, signal: int, depth: int) -> Self:
        """Leave out one signal's lags beyond a depth."""
        is_kept = (self.which != signal) | (self.lags <= depth)
        return type(self)(self.which[is_kept], self.lags[is_kept])

    def with_lags(self, signal: int, lags: Indices) -> Self:
        """Add further lags of one signal."""
        new = np.setdiff1d(lags[lags > 0], self.lags[self.which == signal])
        return type(self)(np.append(new * 0 + signal, self.which), np.append(new, self.lags))


class Moments(NamedTuple):
    """The columns' products over ``n`` rows, about the ``means`` of each experiment."""

    gram: Array
    means: Array
    n: float


class Stack:
    """The signals that a vector autoregression sees.

    Attributes
    ----------
    values, missing : (n_signals, n)
        With straight lines across the holes. The run-ins count as missing.
    ages : (n,)
        Each row's number in its stretch, negative in the run-in.
    """

    def __init__(self, pieces: Sequence[Piece]) -> None:
        numbers = np.unique([piece.experiment for piece in pieces], return_inverse=True)[1]
        sizes = [RUN_IN + piece.values.shape[1] for piece in pieces]
        self.experiments = np.repeat(numbers, sizes)
        self.ages = np.concatenate([np.arange(size) - RUN_IN for size in sizes])
        self.missing = np.ones((len(pieces[0].values), sum(sizes)), bool)
        self.values = np.empty(self.missing.shape)
        ends = np.cumsum(sizes)
        self._places = [slice(end - n + RUN_IN, end) for end, n in zip(ends, sizes, strict=True)]
        for place, (values, _) in zip(self._places, pieces, strict=True):
            self.missing[:, place], self.values[:, place] = np.isnan(values), interpolated(values)
            first = np.median(self.values[:, place][:, :5], axis=1, keepdims=True)
            self.values[:, place.start - RUN_IN : place.start] = first
        self._bounds = np.searchsorted(self.experiments, np.arange(numbers[-1] + 2))
        parts = np.split(self.values, self._bounds[1:-1], axis=1)
        self._centres = np.array([part.mean(axis=1) for part in parts])
        for part, centre in zip(parts, self._centres, strict=True):
            part -= centre[:, None]
        spreads = self.values.std(axis=1)
        self.scales = np.where(spreads > 1e-14 * np.abs(self._centres).max(axis=0), spreads, 1)
        self.values /= self.scales[:, None]

    @property
    def holes(self) -> Array:
        """What is missing within the stretches."""
        return self.missing & (self.ages >= 0)

    @cached_property
    def resolutions(self) -> Array:
        """Each signal's smallest step, which is that of a coarse sensor."""
        steps = np.abs(np.diff(self.values))
        is_step = (steps > 1e-9) & ~self.missing[:, 1:] & ~self.missing[:, :-1]
        return steps.min(axis=1, where=is_step, initial=np.inf)

    def depth(self, most: int, room: float = 5.0) -> int:
        """Return how many lags of every signal leave ``room`` rows for each column; maybe none."""
        depths, size = np.arange(1, most + 1), len(self.values)
        rows = np.array([(self.ages >= depth).sum() for depth in depths])
        is_carried = rows >= room * size * (depths + 1)
        return int((is_carried & (size * (depths - 1) < _MOST_COLUMNS)).sum())

    def moments(self, columns: Columns, values: Array, weights: Array | None = None) -> Moments:
        """Sum over the rows whose lags all lie in their stretch, each with its weight."""
        weights = (self.ages >= columns.lags.max()) * (1.0 if weights is None else weights)
        gram = np.zeros((len(columns.lags),) * 2)
        means, n = np.zeros((len(self._centres), len(gram))), 0.0
        for mean, first, last in zip(means, self._bounds, self._bounds[1:], strict=False):
            for start in range(first, last, _CHUNK):
                roots = np.sqrt(weights[start : (stop := min(start + _CHUNK, last))])
                rows = lagged(values, *columns, start, stop)
                rows *= roots
                gram += rows @ rows.T
                mean += rows @ roots
            if count := weights[first:last].sum():
                mean /= count
                gram -= count * np.outer(mean, mean)
                n += count - 1
        gram += _FLOOR * np.maximum(gram.diagonal(), n + 1) * np.eye(len(gram))
        return Moments(gram, means, n)

    def cut(self, values: Array) -> list[Array]:
        """Return an array's part for each stretch."""
        return [values[..., place] for place in self._places]

    def in_units(self, values: Array) -> list[Array]:
        """Return each stretch of these values as the pieces had it."""
        return [
            part * self.scales[:, None] + self._centres[self.experiments[place.start], :, None]
            for part, place in zip(self.cut(values), self._places, strict=True)
        ]
