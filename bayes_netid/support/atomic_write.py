"""Writing a file so that a failure leaves any old one as it was."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary file that becomes ``path`` at the end, with the old one's mode and owner.

    A symbolic link stays, and the file that it points to is replaced.
    """
    path = Path(os.path.realpath(Path(path).expanduser()))
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save {path.name}: there is no folder {str(path.parent)!r}."
        )
    if exists := path.exists():
        if not path.is_file():
            kind = IsADirectoryError if path.is_dir() else OSError
            raise kind(f"Cannot save {path.name}: it exists, and is no ordinary file.")
        if not os.access(path, os.W_OK):
            raise PermissionError(f"Cannot save {path.name}: the file is read-only.")
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        temporary.touch(0o600 if exists else 0o666)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if exists:
            with suppress(PermissionError, AttributeError):  # not everyone may, nor on Windows
                os.chown(temporary, path.stat().st_uid, path.stat().st_gid)
            shutil.copymode(path, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
