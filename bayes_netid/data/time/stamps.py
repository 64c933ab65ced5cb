"""Times as people spell them. A column becomes dates, durations or plain numbers."""

import datetime as dt
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.data.time.durations import DAY, HOUR, seconds_in
from bayes_netid.data.time.serials import from_digits, from_numbers
from bayes_netid.data.time.spellings import in_english, respelled
from bayes_netid.data.time.steps import Steps

#: A time such as "10:30:15.25 PM CET". Its groups are the fields of `_TimeOfDay`.
_TIME_OF_DAY = re.compile(
    r"(\d+):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))? *(?:([ap])\.?m\.?)? *(.*)", re.I
)
#: A date and a time of day, of which either may be left out.
_DATE_AND_TIME = re.compile(
    r"(?P<date>.*?)(?:(?:^|[T_@, ]+|(?<=\d{4})[-:](?=\d\d:))(?P<time>\d+:\d.*))?"
)
#: The three numbers of a date such as "21.03.2024", in any order.
_NUMERIC_DATE = re.compile(
    r"(\d{1,4})[-/. 年] ?(\d{1,2})[-/. 月] ?(\d{1,4})[.日]?(?: +[A-Z]{3,4})?"
)
#: A month as "2024-03" or as "03/2024".
_MONTH = re.compile(r"(\d{4})[-/](\d\d?)|(\d\d?)[-/](\d{4})")
#: A date with the English name of its month.
_WORDY_DATE = re.compile(
    r"(?=.*\d)(?=.*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))[\w ,./-]+", re.I
)
#: A stamp such as "20240321T1030".
_COMPACT = re.compile(r"(\d{8})[T_ -]?(\d{2}|\d{4}|\d{6})?Z?")
#: A duration such as "0 days 00:00:01", "PT1.5H" or "250 ms".
_DURATION = re.compile(
    r"-?\d+ days? .*|P(\d+D)?T[\d.HMS]+|-?[\d.]+ ?([mnuµ]?s|sec|min|h|(second|minute|hour|day)s?)",
    re.I,
)
#: The sign, the hours and the minutes of a zone such as "+0530" or "GMT+1". All may be left out.
_OFFSET = re.compile(r"(?:UTC|GMT|Z)?(?:([-+])(\d\d?):?(\d\d)?)?")
#: The zones that a record can change between: the name in winter, its hours east of UTC, and the
#: name in summer, which is one hour further east.
_ZONES = [
    ("WET", 0, "WEST"),
    ("GMT", 0, "BST"),
    ("CET", 1, "CEST"),
    ("MEZ", 1, "MESZ"),
    ("EET", 2, "EEST"),
    ("NST", -3.5, "NDT"),
    ("AST", -4, "ADT"),
    ("EST", -5, "EDT"),
    ("CST", -6, "CDT"),
    ("MST", -7, "MDT"),
    ("PST", -8, "PDT"),
    ("AKST", -9, "AKDT"),
    ("ACST", 9.5, "ACDT"),
    ("AEST", 10, "AEDT"),
    ("NZST", 12, "NZDT"),
]
#: Text of so many characters or more is taken for a remark, without trying to read it as a time.
_REMARK = 60


class _TimeOfDay(NamedTuple):
    """The fields of a time such as "10:30:15.25 PM CET", as text. Absent ones are empty."""

    hours: str
    minutes: str
    seconds: str
    decimals: str
    a_or_p: str
    zone: str

    def in_seconds(self, *, as_minutes: bool) -> float:
        """Return the seconds since midnight; ``as_minutes`` takes the first two fields as mm:ss."""
        hours = int(self.hours)
        if self.a_or_p:
            hours = hours % 12 + (12 if self.a_or_p.lower() == "p" else 0)
        whole = 60 * hours + int(self.minutes)
        if not as_minutes:
            whole = 60 * whole + int(self.seconds or 0)
        return whole + float(f"0.{self.decimals}")


def looks_like_times(column: pd.Series) -> bool:
    """Whether a column holds dates, times of day or durations, as far as its first cells show."""
    if column.dtype.kind != "O":
        return column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)
    head = column.head(100).dropna().head(20)
    is_short = all(len(str(cell)) < _REMARK for cell in head)
    return is_short and not _all_numeric(head.astype(str)) and bool(readings(head))


def resembles_a_clock(column: pd.Series, *, is_named: bool) -> bool:
    """Whether a column that cannot be read as times may yet be meant as them.

    ``is_named`` says that its name suggests a time. Its cells must vary. A column of numbers needs
    such a name, and even steps. A column of text needs three numbers in a typical cell, as a date
    has, or just one if it has such a name.
    """
    present = column.dropna().head(1000)
    numbers = pd.to_numeric(present, errors="coerce").dropna()
    if numbers.size > present.size / 2:
        # The hour of the day or the day of the month, which soon repeat, are no such thing.
        is_varied = numbers.nunique() > max(numbers.size / 4, 31)
        return is_named and is_varied and Steps.of(numbers).are_equal
    texts = [text for text in map(str, present.tolist()) if len(text) < _REMARK]
    numbers_per_cell = [len(re.findall(r"\d+", text)) for text in texts]
    is_varied = len(set(texts)) > max(present.size / 4, 2)
    return is_varied and bool(np.median(numbers_per_cell) >= (1 if is_named else 3))


def readings(column: pd.Series) -> list[pd.Series]:
    """Return each way to read a column as times: a Series of dates, durations or plain numbers.

    There is none if it holds no times, and there are several if the order of the day, the month
    and the year is open. Dates are in UTC. Missing cells stay so.
    """
    if isinstance(column.dtype, pd.PeriodDtype):
        return [column.dt.to_timestamp()]
    if column.dtype.kind in "mM":
        has_zone = getattr(column.dtype, "tz", None)
        return [column.dt.tz_convert(None) if has_zone else column]
    column = column.reset_index(drop=True)
    present = column[column.notna() & (column != "")]
    if present.empty:
        return []
    if column.dtype.kind in "iuf" or _are_numbers(present):
        found = [from_numbers(pd.to_numeric(present), str(column.name))]
    else:
        found = _from_texts(present)
    return [times.reindex(column.index) for times in found]


def best(found: list[pd.Series], where: str) -> pd.Series:
    """Choose among the ways to read a column's dates, such as with the day or the month first.

    The one whose steps are most like a clock's wins, and in a tie the one that covers the least
    time. A tie between different sampling intervals is an error, which names the column ``where``.
    """
    if len(found) == 1:
        return found[0]
    steps = [Steps.of(times) for times in found]
    faults = [_faults(own) for own in steps]
    tied = [k for k in range(len(found)) if faults[k] == min(faults)]
    if len({steps[k].usual for k in tied}) > 1:
        raise ValueError(
            f"The dates in {where} can have the day or the month first, and the sampling interval "
            "depends on it. Say which, as with read(..., time_format='%d/%m/%Y')."
        )
    return found[min(tied, key=lambda k: steps[k].total_length)]


def _faults(steps: Steps) -> tuple[bool, bool, int]:
    """Rank one way to read a column's dates by their steps. The smallest tuple is the likeliest.

    It says whether the dates go both forwards and backwards, whether they are a year or more apart,
    and how many steps are unlike the usual one.
    """
    # Nobody writes the day and the month on yearly samples: a day was taken for the year.
    is_yearly = steps.usual >= 365 * DAY
    return not steps.is_one_way, is_yearly, steps.n_jumps


def may_be_minutes(column: pd.Series) -> bool:
    """Whether text such as 10:30 could be minutes and seconds as well as hours and minutes."""
    if not re.fullmatch(r"\d\d?:\d\d", str(column.iloc[0]).strip()):
        return False
    if ":" in str(column.name):  # a name such as "hh:mm" says which
        return False
    texts = column.astype(str).str.strip()
    hours = pd.to_numeric(texts.str.partition(":")[0], errors="coerce")
    stays_within_a_day = hours.diff().min() > -12  # a fall as from 23 to 0 would show hours
    return bool(hours.max() < 24 and stays_within_a_day)


def _are_numbers(present: pd.Series) -> bool:
    """Whether cells of any type are all numbers. The first is tried alone, which is cheap."""
    if isinstance(present.iloc[0], dt.date | dt.time | dt.timedelta):
        return False
    return _all_numeric(present.head(1)) and _all_numeric(present)


def _all_numeric(cells: pd.Series) -> bool:
    return bool(pd.to_numeric(cells, errors="coerce").notna().all())


def _from_texts(cells: pd.Series) -> list[pd.Series]:
    """Return each way to read cells of text as dates or durations; none if they are neither.

    The first cell shows whether a fast way applies: to dates in ISO 8601, to durations, or to
    stamps such as "20240321T1030". Other text is split into a date and a time of day.
    """
    texts = respelled(cells.astype(str))
    first = texts.iloc[0].strip()
    try:
        if re.match(r"\d{4}-\d\d", first):
            dates = pd.to_datetime(texts, format="ISO8601", utc=True, cache=False)
            return [dates.dt.tz_localize(None)]
        if _DURATION.fullmatch(first):
            return [_durations(texts)]
    except (ValueError, OverflowError):
        pass  # such as a zone's name, which only the slow way knows
    if _COMPACT.fullmatch(first):
        dates = from_digits(texts.str.replace(r"\D", "", regex=True))
        return [dates] if dates.notna().all() else []
    return _from_dates_and_times(texts, str(cells.name))


def _durations(texts: pd.Series) -> pd.Series:
    """Read durations at once with pandas, unless they have commas or the P of ISO 8601."""
    if not texts.str.contains("[,P]").any():
        return pd.to_timedelta(texts.str.lower())
    return pd.to_timedelta(texts.map(seconds_in), "s").dt.round("us")


def _from_dates_and_times(texts: pd.Series, name: str) -> list[pd.Series]:
    """Return each way to read text that holds a date, a time of day, or both.

    Times of day without a date become durations, which run on past midnight. Dates and times of day
    repeat, so each distinct one is read only once. ``name`` is the column's.
    """
    date_parts, time_parts = _split_date_and_time(texts)
    day_of_row, days = _distinct(date_parts)
    time_of_row, times = _distinct(time_parts)
    has_dates = any(days)
    seconds = _seconds_of_day(times, name, has_dates=has_dates)
    if seconds is None:
        return []
    if has_dates:
        of_day = pd.to_timedelta(seconds[time_of_row], "s").round("us")
        return [pd.Series(dates[day_of_row] + of_day, texts.index) for dates in _dates(days)]

    candidates = [_unwrapped(seconds[time_of_row])]
    # The last of four fields was taken as a share of a second, but they may be d:hh:mm:ss too.
    if all(re.fullmatch(r"\d+:[0-2]\d(:[0-5]\d){2}", time) for time in times):
        fields = np.array([time.split(":") for time in times], int)
        candidates.append((fields @ [DAY, HOUR, 60, 1])[time_of_row])
    evenest = min(candidates, key=lambda candidate: Steps.of(candidate).n_jumps)
    return [pd.Series(pd.to_timedelta(evenest, "s").round("us"), texts.index)]


def _distinct(texts: pd.Series) -> tuple[Indices, list[str]]:
    """Return each row's position among the distinct texts, and those texts, stripped."""
    positions, distinct = pd.factorize(texts)
    return positions, [text.strip() for text in distinct.tolist()]


def _split_date_and_time(texts: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Return the date and the time of day in each text. A part that is left out is empty.

    For speed, all are cut at one position if they have the first one's separator there. Text that
    cannot be split gets the date "?", which is refused later.
    """
    first = _DATE_AND_TIME.fullmatch(texts.iloc[0])
    if first and first["date"] and first.start("time") == first.end("date") + 1:
        width = len(first["date"])
        separator = texts.iloc[0][width]
        if (texts.str[width : width + 1] == separator).all():
            return texts.str[:width], texts.str[width + 1 :]
    matches = (_DATE_AND_TIME.fullmatch(text.strip()) for text in texts.tolist())
    no_date = ("?", "")
    parts = pd.DataFrame([match.groups("") if match else no_date for match in matches])
    return parts[0], parts[1]


def _seconds_of_day(times: list[str], name: str, *, has_dates: bool) -> Array | None:
    """Return each time of day in seconds, less its zone's offset; None if any is unreadable.

    An empty one is midnight. ``name`` is the column's, which may say that it holds mm:ss.
    """
    joined = ";".join(times) + ";"
    if re.fullmatch(r"(?:\d\d:\d\d:\d\d;)++", joined, re.ASCII):
        # For speed, plain hh:mm:ss is read as a matrix with a row of nine characters for each time.
        digits = np.frombuffer(joined.encode(), np.uint8).reshape(-1, 9) - ord("0")
        seconds_per_digit = np.array([36_000.0, 3600, 0, 600, 60, 0, 10, 1, 0])  # of "hh:mm:ss;"
        return digits @ seconds_per_digit

    moments = []
    zones = []
    for time in times:
        match = _TIME_OF_DAY.fullmatch(time or "0:00")
        if not match:
            return None
        moments.append(_TimeOfDay._make(match.groups("")))
        if time:
            zones.append(moments[-1].zone)
    offsets = _zone_offsets(zones)
    if offsets is None:
        return None
    first_offset = next(iter(offsets.values()), 0)  # for a date alone, which names no zone
    as_minutes = not has_dates and _are_minutes_and_seconds(moments, name)
    seconds = [moment.in_seconds(as_minutes=as_minutes) for moment in moments]
    return np.subtract(seconds, [offsets.get(moment.zone, first_offset) for moment in moments])


def _are_minutes_and_seconds(moments: list[_TimeOfDay], name: str) -> bool:
    """Whether times of two fields are mm:ss: by their name, a fraction, or a value above 24."""
    if any(moment.seconds or moment.a_or_p for moment in moments):
        return False
    if "mm:ss" in name.lower():
        return True
    return any(moment.decimals or int(moment.hours) > 24 for moment in moments)


def _zone_offsets(zones: list[str]) -> dict[str, float] | None:
    """Return the seconds east of UTC for each distinct zone, or None if that cannot be told.

    An unknown name counts as UTC if it is the only zone, since it then shifts all times alike.
    """
    distinct = list(dict.fromkeys(zones))
    offsets = {}
    for zone in distinct:
        offset = _zone_offset(zone)
        is_only_name = len(distinct) == 1 and re.fullmatch(r"[A-Za-z/_ ]+", zone)
        if offset is None and not is_only_name:
            return None
        offsets[zone] = offset or 0
    return offsets


def _zone_offset(zone: str) -> float | None:
    """Return the seconds east of UTC of a zone such as "+0530" or "CET"; None if it is unknown."""
    match = _OFFSET.fullmatch(zone)
    if match:
        sign, hours, minutes = match.groups("0")
        seconds = HOUR * int(hours) + 60 * int(minutes)
        return -seconds if sign == "-" else seconds
    for winter, hours_east, summer in _ZONES:
        if zone == winter:
            return HOUR * hours_east
        if zone == summer:
            return HOUR * (hours_east + 1)
    return None


def _unwrapped(seconds: Array) -> Array:
    """Let times of day, in seconds, run on where a clock without a date starts again.

    Their range shows whether it does so every hour, every twelve hours or every day. Times beyond
    24 hours are returned as they are.
    """
    latest = seconds.max()
    if latest < HOUR + 1:
        return np.unwrap(seconds, period=HOUR)
    if seconds.min() >= HOUR and 12 * HOUR <= latest < 13 * HOUR:  # a clock of twelve hours
        return np.unwrap(seconds, period=DAY / 2)
    if latest < DAY + 1:
        return np.unwrap(seconds, period=DAY)
    return seconds


def _dates(days: list[str]) -> list[pd.DatetimeIndex]:
    """Return each different way to read these dates in which all of them are valid."""
    days = in_english(days)
    months = [match for match in map(_MONTH.fullmatch, days) if match]
    if len(months) == len(days):  # each stands for its first day, whichever half of _MONTH matched
        days = [f"{match[1] or match[4]}-{match[2] or match[3]}-1" for match in months]
    numeric = [match.groups() for match in map(_NUMERIC_DATE.fullmatch, days) if match]
    if len(numeric) == len(days):
        candidates = _in_each_order(np.array(numeric, int))
    elif all(map(_WORDY_DATE.fullmatch, days)):
        with warnings.catch_warnings(action="ignore"):  # pandas' remarks on the format
            candidates = [pd.to_datetime(days, format="mixed", errors="coerce")]
    else:
        return []
    valid: list[pd.DatetimeIndex] = []
    for dates in candidates:
        if dates.notna().all() and not any(map(dates.equals, valid)):
            valid.append(dates)
    return valid


def _in_each_order(fields: Indices) -> list[pd.DatetimeIndex]:
    """Read the rows of an (n, 3) array as dates with the month, the day or the year first."""
    first, second, third = fields.T
    year_first = _calendar_dates(years=first, months=second, days=third)
    if first.max() > 31:
        return [year_first]
    month_first = _calendar_dates(years=third, months=first, days=second)
    day_first = _calendar_dates(years=third, months=second, days=first)
    return [month_first, day_first, year_first]


def _calendar_dates(years: Indices, months: Indices, days: Indices) -> pd.DatetimeIndex:
    """Return dates, with NaT for impossible ones. Years of two digits run from 1969 to 2068."""
    centuries = np.where(years < 69, 2000, 1900)
    years = np.where(years < 100, years + centuries, years)
    texts = [f"{y:04}-{m:02}-{d:02}" for y, m, d in zip(years, months, days, strict=True)]
    return pd.to_datetime(texts, format="%Y-%m-%d", errors="coerce")
