"""How much memory there is, so that work that needs more fails at once."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

_GB = 1e9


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
    return min([float(psutil.virtual_memory().total), *cgroup_limits(Path("/"))])


def cgroup_limits(root: Path) -> Iterator[float]:
    """Yield the memory limits of this process's control groups, of either version."""
    own = ["0::/", "1:memory:/"]  # in a container, whose own group is mounted as the root
    with suppress(OSError):
        own += (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in own):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount = root / "sys/fs/cgroup" / ("memory" if controllers else "")
        path = Path(group.lstrip("/"))
        for folder in (path, *path.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                yield float((mount / folder / name).read_text())
