"""pandas tables that are backed by Arrow, whose dates and text act unlike pandas' own."""

from typing import Any

import pandas as pd


def without_arrow(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table whose columns and index have pandas' own types. The given one is unchanged."""
    backed = [k for k, dtype in enumerate(frame.dtypes) if isinstance(dtype, pd.ArrowDtype)]
    index = _plain_index(frame.index)
    if not backed and index is frame.index:
        return frame
    frame = frame.copy(deep=False)
    frame.index = index
    for k in backed:
        frame.isetitem(k, _plain(frame.iloc[:, k]))
    return frame


def _plain_index(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.MultiIndex):
        is_backed = any(isinstance(level.dtype, pd.ArrowDtype) for level in index.levels)
        return index.set_levels(list(map(_plain_index, index.levels))) if is_backed else index
    if isinstance(index.dtype, pd.ArrowDtype):
        return pd.Index(_plain(index), name=index.name)
    return index


def _plain(values: pd.Series | pd.Index) -> Any:
    import pyarrow

    return pyarrow.array(values.array).to_pandas(date_as_object=False).array
