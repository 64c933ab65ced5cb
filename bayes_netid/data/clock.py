"""Time columns and indexes: the sampling interval, and the gaps that dropped rows leave."""

import re
import warnings
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array, Indices

_TIME_NAME = re.compile(
    r"(.*\.)?(t|(elapsed[ _]?)?time|time[ _]?stamp|date([ _]?time)?|seconds|secs?)"
    r"([ _]*[(\[].*[)\]]|[ _/](s|ms|sec|seconds|min|h))?",
    re.IGNORECASE,
)
_JITTER = 0.3  # of the sampling interval
_MOST_GAPS = 0.25  # as a share of the steps
_DOUBT = 16.0


class Clock(NamedTuple):
    """The sampling interval, if the data give one, and each row's place on the uniform grid."""

    dt: float | None
    ticks: Indices


def time_column(frame: pd.DataFrame, signals: Collection[Hashable] = ()) -> Hashable | None:
    """Return the column that holds the time, by its name or its type."""
    found = [
        name
        for name, dtype in frame.dtypes.items()
        # A capital T is more often a temperature.
        if name not in signals
        and (dtype.kind in "mM" or (is_time_name(name) and not re.match(r"T\b", str(name))))
    ]
    if len(found) > 1:  # such as a date beside a time of day: take the one that tells rows apart
        return max(found, key=lambda name: len(frame[[name]].drop_duplicates()))
    return found[0] if found else None


def is_time_name(name: Any) -> bool:
    """Whether a column or index of this name holds the time."""
    return bool(_TIME_NAME.fullmatch(str(name).strip()))


def read_clock(frame: pd.DataFrame, column: Hashable | None) -> Clock:
    """Read the time from a column or, without one, from the index."""
    if column is not None:
        return _uniform(_seconds(frame[column], f"column {column!r}"), f"column {column!r}")
    index = frame.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    timed = index.dtype.kind in "fmM" or is_time_name(index.name)
    if timed:
        return _uniform(_seconds(index.to_series(), "the index"), "the index")
    if index.dtype.kind in "iu" and not isinstance(index, pd.RangeIndex):
        # Row numbers have no unit, but still show where rows were dropped.
        return Clock(None, _uniform(index.to_numpy(float), "the index").ticks)
    return Clock(None, np.arange(len(frame)))


def plottable(times: pd.Index) -> pd.Index | None:
    """Return times as numbers or as dates in UTC; None if the labels are of another kind."""
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    if times.dtype.kind in "iufmM":
        return times.tz_convert(None) if getattr(times, "tz", None) else times
    if isinstance(times, pd.MultiIndex):
        return None
    rising = [dates for dates in date_readings(times.to_series()) if dates.is_monotonic_increasing]
    return pd.Index(min(rising, key=lambda d: d.iloc[-1] - d.iloc[0])) if rising else None


def date_readings(texts: pd.Series) -> list[pd.Series]:
    """Return every distinct way to read text as dates: none, one, or day and month swapped."""
    readings: list[pd.Series] = []
    texts = texts.astype("str").str.strip()
    for options in ({"format": "ISO8601"}, {"dayfirst": False}, {"dayfirst": True}):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # pandas' remarks on the format
                dates = pd.to_datetime(texts, utc=True, **options).dt.tz_localize(None)
        except (ValueError, OverflowError):
            continue
        if "format" in options:
            return [dates]
        if not any(dates.equals(other) for other in readings):
            readings.append(dates)
    return readings


def _seconds(times: pd.Series, where: str) -> Array:
    if (missing := np.flatnonzero(times.isna())).size:
        raise ValueError(f"The time in {where} is missing in row {missing[0]}.")
    if times.dtype.kind in "mM":
        return (times - times.iloc[0]).dt.total_seconds().to_numpy()
    numbers = pd.to_numeric(times, errors="coerce")
    if np.isfinite(numbers).all():
        return numbers.to_numpy(float)

    texts = times.astype("str").str.strip()
    if texts.str.fullmatch(r"\d+:\d\d:\d\d([.,]\d+)?").all():
        seconds = _seconds(pd.to_timedelta(texts.str.replace(",", ".")), where)
        midnights = np.cumsum(np.diff(seconds, prepend=0) < -12 * 3600)
        return seconds + 24 * 3600 * midnights
    readings = [_seconds(dates, where) for dates in date_readings(texts)]
    if not readings:
        dates = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)
        row = int(np.argmin(max(np.isfinite(numbers), dates.notna(), key=np.sum)))
        raise ValueError(
            f"The time in {where} is neither numbers nor dates: row {row} has {texts.iloc[row]!r}. "
            "Name another column with time=, or pass time=False."
        )
    # Only the steps matter. Swapping day and month leaves them alone or makes them leap.
    rising = [seconds for seconds in readings if (np.diff(seconds) > 0).all()] or readings
    return min(rising, key=lambda seconds: seconds[-1])


def _uniform(times: Array, where: str) -> Clock:
    steps = np.diff(times)
    if not steps.size:
        return Clock(None, np.zeros(1, int))
    advice = "Pass separate runs as a list, or time=False to take the rows as they come."
    if (steps <= 0).any():
        row = int(np.argmax(steps <= 0)) + 1
        fault = "is repeated" if steps[row - 1] == 0 else "is not sorted: it runs backwards"
        raise ValueError(f"The time in {where} {fault} in row {row}. {advice}")

    typical = np.quantile(steps, 0.5, method="lower")
    dt = steps[np.abs(steps / typical - 1) < 0.5].mean()
    counts = np.maximum(np.rint(steps / dt), 1)
    dt = steps[counts == 1].mean()
    # A long pause may end at any moment. Its length is capped, since only the break matters.
    pause = counts > 10
    ticks = np.concatenate([[0], np.cumsum(np.minimum(counts, 1000))]).astype(int)
    slip = np.where(pause, 0, steps / dt - counts)

    # Either each step is nearly right (a drifting clock) or each stamp is (jitter, rounding).
    drift = np.concatenate([[0], np.cumsum(slip - slip.mean())])
    steady = np.abs(slip).max() < _JITTER or np.ptp(drift) < 2 * _JITTER
    if not steady or np.mean(counts > 1) > _MOST_GAPS:
        row = int(np.argmax(counts > 1 if steady else np.abs(slip))) + 1
        raise ValueError(
            f"The time in {where} is irregular: the usual step is {dt:.6g}, but the one before row "
            f"{row} is {steps[row - 1]:.6g}. Resample the record to a uniform rate first, or pass "
            "time=False if this is no clock."
        )
    # For jitter and for a drifting clock alike, the mean step's error is under 4 sd(drift) / n.
    return Clock(_roundest(dt, _DOUBT * drift.std() / (counts == 1).sum()), ticks)


def _roundest(dt: float, doubt: float) -> float:
    """Return the interval, or the rate, with the fewest digits that is within a relative doubt."""
    candidates = (
        c for n in range(1, 10) for c in (float(f"{dt:.{n}g}"), 1 / float(f"{1 / dt:.{n}g}"))
    )
    return float(f"{next((c for c in candidates if abs(c / dt - 1) <= doubt), dt):.10g}")
