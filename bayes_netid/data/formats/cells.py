"""Cells as people type them: missing marks, decimal commas, digit groups and dates."""

import re
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_netid.data.time.stamps import looks_like_times, readings

MISSING = frozenset(
    ["", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--", "–", "—", "?"]
)

_SPACES = "\u00a0\u202f\u2009 '’"
_NUMBER = re.compile(
    rf"[-+−]?((\d[\d.,{_SPACES}]*)?[.,]?\d+[.,]?([eEdD][-+−]?\d+)?|inf(inity)?)", re.I
)
_MOMENT = re.compile(
    r"\d{1,4}[-/. 年](\d{1,2}|[a-z]{3,9})[-/. 月]\d{1,4}(\b|[T日]).*|\d+:\d\d.*|\d{4}[-/]\d\d"
    r"|(\w+,? )?[a-z]{3,9} \d\d?,? \d{4}.*|\w+, \d\d? [a-z]{3,9} \d{4}.*|\d{8}[T_ -]\d+Z?"
    r"|\d+ days?,? .*|P(\d+D)?T[\d.HMS]+",
    re.I,
)
_LONGEST = 80  # characters of a value

Kind = Literal["empty", "value", "text"]


def kind_of(cell: Any) -> Kind:
    """Tell a measurement or a time from a label and from nothing."""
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
    return len(cell) <= _LONGEST and any(re.fullmatch(_pattern(mark), _tidy(cell)) for mark in ".,")


def decimal_mark(texts: list[str], default: str | None) -> str:
    """Return the decimal mark that a table's numbers use.

    A number such as 1,234 fits both. If no other number settles it, ``default`` does, or it is an
    error. Where both marks occur, the rarer one's cells stay text and are reported when used.
    """
    fits = {
        mark: {text for text in texts if re.fullmatch(_pattern(mark), _tidy(text))} for mark in ".,"
    }
    point, comma = len(fits["."] - fits[","]), len(fits[","] - fits["."])
    if point or comma:
        return "." if point >= comma else ","
    doubtful = sorted(text for text in fits["."] if "," in text or ("." in text and not default))
    if doubtful:
        raise ValueError(
            f"{doubtful[0]!r} could hold a decimal mark or a thousands separator. "
            "Say which with decimal=',' or decimal='.'."
        )
    return "."


def converted(column: pd.Series, decimal: str, *, with_dates: bool) -> pd.Series:
    """Return a column as numbers or dates. Cells that are neither stay as they were."""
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
    numeric = texts.str.fullmatch(_pattern(decimal)).astype(bool)
    missing = texts.str.lower().isin(MISSING)
    plain = str.maketrans(decimal + "dD", ".ee", _SPACES + {".": ",", ",": "."}[decimal])
    cells.loc[texts.index] = texts.mask(missing, np.nan)
    cells.loc[texts.index[numeric]] = [float(text.translate(plain)) for text in texts[numeric]]

    if with_dates and missing.any() and not numeric.any():  # perhaps dates, among missing marks
        return converted(cells, decimal, with_dates=True)
    return cells.infer_objects()


def _tidy(text: str) -> str:
    return text.strip().lstrip("'").replace("−", "-")


def _pattern(decimal: str) -> str:
    group = re.escape({".": ",", ",": "."}[decimal]) + _SPACES
    whole, mark = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)", re.escape(decimal)
    return rf"[-+]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eEdD][-+]?\d+)?|[iI]nf(?:inity)?)"
