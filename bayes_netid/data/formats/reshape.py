"""A table that has been read becomes one with a rising time and a column for each signal."""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayes_netid.data.columns import holds_states
from bayes_netid.data.time import stamps
from bayes_netid.data.time.clock import Times, clock_places, find_times, may_name_time, parsed
from bayes_netid.data.time.steps import Steps, seconds_of
from bayes_netid.support.errors import quietly, warn

_VALUE = re.compile(
    r"(var|tag|mess)?[ _]?(value|val|reading|measurement|wert|valeur|valor|valore|waarde)", re.I
)
_TAG = re.compile(r"(tag|sensor|channel|signal|point|variable)[ _]?(id|index|no|number)?|id", re.I)
_QUALITY = re.compile(r"quality|status|qualität", re.I)
_INCREMENT = re.compile(
    r"(x[ _]?)?increment|delta[ _]?[xt]|dt"
    r"|(sampl\w*|time|scan|horizontal)[ _]?(interval|period|step)",
    re.I,
)
_RATE = re.compile(r"(sampl\w*|scan)[ _]?(rate|frequency)|fs", re.I)
_START = re.compile(r"start|x0|t0|x[ _]?origin", re.I)
_QUANTITY = re.compile(r"([-+]?[\d.,]+(?:e[-+]?\d+)?) ?(\w*)(?:/s)?", re.I)
_FACTORS = {"": 1, "s": 1, "sec": 1, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "min": 60}
_FACTORS |= {
    "Hz": 1,
    "kHz": 1e3,
    "MHz": 1e6,
    "S": 1,
    "kS": 1e3,
    "MS": 1e6,
    "Sa": 1,
    "kSa": 1e3,
    "MSa": 1e6,
}


def tidied(frame: pd.DataFrame, time_format: str | None) -> pd.DataFrame:
    """Widen a long table, join separate clocks, and put the oldest row first."""
    attrs = frame.attrs
    if time_format is not None:
        frame = _with_format(frame, time_format)
    for reshaped in (_widened, _joined):
        if (found := reshaped(frame)) is not None:
            frame = found
            break
    else:
        frame = _in_order(frame)
    frame.attrs = {**attrs, **frame.attrs}
    return frame


def with_header_time(frame: pd.DataFrame, rows: Sequence[Sequence[Any]]) -> pd.DataFrame:
    """Add a time from the start and the increment in the rows above a table that has none."""
    step, rate = _setting(rows, _INCREMENT), _setting(rows, _RATE)
    if not (step := step or (1 / rate if rate else None)):
        return frame
    is_empty = [
        bool(may_name_time(name) or _INCREMENT.fullmatch(name) or _START.fullmatch(name))
        and column.isna().all()
        for name, column in frame.items()
    ]
    frame = frame.loc[:, ~np.array(is_empty)]
    if (times := _times(frame)) and (
        times.is_claimed or np.ptp(seconds_of(times.values)) != len(frame) - 1
    ):
        return frame
    frame = frame.copy()
    frame.insert(0, "time", (_setting(rows, _START) or 0) + step * np.arange(len(frame)), True)
    return frame


def _setting(rows: Sequence[Sequence[Any]], name: re.Pattern[str]) -> float | None:
    """Return the number beside or below a setting's name, in seconds or in hertz."""
    for row, below in pairwise([*rows, []]):
        for k, cell in enumerate(row):
            key, _, own = (part.strip() for part in str(cell).replace("=", ":").partition(":"))
            key, _, unit = (part.strip(" )]") for part in key.replace("[", "(").partition("("))
            for text in (
                (own, *row[k + 1 : k + 2], *below[k : k + 1]) if name.fullmatch(key) else ()
            ):
                found = _QUANTITY.fullmatch(str(text).strip())
                with suppress(ValueError, KeyError):
                    if found:
                        return float(found[1].replace(",", ".")) * _FACTORS[found[2] or unit]
    return None


def _times(frame: pd.DataFrame) -> Times | None:
    """Find the time without a word: whatever is wrong with it is said when it is used."""
    with quietly(), suppress(ValueError):
        return find_times(frame)
    return None


def _with_format(frame: pd.DataFrame, time_format: str) -> pd.DataFrame:
    frame, is_used = frame.copy(), False
    for k in np.flatnonzero([dtype.kind != "f" for dtype in frame.dtypes]).tolist():
        column = frame.iloc[:, k]
        texts = column.astype(str).str.strip().where(column.notna())
        times = pd.to_datetime(texts, format=time_format, errors="coerce", utc=True).dt.tz_localize(
            None
        )
        if times.notna().any() and times.count() == column.count():
            has_date = re.search("%[dmbBYyj]", time_format)
            frame.isetitem(k, times if has_date else times.dt.strftime("%H:%M:%S.%f"))
            is_used = True
    if not is_used:
        raise ValueError(f"no column has times of the format {time_format!r} throughout.")
    return frame


def _in_order(frame: pd.DataFrame) -> pd.DataFrame:
    if not (times := _times(frame)) or not times.columns or len(frame) < 3:
        return frame
    if (
        len(times.columns) == 1
        and frame.columns.is_unique
        and stamps.may_be_minutes(frame[times.columns[0]])
    ):
        warn(
            f"The time in {times.where} is taken as hours and minutes. If it is minutes and "
            "seconds, pass time_format='%M:%S'; time_format='%H:%M' confirms it."
        )
    steps = Steps.of(times.values)
    if steps.is_backwards and steps.move_like_a_clock:
        frame, steps = frame[::-1], Steps.of(times.values[::-1])
    if steps.only_the_last_repeats:
        if not frame.iloc[-1].equals(frame.iloc[-2].rename(frame.index[-1])):
            warn("The last row repeats the time of the one before it, and was left out.")
        frame = frame[:-1]
    return frame.reset_index(drop=True) if isinstance(frame.index, pd.RangeIndex) else frame


def _widened(frame: pd.DataFrame) -> pd.DataFrame | None:
    """Turn rows of (tag, time, value) into a column for each tag."""
    if frame.shape[1] > 8 or not frame.columns.is_unique:
        return None
    clocks = frame.columns[clock_places(frame)]
    rest = frame.drop(columns=clocks)
    numbers = list(rest.select_dtypes("number"))
    named = [name for name in rest if _VALUE.fullmatch(str(name).partition("(")[0].strip())]
    named = [name for name in named if rest[name].nunique() > 1]
    # Numbers only name the signals in a column that says so, beside one that holds the values.
    codes = [name for name in numbers if named and _TAG.fullmatch(str(name))]
    tags = [
        name
        for name in rest
        if name in codes or name not in (*numbers, *named)
        if not (_QUALITY.fullmatch(str(name)) or holds_states(rest[name]))
        if rest[name].notna().all() and 1 < rest[name].nunique() <= len(rest) / 2
    ]
    if not tags or len(named or numbers) != 1 or not (times := _times(frame[clocks])):
        return None
    if (
        not named or set(tags) <= set(codes)
    ) and times.values.is_unique:  # one signal, with remarks
        return None
    values, tag = rest[(named or numbers)[0]], max(tags, key=lambda name: rest[name].nunique())
    for name in (name for name in rest if _QUALITY.fullmatch(str(name))):
        if (is_bad := rest[name].astype(str).str.lower().str.startswith("bad")).any():
            warn(f"{is_bad.sum()} value(s) whose {name} is bad were taken as missing.")
            values = values.mask(is_bad)
    values = values.set_axis(times.values)
    signals = {
        str(name).strip(): own for name, own in values.groupby(rest[tag].to_numpy(), sort=False)
    }
    return _on_one_clock(signals, times.columns[0] if len(times.columns) == 1 else "time")


def _joined(frame: pd.DataFrame) -> pd.DataFrame | None:
    """Join signals that each follow a time column of their own."""
    places = clock_places(frame)
    groups = list(pairwise([*places, frame.shape[1]]))
    if len(places) < 2 or places[0] or any(stop - start < 2 for start, stop in groups):
        return None
    signals, clocks, kinds = dict[Any, pd.Series](), [], set()
    for start, stop in groups:
        rows = frame.iloc[:, start:stop][frame.iloc[:, start].notna()]
        # The clocks' names differ by their signals' names or by a number, if at all.
        own = str(rows.columns[0]).replace(str(rows.columns[1]), "")
        kinds.add(re.sub(r"[\W\d_]|column", "", own).lower())
        try:
            clocks.append(parsed(rows.iloc[:, 0], f"column {rows.columns[0]!r}"))
        except ValueError:
            return None
        signals |= {name: column.set_axis(clocks[-1]) for name, column in rows.iloc[:, 1:].items()}
    is_alike = len(kinds) == 1 and len({clock.dtype.kind for clock in clocks}) == 1
    if not is_alike or len(signals) < frame.shape[1] - len(groups):
        return None
    if frame.columns.is_unique and all(clock.equals(clocks[0]) for clock in clocks):
        return None
    return _on_one_clock(signals, "time")


def _on_one_clock(signals: dict[Any, pd.Series], name: Hashable) -> pd.DataFrame:
    for tag, values in signals.items():
        signals[tag] = values = values[
            ~pd.MultiIndex.from_arrays([values.index, values]).duplicated()
        ]
        if not values.index.is_unique:
            moment = values.index[values.index.duplicated()][0]
            raise ValueError(f"{tag!r} has two different values at the time {moment}.")
    wide = pd.concat(signals, axis=1, sort=True).sort_index().infer_objects()
    return wide.rename_axis(name).reset_index()
