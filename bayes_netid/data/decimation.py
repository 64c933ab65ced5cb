"""Lowering the sampling rate without aliasing."""

import numpy as np
import pandas as pd
from scipy.signal import firwin

from bayes_netid.core.arrays import Array, runs
from bayes_netid.data.columns import is_signal, numbers_of
from bayes_netid.data.record import Time, locate_rows
from bayes_netid.data.tables import Data, as_frame, experiments_of, is_several
from bayes_netid.support.errors import check_count

#: The key in a DataFrame's attrs under which the factor is noted.
_FACTOR = "decimated_by"
#: How far the filter reaches to either side, in new samples. A longer one cuts off more sharply,
#: but spreads a spike and the effects of a gap further.
_HALF_WIDTH = 8


def decimate(data: Data, factor: int, *, time: Time = True) -> pd.DataFrame | list[pd.DataFrame]:
    """Low-pass filter every signal and keep each ``factor``-th sample.

    All columns pass through the same zero-phase filter, which leaves the transfer functions
    between them as they were. The filter never reaches across a gap, and a new sample is missing
    if any of the old ones that it stands for was.

    A filtered input is no longer held between its samples, which would shorten a `Process`'s dead
    time by nearly half a new sample. So the table notes the factor in ``attrs["decimated_by"]``,
    and a fit allows for it.

    Parameters
    ----------
    data
        As for `MISO`. A list gives a list.
    factor
        The ratio of the new sampling interval to the old one.
    time
        As for `MISO`. The time is thinned, not filtered.
    """
    factor = check_count("factor", factor, 1)
    if is_several(data):
        return [decimate(table, factor, time=time) for table in data]
    frame = as_frame(data)
    if len(frame) < 2 * factor:
        raise ValueError(f"Too few samples: {len(frame)} rows cannot be decimated by {factor}.")
    experiments = experiments_of(frame)
    if len(experiments) > 1:
        return pd.concat([decimate(run, factor, time=time) for run in experiments])

    grid = locate_rows(frame, time)
    is_kept = grid.ticks % factor == 0
    kept_ticks = grid.ticks[is_kept]
    thinned = frame[is_kept].copy()
    for position, (name, column) in enumerate(frame.items()):
        if name not in grid.columns and is_signal(column) and factor > 1:
            signal = np.full(grid.ticks[-1] + 1, np.nan)
            signal[grid.ticks] = numbers_of(column)
            thinned.isetitem(position, _low_pass(signal, factor)[kept_ticks])
    if grid.dt is None:  # whatever numbered the old rows now numbers the new ones
        if grid.columns:
            thinned[grid.columns[0]] = kept_ticks // factor
        if thinned.index.dtype.kind in "iu":
            thinned.index = pd.Index(kept_ticks // factor)
    thinned.attrs[_FACTOR] = factor * decimation_of(frame)
    return thinned


def decimation_of(data: Data) -> int:
    """Return the factor by which `decimate` has thinned the data, or one.

    Experiments that were recorded at several rates count as the least thinned among them.
    """
    tables = data if is_several(data) else [data]
    factors = [
        table.attrs.get(_FACTOR, 1) if isinstance(table, pd.DataFrame) else 1 for table in tables
    ]
    return min(check_count(f"attrs[{_FACTOR!r}]", factor, 1) for factor in factors)


def _low_pass(signal: Array, factor: int) -> Array:
    """Filter a signal, without any delay, down to the new Nyquist frequency. It keeps its length.

    Each stretch between gaps is filtered by itself, and is extended by point reflection so that a
    ramp stays a ramp. The caller keeps every ``factor``-th sample. So that no gap vanishes in that
    step, each missing sample also makes the nearest of those samples NaN.
    """
    reach = _HALF_WIDTH * factor
    taps = firwin(2 * reach + 1, 1 / factor)
    smooth = np.full_like(signal, np.nan)
    for run in runs(np.isfinite(signal)):
        padded = np.pad(signal[run], reach, mode="reflect", reflect_type="odd")
        smooth[run] = np.convolve(padded, taps, "valid")
    missing = np.flatnonzero(np.isnan(signal))
    nearest_kept = (missing + factor // 2) // factor * factor
    smooth[nearest_kept[nearest_kept < len(signal)]] = np.nan
    return smooth
