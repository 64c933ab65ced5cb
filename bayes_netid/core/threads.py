"""Holding BLAS to one thread.

The matrices are too small to repay a thread pool, pools in parallel chains fight over the cores,
and a fixed order of summation makes a result the same in every worker.
"""

from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from bayes_netid.core.shared_setting import SharedSetting

_WORKSPACE = 1 << 21  # doubles


def single_threaded() -> SharedSetting:
    """Limit BLAS until the last of these ``with`` blocks, in any thread, has ended."""
    return _ONE_THREAD


@cache
def _pools() -> ThreadpoolController:
    """Return the controller of the BLAS libraries' thread pools. It is made once in a process."""
    # One large block is allocated and freed at once. The GNU allocator then keeps freed memory for
    # reuse, up to twice that size. Otherwise a third of an E-step goes to fetching fresh pages.
    np.empty(_WORKSPACE)
    return ThreadpoolController().select(user_api="blas")  # the scan takes longer than a fit


_ONE_THREAD = SharedSetting(lambda: _pools().limit(limits=1))
