"""A vector autoregression of all the signals: what each should be, given the others."""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from bayes_netid.core.arrays import Array, Indices, Mask
from bayes_netid.core.likelihood.late_lags import LONGEST_DELAY, late_lags
from bayes_netid.sensors.stack import RUN_IN, Columns, Moments, Stack

#: A regression with fewer rows than this for each column mostly fits its own noise.
ROWS_PER_COLUMN = 3


class Autoregression(NamedTuple):
    """A model of the vector x(t) of all the signals, with one equation for each of them.

        Σ_l taps[l] x(t − lags[l]) − levels[experiment] = e(t),    e(t) ~ N(0, I)

    Equation k is the regression of signal k on the past and on some of the present, divided by the
    standard deviation of its error. An equation that is all zero counts as left out.

    Attributes
    ----------
    lags : (n_lags,)
        In rising order from 0. They need not be consecutive.
    taps : (n_lags, n_equations, n_signals)
    levels : (n_experiments, n_equations)
    """

    lags: Indices
    taps: Array
    levels: Array

    @classmethod
    def of(cls, columns: Columns, equations: Array, means: Array) -> Self:
        """Build the model from each equation's coefficients (n_signals, n_columns) on the columns.

        ``means`` (n_experiments, n_columns) are the columns' means, which give the levels.
        """
        lags, lag_of_column = np.unique(columns.lags, return_inverse=True)
        n_signals = len(equations)
        taps = np.zeros((len(lags), n_signals, n_signals))
        taps[lag_of_column, :, columns.which] = equations.T
        return cls(lags, taps, means @ equations.T)

    @classmethod
    def fitted(cls, columns: Columns, moments: Moments) -> Self:
        """Fit every equation by least squares.

        With the Gram matrix RᵀR, column c of R⁻¹ combines the first columns into the residual of
        column c on those before it, at unit norm. So one factorization gives all the equations.
        """
        present = np.flatnonzero(columns.lags == 0)
        present = present[np.argsort(columns.which[present])]  # in the order of the signals
        root = cholesky(moments.gram, check_finite=False)
        unit_vectors = np.eye(len(root))[:, present]
        equations = solve_triangular(root, unit_vectors, check_finite=False).T
        freedom = np.maximum(moments.n - present, 1)  # column c has c regressors
        return cls.of(columns, equations * np.sqrt(freedom)[:, None], moments.means)

    @property
    def spreads(self) -> Array:
        """The standard deviation (n_signals,) of each signal's innovation."""
        at_lag_zero = self.taps[0]
        return 1 / at_lag_zero.diagonal()

    @property
    def interpolation_errors(self) -> Array:
        """The standard deviation of one sample of each signal, given all other samples."""
        return 1 / np.sqrt((self.taps**2).sum(axis=(0, 1)))

    def only(self, is_kept: Mask) -> Self:
        """Return the model with only the equations of a mask (n_equations,)."""
        taps = self.taps.copy()
        levels = self.levels.copy()
        taps[:, ~is_kept] = 0
        levels[:, ~is_kept] = 0
        return self._replace(taps=taps, levels=levels)

    def applies_at(self, ages: Array) -> Mask:
        """Return in which rows the equations hold, given each row's number in its stretch.

        ``ages`` are those numbers, as in `Stack.ages`. The equations hold in a recorded row if
        their longest lag reaches no further back than the run-in before its stretch.
        """
        return ages >= max(int(self.lags[-1]) - RUN_IN, 0)

    def residuals(self, stack: Stack, values: Array) -> Array:
        """Return the standardized innovations (n_equations, n_rows); zero in rows without any."""
        n_rows = values.shape[1]
        total = -self.levels.T[:, stack.experiments]
        for lag, matrix in zip(self.lags.tolist(), self.taps, strict=True):
            total[:, lag:] += matrix @ values[:, : n_rows - lag]
        return np.where(self.applies_at(stack.ages), total, 0.0)

    def gradient(self, residuals: Array) -> Array:
        """Return the derivative (n_signals, n_rows) of ½ Σ e² by every sample, from the e.

        This is the transpose of the filter that `residuals` applies.
        """
        n_rows = residuals.shape[1]
        total = np.zeros_like(residuals)
        for lag, matrix in zip(self.lags.tolist(), self.taps, strict=True):
            total[:, : n_rows - lag] += matrix.T @ residuals[:, lag:]
        return total

    def precision_of_run(self, signal: int, width: int) -> Array:
        """Return the precision (width, width) of consecutive samples of a signal, given all else.

        It is the Gram matrix of what a unit change of each sample adds to the residuals.
        """
        n_equations = self.taps.shape[1]
        effects = np.zeros((width, n_equations, self.lags[-1] + width))
        for sample, effect in enumerate(effects):
            effect[:, self.lags + sample] = self.taps[:, :, signal].T
        effects = effects.reshape(width, -1)
        return effects @ effects.T


def fit_autoregression(
    stack: Stack, columns: Columns, values: Array, rows: Mask | None = None
) -> Autoregression:
    """Fit the autoregression to ``values`` by least squares, on all rows or those of a mask."""
    return Autoregression.fitted(columns, stack.moments(columns, values, rows))


def with_dead_times(stack: Stack, columns: Columns) -> Columns:
    """Return the columns with more lags of each input that acts on the output after a dead time.

    Such an input's innovations are correlated with the output's at a lag that the columns lack. It
    then gets the lags from 4 before that one to 8 after it, for the rise and decay of its response.
    """
    longest = min(int(stack.ages.max()) // 3, LONGEST_DELAY)
    for _ in range(2):  # a strong late response can hide a weaker one
        model = fit_autoregression(stack, columns, stack.values)
        innovations = np.where(stack.has_past(columns), model.residuals(stack, stack.values), 0.0)
        # Clipped, so that two lone spikes do not pass for a cause and its effect.
        of_output = innovations[0].clip(-3.0, 3.0)
        taken = [columns.lags_of(signal) for signal in range(1, len(innovations))]
        found = late_lags(innovations[1:], of_output, taken, longest)
        if not found:
            break
        wider = columns
        for k, late in found.items():
            wider = wider.with_lags(k + 1, np.arange(late.first - 4, late.first + 9))
        if np.count_nonzero(stack.has_past(wider)) < ROWS_PER_COLUMN * len(wider.lags):
            break
        columns = wider
    return columns
