"""What reading a file takes in memory, so that one too large is refused before it is parsed.

The figures are estimates of the peak, in bytes. One that is too low lets a file exhaust the memory,
and one that is too high refuses a file that would fit.
"""

import zipfile
from pathlib import Path

from bayes_netid.support.memory import check_memory

#: The peak memory for each byte of a file, before its cells are parsed.
PER_BYTE = 4
#: The peak memory for each unpacked byte of a workbook, with its cells parsed.
_PER_WORKBOOK_BYTE = 10
#: The peak memory for each cell in a column of numbers.
_PER_NUMBER = 32
#: The peak memory for each cell in a column with any text, whose cells are objects of Python.
_PER_TEXT = 170


def check_bytes(size: float, what: str = "It") -> None:
    """Refuse content of ``size`` bytes if those alone do not fit. ``what`` begins the message."""
    check_memory(PER_BYTE * size, what, "the file")


def check_cells(size: float, n_rows: int, n_numeric: int, n_textual: int) -> None:
    """Refuse a table that would not fit into memory once it is parsed.

    Its file has ``size`` bytes. It has ``n_numeric`` columns of numbers, and ``n_textual`` of text.
    """
    needed = PER_BYTE * size + n_rows * (_PER_NUMBER * n_numeric + _PER_TEXT * n_textual)
    check_memory(needed, f"Its table of {n_rows:,} rows", "the rows or the columns")


def check_members(path: Path, *, is_workbook: bool) -> None:
    """Refuse a workbook or an .npz file, which are zip archives, if its content does not fit."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        growth = _PER_WORKBOOK_BYTE if is_workbook else PER_BYTE
        check_memory(growth * size, "Its content", "the file")
