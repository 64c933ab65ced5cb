"""The user's data as numbers on a uniform grid, checked once."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array, Indices, moves_in_steps
from bayes_netid.data.columns import numbers_of
from bayes_netid.data.tables import Data, as_frame, experiments_of, find_column
from bayes_netid.data.time.clock import (
    Clock,
    Times,
    find_times,
    parsed,
    read_clock,
)
from bayes_netid.data.time.steps import Steps
from bayes_netid.support.errors import listing

#: The name of the time column; True to look for one; False to take the rows as they come.
Time: TypeAlias = str | bool

_SAME_RATE = 0.02
_MOST_STEPS = 0.1  # as a share of the rows


class Experiment(NamedTuple):
    """``values`` (n_signals, n), NaN where missing, and the user's rows' places and labels.

    ``stamps`` is the time column, if there is one.
    """

    values: Array
    ticks: Indices
    index: pd.Index
    stamps: pd.Index | None = None


@dataclass(frozen=True, eq=False)
class Record:
    """Named signals from one or more experiments; ``dt`` is None if the data give no time.

    ``clock`` says where the time came from, and ``is_in_seconds`` that ``dt`` was stated as a
    duration.
    """

    names: tuple[str, ...]
    experiments: tuple[Experiment, ...]
    dt: float | None
    clock: str = ""
    is_in_seconds: bool = False

    @property
    def n_rows(self) -> int:
        """Samples in all, the missing ones included."""
        return sum(experiment.values.shape[1] for experiment in self.experiments)


def as_record(
    data: Data, names: Sequence[str], time: Time = True, besides: Collection[str] = ()
) -> Record:
    """Copy the named signals out of the user's data. Those ``besides`` are no clock either."""
    tables = experiments_of(data)
    experiments, intervals, sources = [], [], []
    for number, table in enumerate(tables):
        try:
            experiment, clock = _experiment(as_frame(table, [*names, time]), names, time, besides)
        except ValueError as error:
            if len(tables) == 1:
                raise
            raise ValueError(f"Experiment {number}: {error}") from None
        experiments.append(experiment)
        intervals += [clock.dt] if clock.dt else []
        sources.append(clock.source)
    if intervals and not same_rate(min(intervals), max(intervals)):
        raise ValueError(
            f"The experiments have different sampling intervals, {min(intervals):.6g} and "
            f"{max(intervals):.6g}. Decimate them to the same one."
        )
    dt, source = intervals[0] if intervals else None, "; ".join(dict.fromkeys(sources))
    return Record(tuple(names), tuple(experiments), dt, source)


def same_rate(dt: float, other: float) -> bool:
    """Whether two sampling intervals differ by no more than clocks do."""
    return abs(dt / other - 1) < _SAME_RATE


def locate_times(
    frame: pd.DataFrame, time: Time, signals: Collection[Hashable] = ()
) -> Times | None:
    """Return the time that is named, or the one that is found."""
    if isinstance(time, bool):
        return find_times(frame, signals) if time else None
    if time in frame.index.names and time not in frame:
        return Times(parsed(frame.index.get_level_values(time).to_series(), "the index"), (), True)
    column = find_column(frame, time)
    return Times(parsed(frame[column], f"column {column!r}"), (column,), True)


def locate_rows(frame: pd.DataFrame, time: Time) -> Clock:
    """Return the sampling interval and each row's place on the grid."""
    if time is False:
        return Clock(None, np.arange(len(frame)))
    return read_clock(frame, locate_times(frame, time))


def _clock_with_steps(
    frame: pd.DataFrame, time: Time, columns: list[Hashable], signals: Collection[Hashable]
) -> Clock:
    """Do `locate_rows`, where a step may be logged twice at one time: before it, and after.

    The row after it takes that place on the grid. A first row before it goes one sample earlier.
    """
    if time is False or (times := locate_times(frame, time, signals)) is None:
        return read_clock(frame, None) if time else locate_rows(frame, time)
    is_before = np.append(Steps.of(times.values).sizes == 0, False)
    is_step = np.zeros(len(frame), bool)
    for signal in (numbers_of(frame[column]) for column in columns * bool(is_before.any())):
        is_step[:-1] |= moves_in_steps(signal) & (np.abs(np.diff(signal)) > np.ptp(signal) / 20)
    if not 0 < is_before.mean() < _MOST_STEPS or (is_before & ~is_step).any():
        return read_clock(frame, times)
    after = times._replace(values=times.values[~is_before].reset_index(drop=True))
    clock = read_clock(frame[~is_before], after)
    ticks = clock.ticks[np.cumsum(~is_before) - ~is_before] + is_before[0]
    ticks[0] = 0
    return clock._replace(ticks=ticks, times=times)


def _experiment(
    frame: pd.DataFrame, names: Sequence[str], time: Time, besides: Collection[str]
) -> tuple[Experiment, Clock]:
    columns = [find_column(frame, name) for name in names]
    if len(set(columns)) < len(columns):
        raise ValueError(f"A column is named twice among {listing(names)}.")
    if frame.empty:
        raise ValueError("The data have no samples.")
    clock = _clock_with_steps(frame, time, columns, [*columns, *besides])
    ticks = clock.ticks
    values = np.full((len(names), ticks[-1] + 1), np.nan)
    for row, column in zip(values, columns, strict=True):
        row[ticks] = numbers_of(frame[column])
        if np.isnan(row).all():
            raise ValueError(f"Column {column!r} holds only missing values.")
    stamps = None
    if clock.times and clock.columns and clock.dt:
        own = frame[clock.columns[0]]
        is_kept = (
            len(clock.columns) == 1
            and own.ndim == 1
            and own.dtype.kind == clock.times.values.dtype.kind
            and (own.dtype.kind != "M" or own.is_unique)  # else summer time has ended in it
        )
        stamps = pd.Index(own if is_kept else clock.times.values, name=clock.columns[0], copy=True)
    return Experiment(values, ticks, frame.index, stamps), clock
