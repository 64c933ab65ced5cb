"""The containers in which users hold their data, as pandas tables with columns found by name."""

from collections.abc import Hashable, Iterable, Mapping
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_netid.data.time.clock import is_time_name, may_name_time
from bayes_netid.data.time.stamps import looks_like_times
from bayes_netid.support.errors import listing, suggestion

#: A pandas, polars or Arrow table, a mapping of arrays, an xarray Dataset, or a list of them.
Data: TypeAlias = Any


def is_several(data: Data) -> bool:
    """Whether the data are a list of experiments."""
    return isinstance(data, list | tuple)


def experiments_of(data: Data) -> list[Any]:
    """Return the data as a list with a pandas table or a mapping for each experiment."""
    tables = data if is_several(data) else [data]
    if not tables:
        raise ValueError("The list of experiments is empty.")
    return [run for table in tables for run in _runs(_frame_or_mapping(table))]


def _runs(table: Any) -> list[Any]:
    """Split a table with a MultiIndex such as (run, time) into one table for each experiment.

    One level orders the samples: the one that is like a time, or else has the most distinct values,
    or else is the innermost. The other levels name the experiments. The table stays whole if it has
    no MultiIndex, or if its parts would have fewer than eight rows on average.
    """
    if not isinstance(table, pd.DataFrame) or not isinstance(table.index, pd.MultiIndex):
        return [table]
    levels = [table.index.get_level_values(k) for k in range(table.index.nlevels)]
    is_time = [level.dtype.kind in "fmM" or may_name_time(level.name) for level in levels]
    time_level = max(range(len(levels)), key=lambda k: (is_time[k], levels[k].nunique(), k))
    others = [level for k, level in enumerate(levels) if k != time_level]
    runs = [run for _, run in table.groupby(others, sort=False, dropna=False, observed=True)]
    return runs if 8 * len(runs) <= len(table) else [table]


def columns_of(table: Any) -> list[Hashable]:
    """Return the names in one experiment's table."""
    return list(_frame_or_mapping(table).keys())


def has_column(data: Data, name: str) -> bool:
    """Whether every experiment has a column or an index of this name."""
    for table in experiments_of(data):
        labels = table.index.names if isinstance(table, pd.DataFrame) else []
        coordinates = getattr(table, "coords", [])  # of xarray
        if not matches(name, [*columns_of(table), *labels, *coordinates]):
            return False
    return True


def matches(name: Any, columns: Iterable[Hashable]) -> list[Hashable]:
    """Return the columns of exactly this name. If there are none, spaces and case are ignored."""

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
    if found:
        return found[0]
    known = frame.attrs.get("all_columns", frame.columns)
    message = (
        f"The data have no column {name!r}.{suggestion(name, known)} They have {listing(known)}."
    )
    skipped = frame.attrs.get("skipped")
    if skipped:
        message += f" Variables of other sizes were left out: {listing(skipped)}."
    raise ValueError(message)


def as_frame(table: Any, names: Iterable[Any] | None = None) -> pd.DataFrame:
    """Return one experiment as a DataFrame that holds at least ``names`` and its time.

    A mapping may hold other things besides signals, so only what is needed is taken from it. All
    of its names are kept in ``attrs["all_columns"]``, for the message about a mistyped one.
    """
    table = _frame_or_mapping(table)
    if isinstance(table, pd.DataFrame):
        return table
    wanted = list(table) if names is None else _signals_and_clocks(table, names)
    arrays = _equally_long_vectors(table, wanted)
    if hasattr(table, "to_dataframe") and wanted:  # xarray, with its coordinates
        if len({table[name].dims for name in wanted}) > 1:
            raise ValueError(f"The signals {listing(wanted)} lie along different dimensions.")
        frame = table[wanted].to_dataframe()
    else:
        index = _common_index([table[name] for name in wanted])
        frame = without_arrow(pd.DataFrame(arrays, index=index))
    frame.attrs = {"all_columns": list(table)}
    return frame


def _signals_and_clocks(table: Mapping[Any, Any], names: Iterable[Any]) -> list[Hashable]:
    """Return a mapping's keys that match the names, and then those that may hold their time."""
    signals = list(dict.fromkeys(key for name in names for key in matches(name, table)))
    for name in signals:
        if hasattr(table[name], "owner"):  # as every variable of PyTensor has
            raise TypeError(
                f"Signal {name!r} is a symbolic expression. Give MISO its numbers, or a first "
                f"guess of them, and hand the expression to to_pymc(signals={{{name!r}: ...}})."
            )
    lengths = {len(table[name]) for name in signals if np.ndim(table[name])}
    others = [name for name in table if name not in signals]
    return signals + [name for name in others if _may_be_time(name, table[name], lengths)]


def _may_be_time(name: Hashable, values: Any, lengths: set[int]) -> bool:
    """Whether an entry of a mapping may hold the times of signals that have these ``lengths``.

    It must be a vector of such a length, whose name or first values suggest times.
    An array that is plainly named as the time counts even if its shape is wrong, so that it is
    refused and not ignored.
    """
    has_right_shape = np.ndim(values) == 1 and len(values) in lengths
    if not has_right_shape:
        # The second test rules out a capital T, which may be a temperature.
        is_plainly_named = is_time_name(name) and may_name_time(name)
        return is_plainly_named and np.ndim(values) > 0
    return may_name_time(name) or looks_like_times(pd.Series(np.asarray(values)[:100]))


def _equally_long_vectors(
    table: Mapping[Any, Any], names: list[Hashable]
) -> dict[Hashable, np.ndarray]:
    """Return these entries as arrays, with NaN for masked values, or refuse their shapes."""
    arrays = {name: np.asarray(table[name]) for name in names}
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
    return arrays


def _common_index(signals: list[Any]) -> pd.Index | None:
    """Return the index that all Series among the signals share, or None if there is no Series."""
    indexes = [signal.index for signal in signals if isinstance(signal, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise ValueError("The Series have different indexes. Align them in a DataFrame first.")
    return indexes[0] if indexes else None


def _frame_or_mapping(table: Any) -> Any:
    """Return a pandas table or a mapping as it is, and another library's table as a pandas one."""
    if isinstance(table, pd.DataFrame):
        return without_arrow(table)
    if isinstance(table, Mapping):
        return table
    is_dask_frame = hasattr(table, "npartitions") and hasattr(table, "columns")
    if is_dask_frame:
        return _from_dask(table)
    return _from_narwhals(table)


def _from_narwhals(table: Any) -> pd.DataFrame:
    """Convert a table of polars, Arrow or another library that narwhals knows, or refuse it."""
    import narwhals

    frame = narwhals.from_native(table, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame) and hasattr(table, "num_columns"):
        frame = narwhals.from_arrow(table, backend="pyarrow")  # a batch of Arrow's records
    if not isinstance(frame, narwhals.DataFrame):
        hint = " Read a file with bayes_netid.read." if isinstance(table, str | PathLike) else ""
        raise TypeError(
            "data must be a DataFrame of pandas or polars, an Arrow table, a mapping of names to "
            f"arrays, an xarray Dataset or a list of them, not {type(table).__name__}.{hint}"
        )
    # Column by column, because polars needs pyarrow to convert a whole table.
    return pd.DataFrame({name: _as_series(frame[name]) for name in frame.columns})


def _from_dask(table: Any) -> pd.DataFrame:
    """Compute a Dask frame with its index, unless that only numbers the rows of each partition."""
    frame = without_arrow(table.compute())
    is_numbered = frame.index.dtype.kind in "iu" and frame.index.name is None
    return frame.reset_index(drop=True) if is_numbered else frame


def _as_series(column: Any) -> pd.Series:
    """Convert a column of narwhals. Categories become text, and dates keep their time zone."""
    import narwhals

    if isinstance(column.dtype, narwhals.Categorical | narwhals.Enum):
        column = column.cast(narwhals.String)
    if column.dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    series = pd.Series(column.to_numpy())
    zone = getattr(column.dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series


def without_arrow(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table whose columns and index have pandas' own types, and not Arrow's.

    Arrow's dates and text act unlike those of pandas. The given table is not changed.
    """
    arrow_columns = [k for k, dtype in enumerate(frame.dtypes) if isinstance(dtype, pd.ArrowDtype)]
    index = _plain_index(frame.index)
    if not arrow_columns and index is frame.index:
        return frame
    frame = frame.copy(deep=False)
    frame.index = index
    for k in arrow_columns:
        frame.isetitem(k, _plain_array(frame.iloc[:, k]))
    return frame


def _plain_index(index: pd.Index) -> pd.Index:
    """Return an index without Arrow's types. It is the same object if it has none."""
    if isinstance(index, pd.MultiIndex):
        is_backed = any(isinstance(level.dtype, pd.ArrowDtype) for level in index.levels)
        return index.set_levels(list(map(_plain_index, index.levels))) if is_backed else index
    if isinstance(index.dtype, pd.ArrowDtype):
        return pd.Index(_plain_array(index), name=index.name)
    return index


def _plain_array(values: pd.Series | pd.Index) -> Any:
    """Return values that are backed by Arrow as an ordinary array of pandas."""
    import pyarrow

    return pyarrow.array(values.array).to_pandas(date_as_object=False).array
