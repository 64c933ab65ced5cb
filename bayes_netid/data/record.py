"""The user's data as numbers on a uniform grid, checked once."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array, Indices, moves_in_steps
from bayes_netid.data.time.clock import (
    Clock,
    Times,
    find_times,
    is_time_name,
    may_name_time,
    parsed,
    read_clock,
)
from bayes_netid.data.time.stamps import looks_like_times, seconds_of
from bayes_netid.support.errors import listing, suggestion

#: A DataFrame, a mapping of arrays, an xarray Dataset, or a list of them.
Data: TypeAlias = Any

#: The name of the time column; True to look for one; False to take the rows as they come.
Time: TypeAlias = str | bool

_SAME_RATE = 0.02
_MOST_STEPS = 0.1  # as a share of the rows
_SHORTEST_RUN = 8  # rows, on average


class Experiment(NamedTuple):
    """``values`` (n_signals, n), NaN where missing, and the user's rows' places and labels.

    ``stamps`` is the time column, if there is one.
    """

    values: Array
    ticks: Indices
    index: pd.Index
    stamps: pd.Index | None = None


@dataclass(frozen=True, eq=False)
class Record:
    """Named signals from one or more experiments; ``dt`` is None if the data give no time.

    ``clock`` says where the time came from.
    """

    names: tuple[str, ...]
    experiments: tuple[Experiment, ...]
    dt: float | None
    clock: str = ""

    @property
    def n_rows(self) -> int:
        """Samples in all, the missing ones included."""
        return sum(experiment.values.shape[1] for experiment in self.experiments)


def as_record(
    data: Data, names: Sequence[str], time: Time = True, besides: Collection[str] = ()
) -> Record:
    """Copy the named signals out of the user's data. Those ``besides`` are no clock either."""
    tables = experiments_of(data)
    experiments, intervals, sources = [], [], []
    for number, table in enumerate(tables):
        try:
            experiment, clock = _experiment(as_frame(table, [*names, time]), names, time, besides)
        except ValueError as error:
            if len(tables) == 1:
                raise
            raise ValueError(f"Experiment {number}: {error}") from None
        experiments.append(experiment)
        intervals += [clock.dt] if clock.dt else []
        sources.append(clock.source)
    if intervals and not same_rate(min(intervals), max(intervals)):
        raise ValueError(
            f"The experiments have different sampling intervals, {min(intervals):.6g} and "
            f"{max(intervals):.6g}. Decimate them to the same one."
        )
    dt, source = intervals[0] if intervals else None, "; ".join(dict.fromkeys(sources))
    return Record(tuple(names), tuple(experiments), dt, source)


def signal_names(frame: pd.DataFrame, clock: Collection[Hashable]) -> list[Any]:
    """Return the columns that hold numbers, but for those of the clock."""
    return [
        name
        for name, column in frame.items()
        if name not in clock and column.dtype.kind not in "mM"
        if pd.to_numeric(column, errors="coerce").notna().any()
    ]


def same_rate(dt: float, other: float) -> bool:
    """Whether two sampling intervals differ by no more than clocks do."""
    return abs(dt / other - 1) < _SAME_RATE


def is_several(data: Data) -> bool:
    """Whether the data are a list of experiments."""
    return isinstance(data, list | tuple)


def experiments_of(data: Data) -> list[Any]:
    """Return the data as a list of tables."""
    if is_several(data) and not data:
        raise ValueError("The list of experiments is empty.")
    return [run for table in (data if is_several(data) else [data]) for run in _runs(table)]


def _runs(table: Any) -> list[Any]:
    """Split a table whose index has levels for the run besides one for the time or the row."""
    if not isinstance(table, pd.DataFrame) or not isinstance(index := table.index, pd.MultiIndex):
        return [table]
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    is_time = [own.dtype.kind in "fmM" or may_name_time(own.name) for own in levels]
    along = max(range(index.nlevels), key=lambda k: (is_time[k], levels[k].nunique(), k))
    others = [level for k, level in enumerate(levels) if k != along]
    runs = [run for _, run in table.groupby(others, sort=False, dropna=False, observed=True)]
    return runs if len(runs) * _SHORTEST_RUN <= len(table) else [table]


def columns_of(table: Any) -> list[Hashable]:
    """Return the names in one experiment's table."""
    if not isinstance(table, pd.DataFrame | Mapping):
        hint = " Read a file with bayes_netid.read." if isinstance(table, str | PathLike) else ""
        raise TypeError(
            "data must be a DataFrame, a mapping of names to arrays, an xarray Dataset or a list "
            f"of them, not {type(table).__name__}.{hint}"
        )
    return list(table.keys())


def matches(name: Any, columns: Iterable[Hashable]) -> list[Hashable]:
    """Return the columns of exactly this name or, failing that, of this name typed otherwise."""

    def plain(text: Any) -> str:
        return "".join(str(text).split()).casefold()

    columns = list(columns)
    exact = [column for column in columns if column == name]
    return exact or [column for column in columns if plain(column) == plain(name)]


def find_column(frame: pd.DataFrame, name: Any) -> Hashable:
    """Return the one column that a name stands for."""
    found = matches(name, frame.columns)
    if len(found) > 1:
        raise ValueError(f"The name {name!r} is repeated in the data: {listing(found)}.")
    if not found:
        known = frame.attrs.get("all_columns", frame.columns)
        skipped = frame.attrs.get("skipped")
        raise ValueError(
            f"The data have no column {name!r}.{suggestion(name, known)} "
            f"They have {listing(known)}."
            + (f" Variables of other sizes were left out: {listing(skipped)}." if skipped else "")
        )
    return found[0]


def as_frame(table: Any, names: Iterable[Any] | None = None) -> pd.DataFrame:
    """Return one experiment as a DataFrame that holds at least ``names`` and its time."""
    columns = columns_of(table)
    if isinstance(table, pd.DataFrame):
        return table
    wanted = list(columns)
    if names is not None:
        wanted = list(dict.fromkeys(c for name in names for c in matches(name, columns)))
        for name in (name for name in wanted if hasattr(table[name], "owner")):
            raise TypeError(
                f"Signal {name!r} is a symbolic expression. Give MISO its numbers, or a first "
                f"guess of them, and hand the expression to to_pymc(signals={{{name!r}: ...}})."
            )
        size = {len(table[name]) for name in wanted if np.ndim(table[name])}
        wanted += [
            name for name in columns if name not in wanted and _may_be_time(name, table[name], size)
        ]
    arrays = {name: np.asarray(table[name]) for name in wanted}
    for name, values in arrays.items():
        if values.ndim != 1:
            raise ValueError(
                f"Signal {name!r} must be one-dimensional, not of shape {values.shape}."
            )
        if np.ma.isMaskedArray(table[name]):
            arrays[name] = table[name].astype(float).filled(np.nan)
    if len({len(values) for values in arrays.values()}) > 1:
        sizes = ", ".join(f"{name!r} has {len(values)}" for name, values in arrays.items())
        raise ValueError(f"The signals have unequal lengths: {sizes} samples.")

    if hasattr(table, "to_dataframe") and wanted:  # xarray, with its coordinates
        if len({table[name].dims for name in wanted}) > 1:
            raise ValueError(f"The signals {listing(wanted)} lie along different dimensions.")
        frame = table[wanted].to_dataframe()
    else:
        indexes = [table[name].index for name in wanted if isinstance(table[name], pd.Series)]
        if any(not index.equals(indexes[0]) for index in indexes):
            raise ValueError("The Series have different indexes. Align them in a DataFrame first.")
        frame = pd.DataFrame(arrays, index=indexes[0] if indexes else None)
    frame.attrs = {"all_columns": columns}
    return frame


def locate_times(
    frame: pd.DataFrame, time: Time, signals: Collection[Hashable] = ()
) -> Times | None:
    """Return the time that is named, or the one that is found."""
    if isinstance(time, bool):
        return find_times(frame, signals) if time else None
    if time in frame.index.names and time not in frame:
        return Times(parsed(frame.index.get_level_values(time).to_series(), "the index"), (), True)
    column = find_column(frame, time)
    return Times(parsed(frame[column], f"column {column!r}"), (column,), True)


def locate_rows(frame: pd.DataFrame, time: Time) -> Clock:
    """Return the sampling interval and each row's place on the grid."""
    if time is False:
        return Clock(None, np.arange(len(frame)))
    return read_clock(frame, locate_times(frame, time))


def _may_be_time(name: Hashable, values: Any, sizes: set[int]) -> bool:
    if np.ndim(values) != 1 or len(values) not in sizes:
        return is_time_name(name) and may_name_time(name) and np.ndim(values) > 0
    return may_name_time(name) or looks_like_times(pd.Series(np.asarray(values)[:100]))


def numbers_of(column: pd.Series) -> Array:
    """Return a column as floats, with NaN for what is missing."""
    name = column.name
    if column.dtype.kind in "cmM":
        raise ValueError(f"Column {name!r} holds {column.dtype} values, not real numbers.")
    numbers = column if column.dtype.kind in "biuf" else pd.to_numeric(column, errors="coerce")
    values = numbers.to_numpy(float, na_value=np.nan)
    if numbers is not column and (text := np.flatnonzero(np.isnan(values) & column.notna())).size:
        raise ValueError(
            f"Column {name!r} has text in row {text[0]}: {column.iloc[text[0]]!r}. "
            "Correct it, or empty the cell to mark the sample as missing."
        )
    if (infinite := np.flatnonzero(np.isinf(values))).size:
        raise ValueError(
            f"Column {name!r} is infinite in row {infinite[0]}. Use NaN for a missing sample."
        )
    return values


def _clock_with_steps(
    frame: pd.DataFrame, time: Time, columns: list[Hashable], signals: Collection[Hashable]
) -> Clock:
    """Do `locate_rows`, where a step may be logged twice at one time: before it, and after.

    The row after it takes that place on the grid. A first row before it goes one sample earlier.
    """
    if time is False or (times := locate_times(frame, time, signals)) is None:
        return read_clock(frame, None) if time else locate_rows(frame, time)
    is_before = np.append(np.diff(seconds_of(times.values)) == 0, False)
    is_step = np.zeros(len(frame), bool)
    for signal in (numbers_of(frame[column]) for column in columns * bool(is_before.any())):
        is_step[:-1] |= moves_in_steps(signal) & (np.abs(np.diff(signal)) > np.ptp(signal) / 20)
    if not 0 < is_before.mean() < _MOST_STEPS or (is_before & ~is_step).any():
        return read_clock(frame, times)
    after = times._replace(values=times.values[~is_before].reset_index(drop=True))
    clock = read_clock(frame[~is_before], after)
    ticks = clock.ticks[np.cumsum(~is_before) - ~is_before] + is_before[0]
    ticks[0] = 0
    return clock._replace(ticks=ticks, times=times)


def _experiment(
    frame: pd.DataFrame, names: Sequence[str], time: Time, besides: Collection[str]
) -> tuple[Experiment, Clock]:
    columns = [find_column(frame, name) for name in names]
    if len(set(columns)) < len(columns):
        raise ValueError(f"A column is named twice among {listing(names)}.")
    if frame.empty:
        raise ValueError("The data have no samples.")
    clock = _clock_with_steps(frame, time, columns, [*columns, *besides])
    ticks = clock.ticks
    values = np.full((len(names), ticks[-1] + 1), np.nan)
    for row, column in zip(values, columns, strict=True):
        row[ticks] = numbers_of(frame[column])
        if np.isnan(row).all():
            raise ValueError(f"Column {column!r} holds only missing values.")
    stamps = None
    if clock.times and clock.columns and clock.dt:
        own = frame[clock.columns[0]]
        is_kept = (
            len(clock.columns) == 1
            and own.ndim == 1
            and own.dtype.kind == clock.times.values.dtype.kind
            and (own.dtype.kind != "M" or own.is_unique)  # else summer time has ended in it
        )
        stamps = pd.Index(own if is_kept else clock.times.values, name=clock.columns[0], copy=True)
    return Experiment(values, ticks, frame.index, stamps), clock
