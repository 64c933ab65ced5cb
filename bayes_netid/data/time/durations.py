"""Lengths of time as users give them: a number, or a duration of any usual kind."""

import re
from contextlib import suppress
from datetime import timedelta
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_netid.support.errors import check_positive

Duration: TypeAlias = str | timedelta | np.timedelta64 | pd.offsets.BaseOffset

_YEARS = re.compile(r"(\d*\.?\d*)\s*(?:Y|y|years?)")
_SECOND = pd.Timedelta(seconds=1)


def is_duration(given: Any) -> bool:
    """Whether a length of time carries its unit."""
    return isinstance(given, Duration)


def length_of_time(name: str, given: Any) -> float:
    """Return a number as it is, and a duration in seconds."""
    if not is_duration(given):
        return check_positive(name, given)
    with suppress(ValueError, TypeError):
        return check_positive(name, _as_timedelta(given) / _SECOND)
    raise ValueError(
        f"{name} must be a positive number, or a duration of fixed length such as '5s', '8h' or "
        f"'1D'. {given!r} is no duration of that kind."
    )


def _as_timedelta(given: Any) -> pd.Timedelta:
    if isinstance(given, pd.offsets.Week):
        return pd.Timedelta(weeks=given.n)
    if isinstance(given, pd.offsets.BaseOffset):
        return pd.Timedelta(given.nanos)
    if isinstance(given, str):
        text = given.strip()
        if years := _YEARS.fullmatch(text):
            return pd.Timedelta(days=365.25 * float(years[1] or 1))
        given = "1" * text.isalpha() + text
    # Without a unit, pandas would count nanoseconds.
    if re.fullmatch(r"[-+\d.e]+( generic.*)?", str(given)):
        raise ValueError
    return pd.Timedelta(given)
