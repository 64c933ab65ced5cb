"""From times to a uniform grid: the sampling interval, and the gaps that dropped rows leave."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.data.time.stamps import seconds_of
from bayes_netid.support.errors import warn

#: The most samples that a pause takes up on the grid.
LONGEST_PAUSE = 1000

_JITTER = 0.3  # of the sampling interval
_MOST_GAPS = 0.25  # as a share of the steps
_DOUBT = 16.0
_FEWEST_WEEKDAYS = 15
_AUTUMNS = (10, 11, 3, 4)  # the months, north and south


class Grid(NamedTuple):
    """The sampling interval, if the data give one, and each row's place on the uniform grid."""

    dt: float | None
    ticks: Indices


def grid_of(times: pd.Series, where: str) -> Grid:
    """Put dates, durations or numbers on a grid. Weekends are no gaps among business days."""
    if times.dtype.kind in "mM":
        _check_resolution(seconds_of(times), where)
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
    is_back = is_night & (steps <= 0 * hour) & ((steps + hour - usual).abs() < _JITTER * usual)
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
    steps = np.diff(times)
    if not steps.size:
        return Grid(None, np.zeros(1, int))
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
    ticks = np.concatenate([[0], np.cumsum(np.minimum(counts, LONGEST_PAUSE))]).astype(int)
    slip = np.where(pause, 0, steps / dt - counts)

    # Either each step is nearly right (a drifting clock) or each stamp is (jitter, rounding).
    drift = np.concatenate([[0], np.cumsum(slip - slip.mean())])
    steady = np.abs(slip).max() < _JITTER or np.ptp(drift) < 2 * _JITTER
    if not steady or np.mean(counts > 1) > _MOST_GAPS:
        row = int(np.argmax(counts > 1 if steady else np.abs(slip))) + 1
        raise ValueError(
            f"The time in {where} is irregular: the usual step is {dt:.6g}, but the one before row "
            f"{row} is {steps[row - 1]:.6g}. Use bayes_netid.resample first, or pass "
            "time=False if this is no clock."
        )
    # For jitter and for a drifting clock alike, the mean step's error is under 4 sd(drift) / n.
    return Grid(_roundest(dt, _DOUBT * drift.std() / (counts == 1).sum()), ticks)


def _check_resolution(seconds: Array, where: str) -> None:
    """Refuse stamps that are coarser than the sampling, as a spreadsheet leaves them in a CSV."""
    steps = np.diff(seconds)
    ends = np.flatnonzero(steps)
    if 2 < len(ends) < 0.6 * len(steps) and (step := steps[ends[0]]) > 0:
        counts = np.diff(ends)
        if (steps[ends] == step).all() and np.ptp(counts) <= 1:
            raise ValueError(
                f"The time in {where} is repeated: about {counts.mean():.3g} rows share each step "
                f"of {step:g} s. If its last digits were lost, as when a spreadsheet saves a CSV, "
                f"pass time=False and dt={step / counts.mean():.3g}."
            )


def _roundest(dt: float, doubt: float) -> float:
    """Return the interval, or the rate, with the fewest digits that is within a relative doubt."""
    candidates = (
        c for n in range(1, 10) for c in (float(f"{dt:.{n}g}"), 1 / float(f"{1 / dt:.{n}g}"))
    )
    return float(f"{next((c for c in candidates if abs(c / dt - 1) <= doubt), dt):.10g}")
