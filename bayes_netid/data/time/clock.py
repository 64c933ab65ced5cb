"""Finding a table's time: by a column's name, by what it holds, or in the index."""

import re
from bisect import bisect_left
from collections.abc import Collection, Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_netid.data.time import stamps
from bayes_netid.data.time.fields import from_fields, from_pair
from bayes_netid.data.time.steps import Steps, seconds_of
from bayes_netid.support.errors import quietly, warn

#: The unit that may follow a name, as in "Time (s)" or "t_ms".
_UNIT = r"([ _]*[(\[].*[)\]]|[ _/](s|ms|sec|seconds|min|h))?"
#: A column of such a name must be a clock.
_TIME_NAME = re.compile(
    r"(.*\.)?(t|(elapsed[ _]?)?time|time[ _]?stamp|date([ _]?time)?|seconds|secs?)" + _UNIT, re.I
)
#: The words for a time, a date or a unit of time, in many languages.
_WORDS = (
    "time|date|stamp|epoch|second|minute|hour|millis|zeit|datum|sekunde|temps|heure|horodat|tiempo"
    "|fecha|hora|tempo|tijd|tid|dato|czas|čas|aika|idő|zaman|tarih|время|дата|时间|時間|時刻|日期|日時|시간"
)
#: A column of such a name is taken for a clock if its values can be one.
_LOOSE_NAME = re.compile(
    rf"(.*[\W_])?(uhr|mess|run|local|utc|unix|log|rel|test|sample|date)?({_WORDS})"
    rf"(s|n|e|age|stamp|stempel|punkt|stip)?([\W_].*)?|(x[ _]value|data|ora|days?|ms|ts){_UNIT}",
    re.I,
)


class Times(NamedTuple):
    """A table's time, as dates, durations or numbers.

    ``columns`` are those that it came from, and there are none for the index. ``is_claimed`` is
    True if the user, a name such as "time" or a dtype says that this is the time, and False if it
    only looks like it. A claimed time that is irregular is an error, and not just a warning.
    """

    values: pd.Series
    columns: tuple[Hashable, ...]
    is_claimed: bool

    @property
    def where(self) -> str:
        """Its place in the table, for a message."""
        if not self.columns:
            return "the index"
        names = " and ".join(map(repr, self.columns))
        return f"column {names}" if len(self.columns) == 1 else f"columns {names}"

    @property
    def is_evident(self) -> bool:
        """Whether a name or a type declares it as the time, or it holds dates or durations."""
        return self.is_claimed or self.values.dtype.kind in "mM"


def is_time_name(name: Any) -> bool:
    """Whether a column or index of this name holds the time."""
    return bool(_TIME_NAME.fullmatch(str(name).strip()))


def may_name_time(name: Any) -> bool:
    """Whether this name, in any usual language, suggests a time. A capital T is a temperature."""
    name = str(name).strip()
    if re.match(r"T\b", name):
        return False
    return is_time_name(name) or bool(_LOOSE_NAME.fullmatch(name))


def clock_places(frame: pd.DataFrame, signals: Collection[Hashable] = ()) -> list[int]:
    """Return the positions of the columns that may hold a time, by their names or their cells."""
    places = []
    for k, (name, dtype) in enumerate(frame.dtypes.items()):
        if name in signals:
            continue
        is_numeric = dtype.kind in "biufc"
        if may_name_time(name) or (not is_numeric and stamps.looks_like_times(frame.iloc[:, k])):
            places.append(k)
    return places


def find_times(frame: pd.DataFrame, signals: Collection[Hashable] = ()) -> Times | None:
    """Return a table's time, which need not be uniform, or None. The ``signals`` are not tried.

    A time is claimed if its name or its type says that it is one. The order of preference is:

    1. If any column is claimed, the columns that are so or that hold dates or durations.
    2. The index, if it is claimed.
    3. Any other columns that may be a clock.
    4. An index that only looks like a time.
    5. A first column of numbers in even steps.

    Among several columns, the one with the most distinct times wins.
    """
    in_columns, refused = _from_columns(frame, signals)
    in_index = _from_index(frame.index)
    candidates = [times for times in in_columns if _can_be_a_clock(times)]
    if any(times.is_claimed for times in candidates):
        return _finest([times for times in candidates if times.is_evident])
    if in_index and (in_index.is_claimed or not candidates):
        return in_index
    if candidates:
        return _finest(candidates)
    in_first_column = _from_first_column(frame, signals)
    if in_first_column is None:
        _warn_of_unread(frame, [*signals, *refused])
    return in_first_column


def find_times_quietly(frame: pd.DataFrame) -> Times | None:
    """Find the time without a warning or an error. Its faults are reported when it is used."""
    with quietly(), suppress(ValueError):
        return find_times(frame)
    return None


def parsed(column: pd.Series, where: str) -> pd.Series:
    """Read a column as times, or say which row is at fault. ``where`` names it in messages.

    Whether the day or the month comes first is decided by which makes the better clock.
    """
    is_missing = column.isna()
    if column.dtype.kind == "O":
        is_missing = is_missing | (column == "")
    if is_missing.any():
        raise ValueError(f"The time in {where} is missing in row {np.flatnonzero(is_missing)[0]}.")
    readings = stamps.readings(column)
    if not readings or np.isinf(seconds_of(readings[0])).any():
        row = _first_unreadable(column)
        raise ValueError(
            f"The time in {where} is neither numbers nor dates: row {row} has "
            f"{str(column.iloc[row])[:60]!r}. Name another column with time=, pass time=False, or "
            "give read a time_format."
        )
    return stamps.best(readings, where).reset_index(drop=True)


def plottable(times: pd.Index) -> pd.Index | None:
    """Return labels as numbers, durations or dates in UTC; None if they cannot be read as times."""
    if times.dtype.kind in "iuf":
        return times
    if isinstance(times, pd.MultiIndex):
        return None
    try:
        return pd.Index(parsed(times.to_series(), "the index"))
    except ValueError:
        return None


def _first_unreadable(column: pd.Series) -> int:
    """Find by bisection the first row with which a column can no longer be read as times."""

    def fails_by(row: int) -> bool:
        return not stamps.readings(column.iloc[: row + 1])

    return bisect_left(range(len(column) - 1), True, key=fails_by)


def _can_be_a_clock(times: Times) -> bool:
    """Whether times are declared by a name or a type, are dates that vary, or move like a clock."""
    if times.is_claimed:
        return True
    if times.values.min() == times.values.max():  # one date throughout is a label
        return False
    # A name such as "valve hours" makes no clock of numbers that go up and down.
    return times.is_evident or Steps.of(times.values).move_like_a_clock


def _finest(candidates: list[Times]) -> Times:
    """Return the clock with the most distinct times. In a tie, one that `is_claimed` wins."""
    if len(candidates) == 1:
        return candidates[0]
    return max(candidates, key=lambda times: (times.values.nunique(), times.is_claimed))


def _from_columns(
    frame: pd.DataFrame, signals: Collection[Hashable]
) -> tuple[list[Times], list[Hashable]]:
    """Return every time that the columns hold, and the names of those refused with a warning.

    A time may be in one column, in columns for the year, the month and so on, or in a pair for the
    date and the time of day. An unreadable column whose name or type says that it is the time is an
    error if no other column may hold a time.
    """
    columns = [frame.iloc[:, k] for k in clock_places(frame, signals)]
    found = []
    fields = from_fields(frame, signals)
    if fields:
        found.append(Times(fields.values, fields.columns, is_claimed=False))
    pair = from_pair(frame, columns, signals)
    if pair:
        found.append(Times(pair.values, pair.columns, is_claimed=True))
    joined = {name for times in found for name in times.columns}

    refused = []
    for column in columns:
        if column.name in joined:
            continue
        is_claimed = column.dtype.kind in "mM" or is_time_name(column.name)
        try:
            values = parsed(column, f"column {column.name!r}")
        except ValueError as error:
            if is_claimed and len(columns) == 1:
                raise
            if is_claimed or stamps.looks_like_times(column):
                refused.append(column.name)
                warn(f"{error} That column is not used.")
        else:
            found.append(Times(values, (column.name,), is_claimed))
    return found, refused


def _from_index(index: pd.Index) -> Times | None:
    """Return the times in an index. Of a MultiIndex, take the innermost level of unique times."""
    if isinstance(index, pd.MultiIndex):
        levels = [_from_index(index.get_level_values(k)) for k in range(index.nlevels)]
        unique = [times for times in levels if times and times.values.is_unique]
        return unique[-1]._replace(is_claimed=False) if unique else None
    labels = index.to_series()
    has_time_type = index.dtype.kind in "fmM" or isinstance(index, pd.PeriodIndex)
    if has_time_type or is_time_name(index.name):
        return Times(parsed(labels, "the index"), (), is_claimed=True)
    if stamps.looks_like_times(labels) or (may_name_time(index.name) and index.dtype.kind in "iu"):
        try:
            return Times(parsed(labels, "the index"), (), is_claimed=False)
        except ValueError as error:
            warn(f"{error} The index is not used.")
    return None


def _from_first_column(frame: pd.DataFrame, signals: Collection[Hashable]) -> Times | None:
    """Take an unused first column of numbers for the time, if it moves in even steps."""
    if frame.empty or len(frame) < 8:  # a few values of a signal may be evenly spaced too
        return None
    column = frame.iloc[:, 0]
    if column.name in signals or column.dtype.kind not in "iuf":
        return None
    is_complete = np.isfinite(column.to_numpy(float, na_value=np.nan)).all()
    if not (is_complete and Steps.of(column).move_like_a_clock):
        return None
    values = stamps.readings(column)[0]
    steps = Steps.of(values)
    has_dates = values.dtype.kind == "M"  # of which months differ in length
    is_clock = steps.are_equal_but_for_jitter if has_dates else steps.are_equal
    return Times(values, (column.name,), is_claimed=False) if is_clock else None


def _warn_of_unread(frame: pd.DataFrame, ignored: Collection[Hashable]) -> None:
    """Name a column or an index that seems to be a clock, although it could not be read as one."""
    suspects = {}
    for k, (name, dtype) in enumerate(frame.dtypes.items()):
        if name not in ignored and (dtype.kind == "O" or may_name_time(name)):
            suspects[f"Column {name!r}"] = frame.iloc[:, k]
    if frame.index.dtype.kind == "O" and frame.index.nlevels == 1:
        labels = frame.index.to_series()
        if not stamps.looks_like_times(labels):  # else `_from_index` has warned already
            suspects["The index"] = labels
    for where, column in suspects.items():
        if stamps.resembles_a_clock(column, is_named=may_name_time(column.name)):
            warn(
                f"{where} looks like a clock, as in {str(column.dropna().iloc[0])[:40]!r}, but is "
                "no uniform one that can be read, so the rows are taken as they come. Name it with "
                "time= to see why, give read a time_format, or pass time=False."
            )
            return
