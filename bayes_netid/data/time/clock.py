"""Finding a table's time: by a column's name, by what it holds, or in the index."""

import re
from collections.abc import Collection, Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Indices
from bayes_netid.data.time import stamps
from bayes_netid.data.time.fields import from_fields, from_pair
from bayes_netid.data.time.grid import grid_of, is_business_days, uniform, without_summer_time
from bayes_netid.data.time.steps import Steps, seconds_of
from bayes_netid.support.errors import warn

_UNIT = r"([ _]*[(\[].*[)\]]|[ _/](s|ms|sec|seconds|min|h))?"
#: A column of such a name must be a clock.
_TIME_NAME = re.compile(
    r"(.*\.)?(t|(elapsed[ _]?)?time|time[ _]?stamp|date([ _]?time)?|seconds|secs?)" + _UNIT, re.I
)
_WORDS = (
    "time|date|stamp|epoch|second|minute|hour|millis|zeit|datum|sekunde|temps|heure|horodat|tiempo"
    "|fecha|hora|tempo|tijd|tid|dato|czas|čas|aika|idő|zaman|tarih|время|дата|时间|時間|時刻|日期|日時|시간"
)
#: And one of such a name is, if it can be.
_LOOSE_NAME = re.compile(
    rf"(.*[\W_])?(uhr|mess|run|local|utc|unix|log|rel|test|sample|date)?({_WORDS})"
    rf"(s|n|e|age|stamp|stempel|punkt|stip)?([\W_].*)?|(x[ _]value|data|ora|days?|ms|ts){_UNIT}",
    re.I,
)
_FEWEST_COUNTED = 8  # rows, for a first column to pass for a clock by its steps alone


class Times(NamedTuple):
    """A table's time, as dates, durations or numbers, and the ``columns`` that it came from.

    It ``is_claimed`` if a name or a type says that it is one. Otherwise it only looks like one.
    """

    values: pd.Series
    columns: tuple[Hashable, ...]
    is_claimed: bool

    @property
    def where(self) -> str:
        names = " and ".join(map(repr, self.columns))
        return f"column{'s' * (len(self.columns) > 1)} {names}" if self.columns else "the index"


class Clock(NamedTuple):
    """The sampling interval, if there is one, each row's place on the grid, and their source."""

    dt: float | None
    ticks: Indices
    times: Times | None = None

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return self.times.columns if self.times else ()

    @property
    def source(self) -> str:
        """Where the time came from, for a summary."""
        if self.times is None:
            return "none: the rows are taken as they come"
        if self.dt is None:
            return f"none: {self.times.where} numbers the rows"
        return self.times.where + ", in business days" * is_business_days(self.times.values)


def is_time_name(name: Any) -> bool:
    """Whether a column or index of this name holds the time."""
    return bool(_TIME_NAME.fullmatch(str(name).strip()))


def may_name_time(name: Any) -> bool:
    """Whether this name, in any usual language, suggests a time. A capital T is a temperature."""
    name = str(name).strip()
    return not re.match(r"T\b", name) and (is_time_name(name) or bool(_LOOSE_NAME.fullmatch(name)))


def clock_places(frame: pd.DataFrame, signals: Collection[Hashable] = ()) -> list[int]:
    """Return the places of the columns that may hold a time."""
    return [
        k
        for k, (name, dtype) in enumerate(frame.dtypes.items())
        if name not in signals
        and (
            may_name_time(name)
            or (dtype.kind not in "biufc" and stamps.looks_like_times(frame.iloc[:, k]))
        )
    ]


def find_times(frame: pd.DataFrame, signals: Collection[Hashable] = ()) -> Times | None:
    """Return the best of the table's clocks, which need not be uniform."""
    columns = [frame.iloc[:, k] for k in clock_places(frame, signals)]
    spread, pair = from_fields(frame, signals), from_pair(frame, columns, signals)
    found = [Times(*own, own is pair) for own in (spread, pair) if own]
    joined = {name for times in found for name in times.columns}
    refused = set()
    for column in (column for column in columns if column.name not in joined):
        is_claimed = column.dtype.kind in "mM" or is_time_name(column.name)
        try:
            found.append(
                Times(parsed(column, f"column {column.name!r}"), (column.name,), is_claimed)
            )
        except ValueError as error:
            if is_claimed and len(columns) == 1:
                raise
            if is_claimed or stamps.looks_like_times(column):
                refused.add(column.name)
                warn(f"{error} That column is not used.")
    index = _from_index(frame.index)
    claims = [times for times in [*found, *index] if times.is_claimed]
    # A name such as "valve hours" makes no clock of numbers that go up and down, and one date
    # throughout is a label.
    found = [t for t in found if t.is_claimed or t.values.min() != t.values.max()]
    found = [
        t for t in found if t.is_claimed or t.values.dtype.kind in "mM" or _moves_one_way(t.values)
    ]
    if not (found or index):
        if not (first := _from_first_column(frame, signals)):
            _warn_of_unread(frame, signals, refused)
        return first
    if claims and not claims[0].columns:
        return claims[0]
    candidates = [
        t for t in found if t.is_claimed or t.values.dtype.kind in "mM" or not claims
    ] or index
    if len(candidates) == 1:
        return candidates[0]
    return max(candidates, key=lambda times: (times.values.nunique(), times.is_claimed))


def read_clock(frame: pd.DataFrame, times: Times | None) -> Clock:
    """Put the rows on a grid. What only looks like a clock, and is none, gets a warning."""
    if times is not None:
        try:
            times = times._replace(values=without_summer_time(times.values, times.where))
            dt, ticks = grid_of(times.values, times.where)
        except ValueError as error:
            if times.is_claimed or Steps.of(times.values).is_backwards:
                raise
            warn(f"{error} Until then, the rows are taken as they come.")
        else:
            is_count = not times.is_claimed and dt == 1 and times.values.dtype.kind in "iuf"
            is_count = is_count and not (times.columns and may_name_time(times.columns[0]))
            return Clock(None if is_count else dt, ticks, times)
    return Clock(None, _ticks_of_row_numbers(frame.index))


def _ticks_of_row_numbers(index: pd.Index) -> Indices:
    """Place rows by their numbers, which have no unit but show the order and the dropped rows."""
    if isinstance(index, pd.MultiIndex):
        innermost = index.get_level_values(-1)
        is_reversed = innermost.is_monotonic_decreasing and innermost.is_unique
        index = innermost if is_reversed else index
    if index.dtype.kind not in "iu":
        return np.arange(len(index))
    if isinstance(index, pd.RangeIndex) and index.step > 0:
        return np.arange(len(index))
    return uniform(index.to_numpy(float), "the index").ticks


def _moves_one_way(values: pd.Series) -> bool:
    """Whether numbers move in one direction, and in most rows, as a clock's do."""
    steps = Steps.of(values)
    return steps.is_one_way and steps.mostly_moves


def parsed(column: pd.Series, where: str) -> pd.Series:
    """Read a column as times. Day or month first is decided by which makes the better clock."""
    if (
        missing := np.flatnonzero(column.isna() | (column.dtype.kind == "O" and column == ""))
    ).size:
        raise ValueError(f"The time in {where} is missing in row {missing[0]}.")
    if not (found := stamps.readings(column)) or np.isinf(seconds_of(found[0])).any():
        row = _first_unreadable(column)
        raise ValueError(
            f"The time in {where} is neither numbers nor dates: row {row} has "
            f"{str(column.iloc[row])[:60]!r}. Name another column with time=, pass time=False, or "
            "give read a time_format."
        )
    return stamps.best(found, where).reset_index(drop=True)


def plottable(times: pd.Index) -> pd.Index | None:
    """Return times as numbers or as dates in UTC; None if the labels are of another kind."""
    if times.dtype.kind in "iuf":
        return times
    with suppress(ValueError):
        if not isinstance(times, pd.MultiIndex):
            return pd.Index(parsed(times.to_series(), "the index"))
    return None


def _first_unreadable(column: pd.Series) -> int:
    low, high = 0, len(column) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (
            (middle + 1, high) if stamps.readings(column.iloc[: middle + 1]) else (low, middle)
        )
    return low


def _from_index(index: pd.Index) -> list[Times]:
    if isinstance(index, pd.MultiIndex):
        levels = [index.get_level_values(k) for k in range(index.nlevels)]
        found = [t for level in levels for t in _from_index(level) if t.values.is_unique]
        return [times._replace(is_claimed=False) for times in found[-1:]]
    is_claimed = (
        index.dtype.kind in "fmM" or is_time_name(index.name) or isinstance(index, pd.PeriodIndex)
    )
    column = index.to_series()
    if is_claimed:
        return [Times(parsed(column, "the index"), (), True)]
    if stamps.looks_like_times(column) or (may_name_time(index.name) and index.dtype.kind in "iu"):
        try:
            return [Times(parsed(column, "the index"), (), False)]
        except ValueError as error:
            warn(f"{error} The index is not used.")
    return []


def _warn_of_unread(
    frame: pd.DataFrame, signals: Collection[Hashable], refused: Collection[Hashable]
) -> None:
    """Name a column or an index that seems to be a clock, although it could not be read as one."""
    suspects = {
        f"Column {name!r}": frame.iloc[:, k]
        for k, (name, dtype) in enumerate(frame.dtypes.items())
        if name not in signals and name not in refused
        if dtype.kind == "O" or may_name_time(name)
    }
    if frame.index.dtype.kind == "O" and frame.index.nlevels == 1:
        labels = frame.index.to_series()
        suspects |= {} if stamps.looks_like_times(labels) else {"The index": labels}
    for where, column in suspects.items():
        if stamps.resembles_a_clock(column, is_named=may_name_time(column.name)):
            warn(
                f"{where} looks like a clock, as in {str(column.dropna().iloc[0])[:40]!r}, but is "
                "no uniform one that can be read, so the rows are taken as they come. Name it with "
                "time= to see why, give read a time_format, or pass time=False."
            )
            return


def _from_first_column(frame: pd.DataFrame, signals: Collection[Hashable]) -> Times | None:
    """Take an unused first column of numbers for the time, if it moves in even steps."""
    if (
        len(frame) < _FEWEST_COUNTED
        or not frame.size
        or (column := frame.iloc[:, 0]).name in signals
    ):
        return None
    if (
        column.dtype.kind not in "iuf"
        or not np.isfinite(column.to_numpy(float, na_value=np.nan)).all()
    ):
        return None
    if not _moves_one_way(column):
        return None
    values = stamps.readings(column)[0]
    steps = Steps.of(values)
    has_dates = values.dtype.kind == "M"  # of which months differ in length
    is_clock = steps.are_equal_but_for_jitter if has_dates else steps.are_equal
    return Times(values, (column.name,), False) if is_clock else None
