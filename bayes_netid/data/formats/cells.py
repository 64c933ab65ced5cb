"""Cells as people type them: missing marks, decimal commas, digit groups and dates."""

import re
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_netid.data.columns import MISSING
from bayes_netid.data.time.stamps import looks_like_times, readings

#: The spaces and apostrophes that may group the digits of a number.
_SPACES = "\u00a0\u202f\u2009 '’"
#: Anything like a number, with any decimal mark and any grouping of its digits.
_NUMBER = re.compile(
    rf"[-+−]?((\d[\d.,{_SPACES}]*)?[.,]?\d+[.,]?([eEdD][-+−]?\d+)?|inf(inity)?)", re.I
)
#: Anything like a date, a time of day or a duration. Whether it is a valid one is found later.
_MOMENT = re.compile(
    r"\d{1,4}[-/. 年](\d{1,2}|[a-z]{3,9})[-/. 月]\d{1,4}(\b|[T日]).*|\d+:\d\d.*|\d{4}[-/]\d\d"
    r"|(\w+,? )?[a-z]{3,9} \d\d?,? \d{4}.*|\w+, \d\d? [a-z]{3,9} \d{4}.*|\d{8}[T_ -]\d+Z?"
    r"|\d+ days?,? .*|P(\d+D)?T[\d.HMS]+",
    re.I,
)
#: The most characters in a number or a time. Longer text is not even matched against the patterns.
_LONGEST = 80

Kind = Literal["empty", "value", "text"]


def kind_of(cell: Any) -> Kind:
    """Classify a cell: a number or a time is a "value", a missing mark "empty", the rest "text"."""
    if not isinstance(cell, str):
        return "empty" if pd.isna(cell) else "value"
    cell = cell.strip()
    if cell.lower() in MISSING:
        return "empty"
    if len(cell) > _LONGEST:
        return "text"
    return "value" if _NUMBER.fullmatch(cell) or _MOMENT.fullmatch(cell) else "text"


def is_number(cell: str) -> bool:
    """Whether text is one number, with either decimal mark."""
    return len(cell) <= _LONGEST and (_is_number_with(cell, ".") or _is_number_with(cell, ","))


def decimal_mark(texts: list[str], *, point_is_usual: bool) -> str:
    """Return the decimal mark that a table's numbers use.

    A number such as 1,234 fits both. If no other number settles it, that is an error, except that
    1.234 has a decimal point if ``point_is_usual``. Where both marks occur, the rarer one's cells
    stay text and are reported when used.
    """
    with_point = {text for text in texts if _is_number_with(text, ".")}
    with_comma = {text for text in texts if _is_number_with(text, ",")}
    n_only_point = len(with_point - with_comma)
    n_only_comma = len(with_comma - with_point)
    if n_only_point or n_only_comma:
        return "." if n_only_point >= n_only_comma else ","
    doubtful = [text for text in with_point if "," in text or ("." in text and not point_is_usual)]
    if doubtful:
        raise ValueError(
            f"{min(doubtful)!r} could hold a decimal mark or a thousands separator. "
            "Say which with decimal=',' or decimal='.'."
        )
    return "."


def converted(column: pd.Series, decimal: str, *, with_dates: bool) -> pd.Series:
    """Convert a column of text to numbers with this ``decimal`` mark, or to dates.

    Marks such as "n/a" become NaN, and any other text stays. Dates are converted only if
    ``with_dates``, and if there is just one way to read them.
    """
    if column.dtype.kind in "biufmM":
        return column
    if looks_like_times(column) and not is_number(str(column.dropna().iloc[0])):
        # A time of day is no date, and an ambiguous date stays text: `clock` reads both.
        found = readings(column) if with_dates else []
        if len(found) == 1 and found[0].dtype.kind == "M":
            return found[0]
        if found or not with_dates:
            return column.mask(column == "")
    cells = column.astype(object)
    is_text = cells.map(lambda cell: isinstance(cell, str)).astype(bool)
    texts = cells[is_text].map(_tidy).astype(object)
    is_numeric = texts.str.fullmatch(_number_pattern(decimal)).astype(bool)
    is_missing = texts.str.lower().isin(MISSING)
    # Python wants a decimal point, an e for Fortran's exponent d, and no grouping of the digits.
    to_python = str.maketrans(decimal + "dD", ".ee", _digit_separators(decimal))
    numbers = [float(text.translate(to_python)) for text in texts[is_numeric]]
    cells.loc[texts.index] = texts.mask(is_missing, np.nan)
    cells.loc[texts.index[is_numeric]] = numbers

    if with_dates and is_missing.any() and not numbers:  # perhaps dates, among missing marks
        return converted(cells, decimal, with_dates=True)
    return cells.infer_objects()


def _tidy(text: str) -> str:
    """Strip spaces and a spreadsheet's leading apostrophe, and make the minus sign a plain one."""
    return text.strip().lstrip("'").replace("−", "-")


def _is_number_with(text: str, decimal: str) -> bool:
    """Whether text is one number with this decimal mark."""
    return bool(re.fullmatch(_number_pattern(decimal), _tidy(text)))


def _digit_separators(decimal: str) -> str:
    """Return the characters that may group the thousands, beside this decimal mark."""
    return ("," if decimal == "." else ".") + _SPACES


def _number_pattern(decimal: str) -> str:
    """Return the pattern of a number with this decimal mark, whose digits may be in threes."""
    mark = re.escape(decimal)
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{_digit_separators(decimal)}]\d{{3}})+)"
    return rf"[-+]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eEdD][-+]?\d+)?|[iI]nf(?:inity)?)"
