"""Reading a recording, whatever wrote it."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, Any

import pandas as pd

from bayes_netid.data.formats.binary import read_mat, read_npy, read_npz
from bayes_netid.data.formats.reshape import tidied
from bayes_netid.data.formats.sizes import PER_BYTE, check_bytes, check_cells
from bayes_netid.data.formats.text import is_text, read_text
from bayes_netid.data.formats.workbooks import read_workbook
from bayes_netid.data.tables import without_arrow
from bayes_netid.support.errors import check_choice, check_count, listing, require
from bayes_netid.support.memory import TooLargeError, memory

# The extensions of each kind of file. Any other is read as text.
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_ARRAYS = {".mat": read_mat, ".npz": read_npz, ".npy": read_npy}
_PARQUET = (".parquet", ".pq")
_COMPRESSED: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_ARCHIVES = (*_COMPRESSED, ".zip")
_UNSUPPORTED = (".h5", ".hdf5", ".nc", ".json", ".pkl", ".tar", ".7z", ".tdms")


def read(
    path: str | PathLike[str],
    *,
    header: int | bool = True,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time_format: str | None = None,
) -> pd.DataFrame:
    """Read a recording from text, a workbook, .mat, .npz, .npy or .parquet, compressed or not.

    The layout is found from the file. The options are for the cases that it cannot settle, and the
    error then names the one to give.

    Parameters
    ----------
    path
        The file. One with an unknown extension is read as text, and so is text under the name
        of a workbook or of another binary format that is read.
    header
        The line that holds the names, counted from 1; True to find it; False if there is none.
        Columns without a name become ``column1``, ``column2`` and so on.
    decimal
        ``"."`` or ``","``.
    encoding
        Of a text file that is neither UTF-8 nor UTF-16.
    sheet
        Of a workbook with several tables.
    time_format
        Of the times in a text, as `datetime.strptime` takes it: ``"%d/%m/%Y"`` or ``"%M:%S"``.

    Returns
    -------
    DataFrame
        It has a column for each signal, and its oldest row first.
        Missing samples are NaN. A row of units is kept in ``attrs["units"]``, and the variables of
        an archive that are no signals are listed in ``attrs["skipped"]``.
    """
    path = Path(path).expanduser()
    check_choice("decimal", decimal, [None, ".", ","])
    if not isinstance(header, bool):
        check_count("header", header, 1)
    if not isinstance(time_format, str | None):
        raise TypeError(f"time_format must be text such as '%d/%m/%Y', not {time_format!r}.")
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    try:
        with _unpacked(path) as plain:
            with_dates = time_format is None  # otherwise they stay text, for `tidied` to read
            frame = _read(plain, header, decimal, encoding, sheet, with_dates=with_dates)
        return tidied(frame, time_format)
    except ValueError as error:
        kind = TooLargeError if isinstance(error, TooLargeError) else ValueError
        raise kind(f"Cannot read {path.name}: {error}") from None
    except MemoryError:
        raise TooLargeError(f"Cannot read {path.name}: it is too large for the memory.") from None


def _read(
    path: Path,
    header: int | bool,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
    *,
    with_dates: bool,
) -> pd.DataFrame:
    """Read an uncompressed file with the reader for its extension. The options are `read`'s."""
    suffix = path.suffix.lower()
    check_bytes(path.stat().st_size)
    if suffix in (*_WORKBOOKS, *_ARRAYS, *_PARQUET) and is_text(path):
        suffix = ".txt"  # as loggers write under the name .xls, and MATLAB's `save -ascii` does
    if suffix in _WORKBOOKS:
        return read_workbook(
            path, sheet=sheet, header=header, decimal=decimal, with_dates=with_dates
        )
    if sheet is not None:
        raise ValueError("only workbooks have sheets.")
    if suffix in _ARRAYS:
        return _ARRAYS[suffix](path)
    if suffix in _PARQUET:
        metadata = require("pyarrow.parquet", "parquet").read_metadata(path)
        check_cells(size=0, n_rows=metadata.num_rows, n_numeric=metadata.num_columns, n_textual=0)
        return without_arrow(pd.read_parquet(path)).rename(columns=lambda name: str(name).strip())
    if suffix in _UNSUPPORTED:
        raise ValueError(
            f"{suffix} files are not supported. Save it as CSV, xlsx, .mat, .npz or Parquet."
        )
    return read_text(path, header=header, decimal=decimal, encoding=encoding, with_dates=with_dates)


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    """Yield the file itself or, if it is an archive, a temporary copy of its content."""
    if path.suffix.lower() not in _ARCHIVES:
        yield path
        return
    damage = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
    with tempfile.TemporaryDirectory() as folder:
        try:
            copy = _unpack(path, Path(folder))
        except damage as error:
            raise ValueError(
                f"it is damaged, encrypted or no {path.suffix} file ({error})."
            ) from None
        yield copy


def _unpack(path: Path, folder: Path) -> Path:
    """Copy an archive's content into the folder, under a name with the content's own extension.

    This stops as soon as the content proves too large for the memory.
    """
    with path.open("rb") as packed, _opened(path, packed) as (name, content):
        suffix = Path(name).suffix.lower()
        if suffix in _ARCHIVES:
            raise ValueError("it holds another archive. Unpack it first.")
        copy = folder / f"content{suffix}"
        with copy.open("wb") as target:
            while chunk := content.read(4 * 2**20):  # 4 MiB at a time
                target.write(chunk)
                n_unpacked = target.tell()
                if n_unpacked * PER_BYTE > memory():
                    # For the message, the rest is taken to be compressed like the part so far.
                    whole_size = n_unpacked * path.stat().st_size / packed.tell()
                    check_bytes(whole_size, "Its content")
    return copy


@contextmanager
def _opened(path: Path, packed: IO[bytes]) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield the name of the one recording in an archive, and a stream of its unpacked bytes.

    ``packed`` is the archive at ``path``, opened for reading.
    """
    opener = _COMPRESSED.get(path.suffix.lower())
    if opener:
        with opener(packed) as content:
            yield path.stem, content
        return
    with zipfile.ZipFile(packed) as archive:
        names = [name for name in archive.namelist() if _may_be_a_recording(name)]
        if len(names) != 1:
            held = f"several files, {listing(names)}" if names else "no file"
            raise ValueError(f"it holds {held}. Unpack it, and read the one that is wanted.")
        with archive.open(names[0]) as content:
            yield names[0], content


def _may_be_a_recording(member: str) -> bool:
    """Whether a member of a zip archive is no folder, hidden file, readme or licence."""
    if member.endswith("/") or member.startswith("__MACOSX"):
        return False
    return not Path(member).name.lower().startswith((".", "readme", "licen"))
