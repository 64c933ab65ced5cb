"""Bringing signals on different or irregular clocks onto one grid."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.data import holding
from bayes_netid.data.columns import numbers_of, signal_names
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
    is_dated = _are_dated(signals)
    step = _length("dt", dt, is_dated)
    start, interval = _start_and_interval(signals, step, is_dated)

    # From here on, times are counted in steps of the grid, from its first row.
    places = {}
    for name, signal in signals.items():
        places[name] = np.asarray((signal.index - start) / interval, float)
        if ways.get(name) == "sum":
            places[name] = holding.without_jitter(places[name])
    all_places = np.unique(np.concatenate(list(places.values())))
    n = int(all_places[-1] + holding.ROUNDING) + 1
    n_cells = n * (len(signals) + 1)  # with the times; each is allowed three floats of 8 bytes
    check_memory(24.0 * n_cells, "This grid", "its rows, with a larger dt")
    max_steps = None if max_gap is None else _length("max_gap", max_gap, is_dated) / step

    columns = {}
    causes = {}
    for name, signal in signals.items():
        columns[name], causes[name] = _on_grid(
            places[name],
            signal.to_numpy(),
            n,
            how=ways.get(name, "hold"),
            all_places=all_places,
            max_gap=max_steps,
            has_own_clock=len(signals) == 1 or len(signal) < len(all_places),
        )
    times = pd.Index(start + pd.Index(np.arange(n)) * interval, name="time")
    table = pd.DataFrame(columns, times)
    _warn_of_empty_rows(table, causes)
    return table


def _on_grid(
    places: Array,
    values: Array,
    n: int,
    *,
    how: How,
    all_places: Array,
    max_gap: float | None,
    has_own_clock: bool,
) -> tuple[Array, str]:
    """Return one signal on a grid of n rows, and the reason to give for any rows that stay empty.

    ``places`` are the times of its samples, and ``all_places`` those of all signals. Like
    ``max_gap``, they count the grid's steps.
    """
    if how == "sum":
        is_known = holding.is_summable(places, n, all_places, max_gap)
        cause = "samples of their sum are missing; a max_gap counts a pause as zero"
        return np.where(is_known, holding.sums(places, values, n), np.nan), cause

    on_change = holding.is_logged_on_change(places, values, has_own_clock=has_own_clock)
    if how == "sample-mean" or (how == "mean" and not on_change):
        cause = "no sample falls into them; how='time-mean' or 'hold' would fill them"
        return holding.sample_means(places, values, n), cause

    fill = holding.held if how == "hold" else holding.time_means
    is_known = holding.is_covered(places, n, all_places, max_gap, on_change=on_change)
    has_begun = np.arange(n) >= places[0]
    if is_known[has_begun].all():
        cause = "they come before its first sample"
    else:
        cause = "it pauses there; a larger max_gap would hold it"
    return np.where(is_known, fill(places, values, n), np.nan), cause


def _warn_of_empty_rows(table: pd.DataFrame, causes: Mapping[Any, str]) -> None:
    """Say in one warning how many rows of each signal are empty, grouped by their cause."""
    by_cause: dict[str, list[str]] = {}
    for name, count in table.isna().sum().items():
        if count:
            by_cause.setdefault(causes[name], []).append(f"{count} of {name!r}")
    if by_cause:
        parts = (f"{', '.join(counts)}, because {cause}" for cause, counts in by_cause.items())
        warn(f"Some of the {len(table)} rows were left empty: {'. Also '.join(parts)}.")


def _signals(data: Data, time: str | Literal[True]) -> dict[Any, pd.Series]:
    """Return each signal as a Series that is indexed and sorted by time, without missing values."""
    if isinstance(data, Mapping) and data and all(isinstance(v, pd.Series) for v in data.values()):
        tables = [as_frame(series.to_frame(name)) for name, series in data.items()]
    else:
        tables = [as_frame(data)]
    signals = {}
    for table in tables:
        # Each of several Series is a signal, whatever its name. In a table they must be found.
        known_signals = list(table) if len(tables) > 1 else []
        times, time_columns = _times_of(table, time, known_signals)
        for name in known_signals or signal_names(table, time_columns):
            samples = pd.Series(numbers_of(table[name]), times).dropna()
            if samples.empty:
                raise ValueError(f"Signal {name!r} has no samples.")
            signals[name] = samples.sort_index(kind="stable")
    if not signals:
        raise ValueError("The data have no column of numbers or of two states.")
    return signals


def _times_of(
    table: pd.DataFrame, time: str | Literal[True], signals: list[Any]
) -> tuple[pd.Series | pd.Index, tuple[Hashable, ...]]:
    """Return the times of a table's rows, and the columns that hold them.

    The columns named in ``signals`` are never taken for the time. If there is no other time, an
    index of integers will do, unless it is pandas' default one.
    """
    if not len(table):
        raise ValueError(f"There are no samples of {listing(table.columns)}.")
    times = locate_times(table, time, signals)
    if times:
        return times.values, times.columns
    if table.index.dtype.kind not in "iu" or isinstance(table.index, pd.RangeIndex):
        raise ValueError("No time was found to resample by. Name its column with time=.")
    return table.index, ()


def _are_dated(signals: Mapping[Any, pd.Series]) -> bool:
    """Whether the signals' times are dates or durations, and not numbers. A mixture is refused."""
    kinds = {signal.index.dtype.kind for signal in signals.values()}
    if kinds <= set("iuf"):
        return False
    if len(kinds) > 1:
        raise ValueError("The signals' clocks are of different kinds: some dates, some not.")
    return True


def _start_and_interval(
    signals: Mapping[Any, pd.Series], step: float, is_dated: bool
) -> tuple[Any, Any]:
    """Return the grid's first time and its step, in the type of the signals' times.

    The grid begins at the last multiple of the step that is not after the first sample.
    """
    first = min(signal.index[0] for signal in signals.values())
    if is_dated:
        interval = pd.Timedelta(seconds=step)
        return first.floor(interval), interval
    return np.floor(first / step + holding.ROUNDING) * step, step


def _length(name: str, given: Any, is_dated: bool) -> float:
    """Return a length of time as a number: in seconds for dates, or else in the clock's unit.

    ``name`` is the argument of `resample` that was ``given``: "dt", or "max_gap", which may be
    infinite.
    """
    if is_duration(given) and not is_dated:
        raise ValueError(
            f"The clock holds plain numbers, so {name} must be one too, not {given!r}."
        )
    is_endless = name == "max_gap" and isinstance(given, float) and given == np.inf
    return np.inf if is_endless else length_of_time(name, given)
