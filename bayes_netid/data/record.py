"""The user's data as numbers on a uniform grid, checked once."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array, Indices, Mask, moves_in_steps
from bayes_netid.data.columns import numbers_of
from bayes_netid.data.tables import Data, as_frame, experiments_of, find_column
from bayes_netid.data.time.clock import Times, find_times, parsed
from bayes_netid.data.time.grid import Grid, grid_of
from bayes_netid.data.time.steps import Steps
from bayes_netid.support.errors import listing

#: The name of the time column; True to look for one; False to take the rows as they come.
Time: TypeAlias = str | bool


class Experiment(NamedTuple):
    """One experiment's signals on a uniform grid of n samples.

    ``values`` has shape (n_signals, n), and is NaN where a sample is missing. Row k of the user's
    table lies at ``values[:, ticks[k]]``, and has the label ``index[k]``. ``stamps`` is the table's
    time column, if there is one.
    """

    values: Array
    ticks: Indices
    index: pd.Index
    stamps: pd.Index | None = None


@dataclass(frozen=True, eq=False)
class Record:
    """Named signals from one or more experiments; ``dt`` is None if the data give no time.

    ``clock`` says in words where the time came from, such as "column 't'". ``is_in_seconds`` says
    that the user stated ``dt`` as a duration, such as "5min".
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
    """Copy the named signals out of the user's data, and put them on a uniform grid.

    ``besides`` names further signals, which are not copied but must not be taken for the clock.
    """
    tables = experiments_of(data)
    experiments = []
    grids = []
    for number, table in enumerate(tables):
        try:
            experiment, grid = _experiment(as_frame(table, [*names, time]), names, time, besides)
        except ValueError as error:
            if len(tables) == 1:
                raise
            raise ValueError(f"Experiment {number}: {error}") from None
        experiments.append(experiment)
        grids.append(grid)
    sources = dict.fromkeys(grid.source for grid in grids)
    return Record(tuple(names), tuple(experiments), _common_dt(grids), "; ".join(sources))


def same_rate(dt: float, other: float) -> bool:
    """Whether two sampling intervals agree within 2%, as those of two loggers set alike do."""
    return abs(dt / other - 1) < 0.02


def locate_times(
    frame: pd.DataFrame, time: Time, signals: Collection[Hashable] = ()
) -> Times | None:
    """Return a table's times, or None if it has none or ``time`` is False.

    If ``time`` is a name, they come from that column or level of the index. If it is True, they are
    looked for in the index, and in the columns that are not among the ``signals``.
    """
    if isinstance(time, bool):
        return find_times(frame, signals) if time else None
    if time in frame.index.names and time not in frame:
        labels = frame.index.get_level_values(time).to_series()
        return Times(parsed(labels, "the index"), (), is_claimed=True)
    column = find_column(frame, time)
    return Times(parsed(frame[column], f"column {column!r}"), (column,), is_claimed=True)


def locate_rows(
    frame: pd.DataFrame,
    time: Time,
    signals: Sequence[Hashable] = (),
    besides: Collection[Hashable] = (),
) -> Grid:
    """Return the sampling interval and each row's place on the grid.

    Neither the ``signals`` nor the columns ``besides`` them are taken for the clock. A time may be
    repeated where one of the ``signals`` jumps, as a step test logs the values before and after.
    """
    if time is False:
        return Grid(None, np.arange(len(frame)))
    times = locate_times(frame, time, [*signals, *besides])
    if times is not None and signals:
        repeats = Steps.of(times.values).repeats
        if repeats.any() and _repeats_are_jumps(repeats, [frame[name] for name in signals]):
            return _grid_with_jumps(times, frame.index, repeats)
    return grid_of(times, frame.index)


def _repeats_are_jumps(repeats: Mask, columns: list[pd.Series]) -> bool:
    """Whether fewer than a tenth of the rows repeat a time, and some signal jumps in each of them.

    ``repeats[k]`` says that row k + 1 has the time of row k. A jump is a change by more than a
    twentieth of the range, in a signal that moves in steps.
    """
    is_jump = np.zeros(len(repeats), bool)
    for signal in map(numbers_of, columns):
        if moves_in_steps(signal):
            is_jump |= np.abs(np.diff(signal)) > np.ptp(signal) / 20
    n_rows = len(repeats) + 1
    return bool(repeats.sum() / n_rows < 0.1 and is_jump[repeats].all())


def _grid_with_jumps(times: Times, index: pd.Index, repeats: Mask) -> Grid:
    """Put rows on a grid where each jump is logged twice at one time: before it, and after.

    ``repeats[k]`` says that row k + 1 has the time of row k. Both rows get the same place, so that
    the later overwrites the earlier. If the table begins with such a pair, its first row is put one
    sample earlier instead, since nothing else shows the level before that jump.
    """
    is_kept = np.append(~repeats, True)
    kept_times = times._replace(values=times.values[is_kept].reset_index(drop=True))
    grid = grid_of(kept_times, index[is_kept])
    next_kept = np.searchsorted(np.flatnonzero(is_kept), np.arange(len(index)))
    ticks = grid.ticks[next_kept]
    if repeats[0]:
        ticks[1:] += 1
    return Grid(grid.dt, ticks, times)


def _common_dt(grids: list[Grid]) -> float | None:
    """Return the first sampling interval that an experiment has, or None. All must agree."""
    intervals = [grid.dt for grid in grids if grid.dt]
    if not intervals:
        return None
    if not same_rate(min(intervals), max(intervals)):
        raise ValueError(
            f"The experiments have different sampling intervals, {min(intervals):.6g} and "
            f"{max(intervals):.6g}. Decimate them to the same one."
        )
    return intervals[0]


def _experiment(
    frame: pd.DataFrame, names: Sequence[str], time: Time, besides: Collection[str]
) -> tuple[Experiment, Grid]:
    """Return one table's named signals as an experiment, and the grid that they were put on."""
    columns = [find_column(frame, name) for name in names]
    if len(set(columns)) < len(columns):
        raise ValueError(f"A column is named twice among {listing(names)}.")
    if frame.empty:
        raise ValueError("The data have no samples.")
    grid = locate_rows(frame, time, columns, besides)
    values = np.full((len(names), grid.ticks[-1] + 1), np.nan)
    for signal, column in zip(values, columns, strict=True):
        signal[grid.ticks] = numbers_of(frame[column])
        if np.isnan(signal).all():
            raise ValueError(f"Column {column!r} holds only missing values.")
    return Experiment(values, grid.ticks, frame.index, _stamps(frame, grid)), grid


def _stamps(frame: pd.DataFrame, grid: Grid) -> pd.Index | None:
    """Return the time column that labels the results, or None if no column gave the interval.

    The user's own column is kept, with its time zone, unless it had to be parsed or mended.
    """
    if not (grid.times and grid.columns and grid.dt):
        return None
    name = grid.columns[0]
    given = frame[name]
    is_one_column = len(grid.columns) == 1 and given.ndim == 1
    is_kept = is_one_column and given.dtype.kind == grid.times.values.dtype.kind
    if is_kept and given.dtype.kind == "M":
        is_kept = given.is_unique  # dates repeat where summer time ends
    return pd.Index(given if is_kept else grid.times.values, name=name, copy=True)
