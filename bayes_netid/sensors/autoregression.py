"""A vector autoregression of all the signals: what each should be, given the others."""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.likelihood.late_lags import LONGEST_DELAY, late_lags
from bayes_netid.sensors.stack import RUN_IN, Columns, Moments, Stack

_CLIPPED = 3.0  # standard deviations: two lone spikes must not pass for a cause and its effect
_BEFORE, _AFTER = 4, 9  # the lags that are taken around a late one


class Autoregression(NamedTuple):
    """Σ taps[l] x(t − lags[l]) − levels is standard white noise, with an equation for each signal.

    Shapes: ``taps`` (n_lags, n_equations, n_signals), ``levels`` (n_experiments, n_equations).
    An equation that is all zero is left out.
    """

    lags: Indices
    taps: Array
    levels: Array

    @classmethod
    def of(cls, columns: Columns, equations: Array, means: Array) -> Self:
        """Arrange the coefficients (n_signals, n_columns) of each signal's equation by lag."""
        lags, places = np.unique(columns.lags, return_inverse=True)
        taps = np.zeros((len(lags), len(equations), len(equations)))
        taps[places, :, columns.which] = equations.T
        return cls(lags, taps, means @ equations.T)

    @classmethod
    def fitted(cls, columns: Columns, moments: Moments) -> Self:
        """Fit by least squares."""
        size, present = len(moments.gram), np.flatnonzero(columns.lags == 0)
        present = present[np.argsort(columns.which[present])]
        root = cholesky(moments.gram, check_finite=False)
        equations = solve_triangular(root, np.eye(size)[:, present], check_finite=False).T
        freedom = np.maximum(moments.n - present, 1)
        return cls.of(columns, equations * np.sqrt(freedom)[:, None], moments.means)

    @property
    def spreads(self) -> Array:
        """The standard deviation of each signal's innovation."""
        return 1 / self.taps[0].diagonal()

    @property
    def interpolation_errors(self) -> Array:
        """The standard deviation of one sample of each signal, given all other samples."""
        return 1 / np.sqrt((self.taps**2).sum(axis=(0, 1)))

    def without(self, equations: Indices | list[int] | int) -> Self:
        """Leave equations out."""
        taps, levels = self.taps.copy(), self.levels.copy()
        taps[:, equations] = levels[:, equations] = 0
        return self._replace(taps=taps, levels=levels)

    def only(self, is_kept: Array) -> Self:
        """Leave out every equation but those of a mask."""
        return self.without(np.flatnonzero(~is_kept))

    @property
    def first_row(self) -> int:
        """The first row of a stretch that has equations: its lags end within the run-in."""
        return max(int(self.lags[-1]) - RUN_IN, 0)

    def rows(self, stack: Stack) -> Array:
        """Return which rows have equations."""
        return stack.ages >= self.first_row

    def residuals(self, stack: Stack, values: Array) -> Array:
        """Return the white noise (n_equations, n), with zero in rows that have no equations."""
        total = -self.levels.T[:, stack.experiments]
        for lag, matrix in zip(self.lags.tolist(), self.taps, strict=True):
            total[:, lag:] += matrix @ values[:, : values.shape[1] - lag]
        return total * self.rows(stack)

    def pulls(self, residuals: Array) -> Array:
        """Return the derivative of half the squared residuals by every sample."""
        total = np.zeros_like(residuals)
        for lag, matrix in zip(self.lags.tolist(), self.taps, strict=True):
            total[:, : residuals.shape[1] - lag] += matrix.T @ residuals[:, lag:]
        return total

    def footprint(self, signal: int, width: int) -> Array:
        """Return what each of some samples in a row adds to the residuals from the first on.

        The shape is (width, n_equations, rows).
        """
        marks = np.zeros((width, self.taps.shape[1], self.lags[-1] + width))
        for shift, mark in enumerate(marks):
            mark[:, self.lags + shift] = self.taps[:, :, signal].T
        return marks


def with_dead_times(stack: Stack, columns: Columns, values: Array) -> Columns:
    """Add the late lags at which the output follows an input."""
    longest = min(int(stack.ages.max()) // 3, LONGEST_DELAY)
    for _ in range(2):  # a strong late response can hide a weaker one
        model = Autoregression.fitted(columns, stack.moments(columns, values))
        news = model.residuals(stack, values) * (stack.ages >= columns.lags.max())
        news[0] = news[0].clip(-_CLIPPED, _CLIPPED)
        wider, taken = columns, [columns.lags[columns.which == k] for k in range(1, len(news))]
        for k, (lag, *_) in late_lags(news[1:], news[0], taken, longest).items():
            wider = wider.with_lags(k + 1, np.arange(lag - _BEFORE, lag + _AFTER))
        if wider is columns or (stack.ages >= wider.lags.max()).sum() < 3 * len(wider.lags):
            break
        columns = wider
    return columns
