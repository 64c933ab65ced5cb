"""The containers in which users hold their data, as pandas tables with columns found by name."""

from collections.abc import Hashable, Iterable, Mapping
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_netid.data.arrow import without_arrow
from bayes_netid.data.time.clock import is_time_name, may_name_time
from bayes_netid.data.time.stamps import looks_like_times
from bayes_netid.support.errors import listing, suggestion

#: A pandas, polars or Arrow table, a mapping of arrays, an xarray Dataset, or a list of them.
Data: TypeAlias = Any

_SHORTEST_RUN = 8  # rows, on average


def is_several(data: Data) -> bool:
    """Whether the data are a list of experiments."""
    return isinstance(data, list | tuple)


def experiments_of(data: Data) -> list[Any]:
    """Return the data as a list of tables."""
    if is_several(data) and not data:
        raise ValueError("The list of experiments is empty.")
    tables = map(_known, data if is_several(data) else [data])
    return [run for table in tables for run in _runs(table)]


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
    return list(_known(table).keys())


def has_column(data: Data, name: str) -> bool:
    """Whether every experiment has a column or an index of this name."""
    for table in experiments_of(data):
        labels = table.index.names if isinstance(table, pd.DataFrame) else []
        coordinates = getattr(table, "coords", [])  # of xarray
        if not matches(name, [*columns_of(table), *labels, *coordinates]):
            return False
    return True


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
    columns = columns_of(table := _known(table))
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
        frame = without_arrow(pd.DataFrame(arrays, index=indexes[0] if indexes else None))
    frame.attrs = {"all_columns": columns}
    return frame


def _may_be_time(name: Hashable, values: Any, sizes: set[int]) -> bool:
    if np.ndim(values) != 1 or len(values) not in sizes:
        return is_time_name(name) and may_name_time(name) and np.ndim(values) > 0
    return may_name_time(name) or looks_like_times(pd.Series(np.asarray(values)[:100]))


def _known(table: Any) -> Any:
    """Return a pandas table or a mapping as it is, and another library's table as a pandas one."""
    if isinstance(table, pd.DataFrame):
        return without_arrow(table)
    if isinstance(table, Mapping):
        return table
    if hasattr(table, "npartitions") and hasattr(table, "columns"):
        return _from_dask(table)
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
    import narwhals

    if isinstance(column.dtype, narwhals.Categorical | narwhals.Enum):
        column = column.cast(narwhals.String)
    if column.dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    series, zone = pd.Series(column.to_numpy()), getattr(column.dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series
