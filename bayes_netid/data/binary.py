"""Workbooks, and the archives of named arrays that MATLAB and NumPy write."""

import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.io.matlab import MatReadError

from bayes_netid.data.cells import decimal_mark, kind_of
from bayes_netid.data.table import SAMPLE, assemble, find_layout
from bayes_netid.support.errors import check_choice, listing


def read_workbook(
    path: Path, *, sheet: str | None, header: int | bool, decimal: str | None
) -> pd.DataFrame:
    """Read the named sheet, or the only one that holds a table of numbers."""
    try:
        sheets = pd.read_excel(
            path, None, header=None, dtype=object, keep_default_na=False, engine="openpyxl"
        )
    except (zipfile.BadZipFile, KeyError, OSError):
        raise ValueError("it is damaged, protected by a password, or no xlsx workbook.") from None
    if sheet is None:
        tables = [name for name, grid in sheets.items() if _is_table(grid)]
        if len(tables) > 1:
            raise ValueError(f"sheets {listing(tables)} all hold tables. Choose one with sheet=.")
        sheet = (tables or list(sheets))[0]
    check_choice("sheet", sheet, sheets)
    grid = sheets[sheet]
    rows = grid.head(SAMPLE).to_numpy().tolist()
    layout = find_layout(rows, header)
    names = [] if layout.header is None else rows[layout.header]
    units = [] if layout.units is None else rows[layout.units]
    texts = [cell for row in rows[layout.first :] for cell in row if isinstance(cell, str)]
    return assemble(grid.iloc[layout.first :], names, units, decimal or decimal_mark(texts, "."))


def read_mat(path: Path) -> pd.DataFrame:
    """Read a MATLAB file up to version 7, with its structs flattened."""
    try:
        content = loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise ValueError("MATLAB 7.3 files are not supported. Save it again with -v7.") from None
    except (MatReadError, OSError, ValueError, TypeError, IndexError) as error:
        raise ValueError(f"it is damaged or no MATLAB file ({error}).") from None
    return _columns({name: value for name, value in content.items() if not name.startswith("__")})


def read_npz(path: Path) -> pd.DataFrame:
    """Read a NumPy archive, without ever unpickling."""
    if not zipfile.is_zipfile(path):
        raise ValueError("it is damaged or no .npz archive.")
    with np.load(path, allow_pickle=False) as archive:
        return _columns(dict(archive))


def _is_table(grid: pd.DataFrame) -> bool:
    values = grid.head(SAMPLE).map(kind_of).eq("value")
    return bool((values.sum(axis=1) > 1).sum() > 2)


def _columns(variables: Mapping[str, Any]) -> pd.DataFrame:
    """Tabulate the arrays that share the record's length; that also tells their orientation."""
    arrays = dict(_flattened(variables, ""))
    series = {
        name: array
        for name, array in arrays.items()
        if array.dtype.kind in "biufmM" and array.ndim in (1, 2) and array.size > 1
        if array.shape != array.shape[::-1] or array.ndim == 1
    }
    if not series:
        raise ValueError(
            "it holds no numeric vectors or matrices. Objects such as tables, timeseries and "
            "iddata are not supported: save their signals as plain arrays."
        )
    sizes: Counter[int] = Counter()
    for array in series.values():
        sizes[max(array.shape)] += array.size
    n = sizes.most_common(1)[0][0]

    columns, used = {}, [name for name, array in series.items() if max(array.shape) == n]
    for name in used:
        signals = (series[name].T if len(series[name]) == n else series[name]).reshape(-1, n)
        for k, signal in enumerate(signals, 1):
            columns[name if len(signals) == 1 else f"{name}_{k}"] = signal
    frame = pd.DataFrame(columns)
    frame.attrs["skipped"] = [name for name in arrays if name not in used]
    return frame


def _flattened(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, np.ndarray) and value.dtype.names and value.dtype.kind == "V":
        value = {field: np.asarray(value)[field] for field in value.dtype.names}
    elif hasattr(value, "_fieldnames"):  # a struct inside a cell
        value = {field: getattr(value, field) for field in value._fieldnames}
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _flattened(item, f"{name}.{key}" if name else key)
    elif isinstance(value, list) or (np.ndim(value) and np.asarray(value).dtype == object):
        for k, item in enumerate(value, 1):
            yield from _flattened(item, f"{name}_{k}")
    else:
        yield name, np.asarray(value)
