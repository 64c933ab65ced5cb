"""Reading a recording, whatever wrote it."""

from os import PathLike
from pathlib import Path

import pandas as pd

from bayes_netid.data.binary import read_mat, read_npz, read_workbook
from bayes_netid.data.text import read_text
from bayes_netid.support.errors import check_choice, check_count, require
from bayes_netid.support.memory import check_memory

_UNSUPPORTED = {
    ".xls",
    ".xlsb",
    ".ods",
    ".npy",
    ".h5",
    ".hdf5",
    ".nc",
    ".json",
    ".pkl",
    ".zip",
    ".gz",
}
_BYTES_PER_FILE_BYTE = 10


def read(
    path: str | PathLike[str],
    *,
    header: int | bool = True,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a recording from delimited text, .xlsx, .mat, .npz or .parquet.

    The layout is found from the file. The options are for the cases that it cannot settle, and the
    error then names the one to give.

    Parameters
    ----------
    path
        The file. One with an unknown extension is read as text.
    header
        The line that holds the names, counted from 1; True to find it; False if there is none.
        Columns without a name become ``column1``, ``column2`` and so on.
    decimal
        ``"."`` or ``","``.
    encoding
        Of a text file that is neither UTF-8 nor UTF-16.
    sheet
        Of a workbook with several tables.

    Returns
    -------
    DataFrame
        Missing samples are NaN. A row of units is kept in ``attrs["units"]``, and the variables of
        an archive that are no signals are listed in ``attrs["skipped"]``.
    """
    path = Path(path).expanduser()
    check_choice("decimal", decimal, [None, ".", ","])
    if not isinstance(header, bool):
        check_count("header", header, 1)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    check_memory(path.stat().st_size * _BYTES_PER_FILE_BYTE, f"Reading {path.name}", "the file")

    suffix = path.suffix.lower()
    try:
        if suffix in (".xlsx", ".xlsm"):
            return read_workbook(path, sheet=sheet, header=header, decimal=decimal)
        if sheet is not None:
            raise ValueError("only workbooks have sheets.")
        if suffix == ".mat":
            return read_mat(path)
        if suffix == ".npz":
            return read_npz(path)
        if suffix in (".parquet", ".pq"):
            require("pyarrow", "parquet")
            return pd.read_parquet(path).rename(columns=lambda name: str(name).strip())
        if suffix in _UNSUPPORTED:
            raise ValueError(
                f"{suffix} files are not supported. Save it as CSV, xlsx, .mat, .npz or Parquet."
            )
        return read_text(path, header=header, decimal=decimal, encoding=encoding)
    except ValueError as error:
        raise ValueError(f"Cannot read {path.name}: {error}") from None
