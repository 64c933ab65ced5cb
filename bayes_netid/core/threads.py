"""Holding BLAS to one thread.

The matrices are too small to repay a thread pool, pools in parallel chains fight over the cores,
and a fixed order of summation makes a result the same in every worker.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_WORKSPACE = 1 << 21  # doubles
_LOCK = threading.Lock()
_LIMITS: list[Any] = []  # an entry for each open block; the first holds the old setting


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS until the last of these blocks, in any thread, has ended."""
    with _LOCK:
        _LIMITS.append(None if _LIMITS else _pools().limit(limits=1))
    try:
        yield
    finally:
        with _LOCK:
            if limit := _LIMITS.pop():
                limit.restore_original_limits()


@cache
def _pools() -> ThreadpoolController:
    # The GNU allocator keeps freed memory for reuse, up to twice the largest block that it has
    # seen. Without this one, a third of an E-step goes to fetching fresh pages from the system.
    np.empty(_WORKSPACE)
    return ThreadpoolController().select(user_api="blas")  # the scan takes longer than a fit
