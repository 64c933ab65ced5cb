"""The largest problems that are accepted, so that one too large fails at once."""

import os
from functools import cache
from pathlib import Path

from bayes_netid.core.length import LAST_LENGTH
from bayes_netid.core.problem import Problem
from bayes_netid.core.regression import explicit_rows

MOST_INPUTS = 200
MOST_ORDER = 100
MOST_LAGS = 20_000  # in all filters together

_GB = 1e9
_ASSUMED_MEMORY = 16 * _GB  # where the system does not tell


class TooLargeError(MemoryError, ValueError):
    """The problem would not fit in memory."""


def check_size(problem: Problem) -> None:
    """Refuse a problem beyond the stated limits or the machine's memory."""
    for what, size, most in (
        ("the number of inputs", len(problem.delays), MOST_INPUTS),
        ("nb and nf", max(problem.nb, problem.nf), MOST_ORDER),
        ("length times the number of filters", problem.length * problem.n_filters, MOST_LAGS),
    ):
        if size > most:
            raise TooLargeError(
                f"The problem is too large: the limit on {what} is {most:,}, and it has {size:,}. "
                "Reduce that; decimating the data shortens the responses."
            )
    reduce = "length, the number of inputs, the number of gaps or the samples (by decimating)"
    check_memory(bytes_needed(problem), "This problem", reduce)


def most_lags(problem: Problem, automatic: bool, wanted: int = LAST_LENGTH) -> int:
    """Return how long the filters may grow: not at all, or as far as record and memory allow."""
    length = min(wanted, problem.longest) * automatic
    while length > problem.length and bytes_needed(problem.with_length(length)) > memory():
        length //= 2
    return max(length, problem.length)


def bytes_needed(problem: Problem) -> float:
    """Estimate a fit's peak memory, were every lag to matter."""
    lags = problem.length * problem.n_filters
    regressors = lags + problem.n_states * len(problem.segments) + problem.n_offsets
    slopes = problem.n_theta * problem.length + problem.nf * (regressors - problem.length)
    most_rows = explicit_rows(lags * (1 + problem.n_theta))
    rows = sum(min(len(segment.output), most_rows) for segment in problem.segments)
    signals = (problem.n_filters + 2) * (problem.nf + 4) * problem.n_samples
    return 8.0 * (2 * signals + 3 * (regressors + slopes) * rows + 20 * regressors**2)


def check_memory(needed: float, what: str, reduce: str) -> None:
    """Refuse work that needs more bytes than the machine has."""
    if needed > memory():
        raise TooLargeError(
            f"{what} is too large: it needs about {needed / _GB:.3g} GB of memory, and there are "
            f"{memory() / _GB:.3g} GB. Reduce {reduce}."
        )


@cache
def memory() -> float:
    """Return the bytes of physical memory, or a container's limit if that is lower."""
    try:
        physical = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError):
        return _ASSUMED_MEMORY
    try:
        return min(physical, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical
