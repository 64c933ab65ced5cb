"""A table that has been read becomes one with a rising time and a column for each signal."""

import re
from collections.abc import Hashable
from datetime import datetime
from itertools import pairwise
from typing import Any

import pandas as pd

from bayes_netid.data.columns import holds_states
from bayes_netid.data.time import stamps
from bayes_netid.data.time.clock import clock_places, find_times_quietly, may_name_time, parsed
from bayes_netid.data.time.steps import Steps
from bayes_netid.support.errors import warn

# The names of a long table's columns: of the values, of the signals' codes, and of the quality.
_VALUE = re.compile(
    r"(var|tag|mess)?[ _]?(value|val|reading|measurement|wert|valeur|valor|valore|waarde)", re.I
)
_TAG = re.compile(r"(tag|sensor|channel|signal|point|variable)[ _]?(id|index|no|number)?|id", re.I)
_QUALITY = re.compile(r"quality|status|qualität", re.I)


def tidied(frame: pd.DataFrame, time_format: str | None) -> pd.DataFrame:
    """Return a table that has just been read with one column for each signal, oldest row first.

    The first of three cases applies. Rows of (tag, time, value) are pivoted. Signals that each have
    their own time column are joined on one. Any other table is reversed if it runs backwards.
    Before that, times in text are parsed by the `strptime` format ``time_format``, if there is one.
    """
    attrs = frame.attrs
    if time_format is not None:
        frame = _with_format(frame, time_format)
    tidy = _widened(frame)
    if tidy is None:
        tidy = _joined(frame)
    if tidy is None:
        tidy = _in_order(frame)
    tidy.attrs = {**attrs, **tidy.attrs}
    return tidy


def _with_format(frame: pd.DataFrame, time_format: str) -> pd.DataFrame:
    """Parse each column whose cells all have this `strptime` format. There must be one.

    Times of day without a date are rewritten as hh:mm:ss, which the clock reads past midnight.
    """
    frame = frame.copy()
    has_date = re.search("%[dmbBYyjxcG]", time_format)
    is_used = False
    for k in range(frame.shape[1]):
        column = frame.iloc[:, k]
        is_whole = column.dtype.kind in "iu"
        if column.dtype.kind == "f" or (is_whole and not _may_be_a_clock(column)):
            continue
        texts = column.astype(str).str.strip().where(column.notna())
        if is_whole:  # times such as 01032024 have lost their leading zeros
            texts = texts.str.zfill(len(datetime(2000, 1, 1).strftime(time_format)))
        in_utc = pd.to_datetime(texts, format=time_format, errors="coerce", utc=True)
        times = in_utc.dt.tz_localize(None)
        if times.notna().any() and times.count() == column.count():
            frame.isetitem(k, times if has_date else times.dt.strftime("%H:%M:%S.%f"))
            is_used = True
    if not is_used:
        raise ValueError(f"no column has times of the format {time_format!r} throughout.")
    return frame


def _may_be_a_clock(numbers: pd.Series) -> bool:
    """Whether whole numbers are named for the time, or take many values and mostly run one way.

    A signal such as a valve's 0 and 100 would otherwise pass for times of day.
    """
    if may_name_time(str(numbers.name)):
        return True
    steps = numbers.astype(float).diff()
    fewer, more = sorted([(steps > 0).sum(), (steps < 0).sum()])
    return bool(numbers.nunique() > 2 and more > 3 * fewer)


def _in_order(frame: pd.DataFrame) -> pd.DataFrame:
    """Reverse a table that has its newest row first, and drop a last row that repeats a time."""
    times = find_times_quietly(frame)
    if times is None or not times.columns or len(frame) < 3:
        return frame
    is_one_column = len(times.columns) == 1 and frame.columns.is_unique
    if is_one_column and stamps.may_be_minutes(frame[times.columns[0]]):
        warn(
            f"The time in {times.where} is taken as hours and minutes. If it is minutes and "
            "seconds, pass time_format='%M:%S'; time_format='%H:%M' confirms it."
        )
    steps = Steps.of(times.values)
    if steps.is_backwards and steps.move_like_a_clock:
        frame = frame[::-1]
        steps = Steps.of(times.values[::-1])
    if steps.only_the_last_repeats:
        is_a_copy = frame.iloc[-1].equals(frame.iloc[-2])
        if not is_a_copy:
            warn("The last row repeats the time of the one before it, and was left out.")
        frame = frame[:-1]
    return frame.reset_index(drop=True) if isinstance(frame.index, pd.RangeIndex) else frame


def _widened(frame: pd.DataFrame) -> pd.DataFrame | None:
    """Turn a long table, with rows of (tag, time, value), into one with a column for each tag.

    A tag is the name or the code of a signal. Any other table gives None, and so does one of more
    than eight columns.
    """
    if frame.shape[1] > 8 or not frame.columns.is_unique:
        return None
    clocks = frame.columns[clock_places(frame)]
    rest = frame.drop(columns=clocks)
    numeric = list(rest.select_dtypes("number"))
    named_values = [name for name in rest if _is_named_as_values(rest[name])]
    value_columns = named_values or numeric
    # Numbers only name the signals in a column that says so, beside one that holds the values.
    codes = [name for name in numeric if named_values and _TAG.fullmatch(str(name))]
    texts = [name for name in rest if name not in numeric + named_values]
    possible_tags = [name for name in rest if name in codes or name in texts]
    tags = [name for name in possible_tags if _may_hold_tags(rest[name])]
    if not tags or len(value_columns) != 1:
        return None
    times = find_times_quietly(frame[clocks])
    if times is None:
        return None
    has_text_tags = any(name not in codes for name in tags)
    is_plainly_long = bool(named_values) and has_text_tags
    if not is_plainly_long and times.values.is_unique:  # one signal, with remarks
        return None

    values = _without_bad_quality(rest[value_columns[0]], rest).set_axis(times.values)
    tag = max(tags, key=lambda name: rest[name].nunique())  # the column that names the signals
    by_tag = values.groupby(rest[tag].to_numpy(), sort=False)
    signals = {str(name).strip(): signal for name, signal in by_tag}
    time_name = times.columns[0] if len(times.columns) == 1 else "time"
    return _on_one_clock(signals, time_name)


def _is_named_as_values(column: pd.Series) -> bool:
    """Whether a column has a name such as "Value" or "Reading (V)", and is not constant."""
    without_unit = str(column.name).partition("(")[0].strip()
    return bool(_VALUE.fullmatch(without_unit)) and column.nunique() > 1


def _may_hold_tags(column: pd.Series) -> bool:
    """Whether a column may say which signal each row of a long table belongs to.

    It must be full, and have several labels that occur twice or more on average. A column of
    quality, or of states such as ON and OFF, does not count.
    """
    if _QUALITY.fullmatch(str(column.name)) or holds_states(column):
        return False
    return bool(column.notna().all()) and 1 < column.nunique() <= len(column) / 2


def _without_bad_quality(values: pd.Series, frame: pd.DataFrame) -> pd.Series:
    """Mark the values as missing that a column of quality in the table calls bad."""
    for name, column in frame.items():
        if not _QUALITY.fullmatch(str(name)):
            continue
        is_bad = column.astype(str).str.lower().str.startswith("bad")
        if is_bad.any():
            warn(f"{is_bad.sum()} value(s) whose {name} is bad were taken as missing.")
            values = values.mask(is_bad)
    return values


def _joined(frame: pd.DataFrame) -> pd.DataFrame | None:
    """Join signals that each follow a time column of their own, as in (t1, u, t2, y).

    Any other table gives None. So does one whose clocks are equal and whose names all differ,
    since it can be used as it is.
    """
    starts = clock_places(frame)
    if len(starts) < 2 or starts[0] != 0:
        return None
    groups = [frame.iloc[:, start:stop] for start, stop in pairwise([*starts, frame.shape[1]])]
    if any(group.shape[1] < 2 for group in groups):  # a time column that no signal follows
        return None
    if len({_clock_stem(group) for group in groups}) > 1:
        return None

    clocks = []
    signals: dict[Any, pd.Series] = {}
    for group in groups:
        rows = group[group.iloc[:, 0].notna()]
        try:
            clock = parsed(rows.iloc[:, 0], f"column {rows.columns[0]!r}")
        except ValueError:
            return None
        clocks.append(clock)
        for name, column in rows.iloc[:, 1:].items():
            signals[name] = column.set_axis(clock)
    n_signal_columns = frame.shape[1] - len(groups)
    repeats_a_name = len(signals) < n_signal_columns
    mixes_kinds_of_time = len({clock.dtype.kind for clock in clocks}) > 1
    if repeats_a_name or mixes_kinds_of_time:
        return None
    if frame.columns.is_unique and all(clock.equals(clocks[0]) for clock in clocks):
        return None
    return _on_one_clock(signals, "time")


def _clock_stem(group: pd.DataFrame) -> str:
    """Return the name of a group's time column, without the name of its signal or any number.

    A group is a time column and the signals that follow it. "Time 1" and "flow_time" both give
    "time", which shows that they are clocks of one kind.
    """
    time_name, signal_name = group.columns[:2]
    stem = str(time_name).replace(str(signal_name), "")
    return re.sub(r"[\W\d_]|column", "", stem).lower()


def _on_one_clock(signals: dict[Any, pd.Series], time_name: Hashable) -> pd.DataFrame:
    """Join signals that are indexed by their times into a table with a time column of this name.

    A sample that is given twice counts once. Two different values at one time are an error.
    """
    distinct = {}
    for tag, signal in signals.items():
        is_copy = pd.MultiIndex.from_arrays([signal.index, signal]).duplicated()
        distinct[tag] = signal[~is_copy]
        times = distinct[tag].index
        if not times.is_unique:
            moment = times[times.duplicated()][0]
            raise ValueError(f"{tag!r} has two different values at the time {moment}.")
    wide = pd.concat(distinct, axis=1, sort=True).sort_index().infer_objects()
    return wide.rename_axis(time_name).reset_index()
