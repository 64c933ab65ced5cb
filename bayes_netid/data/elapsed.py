"""Where a record's samples lie in time, to keep the phase of a cycle across gaps and records."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.data.record import Experiment, Record
from bayes_netid.data.time.clock import may_name_time, plottable
from bayes_netid.data.time.durations import Duration, is_duration, length_of_time
from bayes_netid.data.time.grid import LONGEST_PAUSE, is_business_days
from bayes_netid.data.time.steps import Steps

#: One or several periods: numbers in the unit of ``dt``, or durations.
Periods = float | Duration | Iterable[Any] | None


class Timeline(NamedTuple):
    """The ``times`` of an experiment's rows, and the sampling interval ``step`` in the same unit.

    The ``kind`` is ``"M"`` for dates and ``"m"`` for durations, which are both in seconds,
    ``"f"`` for a clock of plain numbers, and ``"i"`` for the numbers of rows that have no clock.
    """

    times: Array
    step: float
    kind: str


def timeline(experiment: Experiment) -> Timeline:
    """Return the times of an experiment's rows.

    They come from its time column or its index. If those are no times, or do not agree with the
    rows' places on the grid, the places themselves are the times.
    """
    by_place = Timeline(experiment.ticks.astype(float), 1.0, "i")
    labels = _time_labels(experiment)
    if labels is None or len(experiment.ticks) < 2:
        return by_place
    kind = labels.dtype.kind
    if kind == "M":
        times = (labels - pd.Timestamp(0, tz=labels.tz)).total_seconds().to_numpy(float)
    elif kind == "m":
        times = labels.total_seconds().to_numpy(float)
    else:
        times = labels.to_numpy(float)
        kind = "i" if _numbers_its_rows(experiment) else "f"
    step = Steps.of(times).interval_for(np.diff(experiment.ticks), LONGEST_PAUSE)
    return Timeline(times, step, kind) if step else by_place


def _numbers_its_rows(experiment: Experiment) -> bool:
    """Whether an experiment has no time column, and an index of integers that is not named time."""
    index = experiment.index
    return experiment.stamps is None and index.dtype.kind in "iu" and not may_name_time(index.name)


def seconds_per_sample(record: Record) -> float | None:
    """Return the sampling interval in seconds, if the dates or a stated duration tell it."""
    if record.is_in_seconds:
        return record.dt
    first = timeline(record.experiments[0])
    return first.step if record.dt and first.kind in "mM" else None


def elapsed(experiment: Experiment, places: Any) -> Any:
    """Return the time from the first row to the samples at ``places``, in sampling intervals.

    ``places`` are positions on the experiment's uniform grid, as a number or an array. The result
    equals them, as floats, except after a long pause of the record: the grid shortens such a pause
    to `LONGEST_PAUSE` samples, and this adds back what was cut.
    """
    ticks = experiment.ticks
    n_missing = ticks[-1] + 1 - len(ticks)
    if n_missing < LONGEST_PAUSE - 1:  # too few for any long pause, so none is searched for
        return places + 0.0
    spans = np.diff(ticks)
    pauses = np.flatnonzero(spans >= LONGEST_PAUSE)
    if not len(pauses):
        return places + 0.0
    clock = timeline(experiment)
    cut_from_each = np.diff(clock.times)[pauses] / clock.step - spans[pauses]
    cut_so_far = np.cumsum(np.append(0, cut_from_each))
    n_pauses_before = np.searchsorted(ticks[pauses + 1], places, side="right")
    return places + cut_so_far[n_pauses_before]


def checked_periods(given: Periods, record: Record) -> tuple[float, ...]:
    """Return the distinct periods of the user's cycles, in the unit of the record's ``dt``.

    A period is refused if it is shorter than two samples, or longer than twice the longest
    experiment. So is any period if the rows are business days.
    """
    if given is None:
        return ()
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    listed: Any = given if is_several else [given]
    periods = tuple(dict.fromkeys(_period(period, record) for period in listed))
    dt = record.dt or 1.0
    longest = dt * max(elapsed(run, run.ticks[-1]) + 1 for run in record.experiments)
    for period in periods:
        if not 2 * dt <= period * (1 + 1e-9) <= 2 * longest:  # 2 dt passes despite any rounding
            raise ValueError(
                f"A period must lie between two samples and twice the record: from {2 * dt:.6g} to "
                f"{2 * longest:.6g} in the unit of dt, not {period:.6g}."
            )
    labels = _time_labels(record.experiments[0])
    if periods and record.dt and labels is not None and is_business_days(pd.Series(labels)):
        raise ValueError(
            "The rows are business days, in which a period of the calendar has no fixed length. "
            "Pass time=False, and give the period in rows."
        )
    return periods


def _time_labels(experiment: Experiment) -> Any:
    """Return the time column, or else the index, as dates, durations or numbers; or None."""
    return plottable(experiment.index if experiment.stamps is None else experiment.stamps)


def _period(given: Any, record: Record) -> float:
    """Return one period as a number. A duration needs a record whose unit is the second."""
    if not (is_duration(given) or isinstance(given, numbers.Real)):
        raise TypeError(f"A period must be a number or a duration, not {given!r}.")
    if is_duration(given) and not seconds_per_sample(record):
        raise ValueError(
            f"period={given!r} is a duration, but the data have no dates. Give a number in the "
            "unit of dt, or give dt as a duration too."
        )
    return length_of_time("period", given)
