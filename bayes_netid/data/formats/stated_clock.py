"""The time of a table whose header states a sampling interval or a rate, as oscilloscopes do."""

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
#: A number whose commas can only separate thousands, such as "1,000.0" or "1,000,000".
_THOUSANDS = re.compile(r"\d{1,3}((,\d{3})+\.\d*|(,\d{3}){2,})")
_SECONDS = {"min": 60, "s": 1, "sec": 1, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}
_HERTZ = {"Hz": 1, "kHz": 1e3, "MHz": 1e6}
#: These leave it to the setting's name whether they are seconds or hertz. S and Sa are samples.
_MULTIPLES = {"": 1, "S": 1, "Sa": 1, "kS": 1e3, "kSa": 1e3, "MS": 1e6, "MSa": 1e6}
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
    stated = _stated_step(above)
    if stated is None:
        _warn_of_an_unread_setting(frame, above)
        return frame
    is_placeholder = [_is_placeholder(str(name), column) for name, column in frame.items()]
    frame = frame.loc[:, ~np.array(is_placeholder)]
    if _has_a_clock(frame):
        return frame

    step, setting = stated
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


def _stated_step(rows: Sequence[Row]) -> tuple[float, _Setting] | None:
    """Return the seconds between two samples and the setting that says so, if there is one.

    A unit overrules the setting's name, since loggers also write "Sample rate: 10 ms".
    """
    for name in (_INCREMENT, _RATE):
        setting = _setting(rows, name)
        if setting and setting.value > 0:
            is_rate = setting.unit in _HERTZ or (name is _RATE and setting.unit not in _SECONDS)
            return (1 / setting.value if is_rate else setting.value), setting
    return None


def _warn_of_an_unread_setting(frame: pd.DataFrame, rows: Sequence[Row]) -> None:
    """Warn if a table has no clock, and a cell such as "Sample rate: 1/60 Hz" was of no use."""
    for name in (_INCREMENT, _RATE):
        for place in _places(rows, name):
            if re.search(r"\d", place.in_same_cell) and not _has_a_clock(frame):
                warn(
                    f"The header's sampling interval or rate, {place.in_same_cell.strip()!r}, was "
                    "not understood, so the table has no time. Give dt."
                )
                return


def _has_a_clock(frame: pd.DataFrame) -> bool:
    """Whether a table has times that do more than count its rows."""
    times = find_times_quietly(frame)
    if not times:
        return False
    return times.is_claimed or np.ptp(seconds_of(times.values)) != len(frame) - 1


def _is_placeholder(name: str, column: pd.Series) -> bool:
    """Whether a column is empty, and is named for the time, for its step or for its start."""
    is_about_time = may_name_time(name) or _INCREMENT.fullmatch(name) or _START.fullmatch(name)
    return bool(is_about_time and column.isna().all())


class _Place(NamedTuple):
    """The texts around a setting's name that may be its value, and any ``unit`` in that name."""

    in_same_cell: str
    right_and_below: list[str]
    unit: str


def _places(rows: Sequence[Row], name: re.Pattern[str]) -> Iterator[_Place]:
    """Yield each cell that has a setting of this name, as "dt (ms) = 2" or "Increment" does."""
    for row, below in pairwise([*rows, []]):
        for k, cell in enumerate(row):
            label, _, value = str(cell).replace("=", ":").partition(":")
            key, _, unit = label.strip().replace("[", "(").partition("(")
            if not name.fullmatch(key.strip(" )]")):
                continue
            value = _rejoined(value, row[k + 1 :])
            neighbours = [*row[k + 1 : k + 2], *below[k : k + 1]]
            yield _Place(value, [str(text) for text in neighbours], unit.strip(" )]"))


def _rejoined(value: str, next_cells: Row) -> str:
    """Return a value such as "0,5 Hz" whole, if a comma-separated file has cut it at its commas."""
    pieces = takewhile(lambda text: text[:1].isdigit(), map(str, next_cells))
    whole = ",".join([value, *pieces])
    quantity = _quantity(whole, default_unit="")
    was_cut = value.strip().isdigit() and quantity is not None and quantity.unit != ""
    return whole if was_cut else value


def _setting(rows: Sequence[Row], name: re.Pattern[str]) -> _Setting | None:
    """Return the first setting of this name whose value can be read, or None if there is none."""
    for place in _places(rows, name):
        has_own_value = re.search(r"\d", place.in_same_cell)
        for text in [place.in_same_cell] if has_own_value else place.right_and_below:
            setting = _quantity(text, place.unit)
            if setting:
                return setting
    return None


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
