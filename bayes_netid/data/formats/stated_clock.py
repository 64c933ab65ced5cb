"""The time of a table whose header states a sampling interval or a rate, as oscilloscopes do."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_netid.data.formats.layout import Row
from bayes_netid.data.time.clock import find_times_quietly, may_name_time
from bayes_netid.data.time.durations import GROUPED_DIGITS
from bayes_netid.data.time.steps import seconds_of
from bayes_netid.support.errors import warn

# The names of the settings that give a table its time: the step, the rate and the first time.
_INCREMENT = re.compile(
    r"(x[ _]?)?increment|delta[ _]?[xt]|dt"
    r"|(sampl\w*|time|scan|horizontal)[ _]?(interval|period|step)",
    re.I,
)
_RATE = re.compile(r"(sampl\w*|scan)[ _]?(rate|frequency)|fs", re.I)
_START = re.compile(r"start|x0|t0|x[ _]?origin", re.I)

#: A setting's number and its unit, as in "2 ms" or "1.5 kSa/s".
_QUANTITY = re.compile(r"([-+]?[\d.,]+(?:e[-+]?\d+)?) ?(\w*)(?:/s)?", re.I)
_NUMBER_FIRST = re.compile(r"[-+]?[.,]?\d")
#: A number whose commas can only separate thousands, such as "1,000.0" or "1,000,000".
_THOUSANDS = re.compile(r"\d{1,3}((,\d{3})+\.\d*|(,\d{3}){2,})")
_SECONDS = {
    "h": 3600,
    "min": 60,
    **dict.fromkeys(["s", "sec", "second", "seconds"], 1),
    "ms": 1e-3,
    **dict.fromkeys(["us", "\N{MICRO SIGN}s", "\N{GREEK SMALL LETTER MU}s"], 1e-6),
    "ns": 1e-9,
}
_HERTZ = {"Hz": 1, "hz": 1, "kHz": 1e3, "KHz": 1e3, "khz": 1e3, "MHz": 1e6}
#: These leave it to the setting's name whether they are seconds or hertz. S and Sa are samples.
_MULTIPLES = {"": 1, "S": 1, "Sa": 1, "kS": 1e3, "kSa": 1e3, "MS": 1e6, "MSa": 1e6, "GSa": 1e9}
_FACTORS = _SECONDS | _HERTZ | _MULTIPLES


class _Setting(NamedTuple):
    """A setting's ``value`` in seconds or in hertz, and its ``number`` and ``unit`` as written."""

    value: float
    number: str
    unit: str


def with_time_from_settings(frame: pd.DataFrame, above: Sequence[Row]) -> pd.DataFrame:
    """Add a time column if the rows ``above`` the samples state a sampling interval or a rate.

    It begins at any start that they state, or else at zero. Empty columns that are named for the
    time are dropped. A table with a clock of its own gets none, unless that only counts the rows.
    """
    stated = _stated_steps(above)
    if not stated:
        _warn_of_an_unread_setting(frame, above)
        return frame
    is_placeholder = [_is_placeholder(str(name), column) for name, column in frame.items()]
    frame = frame.loc[:, ~np.array(is_placeholder)]
    if _has_a_clock(frame):
        return frame

    step, setting = stated[0]
    step_by_rate, _ = stated[-1]
    if not math.isclose(step, step_by_rate, rel_tol=0.1):  # either may have been rounded
        warn(
            f"The header states a sampling interval of {step:g} s, but a rate of "
            f"{1 / step_by_rate:g} Hz. If the rate is right, drop the column 'time' and give dt."
        )
    if GROUPED_DIGITS.fullmatch(setting.number):
        warn(
            f"The comma in the header's {setting.number} is taken as a decimal mark. If it "
            "separates the thousands, drop the column 'time' and give dt."
        )
    start = _setting(above, _START)
    times = (start.value if start else 0) + step * np.arange(len(frame))
    frame = frame.copy()
    frame.insert(0, "time", times, allow_duplicates=True)
    return frame


def _stated_steps(rows: Sequence[Row]) -> list[tuple[float, _Setting]]:
    """Return the seconds between two samples by any interval and by any rate, with that setting.

    A unit overrules the setting's name, since loggers also write "Sample rate: 10 ms".
    """
    found = []
    for name in (_INCREMENT, _RATE):
        setting = _setting(rows, name)
        if setting and setting.value > 0:
            is_rate = setting.unit in _HERTZ or (name is _RATE and setting.unit not in _SECONDS)
            found.append((1 / setting.value if is_rate else setting.value, setting))
    return found


def _warn_of_an_unread_setting(frame: pd.DataFrame, rows: Sequence[Row]) -> None:
    """Warn if a table has no clock, and a setting such as "Sample rate: 1/60 Hz" was of no use."""
    texts = [value.text for name in (_INCREMENT, _RATE) for value in _values(rows, name)]
    if texts and not _has_a_clock(frame):
        warn(
            f"The header's sampling interval or rate, {texts[0]!r}, was not understood, so the "
            "table has no time. Give dt."
        )


def _has_a_clock(frame: pd.DataFrame) -> bool:
    """Whether a table has times that are named or typed as such, or do more than count its rows."""
    times = find_times_quietly(frame)
    if not times:
        return False
    return times.is_claimed or np.ptp(seconds_of(times.values)) != len(frame) - 1


def _is_placeholder(name: str, column: pd.Series) -> bool:
    """Whether a column is empty, and is named for the time, for its step or for its start."""
    is_about_time = may_name_time(name) or _INCREMENT.fullmatch(name) or _START.fullmatch(name)
    return bool(is_about_time and column.isna().all())


class _Value(NamedTuple):
    """A ``text`` that may be a setting's value, and the ``unit`` that is written near it."""

    text: str
    unit: str


def _values(rows: Sequence[Row], name: re.Pattern[str]) -> Iterator[_Value]:
    """Yield what begins as a number does, beside each setting of this name.

    The value may be in the same cell, as in "dt (ms) = 2", or else to the right or below. Its unit
    may be in the name, or in the cell after the value.
    """
    for row, below in pairwise([*rows, []]):
        for k, cell in enumerate(row):
            label, _, same_cell = str(cell).replace("=", ":").partition(":")
            key, _, unit_in_name = label.strip().replace("[", "(").partition("(")
            if not name.fullmatch(key.strip(" )]")):
                continue
            right = [str(text).strip() for text in row[k + 1 :]]
            # Each place is a value and the cells that follow it.
            if _NUMBER_FIRST.match(same_cell.strip()):
                places = [[_rejoined(same_cell.strip(), right), *right]]
            else:
                places = [right, [str(text).strip() for text in below[k : k + 1]]]
            for text, *following in filter(None, places):
                has_unit_cell = following and following[0].removesuffix("/s") in _FACTORS
                unit = following[0].removesuffix("/s") if has_unit_cell else ""
                if _NUMBER_FIRST.match(text):
                    yield _Value(text, unit_in_name.strip(" )]") or unit)


def _rejoined(value: str, next_cells: list[str]) -> str:
    """Return a value such as "0,5 Hz" whole, if a comma-separated file has cut it at its commas.

    That is so if it is bare digits, and the next cells complete it to a number with a unit.
    """
    pieces = takewhile(lambda text: text[:1].isdigit(), next_cells)
    whole = ",".join([value, *pieces])
    quantity = _quantity(whole, default_unit="")
    was_cut = value.isdigit() and quantity is not None and quantity.unit != ""
    return whole if was_cut else value


def _setting(rows: Sequence[Row], name: re.Pattern[str]) -> _Setting | None:
    """Return the first setting of this name whose value can be read, or None if there is none."""
    settings = (_quantity(*value) for value in _values(rows, name))
    return next(filter(None, settings), None)


def _quantity(text: str, default_unit: str) -> _Setting | None:
    """Read text such as "2 ms" or "0,5 kHz", or return None for any other text."""
    match = _QUANTITY.fullmatch(text.strip())
    if not match:
        return None
    number, unit = match.groups()
    unit = unit or default_unit
    plain = number.replace(",", "" if _THOUSANDS.fullmatch(number) else ".")
    try:
        return _Setting(float(plain) * _FACTORS[unit], number, unit)
    except (ValueError, KeyError):
        return None
