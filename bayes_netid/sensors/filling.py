"""The Gaussian distribution of unknown samples under an autoregression.

The residuals e are linear in the samples. With the *design* D, whose rows are the derivatives of e
by each unknown sample, and a weak prior of precision W² on each, the unknowns x have

    precision = D Dᵀ + W²,    mean = x − precision⁻¹ (D e + W² (x − prior mean))

That precision is banded in the order of time, so a draw costs time linear in their number.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded, solveh_banded

from bayes_netid.core.arrays import Array, Indices, Mask
from bayes_netid.sensors.autoregression import Autoregression
from bayes_netid.sensors.stack import Stack

#: The prior standard deviation of a sample in a run-in, in those of its signal. The past before a
#: stretch has no equations of its own, so this keeps it within the signal's usual range.
_RUN_IN_SPREAD = 3.0
#: That of a sample within a stretch. It is wide enough to leave everything to the equations.
_VAGUE_SPREAD = 100.0
#: About this many unknowns are drawn together, so that their matrices stay in the cache.
_BLOCK = 3000


def filled(
    stack: Stack,
    model: Autoregression,
    values: Array,
    unknown: Mask,
    rng: np.random.Generator | None = None,
    spreads: Array | None = None,
) -> Array:
    """Return the values with the ``unknown`` ones drawn anew, or without ``rng`` at their mean.

    The arrays have the shape (n_signals, n_rows). The prior mean of a sample is the stack's own
    value. ``spreads`` gives its prior standard deviation, or zero for the default.
    """
    all_times, all_signals = np.nonzero(unknown.T)  # in the order of time
    if not len(all_times):
        return values
    residuals = model.residuals(stack, values).T.copy()  # (n_rows, n_equations)
    has_equations = model.applies_at(stack.ages)
    all_weights = 1 / _prior_spreads(stack, has_equations, all_signals, all_times, spreads)

    values = values.copy()
    for block in _blocks(all_times):
        signals = all_signals[block]
        times = all_times[block]
        weights = all_weights[block]
        reached = _rows_reached(model, times)
        design = _design(model, has_equations[reached], signals, times - reached.start)

        errors = residuals[reached].ravel()
        prior_errors = weights * (values[signals, times] - stack.values[signals, times])
        if rng is not None:
            # Least squares on errors with standard normal noise added gives a posterior draw.
            errors = errors + rng.standard_normal(len(errors))
            prior_errors += rng.standard_normal(len(prior_errors))
        precision = _banded_precision(design, weights)
        gradient = design @ errors + weights * prior_errors
        step = solveh_banded(precision, gradient, lower=True, overwrite_ab=True, check_finite=False)

        values[signals, times] -= step
        residuals[reached] -= (step @ design).reshape(-1, residuals.shape[1])  # for the next block
    return values


class Correction(NamedTuple):
    """The best correction of a few samples of one signal, and what the equations gain from it.

    Attributes
    ----------
    errors
        By how much the samples exceed their means, given all other samples.
    chi_square
        By how much the sum of the squared residuals falls if those errors are subtracted.
    log_gain
        The log likelihood with the samples integrated out, less that with their measured values. It
        leaves out a term ½ log 2π for each.
    design
        The derivatives of the residuals by each sample.
    """

    errors: Array
    chi_square: float
    log_gain: float
    design: sparse.csr_array

    def gain_at(self, errors: Array) -> float:
        """Return what the log likelihood gains if other ``errors`` are subtracted from the samples.

        That is half of ``chi_square``, less half the squared change in the residuals between the
        best correction and this one.
        """
        misses = (errors - self.errors) @ self.design
        return (self.chi_square - float(misses @ misses)) / 2


def best_correction(
    stack: Stack, model: Autoregression, residuals: Array, signal: int, times: Indices
) -> Correction:
    """Estimate by least squares how far a signal's samples at these rising ``times`` are off.

    The samples are taken as unknown, and all others as measured. ``residuals`` (n_equations,
    n_rows) are those of the measured values.
    """
    reached = _rows_reached(model, times)
    has_equations = model.applies_at(stack.ages[reached])
    design = _design(model, has_equations, np.full(len(times), signal), times - reached.start)
    gradient = design @ residuals[:, reached].T.ravel()

    weights = np.full(len(times), 1 / _VAGUE_SPREAD)
    root = cholesky_banded(_banded_precision(design, weights), lower=True)
    errors = cho_solve_banded((root, True), gradient)
    chi_square = float(errors @ gradient)
    half_log_determinant = np.log(root[0]).sum()  # the band's first row is the diagonal
    return Correction(errors, chi_square, chi_square / 2 - half_log_determinant, design)


def _rows_reached(model: Autoregression, times: Indices) -> slice:
    """Return the rows whose equations may hold a sample at one of these rising times."""
    return slice(times[0], times[-1] + model.lags[-1] + 1)


def _blocks(times: Indices) -> list[slice]:
    """Split the unknowns at these rising times into blocks, each to be drawn given the others.

    A block ends at a long pause between two unknowns, across which they hardly depend on each
    other.
    """
    bounds = [0]
    while len(times) - bounds[-1] > 2 * _BLOCK:
        earliest = bounds[-1] + _BLOCK
        pauses = np.diff(times[earliest : earliest + _BLOCK // 2])
        bounds.append(earliest + int(pauses.argmax()) + 1)
    bounds.append(len(times))
    return [slice(start, stop) for start, stop in pairwise(bounds)]


def _banded_precision(design: sparse.csr_array, weights: Array) -> Array:
    """Return D Dᵀ + diag(weights²) in SciPy's lower banded form: entry (i, j) is at [i − j, j]."""
    products = (design @ design.T).tocoo()
    is_lower = products.row >= products.col
    diagonals = (products.row - products.col)[is_lower]
    band = np.zeros((diagonals.max(initial=0) + 1, len(weights)), order="F")
    band[diagonals, products.col[is_lower]] = products.data[is_lower]
    band[0] = band[0] * (1 + 1e-13) + weights**2  # positive definite in spite of rounding
    return band


def _prior_spreads(
    stack: Stack, has_equations: Mask, signals: Indices, times: Indices, stated: Array | None
) -> Array:
    """Return the prior standard deviation of each unknown sample around the stack's own value.

    Unknown i is the sample of ``signals[i]`` in row ``times[i]``. A positive entry of ``stated``
    (n_signals, n_rows) replaces its default.

    Under a long dead time the first rows of a stretch have no equations. A hole there is kept
    within the signal's usual step of the straight line across it.
    """
    is_recorded = stack.ages[times] >= 0
    spreads = np.where(is_recorded, _VAGUE_SPREAD, _RUN_IN_SPREAD)
    is_too_early = is_recorded & ~has_equations[times]
    if is_too_early.any():
        usual_steps = np.diff(stack.values).std(axis=1)
        spreads[is_too_early] = usual_steps[signals[is_too_early]] + 1e-9
    if stated is None:
        return spreads
    return np.where(stated[signals, times] > 0, stated[signals, times], spreads)


def _design(
    model: Autoregression, has_equations: Mask, signals: Indices, times: Indices
) -> sparse.csr_array:
    """Return D (n_unknowns, n_rows · n_equations), the residuals' derivatives by each unknown.

    ``has_equations`` covers some consecutive rows, and ``times`` count from the first of them. The
    residuals are ordered by row, and within a row by equation.
    """
    n_rows = len(has_equations)
    n_equations = model.taps.shape[1]
    # An unknown enters the row at each lag after it, if that row exists and has equations.
    rows = times[:, None] + model.lags
    padded = np.append(has_equations, False)  # the last entry stands for all rows beyond the end
    enters = padded[np.minimum(rows, n_rows)]  # (n_unknowns, n_lags)

    taps_by_signal = model.taps.transpose(2, 0, 1)
    entries = taps_by_signal[signals][enters]
    indices = rows[enters][:, None] * n_equations + np.arange(n_equations)
    index_pointers = np.append(0, np.cumsum(enters.sum(axis=1))) * n_equations
    shape = (len(times), n_rows * n_equations)
    return sparse.csr_array((entries.ravel(), indices.ravel(), index_pointers), shape)
