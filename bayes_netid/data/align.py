"""Bringing signals on different or irregular clocks onto one grid."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.data.record import (
    Data,
    as_frame,
    is_several,
    locate_times,
    numbers_of,
    signal_names,
)
from bayes_netid.support.errors import check_choice, check_positive
from bayes_netid.support.memory import check_memory

How = Literal["hold", "mean"]
_MISSED = 2.5  # steps of a regular signal
_SILENCE = 10.0  # times the longer steps among all samples
_ROUNDING = 1e-6  # of a step


def resample(
    data: Data,
    dt: float | str | pd.Timedelta,
    how: How | Mapping[str, How] = "hold",
    *,
    max_gap: float | str | pd.Timedelta | None = None,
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
        For all signals, or by name with the first as default. ``"hold"`` takes the latest sample,
        as suits a setpoint or a log of changes. ``"mean"`` averages the samples within half a step,
        and leaves a step that has none empty.
    max_gap
        No value is held across a longer pause of its signal. By default that is 2.5 steps for a
        signal with a regular clock. Any other is held unless all signals fall unusually silent.
    time
        The name of the time column, if it is not to be found.

    Returns
    -------
    DataFrame
        With the grid as its index, named ``time``.
    """
    if is_several(data):
        return [resample(table, dt, how, max_gap=max_gap, time=time) for table in data]
    signals = _signals(data, time)
    ways = dict(how) if isinstance(how, Mapping) else dict.fromkeys(signals, how)
    for name, way in ways.items():
        check_choice("A name in how", name, signals)
        check_choice("how", way, ["hold", "mean"])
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
        else np.floor(first / step + _ROUNDING) * step
    )
    unit = pd.Timedelta(seconds=step) if is_dated else step
    places = {
        name: np.asarray((signal.index - start) / unit, float) for name, signal in signals.items()
    }
    n = int(max(own[-1] for own in places.values()) + _ROUNDING) + 1
    check_memory(24.0 * n * (len(signals) + 1), "This grid", "its rows, with a larger dt")
    longest = None if max_gap is None else _length("max_gap", max_gap, is_dated) / step
    every = np.unique(np.concatenate(list(places.values())))
    columns = {
        name: _means(places[name], signal.to_numpy(), n)
        if ways.get(name) == "mean"
        else _held(places[name], signal.to_numpy(), n, every, longest)
        for name, signal in signals.items()
    }
    return pd.DataFrame(columns, pd.Index(start + pd.Index(np.arange(n)) * unit, name="time"))


def _signals(data: Data, time: str | Literal[True]) -> dict[Any, pd.Series]:
    """Return each signal's samples in the order of their times, which are the index."""
    if isinstance(data, Mapping) and data and all(isinstance(v, pd.Series) for v in data.values()):
        tables = [series.to_frame(name) for name, series in data.items()]
    else:
        tables = [as_frame(data)]
    signals = {}
    for table in tables:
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
        raise ValueError("The data have no column of numbers.")
    return signals


def _length(name: str, given: Any, is_dated: bool) -> float:
    if isinstance(given, int | float | np.number) and not isinstance(given, np.timedelta64):
        return np.inf if name == "max_gap" and given == np.inf else check_positive(name, given)
    if not is_dated:
        raise ValueError(
            f"The clock holds plain numbers, so {name} must be one too, not {given!r}."
        )
    return check_positive(name, pd.Timedelta(given).total_seconds())


def _means(places: Array, values: Array, n: int) -> Array:
    bins = np.floor(places + 0.5 + _ROUNDING).astype(int)
    sums, counts = (np.bincount(bins, weights, n + 1)[:n] for weights in (values, None))
    return np.divide(sums, counts, out=np.full(n, np.nan), where=counts > 0)


def _held(places: Array, values: Array, n: int, every: Array, longest: float | None) -> Array:
    grid, steps, witnesses = np.arange(n) + _ROUNDING, np.diff(places), places
    if longest is None:
        low, usual, high = np.quantile(steps, [0.1, 0.5, 0.8]) if len(steps) > 4 else (0, 0, np.inf)
        if high < 2 * low:
            longest = _MISSED * usual
        else:
            witnesses, pauses = every, np.diff(every)
            longest = _SILENCE * np.quantile(pauses, 0.9) if len(pauses) else np.inf
    before = np.searchsorted(witnesses, grid, "right") - 1
    age = grid - witnesses[before]
    pause = np.where(before + 1 < len(witnesses), np.append(np.diff(witnesses), 0)[before], age)
    is_known = (grid >= places[0]) & ((pause <= longest + _ROUNDING) | (age < 1))
    return np.where(is_known, values[np.searchsorted(places, grid, "right") - 1], np.nan)
