"""How much memory there is, so that work that needs more fails at once."""

import os
from functools import cache
from pathlib import Path

_GB = 1e9
_ASSUMED_MEMORY = 16 * _GB  # where the system does not tell


class TooLargeError(MemoryError, ValueError):
    """The problem would not fit in memory."""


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
