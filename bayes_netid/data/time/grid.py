"""From times to a uniform grid: the sampling interval, and the gaps that dropped rows leave."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.data.time.steps import JITTER, Steps, seconds_of
from bayes_netid.support.errors import warn

#: The most samples that a pause takes up on the grid.
LONGEST_PAUSE = 1000

_OTHER_RATE = 1.2  # so that the mean step is a tenth off in both parts
_DIGITS = 10  # of dt; any more would be the rounding errors of the subtraction
_DIGITS_OF_A_SETTING = 2  # as in 0.25 s or 60 Hz
_FEWEST_WEEKDAYS = 15
_AUTUMNS = (10, 11, 3, 4)  # the months, north and south


class Grid(NamedTuple):
    """The sampling interval, if the data give one, and each row's place on the uniform grid."""

    dt: float | None
    ticks: Indices


def grid_of(times: pd.Series, where: str) -> Grid:
    """Put dates, durations or numbers on a grid. Weekends are no gaps among business days."""
    if times.dtype.kind in "mM":
        _check_resolution(Steps.of(times).sizes, where)
    if not is_business_days(times):
        return uniform(seconds_of(times), where)
    days = times.to_numpy().astype("datetime64[D]")
    return Grid(86_400.0, uniform(np.busday_count(days[0], days).astype(float), where).ticks)


def without_summer_time(times: pd.Series, where: str) -> pd.Series:
    """Let a local clock run on where it is put back by an hour, early on a Sunday in autumn."""
    if times.dtype.kind != "M" or (times.is_monotonic_increasing and times.diff().min()):
        return times
    steps, hour = times.diff(), pd.Timedelta(hours=1)
    usual = steps.median()
    is_night = (times.dt.day_of_week == 6) & (times.dt.hour < 4) & times.dt.month.isin(_AUTUMNS)
    is_back = is_night & (steps <= 0 * hour) & ((steps + hour - usual).abs() < JITTER * usual)
    if not is_back.any() or (is_back != (steps <= 0 * hour)).any():
        return times
    warn(
        f"The time in {where} is put back by an hour in row {is_back.argmax()}. That is taken as "
        "the end of summer time, and the samples as evenly spaced across it."
    )
    return times + is_back.cumsum() * hour


def is_business_days(times: pd.Series) -> bool:
    """Whether these are daily dates without any Saturday or Sunday."""
    if times.dtype.kind != "M" or len(times) < _FEWEST_WEEKDAYS:
        return False
    day = pd.Timedelta(days=1)
    return bool(times.head(50).diff().median() == day and (times.dt.day_of_week < 5).all())


def uniform(times: Array, where: str) -> Grid:
    """Put numbers on a grid, or say why they are no clock."""
    steps = Steps.of(times)
    if not steps.sizes.size:
        return Grid(None, np.zeros(1, int))
    _check_rising(steps, where)
    if not steps.fit_a_grid:
        k = steps.worst
        raise ValueError(
            f"The time in {where} is irregular: the usual step is {steps.usual:.6g}, but the "
            f"one before row {k + 1} is {steps.sizes[k]:.6g}. Use bayes_netid.resample first, or "
            "pass time=False if this is no clock."
        )
    least, greatest = steps.range_of_intervals
    if greatest > _OTHER_RATE * least:
        warn(
            f"The time in {where} steps by {least:.4g} in one part and by {greatest:.4g} in "
            "another, but the rows are taken as evenly spaced. Use bayes_netid.resample first."
        )
    counts = np.minimum(steps.counts, LONGEST_PAUSE)  # of a long pause, only the break matters
    ticks = np.append(0, np.cumsum(counts)).astype(int)
    return Grid(_roundest(steps), ticks)


def _check_rising(steps: Steps, where: str) -> None:
    if (steps.sizes > 0).all():
        return
    k = int(np.argmax(steps.sizes <= 0))
    fault = "is repeated" if steps.sizes[k] == 0 else "is not sorted: it runs backwards"
    cure = "Put the oldest row first" if steps.is_backwards else "Pass separate runs as a list"
    raise ValueError(
        f"The time in {where} {fault} in row {k + 1}. {cure}, or pass time=False to take the rows "
        "as they come."
    )


def _check_resolution(steps: Array, where: str) -> None:
    """Refuse stamps that are coarser than the sampling, as a spreadsheet leaves them in a CSV."""
    ends = np.flatnonzero(steps)
    if 2 < len(ends) < 0.6 * len(steps) and (step := steps[ends[0]]) > 0:
        counts = np.diff(ends)
        if (steps[ends] == step).all() and np.ptp(counts) <= 1:
            raise ValueError(
                f"The time in {where} is repeated: about {counts.mean():.3g} rows share each step "
                f"of {step:g} s. If its last digits were lost, as when a spreadsheet saves a CSV, "
                f"pass time=False and dt={step / counts.mean():.3g}."
            )


def _roundest(steps: Steps) -> float:
    """Return the interval with the fewest digits, in itself or in its rate, that the steps allow.

    Chance may have moved the mean step off the interval that the logger was set to. That counts
    only for a number as round as such a setting is.
    """
    dt, reading_error = steps.interval, steps.reading_error
    for digits in range(1, _DIGITS):
        is_a_setting = digits <= _DIGITS_OF_A_SETTING
        error = max(reading_error, steps.chance_error) if is_a_setting else reading_error
        interval, rate = _rounded(dt, digits), _rounded(1 / dt, digits)
        for candidate in (interval, 1 / rate):
            if abs(candidate - dt) <= error:
                return _rounded(candidate, _DIGITS)
    return _rounded(dt, _DIGITS)


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
