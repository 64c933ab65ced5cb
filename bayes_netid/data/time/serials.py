"""Times that are written as numbers: packed digits, and a spreadsheet's serial dates."""

import re

import numpy as np
import pandas as pd

from bayes_netid.data.time.steps import Steps

DAY = 86_400.0
_EPOCH, _SERIALS = pd.Timestamp("1899-12-30"), (10_000, 80_000)
_DATE_NAME = re.compile(r"dat[aeou]|fecha|tag\b|jour|day|дата|日", re.I)
_FIRST = 200  # numbers that are tried as dates before a whole column is
_LOGGERS = np.array([1, 2, 5, 10, 15, 20, 30])
_USUAL_STEPS = np.array([0.1, 0.5, *_LOGGERS, *60 * _LOGGERS, 3600, 7200, 14_400])  # in seconds


def from_numbers(numbers: pd.Series, name: str) -> pd.Series:
    """Return the dates or times of day that numbers stand for, or else the numbers."""
    for read in (_full_stamps, _short_stamps, lambda own: _serial_dates(own, name)):
        if (times := read(numbers)) is not None:
            return times
    return numbers


def from_digits(digits: pd.Series) -> pd.Series:
    """Read text such as 20240321103000, which may stop after the day, the hour or the minute."""
    return pd.to_datetime(digits.str.ljust(14, "0"), format="%Y%m%d%H%M%S", errors="coerce")


def packed_seconds(numbers: pd.Series, *, has_seconds: bool) -> pd.Series | None:
    """Read hhmmss, or hhmm, as seconds since midnight, if every number can be that."""
    packed = numbers if has_seconds else 100 * numbers
    hours, minutes, seconds = packed // 10_000, packed // 100 % 100, packed % 100
    is_valid = packed.between(0, 240_000) & (minutes < 60) & (seconds < 60)
    return 3600 * hours + 60 * minutes + seconds if is_valid.all() else None


def _full_stamps(numbers: pd.Series) -> pd.Series | None:
    """Read stamps that begin with a year of four digits, and may end in a share of a second."""
    if not re.fullmatch(r"(19|20)(\d{6}|\d{8}|\d{10}|\d{12}|\d{15})", f"{numbers.min():.0f}"):
        return None
    if numbers.min() > 1e16:
        whole, rest = numbers // 1000, numbers % 1000 / 1000
    else:
        whole, rest = numbers // 1, (numbers % 1).round(2)  # a float holds no more
    if rest.isna().any() or (rest.any() and whole.min() < 1e13):
        return None
    dates = from_digits(whole.astype("int64").astype(str))
    return dates + pd.to_timedelta(rest, "s") if dates.notna().all() else None


def _short_stamps(numbers: pd.Series) -> pd.Series | None:
    """Read yymmddhhmmss, yymmdd, yyyymm or hhmmss, where that explains the numbers' jumps."""
    jumps = Steps.of(numbers).n_jumps if numbers.dtype.kind in "iu" else 0
    if not jumps:
        return None
    found = []
    if numbers.max() < 1e12 and _short_dates(numbers.head(_FIRST), numbers.max()):
        found = _short_dates(numbers, numbers.max())
    if (seconds := packed_seconds(numbers, has_seconds=True)) is not None and numbers.max() > 2400:
        unwrapped = np.unwrap(seconds.to_numpy(float), period=DAY)
        found.append(pd.Series(pd.to_timedelta(unwrapped, "s"), numbers.index))
    faults = [Steps.of(times).n_jumps for times in found]
    return found[int(np.argmin(faults))] if found and 2 * min(faults) < jumps else None


def _short_dates(numbers: pd.Series, largest: int) -> list[pd.Series]:
    digits = numbers.astype(str)
    stamps = ["20" + digits.str.zfill(6 if largest < 1e6 else 12)]
    stamps += [digits + "01"] * bool(numbers.between(190_001, 209_912).all())
    return [dates for dates in map(from_digits, stamps) if dates.notna().all()]


def _serial_dates(numbers: pd.Series, name: str) -> pd.Series | None:
    """Read days since 1900, if the name says so or if the step is a logger's usual one in days."""
    if not numbers.between(*_SERIALS).all() or re.search(r"[(\[_ /]m?s(ec)?\b", name):
        return None
    step = Steps.of(numbers).rough_interval
    is_round = abs(float(f"{step:.2g}") - step) <= 1e-4 * step
    is_usual = np.isclose(step * DAY, _USUAL_STEPS, rtol=0.008).any()
    if not (_DATE_NAME.search(name) or (is_usual and not is_round)):
        return None
    seconds = numbers * DAY
    # A spreadsheet shows five decimals, which still tell the whole second.
    is_whole = step * DAY > 0.9 and (seconds - seconds.round()).abs().max() < 0.44
    is_coarse = np.allclose(numbers, numbers.round(7), rtol=0, atol=1e-10)
    return _EPOCH + pd.to_timedelta(seconds.round(0 if is_whole and is_coarse else 3), "s")
