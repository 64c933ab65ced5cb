"""Running a task for each module or node through joblib, with progress."""

from collections.abc import Callable, Sequence
from typing import Any

import joblib
from rich.console import Console
from rich.progress import track


def run_all(
    task: Callable[[Any], Any],
    items: Sequence[Any],
    title: str,
    n_jobs: int | None,
    progressbar: bool,
) -> list[Any]:
    """Return the outcomes of ``task(item)``, a call that ``joblib.delayed`` has wrapped."""
    console = Console(stderr=True)
    queue = track(items, title, console=console, transient=True) if progressbar else items
    # joblib takes a task whenever one is done, so handing them out tracks progress on any backend.
    return list(joblib.Parallel(n_jobs)(map(task, queue)))
