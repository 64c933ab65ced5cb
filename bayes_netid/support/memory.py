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
    """Refuse work that needs more bytes than this process can have."""
    if needed > (available := memory()):
        digits = next(
            (n for n in range(3, 17) if f"{needed / _GB:.{n}g}" != f"{available / _GB:.{n}g}"), 17
        )
        raise TooLargeError(
            f"{what} is too large: it needs about {needed / _GB:.{digits}g} GB of memory, and "
            f"{available / _GB:.{digits}g} GB are available. Reduce {reduce}."
        )


def memory() -> float:
    """Return the bytes of the machine, of its container or of this process, whichever are least."""
    return min([_machine(), *process_limits()])


def process_limits() -> Iterator[float]:
    """Yield what is left under ``ulimit -v`` and ``ulimit -d``, where the system enforces them."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return
    import resource

    for kind, use in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(limit - getattr(psutil.Process().memory_info(), use), 0.0)


@cache
def _machine() -> float:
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
