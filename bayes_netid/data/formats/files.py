"""Reading a recording, whatever wrote it."""

from contextlib import nullcontext
from os import PathLike
from pathlib import Path

import pandas as pd

from bayes_netid.data.arrow import without_arrow
from bayes_netid.data.formats import archives
from bayes_netid.data.formats.binary import read_mat, read_npy, read_npz
from bayes_netid.data.formats.reshape import tidied
from bayes_netid.data.formats.sizes import check_bytes, check_cells
from bayes_netid.data.formats.text import is_text, read_text
from bayes_netid.data.formats.workbooks import read_workbook
from bayes_netid.support.errors import check_choice, check_count, require
from bayes_netid.support.memory import TooLargeError

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_ARRAYS = {".mat": read_mat, ".npz": read_npz, ".npy": read_npy}
_PARQUET = (".parquet", ".pq")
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
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    is_packed = path.suffix.lower() in archives.SUFFIXES
    try:
        with archives.unpacked(path) if is_packed else nullcontext(path) as plain:
            frame = _read(plain, header, decimal, encoding, sheet, with_dates=time_format is None)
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
        about = require("pyarrow.parquet", "parquet").read_metadata(path)
        check_cells(0, about.num_rows, about.num_columns, 0)
        return without_arrow(pd.read_parquet(path)).rename(columns=lambda name: str(name).strip())
    if suffix in _UNSUPPORTED:
        raise ValueError(
            f"{suffix} files are not supported. Save it as CSV, xlsx, .mat, .npz or Parquet."
        )
    return read_text(path, header=header, decimal=decimal, encoding=encoding, with_dates=with_dates)
