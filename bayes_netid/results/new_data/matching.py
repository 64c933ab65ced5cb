"""Whether new data show an experiment that was fitted: again, continued, or as a what-if.

A table that has been through a file is rounded, so signals are never compared exactly.
"""

import numpy as np

from bayes_netid.core.arrays import Array, Mask
from bayes_netid.data.record import Experiment
from bayes_netid.data.time.elapsed import Timeline, timeline

_ROUNDING = 0.01  # of a signal's standard deviation
_LAST_DIGITS = 1e-6  # of its size, for a signal that is constant
_MOVES = 10  # so many shared moves of the inputs rule out chance
_MOST_SAMPLES = 0.9  # of an output; the others may have been corrected


def are_alike(old: Array, new: Array) -> bool:
    """Whether signals (n_signals, n) are equal but for rounding, wherever both have a value."""
    return not _differences(old, new).any()


def begin_alike(old: Array, new: Array) -> bool:
    """Whether signals are alike throughout, or for so long that this is no chance."""
    differs = _differences(old, new).any(axis=0)
    if not differs.any():
        return True
    shared = old[:, : np.argmax(differs)]
    moves = (np.abs(np.diff(shared)) > _tolerances(old)).any(axis=0)
    return bool(np.count_nonzero(moves) >= _MOVES)


def has_readings(experiment: Experiment) -> bool:
    """Whether an experiment has an output, and not just a blank or a constant in its place."""
    output = experiment.values[0]
    return len(np.unique(output[np.isfinite(output)])) > 1


def timelines(old: Experiment, new: Experiment) -> tuple[Timeline, Timeline]:
    """Return both clocks. If one table lacks the other's column of numbers, the rows' serve."""
    if {timeline(old).kind, timeline(new).kind} == {"f", "i"}:
        old, new = old._replace(stamps=None), new._replace(stamps=None)
    return timeline(old), timeline(new)


def start_together(old: Experiment, new: Experiment, inputs: slice) -> bool:
    """Whether ``new`` begins at the moment at which the fitted experiment ``old`` began.

    Dates tell that. Any other clock may have been set back for another experiment, so the signals
    must show it: by the same inputs or the same output, or else by inputs that only part later.
    """
    before, now = timelines(old, new)
    is_comparable = before.kind == now.kind
    if is_comparable and abs(now.times[0] - before.times[0]) >= before.step / 2:
        return False
    has_dates = is_comparable and now.kind == "M"
    if has_dates or are_alike(old.values[inputs], new.values[inputs]):
        return True
    if has_readings(new):
        return have_same_output(old, new)
    return begin_alike(old.values[inputs], new.values[inputs])


def have_same_output(old: Experiment, new: Experiment) -> bool:
    """Whether two experiments agree in nearly all the readings of the output that both have."""
    differs = _differences(old.values[:1], new.values[:1])[0]
    is_read = np.isfinite(old.values[0, : len(differs)] + new.values[0, : len(differs)])
    return bool(np.count_nonzero(is_read & ~differs) > _MOST_SAMPLES * np.count_nonzero(is_read))


def have_same_times(old: Experiment, new: Experiment) -> bool:
    """Whether two clocks have the same first and last reading. Row numbers are no clock."""
    before, now = timelines(old, new)
    apart = np.abs(now.times[[0, -1]] - before.times[[0, -1]])
    return before.kind == now.kind != "i" and bool((apart < before.step / 2).all())


def _differences(old: Array, new: Array) -> Mask:
    """Mark the values that differ by more than rounding, in the samples that both signals span."""
    n = min(old.shape[1], new.shape[1])
    return np.abs(old[:, :n] - new[:, :n]) > _tolerances(old)


def _tolerances(signals: Array) -> Array:
    spreads = np.nanstd(signals, axis=1, keepdims=True)
    sizes = np.nanmax(np.abs(signals), axis=1, keepdims=True)
    return np.maximum(_ROUNDING * spreads, _LAST_DIGITS * sizes)
