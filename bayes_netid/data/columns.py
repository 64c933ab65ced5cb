"""A column of the user's table as a signal: numbers, or the words for two states."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.data.formats.cells import MISSING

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
_VALUES = [
    dict.fromkeys(ones.split(), 1.0) | dict.fromkeys(zeros.split(), 0.0) for ones, zeros in _STATES
]


def signal_names(frame: pd.DataFrame, clock: Collection[Hashable]) -> list[Any]:
    """Return the columns that hold signals, but for those of the clock."""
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
    if column.dtype.kind in "biufcmM" or (states := _states(column)) is None:
        return False
    values, is_empty = states
    return bool((np.isfinite(values) | is_empty).all())


def numbers_of(column: pd.Series) -> Array:
    """Return a column as floats, with NaN for what is missing."""
    name = column.name
    if column.dtype.kind in "cmM":
        raise ValueError(f"Column {name!r} holds {column.dtype} values, not real numbers.")
    if column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=np.nan)
    else:
        values = _from_text(column)
    if (infinite := np.flatnonzero(np.isinf(values))).size:
        raise ValueError(
            f"Column {name!r} is infinite in row {infinite[0]}. Use NaN for a missing sample."
        )
    return values


def _from_text(column: pd.Series) -> Array:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    is_missing = column.isna().to_numpy()
    if (np.isnan(values) & ~is_missing).any() and (states := _states(column)) is not None:
        values, is_missing = states
    if not (text := np.flatnonzero(np.isnan(values) & ~is_missing)).size:
        return values
    cells = column.iloc[text].astype(str).unique()
    if np.isnan(values).all() and len(cells) == 2:
        raise ValueError(
            f"Column {column.name!r} holds the states {cells[0]!r} and {cells[1]!r}, and it is not "
            f"clear which is on. Give it as numbers, as in data[{column.name!r}] == {cells[0]!r}."
        )
    raise ValueError(
        f"Column {column.name!r} has text in row {text[0]}: {column.iloc[text[0]]!r}. "
        "Correct it, or empty the cell to mark the sample as missing."
    )


def _states(column: pd.Series) -> tuple[Array, Array] | None:
    """Return the states as 1, 0 or NaN, and which cells are empty; None if most are no states."""
    codes, cells = column.astype(str).where(column.notna(), "").factorize()
    words = pd.Series(cells, dtype=object).str.strip().str.casefold()
    is_empty, counts = words.isin(MISSING).to_numpy(), np.bincount(codes, minlength=len(words))
    values = max(
        (words.map(known).to_numpy(float) for known in _VALUES),
        key=lambda values: counts @ np.isfinite(values),
    )
    is_most = 2 * counts @ np.isfinite(values) > counts @ ~is_empty
    is_half_known = (~is_empty).sum() == 2 and np.isfinite(values).sum() == 1
    if not is_most or (is_half_known and counts[~is_empty].min() > 1):
        return None
    return values[codes], is_empty[codes]
