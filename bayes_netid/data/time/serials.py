"""Times that are written as numbers: packed digits, and a spreadsheet's serial dates."""

import re

import numpy as np
import pandas as pd

from bayes_netid.data.time.durations import DAY
from bayes_netid.data.time.steps import Steps, to_digits

#: A name that says that a column holds dates, in several languages.
_DATE_NAME = re.compile(r"dat[aeou]|fecha|tag\b|jour|day|дата|日", re.I)
#: The intervals that loggers are usually set to, in seconds: from a tenth to four hours.
_USUAL_STEPS = [
    *(0.1, 0.5, 1, 2, 5, 10, 15, 20, 30),
    *(60 * minutes for minutes in (1, 2, 5, 10, 15, 20, 30, 60, 120, 240)),
]


def from_numbers(numbers: pd.Series, name: str) -> pd.Series:
    """Return the dates or times of day that a column's numbers stand for, or else the numbers."""
    times = _full_stamps(numbers)
    if times is None:
        times = _short_stamps(numbers)
    if times is None:
        times = _serial_dates(numbers, name)
    return numbers if times is None else times


def from_digits(digits: pd.Series) -> pd.Series:
    """Read text such as 20240321103000, which may stop after the day, the hour or the minute."""
    return pd.to_datetime(digits.str.ljust(14, "0"), format="%Y%m%d%H%M%S", errors="coerce")


def packed_seconds(numbers: pd.Series, *, has_seconds: bool) -> pd.Series | None:
    """Read hhmmss, or hhmm, as seconds since midnight, if every number can be that."""
    packed = numbers if has_seconds else 100 * numbers  # hhmmss
    hours = packed // 10_000
    minutes = packed // 100 % 100
    seconds = packed % 100
    is_valid = packed.between(0, 240_000) & (minutes < 60) & (seconds < 60)
    return 3600 * hours + 60 * minutes + seconds if is_valid.all() else None


def _full_stamps(numbers: pd.Series) -> pd.Series | None:
    """Read yyyymmdd, which may go on with hh, mm, ss and a share of a second; or return None."""
    if not re.fullmatch(r"(19|20)(\d{6}|\d{8}|\d{10}|\d{12}|\d{15})", f"{numbers.min():.0f}"):
        return None
    if numbers.min() > 1e16:  # the last three of 17 digits are milliseconds
        whole = numbers // 1000
        fraction = numbers % 1000 / 1000
    else:
        whole = numbers // 1
        fraction = (numbers % 1).round(2)  # a float holds no more
    has_seconds = whole.min() >= 1e13  # all 14 digits of yyyymmddhhmmss
    if fraction.isna().any() or (fraction.any() and not has_seconds):
        return None
    dates = from_digits(whole.astype("int64").astype(str))
    return dates + pd.to_timedelta(fraction, "s") if dates.notna().all() else None


def _short_stamps(numbers: pd.Series) -> pd.Series | None:
    """Read yymmddhhmmss, yymmdd, yyyymm or hhmmss, where that explains the numbers' jumps.

    Packed digits jump at the end of each minute or month, as from 105959 to 110000. A reading is
    taken only if it removes more than half of the jumps, so plain numbers give None.
    """
    if numbers.dtype.kind not in "iu":
        return None
    n_jumps = Steps.of(numbers).n_jumps
    if not n_jumps:
        return None
    largest = numbers.max()
    readings = []
    if largest < 1e12 and _short_dates(numbers.head(200), largest):  # a cheap trial comes first
        readings = _short_dates(numbers, largest)
    seconds = packed_seconds(numbers, has_seconds=True)
    if seconds is not None and largest > 2400:  # smaller numbers could be hhmm as well
        unwrapped = np.unwrap(seconds.to_numpy(float), period=DAY)
        readings.append(pd.Series(pd.to_timedelta(unwrapped, "s"), numbers.index))
    jumps_left = [Steps.of(times).n_jumps for times in readings]
    if readings and 2 * min(jumps_left) < n_jumps:
        return readings[int(np.argmin(jumps_left))]
    return None


def _short_dates(numbers: pd.Series, largest: int) -> list[pd.Series]:
    """Read integers as yymmdd or yymmddhhmmss, and as yyyymm. Return the ways that are all valid.

    The ``largest`` number of the whole column tells the first two apart, whose years are 20yy.
    """
    digits = numbers.astype(str)
    with_century = "20" + digits.str.zfill(6 if largest < 1e6 else 12)
    readings = [from_digits(with_century)]
    if numbers.between(190_001, 209_912).all():
        readings.append(from_digits(digits + "01"))
    return [dates for dates in readings if dates.notna().all()]


def _serial_dates(numbers: pd.Series, name: str) -> pd.Series | None:
    """Read a spreadsheet's days since 1900, from 1927 to 2119; or return None.

    Such numbers could be seconds too, so there must be a sign that they are days. Either the
    column's ``name`` speaks of dates, or their step is odd as a number but usual as a share of a
    day, as 0.000694 is one minute.
    """
    is_named_in_seconds = re.search(r"[(\[_ /]m?s(ec)?\b", name)
    if is_named_in_seconds or not numbers.between(10_000, 80_000).all():
        return None
    step = Steps.of(numbers).rough_interval
    is_round = abs(to_digits(step, 2) - step) <= 1e-4 * step
    is_usual = np.isclose(step * DAY, _USUAL_STEPS, rtol=0.008).any()
    if not (_DATE_NAME.search(name) or (is_usual and not is_round)):
        return None
    seconds = numbers * DAY
    # A spreadsheet shows five decimals. They are off by at most 0.432 s, and so still tell the
    # whole second.
    is_near_whole = step * DAY > 0.9 and (seconds - seconds.round()).abs().max() < 0.44
    was_rounded = np.allclose(numbers, numbers.round(7), rtol=0, atol=1e-10)
    decimals = 0 if is_near_whole and was_rounded else 3  # whole seconds, or milliseconds
    return pd.Timestamp("1899-12-30") + pd.to_timedelta(seconds.round(decimals), "s")
