"""A time that is spread over several columns."""

import re
from collections.abc import Collection, Hashable
from itertools import takewhile

import pandas as pd

from bayes_netid.data.time import stamps
from bayes_netid.data.time.serials import DAY, packed_seconds
from bayes_netid.data.time.steps import Steps

#: The times, and the columns that they came from.
Joined = tuple[pd.Series, tuple[Hashable, ...]]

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
_LARGEST = {"year": 9999, "month": 12, "day": 31, "hour": 24, "minute": 59, "second": 60, "ms": 999}


def from_fields(frame: pd.DataFrame, signals: Collection[Hashable]) -> Joined | None:
    """Join columns for the year, the month, the day and so on."""
    named = _named_fields(frame, signals)
    # Each field needs those before it: beside a date alone, "min" is a minimum.
    names = {field: named[field] for field in takewhile(named.__contains__, _FIELDS)}
    if "month" not in names:
        return None
    fields = pd.DataFrame({"day": 1, **{field: frame[name] for field, name in names.items()}})
    values = pd.to_datetime(fields, errors="coerce").reset_index(drop=True)
    return (values, tuple(names.values())) if values.notna().all() else None


def from_pair(
    frame: pd.DataFrame, columns: list[pd.Series], signals: Collection[Hashable]
) -> Joined | None:
    """Join the dates in one of these columns with the times of day in others."""
    for column in columns if len(columns) > 1 else ():
        days = [d.reset_index(drop=True) for d in stamps.readings(column) if d.dtype.kind == "M"]
        if not days or not all(d.notna().all() and (d == d.dt.normalize()).all() for d in days):
            continue
        others = [other for other in columns if other is not column]
        if clock := _since_midnight(frame, others, signals, days[0].is_unique):
            values = stamps.best([d + clock[0] for d in days], f"column {column.name!r}")
            is_count = any(c.name == clock[1][0] and c.dtype.kind in "iu" for c in others)
            if not is_count or Steps.of(values).is_one_way:
                return values, (column.name, *clock[1])
    return None


def _since_midnight(
    frame: pd.DataFrame, columns: list[pd.Series], signals: Collection[Hashable], is_daily: bool
) -> Joined | None:
    """Return the time of day. Whole numbers only count as one where the dates repeat."""
    fields = _named_fields(frame, signals)
    for column in columns:
        finer = ["ms"]
        if column.dtype.kind not in "iu":
            times = _time_of_day(_with_halves(column, frame))
        elif is_daily:
            continue
        elif column.between(0, 24).all():
            times, finer = pd.to_timedelta(column, "h"), ["minute", "second", "ms"]
        else:
            seconds = packed_seconds(column, has_seconds=column.max() > 2400)
            times = None if seconds is None else pd.to_timedelta(seconds, "s")
        if times is None or times.isna().any():
            continue
        times, names = times.reset_index(drop=True), [column.name]
        for field in (field for field in finer if field in fields and fields[field] != names[0]):
            part = frame[fields[field]].reset_index(drop=True)
            if part.dtype.kind in "iu":
                times, names = times + pd.to_timedelta(part, field), [*names, part.name]
        return times, tuple(names)
    return None


def _with_halves(column: pd.Series, frame: pd.DataFrame) -> pd.Series:
    """Append the AM or PM that has a column of its own, as in a table separated by spaces."""
    for _, other in frame.loc[:, [dtype.kind == "O" for dtype in frame.dtypes]].items():
        if other.isin(["AM", "PM", "am", "pm"]).all():
            return column.astype(str) + " " + other.to_numpy(str)
    return column


def _time_of_day(column: pd.Series) -> pd.Series | None:
    if column.dtype.kind == "f":  # a spreadsheet's share of a day
        return pd.to_timedelta((column * DAY).round(3), "s") if column.between(0, 1).all() else None
    if re.fullmatch(r"\d\d?\.\d\d\.\d\d", str(column.iloc[0])):
        column = column.astype(str).str.replace(".", ":")
    if not (found := stamps.readings(column)) or found[0].dtype.kind != "m":
        return None
    day, is_end = pd.Timedelta(days=1), column.isin(["24:00", "24:00:00"]).to_numpy()
    return (found[0] % day).mask(is_end, day)


def _named_fields(frame: pd.DataFrame, signals: Collection[Hashable]) -> dict[str, Hashable]:
    """Return the columns that are named as a field, and whose values can be that field's."""
    found = {}
    for name in frame.columns.drop_duplicates(keep=False).tolist():
        if name not in signals and (match := _FIELD.fullmatch(str(name).strip())):
            field, values = str(match.lastgroup), pd.to_numeric(frame[name], errors="coerce")
            if values.between(0, _LARGEST[field]).all():
                found[field] = name
    return found
