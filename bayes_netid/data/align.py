"""Bringing signals on different or irregular clocks onto one grid."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from bayes_netid.data import holding
from bayes_netid.data.columns import numbers_of, signal_names
from bayes_netid.data.holding import ROUNDING
from bayes_netid.data.record import locate_times
from bayes_netid.data.tables import Data, as_frame, is_several
from bayes_netid.data.time.durations import Duration, is_duration, length_of_time
from bayes_netid.support.errors import check_choice, listing, warn
from bayes_netid.support.memory import check_memory

How = Literal["hold", "mean", "time-mean", "sample-mean", "sum"]


def resample(
    data: Data,
    dt: float | Duration,
    how: How | Mapping[str, How] = "hold",
    *,
    max_gap: float | Duration | None = None,
    time: str | Literal[True] = True,
) -> pd.DataFrame | list[pd.DataFrame]:
    """Put signals on one uniform grid, without inventing samples across gaps.

    Parameters
    ----------
    data
        A table whose signals are empty where they have no sample, or a mapping of Series that each
        have their times as index. A list gives a list.
    dt
        The new interval: in seconds or as text such as ``"5min"`` for dates, and otherwise in the
        clock's own unit.
    how
        For all signals, or by name with ``"hold"`` as the default. ``"hold"`` takes the latest
        sample. ``"mean"`` averages over half a step on either side of each row. For a signal that
        is plainly logged on change, that is the ``"time-mean"``, in which each value counts for as
        long as it held. For any other it is the ``"sample-mean"``, which leaves a row empty if no
        sample falls into it. ``"sum"``, for rain and counts, adds the samples from each row's time
        up to the next row's.
    max_gap
        No value is held across a longer pause of its signal. By default that is 2.5 steps for a
        sensor with a regular clock. Any other signal is held unless all of them fall silent for
        unusually long.
    time
        The name of the time column, if it is not to be found.

    Returns
    -------
    DataFrame
        With the grid as its index, named ``time``.

    Warns
    -----
    IdentificationWarning
        If any row of a signal is left empty.
    """
    if is_several(data):
        return [resample(table, dt, how, max_gap=max_gap, time=time) for table in data]
    signals = _signals(data, time)
    ways = dict(how) if isinstance(how, Mapping) else dict.fromkeys(signals, how)
    for name, way in ways.items():
        check_choice("A name in how", name, signals)
        check_choice("how", way, get_args(How))
    kinds = {
        signal.index.dtype.kind.replace("i", "f").replace("u", "f") for signal in signals.values()
    }
    if len(kinds) > 1:
        raise ValueError("The signals' clocks are of different kinds: some dates, some not.")
    is_dated = kinds != {"f"}
    step = _length("dt", dt, is_dated)
    first = min(signal.index[0] for signal in signals.values())
    start = (
        first.floor(pd.Timedelta(seconds=step))
        if is_dated
        else np.floor(first / step + ROUNDING) * step
    )
    unit = pd.Timedelta(seconds=step) if is_dated else step
    places = {
        name: np.asarray((signal.index - start) / unit, float) for name, signal in signals.items()
    }
    for name in (name for name, way in ways.items() if way == "sum"):
        places[name] = holding.without_jitter(places[name])
    n = int(max(own[-1] for own in places.values()) + ROUNDING) + 1
    check_memory(24.0 * n * (len(signals) + 1), "This grid", "its rows, with a larger dt")
    longest = None if max_gap is None else _length("max_gap", max_gap, is_dated) / step
    every = np.unique(np.concatenate(list(places.values())))
    columns, causes = {}, {}
    for name, signal in signals.items():
        own, values, way = places[name], signal.to_numpy(), ways.get(name, "hold")
        if way == "sum":
            is_known = holding.is_summable(own, n, every, longest)
            columns[name] = np.where(is_known, holding.sums(own, values, n), np.nan)
            causes[name] = "samples of their sum are missing; a max_gap counts a pause as zero"
            continue
        has_own_clock = len(signals) == 1 or len(own) < len(every)
        on_change = holding.is_logged_on_change(own, values, has_own_clock=has_own_clock)
        if way == "sample-mean" or (way == "mean" and not on_change):
            columns[name] = holding.sample_means(own, values, n)
            causes[name] = "no sample falls into them; how='time-mean' or 'hold' would fill them"
            continue
        filled = (holding.held if way == "hold" else holding.time_means)(own, values, n)
        is_known = holding.is_covered(own, n, every, longest, on_change=on_change)
        columns[name] = np.where(is_known, filled, np.nan)
        causes[name] = (
            "they come before its first sample"
            if is_known[np.arange(n) >= own[0]].all()
            else "it pauses there; a larger max_gap would hold it"
        )
    table = pd.DataFrame(columns, pd.Index(start + pd.Index(np.arange(n)) * unit, name="time"))
    _warn_of_empty_rows(table, causes)
    return table


def _warn_of_empty_rows(table: pd.DataFrame, causes: Mapping[Any, str]) -> None:
    by_cause: dict[str, list[str]] = {}
    for name, count in table.isna().sum().items():
        if count:
            by_cause.setdefault(causes[name], []).append(f"{count} of {name!r}")
    if by_cause:
        parts = (f"{', '.join(counts)}, because {cause}" for cause, counts in by_cause.items())
        warn(f"Some of the {len(table)} rows were left empty: {'. Also '.join(parts)}.")


def _signals(data: Data, time: str | Literal[True]) -> dict[Any, pd.Series]:
    """Return each signal's samples in the order of their times, which are the index."""
    if isinstance(data, Mapping) and data and all(isinstance(v, pd.Series) for v in data.values()):
        tables = [as_frame(series.to_frame(name)) for name, series in data.items()]
    else:
        tables = [as_frame(data)]
    signals = {}
    for table in tables:
        if not len(table):
            raise ValueError(f"There are no samples of {listing(table.columns)}.")
        times = locate_times(table, time, list(table) if len(tables) > 1 else ())
        if times is None and (
            table.index.dtype.kind not in "iu" or isinstance(table.index, pd.RangeIndex)
        ):
            raise ValueError("No time was found to resample by. Name its column with time=.")
        index, clock = (times.values, times.columns) if times else (table.index, ())
        for name in list(table) if len(tables) > 1 else signal_names(table, clock):
            signals[name] = (
                pd.Series(numbers_of(table[name]), index).dropna().sort_index(kind="stable")
            )
            if signals[name].empty:
                raise ValueError(f"Signal {name!r} has no samples.")
    if not signals:
        raise ValueError("The data have no column of numbers or of two states.")
    return signals


def _length(name: str, given: Any, is_dated: bool) -> float:
    if is_duration(given) and not is_dated:
        raise ValueError(
            f"The clock holds plain numbers, so {name} must be one too, not {given!r}."
        )
    is_endless = name == "max_gap" and isinstance(given, float) and given == np.inf
    return np.inf if is_endless else length_of_time(name, given)
