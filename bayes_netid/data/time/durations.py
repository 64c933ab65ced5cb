"""Lengths of time as users give them: a number, or a duration of any usual kind.

Text is read here and not by pandas, which skips commas and takes "MS" for a millisecond.
"""

import re
from datetime import timedelta
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_netid.support.errors import check_positive

Duration: TypeAlias = str | timedelta | np.timedelta64 | pd.offsets.BaseOffset

#: An hour and a day, in seconds.
HOUR = 3600.0
DAY = 86_400.0

#: Each unit in seconds, with its names. The letters n, u, l and t are pandas' older ones.
_UNIT_NAMES = {
    Fraction(1, 10**9): "ns n nano nanos nanosecond nanoseconds",
    Fraction(1, 10**6): "us µs μs u micro micros microsecond microseconds",
    Fraction(1, 10**3): "ms l msec milli millis millisecond milliseconds",
    Fraction(1): "s sec secs second seconds",
    Fraction(60): "m t min mins minute minutes",
    Fraction(HOUR): "h hr hrs hour hours",
    Fraction(DAY): "d day days",
    Fraction(7 * DAY): "w week weeks",
    Fraction(365.25 * DAY): "y yr year years",
}
_SECONDS_IN = {name: unit for unit, names in _UNIT_NAMES.items() for name in names.split()}
#: Months and quarters, in words or as the frequencies of pandas, such as "MS" and "BQE".
_MONTHS = re.compile(r"B?[MQ][SE]?|(?i:mo|mon|months?|quarters?)")

#: A number with a decimal point or a decimal comma.
_NUMBER = r"(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:[eE][-+]?\d{1,2})?"
#: A number and its unit, such as "30 min".
_TERM = re.compile(rf"({_NUMBER}) *([^\W\d_]+)(?:\.(?!\d))?[ ,+]*")
#: Hours, minutes and seconds, such as "06:00:00".
_CLOCK = re.compile(r"(\d+):(\d\d?):(\d\d?(?:[.,]\d+)?)$")
#: The days and the time of a duration such as "P1DT12H".
_ISO_8601 = re.compile(rf"P((?:{_NUMBER}[YMWD])*)(?:T((?:{_NUMBER}[HMS])+))?")
#: A number such as "1,500", whose comma may separate the thousands.
GROUPED_DIGITS = re.compile(r"[1-9]\d{0,2},\d{3}")


def is_duration(given: Any) -> bool:
    """Whether a length of time carries its unit."""
    return isinstance(given, Duration)


def length_of_time(name: str, given: Any) -> float:
    """Return a number as it is, and a duration in seconds. ``name`` is for the error."""
    if not is_duration(given):
        return check_positive(name, given)
    try:
        seconds = seconds_in(given) if isinstance(given, str) else _seconds_of_object(given)
        if not seconds > 0:
            raise ValueError("it is not positive")
    except ValueError as error:
        raise ValueError(
            f"{name} must be a positive number, or a duration of fixed length such as '5s', '8h' "
            f"or '1D'. {given!r} is no duration of that kind: {error}."
        ) from None
    return seconds


def seconds_in(text: str) -> float:
    """Return the seconds in text such as "1,5 min", "1h30min", "2 days 06:00:00" or "PT1.5H"."""
    text = text.strip().removeprefix("+")
    if text.startswith("-"):
        return -seconds_in(text[1:])
    iso = _ISO_8601.fullmatch(text)
    if iso:
        date, time = iso.groups("")
        text = date + time.lower()  # an M means months before the T, and minutes after it
    elif text.isalpha():  # a unit alone, such as "h"
        text = "1" + text
    text = _CLOCK.sub(r"\1h\2min\3s", text)
    if re.fullmatch(_NUMBER, text):
        raise ValueError("it is text without a unit")
    left_over = _TERM.sub("", text)
    if not text or left_over:
        raise ValueError("it does not consist of numbers that each have a unit")
    return float(sum(_number(number) * _unit(unit) for number, unit in _TERM.findall(text)))


def _number(text: str) -> Fraction:
    """Read a number exactly, with either decimal mark."""
    if GROUPED_DIGITS.fullmatch(text):
        raise ValueError(f"the comma in {text} could be a decimal mark or a thousands separator")
    return Fraction(text.replace(",", "."))


def _unit(name: str) -> Fraction:
    """Return the seconds in the unit of this name."""
    if _MONTHS.fullmatch(name):
        raise ValueError(
            f"{name!r} counts in months, which differ in length (minutes are 'min', and "
            "milliseconds 'ms')"
        )
    if name.lower() not in _SECONDS_IN:
        raise ValueError(f"{name!r} is no unit of a fixed length")
    return _SECONDS_IN[name.lower()]


def _seconds_of_object(given: Any) -> float:
    """Return the seconds in a timedelta of Python, NumPy or pandas, or in a pandas frequency."""
    if isinstance(given, pd.offsets.Week):
        return 7 * DAY * given.n
    if isinstance(given, np.timedelta64) and np.datetime_data(given.dtype)[0] == "generic":
        raise ValueError("it has no unit")  # pandas would count nanoseconds
    try:
        fixed = pd.Timedelta(given.nanos if isinstance(given, pd.offsets.BaseOffset) else given)
    except ValueError:
        raise ValueError("months, business days and the like differ in length") from None
    return fixed / pd.Timedelta(seconds=1)
