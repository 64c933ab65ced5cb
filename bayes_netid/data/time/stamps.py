"""Times as people spell them. A column becomes dates, durations or plain numbers."""

import datetime as dt
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from bayes_netid.data.time.durations import seconds_in
from bayes_netid.data.time.serials import DAY, from_digits, from_numbers
from bayes_netid.data.time.spellings import in_english, respelled
from bayes_netid.data.time.steps import Steps

_TIME = r"(\d+):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))?"
_CLOCK_TIME = re.compile(rf"{_TIME} *(?:([ap])\.?m\.?)? *(.*)", re.I)
_DATE_AND_TIME = re.compile(r"(.*?)(?:(?:^|[T_@, ]+|(?<=\d{4})[-:](?=\d\d:))(\d+:\d.*))?")
_NUMERIC_DATE = re.compile(
    r"(\d{1,4})[-/. 年] ?(\d{1,2})[-/. 月] ?(\d{1,4})[.日]?(?: +[A-Z]{3,4})?"
)
_MONTH = re.compile(r"(\d{4})[-/](\d\d?)|(\d\d?)[-/](\d{4})")
_WORDY_DATE = re.compile(
    r"(?=.*\d)(?=.*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))[\w ,./-]+", re.I
)
_COMPACT = re.compile(r"(\d{8})[T_ -]?(\d{2}|\d{4}|\d{6})?Z?")
_DURATION = re.compile(
    r"-?\d+ days? .*|P(\d+D)?T[\d.HMS]+|-?[\d.]+ ?([mnuµ]?s|sec|min|h|(second|minute|hour|day)s?)",
    re.I,
)
_OFFSET = re.compile(r"(?:UTC|GMT|Z)?(?:([-+])(\d\d?):?(\d\d)?)?")
#: The zones that a record can change between: winter time, its hours east of UTC, summer time.
_SEASONS = (
    "WET 0 WEST, GMT 0 BST, CET 1 CEST, MEZ 1 MESZ, EET 2 EEST, NST -3.5 NDT, AST -4 ADT, "
    "EST -5 EDT, CST -6 CDT, MST -7 MDT, PST -8 PDT, AKST -9 AKDT, ACST 9.5 ACDT, AEST 10 AEDT, "
    "NZST 12 NZDT"
)
_ZONES = {
    zone: float(hours) + is_summer
    for winter, hours, summer in map(str.split, _SEASONS.split(","))
    for is_summer, zone in enumerate((winter, summer))
}
_YEAR = 365 * DAY
_SPARSE = 20  # cells that are looked at to see what a column holds


def looks_like_times(column: pd.Series) -> bool:
    """Whether a column holds dates, times of day or durations, as far as its first cells show."""
    if column.dtype.kind != "O":
        return column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)
    head = column.head(5 * _SPARSE).dropna().head(_SPARSE)
    is_short = all(len(str(cell)) < 60 for cell in head)
    is_number = pd.to_numeric(head.astype(str), errors="coerce").notna().all()
    return is_short and not is_number and bool(readings(head))


def resembles_a_clock(column: pd.Series, *, is_named: bool) -> bool:
    """Whether a column that cannot be read as times may yet be meant as them."""
    present = column.dropna().head(50 * _SPARSE)
    if (numbers := pd.to_numeric(present, errors="coerce").dropna()).size > present.size / 2:
        # The hour of the day or the day of the week, which soon repeat, are no such thing.
        is_varied = numbers.nunique() > max(numbers.size / 4, 31)
        return is_named and is_varied and Steps.of(numbers).are_equal
    texts = [text for text in map(str, present.tolist()) if len(text) < 60]
    fields = [len(re.findall(r"\d+", text)) for text in texts]
    is_varied = len(set(texts)) > max(present.size / 4, 2)
    return is_varied and bool(np.median(fields) >= (1 if is_named else 3))


def readings(column: pd.Series) -> list[pd.Series]:
    """Return each way to read a column as times: none, one, or with its fields in other orders.

    Dates are in UTC. Missing cells stay so.
    """
    if isinstance(column.dtype, pd.PeriodDtype):
        return [column.dt.to_timestamp()]
    if column.dtype.kind in "mM":
        return [column.dt.tz_convert(None) if getattr(column.dtype, "tz", None) else column]
    column = column.reset_index(drop=True)
    if not len(present := column[column.notna() & (column != "")]):
        return []
    if column.dtype.kind in "iuf" or _are_numbers(present):
        found = [from_numbers(pd.to_numeric(present), str(column.name))]
    else:
        found = _from_texts(present)
    return [times.reindex(column.index) for times in found]


def best(found: list[pd.Series], where: str) -> pd.Series:
    """Return the reading that makes the clock with the fewest faults."""
    if len(found) == 1:
        return found[0]
    steps = [Steps.of(times) for times in found]
    # Nobody writes the day and the month on yearly samples: a day was taken for the year.
    faults = [(not own.is_one_way, own.usual >= _YEAR, own.n_jumps) for own in steps]
    tied = [k for k, own in enumerate(faults) if own == min(faults)]
    if len({steps[k].usual for k in tied}) > 1:
        raise ValueError(
            f"The dates in {where} can have the day or the month first, and the sampling interval "
            "depends on it. Say which, as with read(..., time_format='%d/%m/%Y')."
        )
    return found[min(tied, key=lambda k: np.abs(steps[k].sizes).sum())]


def may_be_minutes(column: pd.Series) -> bool:
    """Whether text such as 10:30 could be minutes and seconds as well as hours and minutes."""
    if not re.fullmatch(r"\d\d?:\d\d", str(column.iloc[0]).strip()):
        return False
    texts = column.astype(str).str.strip()
    first = pd.to_numeric(texts.str.partition(":")[0], errors="coerce")
    return bool(first.max() < 24 and first.diff().min() > -12 and ":" not in str(column.name))


def _are_numbers(present: pd.Series) -> bool:
    if isinstance(present.iloc[0], dt.date | dt.time | dt.timedelta):
        return False
    return all(
        pd.to_numeric(cells, errors="coerce").notna().all() for cells in (present[:1], present)
    )


def _from_texts(cells: pd.Series) -> list[pd.Series]:
    texts = respelled(cells.astype(str))
    first = texts.iloc[0].strip()
    try:
        if re.match(r"\d{4}-\d\d", first):
            return [
                pd.to_datetime(texts, format="ISO8601", utc=True, cache=False).dt.tz_localize(None)
            ]
        if _DURATION.fullmatch(first):
            return [_durations(texts)]
    except (ValueError, OverflowError):
        pass  # such as a zone's name, which only the slow way knows
    if _COMPACT.fullmatch(first):
        dates = from_digits(texts.str.replace(r"\D", "", regex=True))
        return [dates] * bool(dates.notna().all())
    # Dates and times of day repeat, so each distinct one is read once.
    (day_codes, days), (time_codes, times) = map(pd.factorize, _parts(texts))
    days, times = ([text.strip() for text in own.tolist()] for own in (days, times))
    has_dates = any(days)
    if (seconds := _seconds(times, has_dates, str(cells.name))) is None:
        return []
    offsets = seconds[time_codes]
    if not has_dates:
        spans = [_unwrapped(offsets), *(own[time_codes] for own in _with_days(times))]
        evenest = min(spans, key=lambda seconds: Steps.of(seconds).n_jumps)
        return [pd.Series(pd.to_timedelta(evenest, "s").round("us"), cells.index)]
    moments = pd.to_timedelta(offsets, "s").round("us")
    return [pd.Series(dates[day_codes] + moments, cells.index) for dates in _dates(days)]


def _durations(texts: pd.Series) -> pd.Series:
    """Read durations at once with pandas, unless they have commas or the P of ISO 8601."""
    if not texts.str.contains("[,P]").any():
        return pd.to_timedelta(texts.str.lower())
    return pd.to_timedelta(texts.map(seconds_in), "s").dt.round("us")


def _parts(texts: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Split each text into its date and its time of day, at once if the dates are of one width."""
    first = _DATE_AND_TIME.fullmatch(texts.iloc[0])
    width = len(first[1]) if first and first.start(2) == len(first[1]) + 1 else 0
    if width and (texts.str[width : width + 1] == texts.iloc[0][width]).all():
        return texts.str[:width], texts.str[width + 1 :]
    matches = (_DATE_AND_TIME.fullmatch(text.strip()) for text in texts.tolist())
    parts = pd.DataFrame([found.groups("") if found else ("?", "") for found in matches])
    return parts[0], parts[1]


def _seconds(times: list[str], has_dates: bool, name: str) -> np.ndarray | None:
    """Return each time of day in seconds, less its zone's offset. An empty one is midnight."""
    if re.fullmatch(r"(?:\d\d:\d\d:\d\d;)++", joined := ";".join(times) + ";", re.ASCII):
        digits = np.frombuffer(joined.encode(), np.uint8).reshape(-1, 9) - ord("0")
        return digits @ np.array([36_000.0, 3600, 0, 600, 60, 0, 10, 1, 0])
    found = [_CLOCK_TIME.fullmatch(time or "0:00") for time in times]
    if not all(found):
        return None
    fields = [match.groups("") for match in found if match]
    zones = {zone: _offset(zone) for time, (*_, zone) in zip(times, fields, strict=True) if time}
    if None in zones.values() and (len(zones) > 1 or not re.fullmatch(r"[A-Za-z/_ ]+", min(zones))):
        return None
    is_short = not (has_dates or any(field[2] or field[4] for field in fields))
    is_minutes = is_short and (
        "mm:ss" in name.lower() or any(f[3] or int(f[0]) > 24 for f in fields)
    )
    seconds, usual = np.empty(len(fields)), next(iter(zones.values()), 0)
    for k, (first, second, third, decimals, half, zone) in enumerate(fields):
        hours = int(first) % 12 + 12 * (half.lower() == "p") if half else int(first)
        whole = 60 * hours + int(second)
        whole = whole if is_minutes else 60 * whole + int(third or 0)
        seconds[k] = whole + float(f"0.{decimals}") - (zones.get(zone, usual) or 0)
    return seconds


def _with_days(times: list[str]) -> list[np.ndarray]:
    """Read four fields as d:hh:mm:ss, if the last need not be a share of a second."""
    if not all(re.fullmatch(r"\d+:[0-2]\d(:[0-5]\d){2}", time) for time in times):
        return []
    return [np.array([time.split(":") for time in times], int) @ [DAY, 3600, 60, 1]]


def _offset(zone: str) -> float | None:
    if found := _OFFSET.fullmatch(zone):
        sign, hours, minutes = found.groups("0")
        return (-60 if sign == "-" else 60) * (60 * int(hours) + int(minutes))
    return 3600 * _ZONES[zone] if zone in _ZONES else None


def _unwrapped(seconds: np.ndarray) -> np.ndarray:
    """Let a clock without a date run on past the hour, past noon or past midnight."""
    span = next((s for s in (3600, DAY) if seconds.max() < s + 1), np.inf)
    if span == DAY and seconds.min() >= 3600 and 12 * 3600 <= seconds.max() < 13 * 3600:
        span = DAY / 2
    return seconds if span == np.inf else np.unwrap(seconds, period=span)


def _dates(days: list[str]) -> list[pd.DatetimeIndex]:
    """Read distinct dates, with the month, the day and the year first, where each is possible."""
    days = in_english(days)
    if all(months := [_MONTH.fullmatch(day) for day in days]):
        days = [f"{m[1] or m[4]}-{m[2] or m[3]}-1" for m in months if m]
    if all(matches := [_NUMERIC_DATE.fullmatch(day) for day in days]):
        fields = np.array([match.groups() for match in matches if match], int).T
        orders = [(0, 1, 2)] if fields[0].max() > 31 else [(2, 0, 1), (2, 1, 0), (0, 1, 2)]
        found = [_from_fields(*fields[list(order)]) for order in orders]
    elif all(map(_WORDY_DATE.fullmatch, days)):
        with warnings.catch_warnings(action="ignore"):  # pandas' remarks on the format
            found = [pd.to_datetime(days, format="mixed", errors="coerce")]
    else:
        return []
    valid = [dates for dates in found if dates.notna().all()]
    return [dates for k, dates in enumerate(valid) if not any(map(dates.equals, valid[:k]))]


def _from_fields(years: Any, months: Any, days: Any) -> pd.DatetimeIndex:
    years = np.where(years < 100, years + np.where(years < 69, 2000, 1900), years)
    texts = [f"{y:04}-{m:02}-{d:02}" for y, m, d in zip(years, months, days, strict=True)]
    return pd.to_datetime(texts, format="%Y-%m-%d", errors="coerce")
