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
    """Refuse work that needs more bytes than this process can have.

    The message says ``what`` is too large, and which arguments to ``reduce``.
    """
    available = memory()
    if needed > available:
        needed_gb, available_gb = _told_apart(needed / _GB, available / _GB)
        raise TooLargeError(
            f"{what} is too large: it needs about {needed_gb} GB of memory, and "
            f"{available_gb} GB are available. Reduce {reduce}."
        )


def _told_apart(first: float, second: float) -> tuple[str, str]:
    """Format two numbers with three digits, or with as many as it takes for them to differ."""
    digits = 3  # 17 tell any two floats apart
    while digits < 17 and f"{first:.{digits}g}" == f"{second:.{digits}g}":
        digits += 1
    return f"{first:.{digits}g}", f"{second:.{digits}g}"


def memory() -> float:
    """Return the bytes of memory that this process may use.

    That is the least of the machine's memory, its container's limit and the `process_limits`.
    """
    return min([_machine(), *process_limits()])


def process_limits() -> Iterator[float]:
    """Yield the bytes left under ``ulimit -v`` and ``ulimit -d``, for each of them that is set."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return
    import resource

    for kind, usage_field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            used = getattr(psutil.Process().memory_info(), usage_field)
            yield max(soft_limit - used, 0.0)


@cache
def _machine() -> float:
    """Return the bytes of the machine, or of its container if those are fewer."""
    return min([float(psutil.virtual_memory().total), *cgroup_limits(Path("/"))])


def cgroup_limits(root: Path) -> Iterator[float]:
    """Yield the memory limits of this process's control groups, and of the groups above them.

    ``root`` is that of the file system. Linux lists the groups as ``id:controllers:path``, with no
    controllers for a group of version 2.
    """
    lines = ["0::/", "1:memory:/"]  # in a container, whose own group is mounted as the root
    with suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers:
            mount = root / "sys/fs/cgroup"
            file_name = "memory.max"
        elif "memory" in controllers.split(","):
            mount = root / "sys/fs/cgroup/memory"
            file_name = "memory.limit_in_bytes"
        else:
            continue
        path = Path(group.lstrip("/"))
        for folder in (path, *path.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield float((mount / folder / file_name).read_text())
