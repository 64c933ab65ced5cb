"""Array types and the small signal operations that the whole package shares."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]


def delayed(signal: Array, lag: int) -> Array:
    """Shift the last axis by ``lag`` samples, filling with zeros."""
    shifted = np.zeros_like(signal)
    if lag < signal.shape[-1]:
        shifted[..., lag:] = signal[..., : signal.shape[-1] - lag]
    return shifted


def convolved(polynomial: Array, signal: Array) -> Array:
    """Apply a polynomial in q⁻¹ to a signal that starts at rest."""
    return np.convolve(signal, polynomial)[: len(signal)]


def unit_impulse(n: int) -> Array:
    """Return (1, 0, ..., 0) of length ``n``."""
    return np.eye(1, n)[0]


def single_threaded() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread inside a ``with`` block.

    The matrices are too small to repay a thread pool, and a fixed order of summation makes a
    result the same in every worker process.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # scanning the loaded libraries takes longer than a fit
