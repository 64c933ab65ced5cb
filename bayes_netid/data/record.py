"""The user's data as numbers on a uniform grid, checked once."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.data.clock import read_clock, time_column
from bayes_netid.support.errors import listing, suggestion

#: A DataFrame, a mapping of arrays, an xarray Dataset, or a list of them.
Data: TypeAlias = Any

#: The name of the time column; True to look for one; False to take the rows as they come.
Time: TypeAlias = str | bool

_SAME_RATE = 0.02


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
    """Named signals from one or more experiments; ``dt`` is None if the data give no time."""

    names: tuple[str, ...]
    experiments: tuple[Experiment, ...]
    dt: float | None

    @property
    def n_rows(self) -> int:
        """Samples in all, the missing ones included."""
        return sum(experiment.values.shape[1] for experiment in self.experiments)


def as_record(data: Data, names: Sequence[str], time: Time = True) -> Record:
    """Copy the named signals out of the user's data."""
    tables = experiments_of(data)
    experiments, intervals = [], []
    for number, table in enumerate(tables):
        try:
            experiment, dt = _experiment(as_frame(table, [*names, time]), names, time)
        except ValueError as error:
            if len(tables) == 1:
                raise
            raise ValueError(f"Experiment {number}: {error}") from None
        experiments.append(experiment)
        intervals += [dt] if dt else []
    if intervals and not same_rate(min(intervals), max(intervals)):
        raise ValueError(
            f"The experiments have different sampling intervals, {min(intervals):.6g} and "
            f"{max(intervals):.6g}. Decimate them to the same one."
        )
    return Record(tuple(names), tuple(experiments), intervals[0] if intervals else None)


def signal_names(data: Data, time: Time = True) -> list[Any]:
    """Return the first experiment's columns of numbers, but for its time."""
    frame = as_frame(experiments_of(data)[0])
    clock = time_column(frame) if isinstance(time, bool) else next(iter(matches(time, frame)), None)
    has_numbers = frame.apply(lambda column: pd.to_numeric(column, errors="coerce").notna().any())
    kinds = zip(frame.dtypes.items(), has_numbers, strict=True)
    return [
        name for (name, dtype), has in kinds if has and dtype.kind not in "mM" and name != clock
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
    return list(data) if is_several(data) else [data]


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
        clock = time_column(pd.DataFrame(columns=columns, dtype=float))
        wanted = list(dict.fromkeys(c for n in [*names, clock] for c in matches(n, columns)))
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


def locate_rows(
    frame: pd.DataFrame, time: Time, signals: Sequence[Hashable] = ()
) -> tuple[Hashable | None, float | None, Indices]:
    """Return the time column, the sampling interval and each row's place on the grid."""
    if time is False:
        return None, None, np.arange(len(frame))
    column = time_column(frame, signals) if time is True else time
    if column is None or (column == frame.index.name and column not in frame):
        return None, *read_clock(frame, None)
    column = find_column(frame, column)
    return column, *read_clock(frame, column)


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


def _experiment(
    frame: pd.DataFrame, names: Sequence[str], time: Time
) -> tuple[Experiment, float | None]:
    columns = [find_column(frame, name) for name in names]
    if len(set(columns)) < len(columns):
        raise ValueError(f"A column is named twice among {listing(names)}.")
    if frame.empty:
        raise ValueError("The data have no samples.")
    clock, dt, ticks = locate_rows(frame, time, columns)
    values = np.full((len(names), ticks[-1] + 1), np.nan)
    for row, column in zip(values, columns, strict=True):
        row[ticks] = numbers_of(frame[column])
        if np.isnan(row).all():
            raise ValueError(f"Column {column!r} holds only missing values.")
    stamps = None if clock is None else pd.Index(frame[clock], copy=True)
    return Experiment(values, ticks, frame.index, stamps), dt
