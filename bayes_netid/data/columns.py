"""A column of the user's table as a signal: numbers, or the words for two states."""

from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array, Mask

#: The ways to write a missing sample, in lower case.
MISSING = frozenset(
    ["", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--", "–", "—", "?"]
)

#: The words that stand for one, and those that stand for zero beside them.
_STATES = [
    ("on", "off"),
    ("open opened", "closed close shut"),
    ("true", "false"),
    ("yes", "no"),
    ("running run started start", "stopped stop idle"),
    ("high hi", "low lo"),
    ("up", "down"),
    ("enabled", "disabled"),
    ("active", "inactive"),
    ("ein an", "aus"),
    ("auf offen", "zu geschlossen"),
    ("wahr ja", "falsch nein"),
    ("marche", "arrêt arret"),
    ("ouvert", "fermé ferme"),
    ("vrai oui", "faux non"),
]


class _States(NamedTuple):
    """A column of words as 1, 0 or NaN, and which of the NaN stand for missing samples."""

    values: Array
    is_missing: Mask


def signal_names(frame: pd.DataFrame, clock: Collection[Hashable]) -> list[Any]:
    """Return the names of the columns that hold signals, except the time columns in ``clock``."""
    return [name for name, column in frame.items() if name not in clock and is_signal(column)]


def is_signal(column: pd.Series) -> bool:
    """Whether a column holds numbers or states, and is no label, date or duration."""
    if column.dtype.kind in "mM":
        return False
    return bool(pd.to_numeric(column, errors="coerce").notna().any()) or holds_states(column)


def holds_states(column: pd.Series) -> bool:
    """Whether a column holds only the words for two states, such as ON and OFF.

    A status with further words is a label, which matters only if it is named as a signal.
    """
    if column.dtype.kind in "biufcmM":
        return False
    states = _states(column)
    return states is not None and bool((np.isfinite(states.values) | states.is_missing).all())


def numbers_of(column: pd.Series) -> Array:
    """Return a column as floats, with NaN for what is missing."""
    name = column.name
    if column.dtype.kind in "cmM":
        raise ValueError(f"Column {name!r} holds {column.dtype} values, not real numbers.")
    if column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=np.nan)
    else:
        values = _from_text(column)
    infinite_rows = np.flatnonzero(np.isinf(values))
    if infinite_rows.size:
        raise ValueError(
            f"Column {name!r} is infinite in row {infinite_rows[0]}. Use NaN for a missing sample."
        )
    return values


def _from_text(column: pd.Series) -> Array:
    """Read a column of text as numbers or as two states. Any other text in it is an error."""
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    is_unread = np.isnan(values) & column.notna().to_numpy()
    states = _states(column) if is_unread.any() else None
    if states is not None:
        values = states.values
        is_unread = np.isnan(values) & ~states.is_missing
    if not is_unread.any():
        return values
    rows = np.flatnonzero(is_unread)
    words = column.iloc[rows].astype(str).unique()
    if np.isnan(values).all() and len(words) == 2:
        raise ValueError(
            f"Column {column.name!r} holds the states {words[0]!r} and {words[1]!r}, and it is not "
            f"clear which is on. Give it as numbers, as in data[{column.name!r}] == {words[0]!r}."
        )
    raise ValueError(
        f"Column {column.name!r} has text in row {rows[0]}: {column.iloc[rows[0]]!r}. "
        "Correct it, or empty the cell to mark the sample as missing."
    )


def _states(column: pd.Series) -> _States | None:
    """Read a column of words such as ON and OFF as 1 and 0, with NaN for any other word.

    Of the known pairs of states, the one that covers the most cells is used. The result is None
    unless it covers over half of the cells that are not missing. It is also None for two words that
    both recur and of which only one is known, such as ON and FAULT.
    """
    # Each distinct word is read once, and `counts` says how many rows have it.
    word_of_row, cells = column.astype(str).where(column.notna(), "").factorize()
    words = pd.Series(cells, dtype=object).str.strip().str.casefold()
    counts = np.bincount(word_of_row, minlength=len(words))
    is_missing = words.isin(MISSING).to_numpy()

    readings = []
    for ones, zeros in _STATES:
        meanings = dict.fromkeys(ones.split(), 1.0) | dict.fromkeys(zeros.split(), 0.0)
        readings.append(words.map(meanings).to_numpy(float))
    values = max(readings, key=lambda reading: counts[np.isfinite(reading)].sum())

    known_counts = counts[np.isfinite(values)]
    present_counts = counts[~is_missing]
    if known_counts.sum() <= present_counts.sum() / 2:
        return None
    has_two_recurring_words = len(present_counts) == 2 and present_counts.min() > 1
    if has_two_recurring_words and len(known_counts) == 1:
        return None
    return _States(values[word_of_row], is_missing[word_of_row])
