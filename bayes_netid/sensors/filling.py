"""The Gaussian distribution of unknown samples under an autoregression.

Their precision matrix is banded in the order of time, so a draw costs time linear in their number.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded, solveh_banded

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.sensors.autoregression import Autoregression
from bayes_netid.sensors.stack import Stack

_BEFORE_THE_RECORD = 3.0  # the spread of a run-in, in standard deviations of its signal
_VAGUE = 100.0  # that of any other sample
_ROUNDING = 1e-13
_BLOCK = 3000  # unknowns


def filled(
    stack: Stack,
    model: Autoregression,
    values: Array,
    unknown: Array,
    rng: np.random.Generator | None = None,
    spreads: Array | None = None,
) -> Array:
    """Return the values with the ``unknown`` ones drawn anew; without ``rng``, at their mean.

    ``spreads`` says, where it is not zero, how far a sample may lie from its measured value.
    """
    times, signals = np.nonzero(unknown.T)
    if not len(times):
        return values
    residuals, has_row = model.residuals(stack, values).T.copy(), model.rows(stack)
    weights, values = 1 / _prior_spreads(stack, has_row, signals, times, spreads), values.copy()
    for block in _blocks(times):
        own = signals[block], times[block]
        rows = slice(times[block][0], times[block][-1] + model.lags[-1] + 1)
        design = _design(model, has_row[rows], own[0], own[1] - rows.start)
        errors, offsets = (
            residuals[rows].ravel(),
            weights[block] * (values[own] - stack.values[own]),
        )
        if rng is not None:
            errors = errors + rng.standard_normal(len(errors))
            offsets += rng.standard_normal(len(offsets))
        band, pulls = _precision(design, weights[block]), design @ errors + weights[block] * offsets
        change = solveh_banded(band, pulls, lower=True, overwrite_ab=True, check_finite=False)
        values[own] -= change
        residuals[rows] -= (change @ design).reshape(-1, residuals.shape[1])
    return values


class Freeing(NamedTuple):
    """What some equations gain if a few samples of one signal are taken as unknown.

    Attributes
    ----------
    errors
        By how much the samples exceed their conditional means.
    chi_square
        By how much those means lower the sum of the squared residuals.
    log_gain
        The log likelihood with the samples integrated out, less that with their values. It leaves
        out a term ½ log 2π for each.
    design
        The derivatives of the residuals by each sample.
    """

    errors: Array
    chi_square: float
    log_gain: float
    design: sparse.csr_array

    def gain_at(self, errors: Array) -> float:
        """Return what the log likelihood gains if the samples are lowered by other errors."""
        misses = (errors - self.errors) @ self.design
        return (self.chi_square - float(misses @ misses)) / 2


def freeing(
    stack: Stack, model: Autoregression, residuals: Array, signal: int, times: Indices
) -> Freeing:
    """Integrate a signal's samples at these times out of the model's equations."""
    rows = slice(times[0], times[-1] + model.lags[-1] + 1)
    has_row = stack.ages[rows] >= model.first_row
    design = _design(model, has_row, np.full(len(times), signal), times - rows.start)
    reached = residuals[:, rows].T.ravel()
    pulls = design @ reached
    root = cholesky_banded(_precision(design, np.full(len(times), 1 / _VAGUE)), lower=True)
    errors = cho_solve_banded((root, True), pulls)
    chi_square = float(errors @ pulls)
    return Freeing(errors, chi_square, chi_square / 2 - np.log(root[0]).sum(), design)


def _blocks(times: Array) -> list[slice]:
    """Split many unknowns where they lie far apart. Each block is then drawn given the others."""
    ends = [0]
    while len(times) - ends[-1] > 2 * _BLOCK:
        first = ends[-1] + _BLOCK
        ends.append(first + 1 + int(np.diff(times[first : first + _BLOCK // 2]).argmax()))
    return [slice(*pair) for pair in pairwise([*ends, len(times)])]


def _precision(design: sparse.csr_array, weights: Array) -> Array:
    """Return the lower band of the unknowns' precision, whose priors have spreads 1/``weights``."""
    products = (design @ design.T).tocoo()
    lower = products.row >= products.col
    depths, places = (products.row - products.col)[lower], products.col[lower]
    band = np.zeros((depths.max(initial=0) + 1, len(weights)), order="F")
    band[depths, places] = products.data[lower]
    band[0] = band[0] * (1 + _ROUNDING) + weights**2
    return band


def _prior_spreads(
    stack: Stack, has_row: Array, signals: Array, times: Array, stated: Array | None
) -> Array:
    """Keep a sample that has no equation of its own within a usual step of the straight line."""
    spreads = np.where(stack.ages[times] < 0, _BEFORE_THE_RECORD, _VAGUE)
    if (early := ~has_row[times] & (stack.ages[times] >= 0)).any():
        spreads[early] = np.diff(stack.values).std(axis=1)[signals[early]] + 1e-9
    if stated is not None:
        spreads = np.where(stated[signals, times] > 0, stated[signals, times], spreads)
    return spreads


def _design(
    model: Autoregression, has_row: Array, signals: Array, times: Array
) -> sparse.csr_array:
    """Return the derivative of all residuals, row by row of the stack, by each unknown sample."""
    n_equations, rows = model.taps.shape[1], times[:, None] + model.lags
    is_used = np.append(has_row, False)[np.minimum(rows, len(has_row))]
    entries = model.taps.transpose(2, 0, 1)[signals][is_used]
    places = rows[is_used][:, None] * n_equations + np.arange(n_equations)
    ends = np.append(0, np.cumsum(is_used.sum(axis=1))) * n_equations
    shape = len(times), len(has_row) * n_equations
    return sparse.csr_array((entries.ravel(), places.ravel(), ends), shape)
