"""Changing a setting of the whole process for a while, when several threads may do so at once."""

import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Any


class SharedSetting:
    """A ``with`` block that holds a setting from the first thread's entry to the last one's exit.

    If each thread put back what it had found, one that came second and left last would put back
    the first one's change, for good. ``change`` returns the ordinary block that makes the change.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[Any]]) -> None:
        self._change = change
        self._undo = ExitStack()
        self._n_open = 0
        self._lock = lock = threading.Lock()
        if hasattr(os, "register_at_fork"):  # no worker may inherit a lock that is held
            os.register_at_fork(
                before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
            )

    def __enter__(self) -> None:
        with self._lock:
            if self._n_open == 0:
                self._undo.enter_context(self._change())
            self._n_open += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._n_open -= 1
            if self._n_open == 0:
                self._undo.close()
