"""The package's operations in Numba, which compiles the graphs of PyMC 6 and of nutpie."""

import warnings
from typing import Any

import numpy as np
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    numba_funcify,
    numba_njit,
    register_funcify_default_op_cache_key,
)

from bayes_netid.bayes.ops import NumpyOp
from bayes_netid.bayes.primitives import LaggedProducts, LinearFilter, LogPoles, MatrixExponential
from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.zero_order_hold import TAYLOR_TERMS

#: PyTensor keeps compiled code on disk under this number. Raise it whenever that code changes.
_VERSION = 1


@register_funcify_default_op_cache_key(LinearFilter)
def _linear_filter(op: LinearFilter, **options: Any) -> Any:
    """Return `LinearFilter` for Numba, as the difference equation of each row."""

    @numba_njit
    def linear_filter(numerator: Array, denominator: Array, signal: Array) -> Array:
        """Pass the signal through numerator / denominator from rest, along its last axis."""
        n = signal.shape[-1]
        rows = signal.copy().reshape((-1, n))
        filtered = np.zeros_like(rows)
        for row in range(len(rows)):
            x, y = rows[row], filtered[row]
            for lag in range(min(len(numerator), n)):
                weight, later = numerator[lag] / denominator[0], y[lag:]
                for t in range(n - lag):
                    later[t] += weight * x[t]
            for t in range(n):
                for lag in range(1, min(len(denominator), t + 1)):
                    y[t] -= denominator[lag] / denominator[0] * y[t - lag]
        return filtered.reshape(signal.shape)

    return linear_filter, _VERSION


@register_funcify_default_op_cache_key(LaggedProducts)
def _lagged_products(op: LaggedProducts, **options: Any) -> Any:
    """Return `LaggedProducts` for Numba: Σ_t late(t) early(t − lag), for each lag."""

    @numba_njit
    def lagged_products(polynomial: Array, late: Array, early: Array) -> Array:
        """Return Σ late(t) early(t − lag) for each lag that the polynomial has."""
        n = late.shape[-1]
        u, v = late.copy().reshape((-1, n)), early.copy().reshape((-1, n))
        sums = np.zeros(len(polynomial))
        for row in range(len(u)):
            for lag in range(min(len(polynomial), n)):
                sums[lag] += np.dot(u[row, lag:], v[row, : n - lag])
        return sums

    return lagged_products, _VERSION


@register_funcify_default_op_cache_key(LogPoles)
def _log_poles(op: LogPoles, **options: Any) -> Any:
    """Return `LogPoles` for Numba, from the eigenvalues of the companion matrix."""
    order, floor = op.order, op.floor

    @numba_njit(fastmath=False)
    def log_poles(monic: Array) -> tuple[Array, Array]:
        """Return the log radii of a monic polynomial's roots, above a floor, and their angles."""
        if not np.isfinite(monic).all():
            return np.full(order, np.nan), np.full(order, np.nan)
        companion = np.eye(order, k=-1).astype(np.complex128)
        companion[0] = -monic[1:]
        poles = np.linalg.eigvals(companion)
        return np.maximum(np.log(np.abs(poles) + 1e-300), floor), np.angle(poles)

    return log_poles, _VERSION


@register_funcify_default_op_cache_key(MatrixExponential)
def _matrix_exponential(op: MatrixExponential, **options: Any) -> Any:
    """Return `MatrixExponential` for Numba, by scaling and squaring a Taylor series."""

    @numba_njit(fastmath=False)
    def matrix_exponential(matrix: Array) -> Array:
        """Return exp(matrix), by Taylor's series of a scaled matrix and repeated squaring."""
        if not np.isfinite(matrix).all():
            return np.full(matrix.shape, np.nan)
        squarings = max(int(np.ceil(np.log2(np.abs(matrix).sum() + 1e-9))) + 1, 0)
        small = np.ascontiguousarray(matrix) / 2.0**squarings
        excess = small / TAYLOR_TERMS  # over the identity
        for k in range(TAYLOR_TERMS - 1, 0, -1):
            excess = (small + small @ excess) / k
        for _ in range(squarings):
            excess = 2 * excess + excess @ excess
        return np.eye(len(matrix)) + excess

    return matrix_exponential, _VERSION


@numba_funcify.register(NumpyOp)
def _numpy_op(op: NumpyOp, node: Any = None, **options: Any) -> Any:
    """Return a `NumpyOp` for Numba, as a call back into Python."""
    # It spends its time in BLAS, so the warning about a call back into Python would mislead.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return generate_fallback_impl(op, node, **options)
