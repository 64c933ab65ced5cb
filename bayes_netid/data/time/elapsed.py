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
    """Each of the user's rows on the experiment's own clock, and the ``step`` of a sample there.

    The ``kind`` is ``"M"`` for dates and ``"m"`` for durations, which are both in seconds,
    ``"f"`` for a clock of plain numbers, and ``"i"`` for the numbers of rows that have no clock.
    """

    times: Array
    step: float
    kind: str


def timeline(experiment: Experiment) -> Timeline:
    """Read an experiment's clock or its labels, if they go with its grid."""
    ticks, labels = experiment.ticks, _labels(experiment)
    if labels is not None and len(ticks) > 1:
        kind = labels.dtype.kind if labels.dtype.kind in "mM" else "f"
        if kind == "M":
            labels = labels - pd.Timestamp(0, tz=labels.tz)
        times = (labels if kind == "f" else labels.total_seconds()).to_numpy(float)
        if step := Steps.of(times).interval_for(np.diff(ticks), LONGEST_PAUSE):
            return Timeline(times, step, "i" if _numbers_its_rows(experiment) else kind)
    return Timeline(ticks.astype(float), 1.0, "i")


def _numbers_its_rows(experiment: Experiment) -> bool:
    index = experiment.index
    return experiment.stamps is None and index.dtype.kind in "iu" and not may_name_time(index.name)


def seconds_per_sample(record: Record) -> float | None:
    """Return the sampling interval in seconds, if the dates or a stated duration tell it."""
    if record.is_in_seconds:
        return record.dt
    _, step, kind = timeline(record.experiments[0])
    return step if record.dt and kind in "mM" else None


def elapsed(experiment: Experiment, places: Any) -> Any:
    """Return the samples from the first row to places on the grid, which shortens long pauses."""
    ticks = experiment.ticks
    is_dense = ticks[-1] - len(ticks) < LONGEST_PAUSE - 2
    if is_dense or not len(pauses := np.flatnonzero(np.diff(ticks) >= LONGEST_PAUSE)):
        return places + 0.0
    times, step, _ = timeline(experiment)
    lost = np.cumsum(np.append(0, np.diff(times)[pauses] / step - np.diff(ticks)[pauses]))
    return places + lost[np.searchsorted(ticks[pauses + 1], places, side="right")]


def checked_periods(given: Periods, record: Record) -> tuple[float, ...]:
    """Return the periods in the unit of the record's ``dt``, or refuse what it cannot show."""
    if given is None:
        return ()
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    listed: Any = given if is_several else [given]
    periods = tuple(dict.fromkeys(_period(period, record) for period in listed))
    dt = record.dt or 1.0
    longest = dt * max(elapsed(e, e.ticks[-1]) + 1 for e in record.experiments)
    for period in periods:
        if not 2 * dt <= period * (1 + 1e-9) <= 2 * longest:
            raise ValueError(
                f"A period must lie between two samples and twice the record: from {2 * dt:.6g} to "
                f"{2 * longest:.6g} in the unit of dt, not {period:.6g}."
            )
    labels = _labels(record.experiments[0])
    if periods and record.dt and labels is not None and is_business_days(pd.Series(labels)):
        raise ValueError(
            "The rows are business days, in which a period of the calendar has no fixed length. "
            "Pass time=False, and give the period in rows."
        )
    return periods


def _labels(experiment: Experiment) -> Any:
    return plottable(experiment.index if experiment.stamps is None else experiment.stamps)


def _period(given: Any, record: Record) -> float:
    if not (is_duration(given) or isinstance(given, numbers.Real)):
        raise TypeError(f"A period must be a number or a duration, not {given!r}.")
    if is_duration(given) and not seconds_per_sample(record):
        raise ValueError(
            f"period={given!r} is a duration, but the data have no dates. Give a number in the "
            "unit of dt, or give dt as a duration too."
        )
    return length_of_time("period", given)
