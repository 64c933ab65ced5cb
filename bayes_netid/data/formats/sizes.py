"""What reading a file takes in memory, so that one too large is refused before it is parsed."""

import zipfile
from pathlib import Path

from bayes_netid.support.memory import check_memory

#: Peak bytes for each byte of a file: before its cells are parsed, and in all for these formats.
PER_BYTE, _PER_WORKBOOK_BYTE = 4, 10
#: Peak bytes for each cell of a table, in a column of numbers and in one that holds any text.
_PER_NUMBER, _PER_TEXT = 32, 170


def check_bytes(size: float, what: str = "It") -> None:
    """Refuse content whose bytes alone are too many."""
    check_memory(PER_BYTE * size, what, "the file")


def check_cells(size: float, rows: int, numeric: int, textual: int) -> None:
    """Refuse a table of ``size`` bytes, with so many columns of numbers and of text."""
    needed = PER_BYTE * size + rows * (_PER_NUMBER * numeric + _PER_TEXT * textual)
    check_memory(needed, f"Its table of {rows:,} rows", "the rows or the columns")


def check_members(path: Path, *, is_workbook: bool) -> None:
    """Judge a format that is a zip archive inside by the size of what it holds."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        growth = _PER_WORKBOOK_BYTE if is_workbook else PER_BYTE
        check_memory(growth * size, "Its content", "the file")
