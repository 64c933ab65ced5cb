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

import pandas as pd

from bayes_netid.data.formats.cells import decimal_mark, is_number, kind_of
from bayes_netid.data.formats.layout import HEAD_ROWS, find_layout, width_of
from bayes_netid.data.formats.sizes import check_cells
from bayes_netid.data.formats.table import assemble
from bayes_netid.support.errors import warn

#: The separator that stands for any run of spaces and tabs.
_WHITESPACE = " "
#: The separators that are tried. In a tie, the earlier one wins.
_SEPARATORS = ("\t", ";", ",", "|", _WHITESPACE)
#: A line of more characters is wide. Few such lines are looked at, since each takes long to judge.
_WIDE = 2000
#: A file of more characters is large. Its size is checked before it is parsed, and a faster way of
#: parsing is tried first. For a smaller file, neither is worth the work.
_LARGE = 1_000_000
#: A line that begins with #, unless that is a spreadsheet's error such as #N/A or #DIV/0!.
_COMMENT = re.compile(r"^#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]).*$", re.M)
#: The encodings that a file's first bytes announce. That of UTF-32 begins like that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: Bytes that no text has, unless it is UTF-16 or UTF-32.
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
    is_unicode = head.startswith(tuple(_BYTE_ORDER_MARKS))
    is_markup = head.startswith(b"<")
    return (has_lines or is_markup) and (is_unicode or not _CONTROL_BYTES.search(head[:2000]))


def read_text(
    path: Path, *, header: int | bool, decimal: str | None, encoding: str | None, with_dates: bool
) -> pd.DataFrame:
    """Read a delimited text file, such as a CSV, as a table. The options are those of `read`.

    The first lines show the separator, the header, the number of columns and the decimal mark. Then
    pandas parses all samples, and `assemble` names and converts the columns. Dates stay text unless
    ``with_dates``.
    """
    text = _plain_text(path, encoding)
    text, n_wrapped = _WRAPPED.subn(lambda cell: cell[0].replace("\n", " "), text)
    lines, separator, rows = _split_head(text)
    layout = find_layout(rows, header)

    samples = [row for row in rows[layout.first :] if width_of(row)]
    usual_width = Counter(map(width_of, samples)).most_common(1)[0][0]
    names = []
    if layout.header is not None:
        names = rows[layout.header]
        if separator == _WHITESPACE and len(names) != usual_width:
            names = _spaced_names(lines[layout.header], usual_width)
        _check_names(len(names), usual_width, separator, line=layout.header + 1)
    width = max(usual_width, width_of(names))
    decimal = decimal or _decimal_mark_of(samples, separator)
    # One field more than any row seems to have, so that a longer row later on is noticed.
    n_fields = max(width, *map(len, samples)) + 1
    options = _parser_options(separator, decimal, n_fields)

    frame = None
    if len(text) > _LARGE:
        words = [cell for cell in samples[-1] if cell and not is_number(cell)]
        check_cells(len(text), text.count("\n"), width - len(words), len(words))
        is_ascii = text.isascii() and path.stat().st_size < 2 * len(text)  # and so no UTF-16
        if is_ascii and not n_wrapped and all(map(is_number, samples[-1])):
            frame = _parse_numbers(path, lines[: layout.first], options)
    if frame is None:
        frame = _parse_cells(text, layout.first, options)
    _check_widths(frame, width, separator)
    body = frame.iloc[:, :width]
    n_textual = sum(dtype.kind not in "biuf" for dtype in body.dtypes)
    check_cells(len(text), len(body), width - n_textual, n_textual)  # later rows may have had text
    return assemble(
        body,
        above=rows[: layout.first],
        names=names,
        units=[] if layout.units is None else rows[layout.units],
        decimal=decimal,
        with_dates=with_dates,
    )


def _plain_text(path: Path, encoding: str | None) -> str:
    """Return a file's text with plain line ends, or refuse a format of text that is no table."""
    text = _decode(path.read_bytes(), encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a")  # a byte order mark, and the end of a file in DOS
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    for beginning, message in _OTHER_TEXTS.items():
        if re.match(beginning, text, re.IGNORECASE):
            raise ValueError(message)
    return text


def _decode(raw: bytes, encoding: str | None) -> str:
    """Decode by the stated or the evident encoding, or else as UTF-8, or else as Windows-1252."""
    encoding = encoding or _evident_encoding(raw[:2000])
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


def _evident_encoding(head: bytes) -> str | None:
    """Return UTF-16 or UTF-32 if a file's first bytes show it, and refuse a binary file."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) / 3:  # in UTF-16, every other byte of plain text is zero
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if 0 in head:
        raise ValueError("it is not a text file, and its extension names no format that is read.")
    return None


def _split_head(text: str) -> tuple[list[str], str, list[list[str]]]:
    """Return the first lines, the separator that suits them best, and each line's cells.

    Comments are split too, without their #, since one of them may be the header.
    """
    lines = text.split("\n", HEAD_ROWS)[:HEAD_ROWS]
    longest = max(map(len, lines))
    wide_lines = [k for k, line in enumerate(lines) if len(line) > _WIDE]
    if len(wide_lines) >= 30:  # a few rows of a wide table show its layout
        lines = lines[: wide_lines[29]]
    separator = max(_SEPARATORS, key=lambda candidate: _plausibility(lines, candidate))
    uncommented = [line.lstrip("#") if _COMMENT.match(line) else line for line in lines]
    try:
        return lines, separator, [_split(line, separator) for line in uncommented]
    except csv.Error:
        raise ValueError(
            f"it has a line of {longest:,} characters that is no row of a table."
        ) from None


def _split(line: str, separator: str) -> list[str]:
    """Return a line's cells. A separator between quotes is part of its cell."""
    if separator == _WHITESPACE:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line)]
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _plausibility(lines: list[str], separator: str) -> tuple[bool, float]:
    """Score a separator by a pair that is larger for a likelier one.

    The pair says whether it splits most lines and gives any value, and then which share of the
    cells are exactly one number or time. It is tried on thirty lines from the middle onwards, which
    lie beyond any titles.
    """
    filled = [line[:_WIDE] for line in lines if line.strip()]
    middle = len(filled) // 2
    rows = [_split(line, separator) for line in filled[middle : middle + 30]]
    cells = [cell for row in rows for cell in row if kind_of(cell) != "empty"]
    n_clean = sum(map(_is_one_value, cells))
    splits_most_rows = sum(len(row) > 1 for row in rows) > len(rows) / 2
    gives_values = splits_most_rows and n_clean > 0
    if gives_values and separator in "\t;":  # no number or date contains these
        return True, 1.0
    return gives_values, n_clean / max(len(cells), 1)


def _is_one_value(cell: str) -> bool:
    """Whether a cell is a number or a time, with nothing of the rest of its row."""
    if cell.endswith(","):
        return False
    if is_number(cell):
        return True
    # A time may hold one comma, but no other separator, and no comma or point after that comma.
    return kind_of(cell) == "value" and not re.search(r"[;|\t]|,.*[,.]", cell)


def _spaced_names(line: str, width: int) -> list[str]:
    """Split the header of a table whose columns are separated by spaces into ``width`` names.

    A name may itself hold spaces, as "Flow (l/s)" does, so several ways to split are tried. If none
    gives that many names, the line's words are returned.
    """
    line = line.lstrip("#%").strip()
    # Split at any spaces; at several spaces or a tab; at spaces before no bracket; or at commas.
    for pattern in (r"\s+", r"\s{2,}|\t", r"\s+(?![(\[\s])", r"\s*,\s*"):
        names = re.split(pattern, line)
        if len(names) == width:
            return names
    return line.split()


def _check_names(n_names: int, width: int, separator: str, *, line: int) -> None:
    """Refuse a header, in this ``line`` of the file, with fewer names than there are columns.

    More names than the samples' ``width`` are refused only if spaces separate the columns, since
    nothing then shows which of them are empty.
    """
    if n_names < width or (separator == _WHITESPACE and n_names > width):
        raise ValueError(
            f"line {line} has {n_names} name(s), but the samples have {width} columns. Correct it, "
            "or pass header=False if it is a title. With decimal commas, separate the columns by "
            "semicolons."
        )


def _decimal_mark_of(samples: list[list[str]], separator: str) -> str:
    """Return the decimal mark that the first hundred columns of these rows use."""
    cells = [cell for row in samples for cell in row[:100] if len(cell) < 100]
    # Between commas, tabs or spaces, 1.234 has a decimal point; between semicolons it may not.
    return decimal_mark(cells, point_is_usual=separator != ";")


def _parser_options(separator: str, decimal: str, n_fields: int) -> dict[str, Any]:
    """Return the arguments of `pandas.read_csv`. Only empty cells are missing for it."""
    # pandas cannot read quoted decimal commas between commas, so they stay text until `assemble`.
    keeps_text = decimal == separator
    return {
        "sep": r"\s+" if separator == _WHITESPACE else separator,
        "names": range(n_fields),
        "decimal": "." if keeps_text else decimal,
        "dtype": object if keeps_text else None,
        "keep_default_na": False,
        "na_values": [""],
        "skipinitialspace": separator != "\t",
    }


def _parse_numbers(path: Path, above: list[str], options: dict[str, Any]) -> pd.DataFrame | None:
    """Let pandas read the file itself, which is faster; None unless it holds numbers alone.

    The lines ``above`` the samples are skipped.
    """
    if any(line.count('"') % 2 for line in above):  # pandas would skip to the closing quote
        return None
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        frame = pd.read_csv(path, skiprows=len(above), compression=None, **options)
        is_all_numeric = frame.shape[1] == frame.select_dtypes("number").shape[1]
        if is_all_numeric and frame[0].notna().any():
            return frame
    return None


def _parse_cells(text: str, first: int, options: dict[str, Any]) -> pd.DataFrame:
    """Parse the text from line ``first`` on, counted from zero, whatever its cells hold."""
    # Comments and the header become blank lines, so that the parser's line numbers stay right.
    if "\n#" in text:
        text = _COMMENT.sub("", text)
    blank_lines = "\n" * first
    stream = io.BytesIO((blank_lines + text.split("\n", first)[-1]).encode())
    try:
        return pd.read_csv(stream, low_memory=False, **options)
    except pd.errors.ParserError as error:
        if "out of memory" in str(error):
            raise MemoryError from None
        raise ValueError(f"its rows differ in length. {error}".strip()) from None


def _check_widths(frame: pd.DataFrame, width: int, separator: str) -> None:
    """Refuse a row with too many cells or, where spaces separate them, with too few."""
    is_longer = frame.iloc[:, width:].notna().any(axis=1)
    if is_longer.any():
        raise ValueError(
            f"sample row {is_longer.argmax()} has more than the table's {width} cells."
        )
    is_shorter = frame[width - 1].isna()
    if separator == _WHITESPACE and is_shorter.any():
        raise ValueError(
            f"sample row {is_shorter.argmax()} has fewer than {width} cells, and spaces do not "
            "show which one is missing. Write NaN in its place."
        )
