"""A line on standard error that says what a long fit is doing. A quick one shows nothing."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bayes_netid.support.symbols import printable

#: Seconds before the line appears.
PATIENCE = 3.0

_REDRAW = 0.5  # seconds, where the line can be overwritten
_REPEAT = 10.0  # seconds, in a log


class _Line(threading.Thread):
    def __init__(self, task: str) -> None:
        super().__init__(daemon=True)
        self.task, self.stage, self.done = task, "", threading.Event()
        self._stream, self._began = sys.stderr, time.monotonic()

    def run(self) -> None:
        wait, width = PATIENCE, 0
        while not self.done.wait(wait):
            text = f"{self.task}: {self.stage} ({time.monotonic() - self._began:.0f} s)"
            text = printable(text, self._stream)
            if self._stream.isatty() or "ipykernel" in sys.modules:
                wait, width = _REDRAW, max(width, len(text))
                print(f"\r{text:<{width}}", end="", file=self._stream, flush=True)
            else:
                wait = _REPEAT
                print(text, file=self._stream, flush=True)
        if width:
            print(f"\r{'':<{width}}\r", end="", file=self._stream, flush=True)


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
    """Keep the present `stage` on the line, whatever those inside the block are."""
    token = _current.set(None)
    try:
        yield
    finally:
        _current.reset(token)


def stage(text: str) -> None:
    """Say what the task that is being shown, if any, has come to."""
    if line := _current.get():
        line.stage = text
