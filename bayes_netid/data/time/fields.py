"""A time that is spread over several columns."""

import re
from collections.abc import Collection, Hashable
from typing import NamedTuple

import pandas as pd

from bayes_netid.data.time import stamps
from bayes_netid.data.time.durations import DAY
from bayes_netid.data.time.serials import packed_seconds
from bayes_netid.data.time.steps import Steps

#: The fields of a date, from the coarsest to the finest, with the names that their columns have.
_FIELDS = {
    "year": "year|yr|yyyy|jahr|année|año|anno|ano|jaar",
    "month": "month|mon?|monat|mois|mes|mese|mês|maand",
    "day": "day|dy|dd|tag|jour|d[ií]a|giorno|dag",
    "hour": "hour|hr|hh|stunde|heure|hora|ora|uur",
    "minute": "minute|min|mn|minuto|minuut",
    "second": "second|sec|ss|sekunde|seconde|segundo|secondo",
    "ms": "ms|msec|milli(s|tm|seconds?)?",
}
_FIELD = re.compile("|".join(f"(?P<{field}>{words})" for field, words in _FIELDS.items()), re.I)
#: The largest value of each field. Some loggers write midnight as hour 24, and a leap second as 60.
_LARGEST = {"year": 9999, "month": 12, "day": 31, "hour": 24, "minute": 59, "second": 60, "ms": 999}


class Joined(NamedTuple):
    """Times, and the columns that they were put together from."""

    values: pd.Series
    columns: tuple[Hashable, ...]


def from_fields(frame: pd.DataFrame, signals: Collection[Hashable]) -> Joined | None:
    """Join the columns that are named for the year, the month, the day and so on into dates.

    The result is None without a year and a month, or if any row is no valid date. The ``signals``
    are not taken for such columns.
    """
    named = _named_fields(frame, signals)
    names = {}
    for field in _FIELDS:
        if field not in named:
            break  # each field needs those before it: beside a date alone, "min" is a minimum
        names[field] = named[field]
    if "month" not in names:
        return None
    fields = pd.DataFrame({"day": 1, **{field: frame[name] for field, name in names.items()}})
    values = pd.to_datetime(fields, errors="coerce").reset_index(drop=True)
    return Joined(values, tuple(names.values())) if values.notna().all() else None


def from_pair(
    frame: pd.DataFrame, columns: list[pd.Series], signals: Collection[Hashable]
) -> Joined | None:
    """Join the dates in one of these columns with the times of day in another; or return None.

    ``columns`` are those of the table that may hold a time. Its other columns, except the
    ``signals``, may add minutes, seconds, milliseconds, or AM and PM.
    """
    if len(columns) < 2:
        return None
    for column in columns:
        readings = _as_whole_dates(column)
        if not readings:
            continue
        others = [other for other in columns if other is not column]
        of_day = _since_midnight(frame, others, signals, is_daily=readings[0].is_unique)
        if of_day is None:
            continue
        where = f"column {column.name!r}"
        values = stamps.best([dates + of_day.values for dates in readings], where)
        # Whole numbers may count something else. They are a time of day only if they make a clock.
        integer_names = [other.name for other in others if other.dtype.kind in "iu"]
        is_from_integers = of_day.columns[0] in integer_names
        if not is_from_integers or Steps.of(values).is_one_way:
            return Joined(values, (column.name, *of_day.columns))
    return None


def _as_whole_dates(column: pd.Series) -> list[pd.Series]:
    """Return each way to read a column as dates; none if a cell is empty or has a time of day."""
    readings = [times for times in stamps.readings(column) if times.dtype.kind == "M"]
    for dates in readings:
        if dates.isna().any() or (dates != dates.dt.normalize()).any():
            return []
    return [dates.reset_index(drop=True) for dates in readings]


def _since_midnight(
    frame: pd.DataFrame, columns: list[pd.Series], signals: Collection[Hashable], *, is_daily: bool
) -> Joined | None:
    """Return each row's time since midnight, from the first of these columns that holds it.

    Whole numbers are hours, hhmm or hhmmss. They do not count if the table ``is_daily``, with a
    new date in each row. Any column of milliseconds in the table is added, and to whole hours so
    are those of minutes and seconds. The result is None if no column holds a time of day.
    """
    fields = _named_fields(frame, signals)
    for column in columns:
        finer_fields = ["ms"]
        if column.dtype.kind not in "iu":
            times = _time_of_day(_with_am_or_pm(column, frame))
        elif is_daily:
            continue
        elif column.between(0, 24).all():
            times = pd.to_timedelta(column, "h")
            finer_fields = ["minute", "second", "ms"]
        else:
            seconds = packed_seconds(column, has_seconds=column.max() > 2400)
            times = None if seconds is None else pd.to_timedelta(seconds, "s")
        if times is not None and times.notna().all():
            finer = {field: frame[fields[field]] for field in finer_fields if field in fields}
            return _with_finer_fields(times, column.name, finer)
    return None


def _with_finer_fields(times: pd.Series, name: Hashable, finer: dict[str, pd.Series]) -> Joined:
    """Add columns of whole minutes, seconds or milliseconds to the times from column ``name``.

    ``finer`` has those columns by their unit: "minute", "second" or "ms".
    """
    times = times.reset_index(drop=True)
    names = [name]
    for field, column in finer.items():
        if column.name != name and column.dtype.kind in "iu":
            times = times + pd.to_timedelta(column.reset_index(drop=True), field)
            names.append(column.name)
    return Joined(times, tuple(names))


def _with_am_or_pm(column: pd.Series, frame: pd.DataFrame) -> pd.Series:
    """Append the AM or PM that has a column of its own, as in a table separated by spaces."""
    is_text = [dtype.kind == "O" for dtype in frame.dtypes]
    for _, other in frame.loc[:, is_text].items():
        if other.isin(["AM", "PM", "am", "pm"]).all():
            return column.astype(str) + " " + other.to_numpy(str)
    return column


def _time_of_day(column: pd.Series) -> pd.Series | None:
    """Read text, or a spreadsheet's shares of a day, as the time since midnight; or return None."""
    if column.dtype.kind == "f":
        if not column.between(0, 1).all():
            return None
        return pd.to_timedelta((column * DAY).round(3), "s")  # to the millisecond
    if re.fullmatch(r"\d\d?\.\d\d\.\d\d", str(column.iloc[0])):  # 10.30.00 is no date here
        column = column.astype(str).str.replace(".", ":")
    readings = stamps.readings(column)
    if not readings or readings[0].dtype.kind != "m":
        return None
    day = pd.Timedelta(days=1)
    is_end_of_day = column.isin(["24:00", "24:00:00"]).to_numpy()
    return (readings[0] % day).mask(is_end_of_day, day)


def _named_fields(frame: pd.DataFrame, signals: Collection[Hashable]) -> dict[str, Hashable]:
    """Return the names of the columns that hold the fields of a date, as in {"year": "Jahr"}.

    A column counts if it is named like a field, all its values lie in that field's range, and it is
    not among the ``signals``.
    """
    found = {}
    for name in frame.columns.drop_duplicates(keep=False).tolist():
        match = _FIELD.fullmatch(str(name).strip())
        if name in signals or not match:
            continue
        field = str(match.lastgroup)
        if pd.to_numeric(frame[name], errors="coerce").between(0, _LARGEST[field]).all():
            found[field] = name
    return found
