"""From times to a uniform grid: the sampling interval, and the gaps that dropped rows leave."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.data.time.clock import Times, may_name_time
from bayes_netid.data.time.durations import DAY, HOUR
from bayes_netid.data.time.steps import Steps, seconds_of
from bayes_netid.support.errors import warn

#: The most samples that a pause takes up on the grid. A fit only needs to know that the record
#: breaks there, and a pause of months would otherwise fill the memory with missing samples.
LONGEST_PAUSE = 1000


class Grid(NamedTuple):
    """A table's rows on a uniform grid.

    Row k lies ``ticks[k]`` samples after the first row. ``dt`` is the sampling interval, and
    ``times`` is what it was read from. Either is None if the data do not give it.
    """

    dt: float | None
    ticks: Indices
    times: Times | None = None

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The columns that hold the time. There are none if it is the index."""
        return self.times.columns if self.times else ()

    @property
    def source(self) -> str:
        """Where the time came from, for a summary."""
        if self.times is None:
            return "none: the rows are taken as they come"
        if self.dt is None:
            return f"none: {self.times.where} numbers the rows"
        if is_business_days(self.times.values):
            return f"{self.times.where}, in business days"
        return self.times.where


def grid_of(times: Times | None, index: pd.Index) -> Grid:
    """Put a table's rows on a grid by their times or, without any, by their numbers in the index.

    Irregular times are an error if a name or a type says that they are the clock, or if they run
    backwards. What only looks like a clock, and is none, gets a warning.
    """
    if times is None:
        return Grid(None, _ticks_of_row_numbers(index))
    times = times._replace(values=_without_summer_time(times.values, times.where))
    try:
        grid = _on_the_calendar(times.values, times.where)
    except ValueError as error:
        if times.is_claimed or Steps.of(times.values).is_backwards:
            raise
        warn(f"{error} Until then, the rows are taken as they come.")
        return Grid(None, _ticks_of_row_numbers(index))
    only_counts_rows = grid.dt == 1 and _are_unnamed_numbers(times)
    return Grid(None if only_counts_rows else grid.dt, grid.ticks, times)


def uniform(times: Array, where: str) -> Grid:
    """Return the sampling interval of times in plain numbers, and each row's place on the grid.

    Times that repeat, run backwards or are irregular are an error, in which ``where`` names them.
    """
    if len(times) < 2:
        return Grid(None, np.zeros(1, int))
    steps = Steps.of(times)
    _check_rising(steps, where)
    _check_regular(steps, where)
    counts = np.minimum(steps.counts, LONGEST_PAUSE)
    return Grid(steps.dt, np.append(0, np.cumsum(counts)).astype(int))


def is_business_days(times: pd.Series) -> bool:
    """Whether these are daily dates, of three weeks or more, without any Saturday or Sunday."""
    if times.dtype.kind != "M" or len(times) < 15:
        return False
    is_daily = Steps.of(times.head(50)).median == DAY
    return is_daily and bool((times.dt.day_of_week < 5).all())


def _on_the_calendar(times: pd.Series, where: str) -> Grid:
    """Put dates, durations or numbers on a grid. Weekends are no gaps among business days."""
    if times.dtype.kind in "mM":
        _check_resolution(Steps.of(times), where)
    if not is_business_days(times):
        return uniform(seconds_of(times), where)
    dates = times.to_numpy().astype("datetime64[D]")
    business_days = np.busday_count(dates[0], dates).astype(float)
    return Grid(DAY, uniform(business_days, where).ticks)


def _without_summer_time(times: pd.Series, where: str) -> pd.Series:
    """Undo the end of summer time, by adding an hour to all times after the clock is put back.

    That must happen early on a Sunday in autumn. If the times also repeat or fall anywhere else,
    they are left as they are, to be refused. ``where`` names them in the warning.
    """
    if times.dtype.kind != "M":
        return times
    steps = Steps.of(times)
    if not steps.stalls.any():
        return times
    is_sunday_night = (times.dt.day_of_week == 6) & (times.dt.hour < 4)
    is_autumn = times.dt.month.isin([10, 11, 3, 4])  # in the north, and in the south
    is_put_back = is_sunday_night & is_autumn & np.append(False, steps.put_back_by(HOUR))
    if is_put_back.sum() < steps.stalls.sum():
        return times
    warn(
        f"The time in {where} is put back by an hour in row {is_put_back.argmax()}. That is taken "
        "as the end of summer time, and the samples as evenly spaced across it."
    )
    return times + is_put_back.cumsum() * pd.Timedelta(hours=1)


def _are_unnamed_numbers(times: Times) -> bool:
    """Whether the times are plain numbers, of which no name or type suggests that they are time."""
    is_named = bool(times.columns) and may_name_time(times.columns[0])
    return times.values.dtype.kind in "iuf" and not (times.is_claimed or is_named)


def _ticks_of_row_numbers(index: pd.Index) -> Indices:
    """Return each row's place on the grid, for a table that has no time.

    An index of integers is taken to number the samples, so that dropped rows leave gaps and rows
    out of order are an error. With any other index the places are 0, 1, 2 and so on.
    """
    if isinstance(index, pd.MultiIndex):
        innermost = index.get_level_values(-1)
        if innermost.is_monotonic_decreasing and innermost.is_unique:
            index = innermost  # so that a reversed table is refused
    is_plain_range = isinstance(index, pd.RangeIndex) and index.step > 0
    if is_plain_range or index.dtype.kind not in "iu":
        return np.arange(len(index))
    return uniform(index.to_numpy(float), "the index").ticks


def _check_resolution(steps: Steps, where: str) -> None:
    """Refuse stamps that are coarser than the sampling, as a spreadsheet leaves them in a CSV."""
    coarse = steps.coarse_resolution
    if coarse:
        resolution, n_rows = coarse
        raise ValueError(
            f"The time in {where} is repeated: about {n_rows:.3g} rows share each step of "
            f"{resolution:g} s. If its last digits were lost, as when a spreadsheet saves a CSV, "
            f"pass time=False and dt={resolution / n_rows:.3g}."
        )


def _check_rising(steps: Steps, where: str) -> None:
    """Refuse times that repeat or run backwards, and name the first such row."""
    if steps.is_rising:
        return
    k = int(np.argmax(steps.stalls))
    fault = "is repeated" if steps.repeats[k] else "is not sorted: it runs backwards"
    cure = "Put the oldest row first" if steps.is_backwards else "Pass separate runs as a list"
    raise ValueError(
        f"The time in {where} {fault} in row {k + 1}. {cure}, or pass time=False to take the rows "
        "as they come."
    )


def _check_regular(steps: Steps, where: str) -> None:
    """Refuse times that lie on no uniform grid, and warn of a rate that changes."""
    k = steps.irregular_step
    if k is not None:
        raise ValueError(
            f"The time in {where} is irregular: the usual step is {steps.usual:.6g}, but the "
            f"one before row {k + 1} is {steps.sizes[k]:.6g}. Use bayes_netid.resample first, or "
            "pass time=False if this is no clock."
        )
    intervals = steps.differing_intervals
    if intervals:
        least, greatest = intervals
        warn(
            f"The time in {where} steps by {least:.4g} in one part and by {greatest:.4g} in "
            "another, but the rows are taken as evenly spaced. Use bayes_netid.resample first."
        )
