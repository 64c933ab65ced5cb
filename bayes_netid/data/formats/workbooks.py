"""Workbooks of Excel and of LibreOffice."""

import datetime as dt
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_netid.data.formats.binary import worded_damage
from bayes_netid.data.formats.cells import decimal_mark, kind_of
from bayes_netid.data.formats.layout import HEAD_ROWS, find_layout
from bayes_netid.data.formats.sizes import check_members
from bayes_netid.data.formats.table import assemble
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
            file,
            sheet_name=None,
            header=None,
            dtype=object,
            keep_default_na=False,
            engine="calamine",
        )
    cells = _chosen_sheet(sheets, sheet)
    rows = cells.head(HEAD_ROWS).to_numpy().tolist()
    layout = find_layout(rows, header)
    texts = [cell for row in rows[layout.first :] for cell in row if isinstance(cell, str)]
    decimal = decimal or decimal_mark(texts, point_is_usual=True)
    body = _with_clocks_past_midnight(cells.iloc[layout.first :])
    return assemble(
        body,
        above=rows[: layout.first],
        names=[] if layout.header is None else rows[layout.header],
        units=[] if layout.units is None else rows[layout.units],
        decimal=decimal,
        with_dates=with_dates,
    )


def _chosen_sheet(sheets: dict[str, pd.DataFrame], name: str | None) -> pd.DataFrame:
    """Return the named sheet, or else the only one with a table, or else the first."""
    if not sheets:
        raise ValueError("it has no sheets.")
    if name is not None:
        check_choice("sheet", name, sheets)
        return sheets[name]
    tables = [title for title, cells in sheets.items() if _holds_a_table(cells)]
    if len(tables) > 1:
        raise ValueError(f"sheets {listing(tables)} all hold tables. Choose one with sheet=.")
    return sheets[tables[0] if tables else next(iter(sheets))]


def _holds_a_table(cells: pd.DataFrame) -> bool:
    """Whether a sheet has at least three rows with two or more values each."""
    values_per_row = cells.head(HEAD_ROWS).map(kind_of).eq("value").sum(axis=1)
    return bool((values_per_row >= 2).sum() >= 3)


def _with_clocks_past_midnight(body: pd.DataFrame) -> pd.DataFrame:
    """Mend the columns of times of day that run on beyond 24 hours.

    A workbook stores a time as a number of days, so 25:00 is read as 1:00 on the first date of its
    calendar. Such a column mixes times with dates, and is turned into durations. If another column
    holds the real dates, it is turned into times of day instead.
    """
    types = {place: set(map(type, body[place].tolist())) for place in body}
    dated = [place for place in body if any(issubclass(kind, dt.date) for kind in types[place])]
    clocks = [place for place in dated if dt.time in types[place]]
    has_date_column = len(dated) > len(clocks)
    mend = _as_time_of_day if has_date_column else _as_duration
    body = body.copy(deep=False)
    for place in clocks:
        body[place] = body[place].map(mend)
    return body


def _as_time_of_day(cell: Any) -> Any:
    """Return a time beyond 24 hours without its whole days, and any other cell as it is."""
    return pd.Timestamp(cell).time() if _is_past_midnight(cell) else cell


def _as_duration(cell: Any) -> Any:
    """Return a time, within 24 hours or beyond, as a duration, and any other cell as it is."""
    if isinstance(cell, dt.time):
        return pd.Timedelta(cell.isoformat())
    return pd.Timestamp(cell) - _DAY_ZERO[cell.year] if _is_past_midnight(cell) else cell


def _is_past_midnight(cell: Any) -> bool:
    """Whether a cell is a date in the calendar's first year, and so a time beyond 24 hours."""
    return isinstance(cell, dt.date) and cell.year in _DAY_ZERO
