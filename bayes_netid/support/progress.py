"""A line on standard error that says what a long fit is doing. A quick one shows nothing."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bayes_netid.support.symbols import printable

#: Seconds before the line appears. Most fits are done by then, and print nothing.
PATIENCE = 3.0
#: Seconds between updates where the line can be overwritten, so that its clock runs smoothly.
_REDRAW = 0.5
#: Seconds between updates in a log, where each one adds a line.
_REPEAT = 10.0


class _Line(threading.Thread):
    """A thread that prints the ``task``, its ``stage`` and the time, until ``done`` is set."""

    def __init__(self, task: str) -> None:
        super().__init__(daemon=True)
        self.task = task
        self.stage = ""
        self.done = threading.Event()
        self._stream = sys.stderr
        self._began = time.monotonic()

    def run(self) -> None:
        """Print the line again and again, and erase it at the end if it can be overwritten."""
        pause = PATIENCE
        width = 0  # of the longest text so far, which a shorter one must cover
        while not self.done.wait(pause):
            text = f"{self.task}: {self.stage} ({time.monotonic() - self._began:.0f} s)"
            text = printable(text, self._stream)
            can_overwrite = self._stream.isatty() or "ipykernel" in sys.modules
            if can_overwrite:
                width = max(width, len(text))
                print("\r" + text.ljust(width), end="", file=self._stream, flush=True)
            else:
                print(text, file=self._stream, flush=True)
            pause = _REDRAW if can_overwrite else _REPEAT
        if width:
            print("\r" + " " * width + "\r", end="", file=self._stream, flush=True)


_current: ContextVar[_Line | None] = ContextVar("progress", default=None)


@contextmanager
def showing(task: str, enabled: bool) -> Iterator[None]:
    """Show the task and its `stage` once the block has lasted a few seconds."""
    if not enabled or sys.stderr is None:
        yield
        return
    line = _Line(task)
    token = _current.set(line)
    line.start()
    try:
        yield
    finally:
        line.done.set()
        line.join()
        _current.reset(token)


@contextmanager
def unstaged() -> Iterator[None]:
    """Ignore calls of `stage` inside a ``with`` block, so that the line keeps its present text."""
    token = _current.set(None)
    try:
        yield
    finally:
        _current.reset(token)


def stage(text: str) -> None:
    """Set the name of the current step on the line of progress, if one is being shown."""
    line = _current.get()
    if line:
        line.stage = text
