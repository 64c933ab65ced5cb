"""Compressed files, which hold one recording."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from bayes_netid.data.formats.sizes import PER_BYTE, check_bytes
from bayes_netid.support.errors import listing
from bayes_netid.support.memory import memory

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
SUFFIXES = (*_OPENERS, ".zip")
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Yield a temporary copy of the content, under a name with its own extension."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            with ExitStack() as stack:
                name, source = _opened(path, packed := stack.enter_context(path.open("rb")), stack)
                if (suffix := Path(name).suffix.lower()) in SUFFIXES:
                    raise ValueError("it holds another archive. Unpack it first.")
                copy = Path(folder) / f"content{suffix}"
                target = stack.enter_context(copy.open("wb"))
                while chunk := source.read(1 << 22):
                    target.write(chunk)
                    if target.tell() * PER_BYTE > memory():
                        # The part that has been unpacked tells the size of the whole.
                        check_bytes(
                            target.tell() * path.stat().st_size / packed.tell(), "Its content"
                        )
        except _DAMAGE as error:
            raise ValueError(
                f"it is damaged, encrypted or no {path.suffix} file ({error})."
            ) from None
        yield copy


def _opened(path: Path, packed: IO[bytes], stack: ExitStack) -> tuple[str, IO[bytes]]:
    if opener := _OPENERS.get(path.suffix.lower()):
        return path.stem, stack.enter_context(opener(packed))
    archive = stack.enter_context(zipfile.ZipFile(packed))
    names = [name for name in archive.namelist() if not (name.endswith("/") or _is_aside(name))]
    if len(names) != 1:
        held = f"several files, {listing(names)}" if names else "no file"
        raise ValueError(f"it holds {held}. Unpack it, and read the one that is wanted.")
    return names[0], stack.enter_context(archive.open(names[0]))


def _is_aside(name: str) -> bool:
    return name.startswith("__MACOSX") or Path(name).name.lower().startswith(
        (".", "readme", "licen")
    )
