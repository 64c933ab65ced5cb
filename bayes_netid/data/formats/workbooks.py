"""Workbooks of Excel and of LibreOffice."""

import datetime as dt
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_netid.data.formats.binary import worded_damage
from bayes_netid.data.formats.cells import decimal_mark, kind_of
from bayes_netid.data.formats.sizes import check_members
from bayes_netid.data.formats.table import SAMPLE, assemble, find_layout
from bayes_netid.support.errors import check_choice, listing

#: The date of a cell that holds zero, by the year in which the workbook's calendar begins.
_DAY_ZERO = {1900: dt.datetime(1899, 12, 31), 1904: dt.datetime(1904, 1, 1)}


def read_workbook(
    path: Path, *, sheet: str | None, header: int | bool, decimal: str | None, with_dates: bool
) -> pd.DataFrame:
    """Read the named sheet, or the only one that holds a table of numbers."""
    with worded_damage("protected by a password or no workbook"), path.open("rb") as file:
        check_members(path, is_workbook=True)
        sheets = pd.read_excel(
            file, None, header=None, dtype=object, keep_default_na=False, engine="calamine"
        )
    if not sheets:
        raise ValueError("it has no sheets.")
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
    decimal = decimal or decimal_mark(texts, ".")
    body = _with_clocks_past_midnight(grid.iloc[layout.first :])
    return assemble(body, rows[: layout.first], names, units, decimal, with_dates)


def _is_table(grid: pd.DataFrame) -> bool:
    values = grid.head(SAMPLE).map(kind_of).eq("value")
    return bool((values.sum(axis=1) > 1).sum() > 2)


def _with_clocks_past_midnight(body: pd.DataFrame) -> pd.DataFrame:
    """Mend times of day that run on beyond 24 hours, which are read as the calendar's first dates.

    They become durations. Beside a column of dates, they are the times of day that the sheet shows.
    """
    kinds = {place: set(map(type, body[place].tolist())) for place in body}
    dated = [place for place in body if any(issubclass(kind, dt.date) for kind in kinds[place])]
    clocks = [place for place in dated if dt.time in kinds[place]]
    has_date_column = len(dated) > len(clocks)
    mended = _time_of_day if has_date_column else _duration
    body = body.copy(deep=False)
    for place in clocks:
        body[place] = body[place].map(mended)
    return body


def _time_of_day(cell: Any) -> Any:
    return pd.Timestamp(cell).time() if _is_past_midnight(cell) else cell


def _duration(cell: Any) -> Any:
    if isinstance(cell, dt.time):
        return pd.Timedelta(cell.isoformat())
    return pd.Timestamp(cell) - _DAY_ZERO[cell.year] if _is_past_midnight(cell) else cell


def _is_past_midnight(cell: Any) -> bool:
    return isinstance(cell, dt.date) and cell.year in _DAY_ZERO
