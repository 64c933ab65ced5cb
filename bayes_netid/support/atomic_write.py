"""Writing a file so that a failure leaves any old one as it was."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path


def atomic_write(path: str | os.PathLike[str], content: bytes | memoryview) -> None:
    """Write a temporary file that then becomes ``path``, with the old one's mode and owner.

    A symbolic link stays, and the file that it points to is replaced.
    """
    path = Path(os.path.realpath(Path(path).expanduser()))
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save {path.name}: there is no folder {str(path.parent)!r}."
        )
    exists = path.exists()
    if exists:
        _check_replaceable(path)
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        # The new content stays private until it has the permissions of the old file.
        temporary.touch(0o600 if exists else 0o666)
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if exists:
            _copy_permissions(path, temporary)
        temporary.replace(path)
    except OSError as error:
        cause = error.strerror or error
        raise OSError(error.errno, f"Cannot save {path.name}: {cause}") from error
    finally:
        with suppress(OSError):  # it is gone if all went well
            temporary.unlink()


def _check_replaceable(path: Path) -> None:
    """Refuse to replace a folder, a device or a read-only file."""
    if not path.is_file():
        error_class = IsADirectoryError if path.is_dir() else OSError
        raise error_class(f"Cannot save {path.name}: it exists, and is no ordinary file.")
    if not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot save {path.name}: the file is read-only.")


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy the owner and the mode where that is allowed. A network share may have neither."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(new, old.stat().st_uid, old.stat().st_gid)
    with suppress(OSError):
        shutil.copymode(old, new)
