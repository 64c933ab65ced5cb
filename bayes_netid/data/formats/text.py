"""Delimited text: its encoding, its separator and its decimal mark."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_netid.data.formats.cells import decimal_mark, is_number, kind_of
from bayes_netid.data.formats.sizes import check_cells
from bayes_netid.data.formats.table import SAMPLE, assemble, find_layout, width_of
from bayes_netid.support.errors import warn

_WHITESPACE = " "
_WIDE, _WIDE_ROWS = 2000, 30  # characters of a line, and how many such lines are looked at
_LARGE = 1_000_000  # characters of a file
_SEPARATORS = ("\t", ";", ",", "|", _WHITESPACE)
_COMMENT = re.compile(r"^#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]).*$", re.M)  # but no spreadsheet error
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL_BYTES = re.compile(rb"[\x00-\x08\x0e-\x19]")
#: A cell in quotes that goes on in the next line, as one with wrapped text does.
_WRAPPED = re.compile(
    r"""
    "(?<![^\n\t;,|]")                  # a quote that begins a cell
    (?:[^"\n]|""){0,300}+ \n (?:[^"]|""){0,300}+
    "(?![^\n\t;,|])                    # and one that ends it
    """,
    re.VERBOSE,
)
#: The openings of text formats that are refused, with their messages.
_OTHER_TEXTS = {
    r"\s*<(\?xml|!doctype|html|table|meta|head)\b": (
        "it is a web page or XML. Open it in a spreadsheet, and save it as xlsx or CSV."
    ),
    r"# Created by Octave": "it is in Octave's own text format. Save it with `save -v7`.",
}


def is_text(path: Path) -> bool:
    """Whether a file begins with lines of text, whatever its name says."""
    with path.open("rb") as file:
        head = file.read(_LARGE)
    has_lines = b"\n" in head or b"\r" in head
    is_unicode = head.startswith(tuple(_MARKS))
    is_markup = head.startswith(b"<")
    return (has_lines or is_markup) and (is_unicode or not _CONTROL_BYTES.search(head[:2000]))


def read_text(
    path: Path, *, header: int | bool, decimal: str | None, encoding: str | None, with_dates: bool
) -> pd.DataFrame:
    """Read a table whose layout is found from its first lines."""
    text = _decode(path.read_bytes(), encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    for beginning, message in _OTHER_TEXTS.items():
        if re.match(beginning, text, re.IGNORECASE):
            raise ValueError(message)
    text, n_wrapped = _WRAPPED.subn(lambda cell: cell[0].replace("\n", " "), text)
    lines = text.split("\n", SAMPLE)[:SAMPLE]
    if (longest := max(map(len, lines))) > _WIDE:  # a few rows of a wide table show its layout
        is_wide = np.cumsum([len(line) > _WIDE for line in lines])
        lines = lines[: int(np.searchsorted(is_wide, _WIDE_ROWS))]
    separator = max(_SEPARATORS, key=lambda candidate: _plausibility(lines, candidate))
    try:
        rows = [
            _split(line.lstrip("#") if _COMMENT.match(line) else line, separator) for line in lines
        ]
    except csv.Error:
        raise ValueError(
            f"it has a line of {longest:,} characters that is no row of a table."
        ) from None
    layout = find_layout(rows, header)

    samples = [row for row in rows[layout.first :] if width_of(row)]
    width = Counter(map(width_of, samples)).most_common(1)[0][0]
    names = [] if layout.header is None else rows[layout.header]
    if layout.header is not None:
        if separator == _WHITESPACE and len(names) != width:
            names = _spaced_names(lines[layout.header], width)
        if len(names) < width or (separator == _WHITESPACE and len(names) != width):
            raise ValueError(
                f"line {layout.header + 1} has {len(names)} name(s), but the samples have {width} "
                "columns. Correct it, or pass header=False if it is a title. With decimal commas, "
                "separate the columns by semicolons."
            )
    width = max(width, width_of(names))

    cells = [cell for row in samples for cell in row[:100] if len(cell) < 100]
    # Between commas, tabs or spaces, 1.234 has a decimal point; between semicolons it may not.
    decimal = decimal or decimal_mark(cells, None if separator == ";" else ".")
    n_fields = max(width, *map(len, samples)) + 1
    options = {
        "sep": r"\s+" if separator == _WHITESPACE else separator,
        "names": range(n_fields),
        "decimal": "." if decimal == separator else decimal,
        "dtype": object if decimal == separator else None,
        "keep_default_na": False,
        "na_values": [""],
        "skipinitialspace": separator != "\t",
    }
    if len(text) > _LARGE:
        n_texts = sum(map(_is_word, samples[-1]))
        check_cells(len(text), text.count("\n"), width - n_texts, n_texts)
    is_ascii = text.isascii() and path.stat().st_size < 2 * len(text)  # and so no UTF-16
    is_plain = len(text) > _LARGE and is_ascii and all(map(is_number, samples[-1]))
    frame = _numbers(path, lines[: layout.first], options) if is_plain and not n_wrapped else None
    if frame is None:
        frame = _cells(text, layout.first, options)
    _check_widths(frame, width, separator)
    n_texts = sum(dtype.kind not in "biuf" for dtype in frame.dtypes.iloc[:width])
    check_cells(len(text), len(frame), width - n_texts, n_texts)  # later rows may have had text
    units = [] if layout.units is None else rows[layout.units]
    return assemble(frame.iloc[:, :width], rows[: layout.first], names, units, decimal, with_dates)


def _is_word(cell: str) -> bool:
    return bool(cell) and not is_number(cell)


def _cells(text: str, first: int, options: dict[str, Any]) -> pd.DataFrame:
    # Comments become blank lines, so that the parser's line numbers stay those of the file.
    body = _COMMENT.sub("", text) if "\n#" in text else text
    stream = io.BytesIO(("\n" * first + body.split("\n", first)[-1]).encode())
    try:
        return pd.read_csv(stream, low_memory=False, **options)
    except pd.errors.ParserError as error:
        if "out of memory" in str(error):
            raise MemoryError from None
        raise ValueError(f"its rows differ in length. {error}".strip()) from None


def _numbers(path: Path, above: list[str], options: dict[str, Any]) -> pd.DataFrame | None:
    """Let pandas read the file itself, which it does on all cores, if it holds numbers alone."""
    if any(line.count('"') % 2 for line in above):  # pandas would skip to the closing quote
        return None
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        frame = pd.read_csv(path, skiprows=len(above), compression=None, **options)
        if frame.shape[1] == frame.select_dtypes("number").shape[1] and frame[0].notna().any():
            return frame
    return None


def _check_widths(frame: pd.DataFrame, width: int, separator: str) -> None:
    if (longer := frame.iloc[:, width:].notna().any(axis=1)).any():
        raise ValueError(f"sample row {longer.argmax()} has more than the table's {width} cells.")
    if separator == _WHITESPACE and (shorter := frame[width - 1].isna()).any():
        raise ValueError(
            f"sample row {shorter.argmax()} has fewer than {width} cells, and spaces do not show "
            "which one is missing. Write NaN in its place."
        )


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    head = raw[:2000]
    if not encoding and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if not encoding and 0 in head:
        raise ValueError("it is not a text file, and its extension names no format that is read.")
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"it is not valid {encoding} at byte {error.start}.") from None
    # Digits are the same in every code page; only the names can come out wrong.
    warn("The file is not UTF-8 and was read as Windows-1252. Pass encoding= if names look wrong.")
    return raw.decode("cp1252", errors="replace")


def _split(line: str, separator: str) -> list[str]:
    if separator == _WHITESPACE:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line)]
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _plausibility(lines: list[str], separator: str) -> tuple[bool, float]:
    """Score a separator by the share of cells that it leaves as clean values."""
    filled = [line[:_WIDE] for line in lines if line.strip()]
    rows = [_split(line, separator) for line in filled[len(filled) // 2 :][:30]]
    cells = [cell for row in rows for cell in row if kind_of(cell) != "empty"]
    clean = sum(map(_is_one_value, cells))
    splits = sum(len(row) > 1 for row in rows) > len(rows) / 2
    if splits and clean and separator in "\t;":  # no number or date contains these
        return True, 1.0
    return splits and clean > 0, clean / max(len(cells), 1)


def _is_one_value(cell: str) -> bool:
    """Whether a cell is a number or a time, with nothing of the rest of its row."""
    if cell.endswith(","):
        return False
    return is_number(cell) or (kind_of(cell) == "value" and not re.search(r"[;|\t]|,.*[,.]", cell))


def _spaced_names(line: str, width: int) -> list[str]:
    """Split a header whose names hold single spaces or are followed by units."""
    line = line.lstrip("#%").strip()
    for pattern in (r"\s+", r"\s{2,}|\t", r"\s+(?![(\[\s])", r"\s*,\s*"):
        if len(names := re.split(pattern, line)) == width:
            return names
    return line.split()
