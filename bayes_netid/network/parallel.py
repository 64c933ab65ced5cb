"""Running a task for each module or node through joblib, with progress."""

from collections.abc import Callable, Sequence
from typing import Any

import joblib
from rich.console import Console
from rich.progress import Progress


def workers(n_jobs: int | None) -> int:
    """Return the number of workers: as given, or by ``joblib.parallel_config``, or all cores."""
    if n_jobs is not None:
        return n_jobs
    _, configured = joblib.parallel.get_active_backend()
    return configured or -1


def run_all(
    task: Callable[[Any], Any],
    items: Sequence[Any],
    title: str,
    n_jobs: int | None,
    progressbar: bool,
) -> list[Any]:
    """Run a task for each item on ``n_jobs`` workers, and return the results in the items' order.

    ``task(item)`` returns a call that ``joblib.delayed`` has wrapped. ``title`` labels the progress
    bar, which shows only in a terminal or a notebook.
    """
    backend, _ = joblib.parallel.get_active_backend()
    # The multiprocessing backend can only hand back all outcomes at once.
    form = "generator" if getattr(backend, "supports_return_generator", False) else "list"
    console = Console(stderr=True)
    is_shown = progressbar and (console.is_terminal or console.is_jupyter)
    with Progress(console=console, transient=True, disable=not is_shown) as progress:
        bar = progress.add_task(title, total=len(items))
        outcomes = []
        for outcome in joblib.Parallel(n_jobs, return_as=form)(map(task, items)):
            outcomes.append(outcome)
            progress.advance(bar)
    return outcomes
