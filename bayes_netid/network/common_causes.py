"""Trends and cycles, which make the nodes of a network look linked when they are not."""

from collections.abc import Sequence

import numpy as np

from bayes_netid.choice.cycles import spectral_line
from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.level import LINEAR, Level
from bayes_netid.data.record import Record
from bayes_netid.data.time.elapsed import elapsed
from bayes_netid.support.errors import listing

_TRENDING = 0.05  # the share of a signal's variance in its trend
_MATERIAL = 0.2  # a cycle's amplitude, relative to its signal's spread


def without_levels(
    record: Record, signals: Sequence[Array], periods: Sequence[float]
) -> list[Array]:
    """Take from each experiment's signals these cycles and, if any has one, their linear trends.

    All signals lose the same columns, which leaves the linear equations among them as they were.
    """
    steady = []
    for experiment, values in zip(record.experiments, signals, strict=True):
        times = elapsed(experiment, np.arange(values.shape[1]))
        cycles = tuple(period / (record.dt or 1.0) for period in periods)
        ramp, *waves = Level(True, LINEAR, cycles, times[-1] + 1).waves(times).real
        without, within = (_residuals(values, [*waves, *more]) for more in ([], [ramp]))
        squares = np.nansum(within**2, axis=1), np.nansum(without**2, axis=1)
        has_trend = (squares[0] < (1 - _TRENDING) * squares[1]).any()
        steady.append(within if has_trend else without if waves else values)
    return steady


def shared_cycle_notes(
    record: Record, signals: Sequence[Array], stated: Sequence[float]
) -> list[str]:
    """Report a line that stands out in the spectra of several nodes."""
    values = max(signals, key=lambda own: own.shape[1])
    found = (
        (name, spectral_line(x, _MATERIAL * np.nanstd(x)))
        for name, x in zip(record.names, values, strict=True)
    )
    lines = {name: period for name, period in found if period}
    groups = (
        [name for name, other in lines.items() if abs(1 / other - 1 / period) * values.shape[1] < 1]
        for period in lines.values()
    )
    if len(names := max(groups, key=len, default=[])) < 2:
        return []
    period = float(f"{np.median([lines[name] for name in names]) * (record.dt or 1.0):.4g}")
    given = f"{[*stated, period]}" if stated else f"{period:g}"
    return [
        f"{listing(names)} share a cycle. If it has a common cause outside the network, such as "
        f"the time of day, it can give false edges: use period={given}."
    ]


def _residuals(values: Array, columns: list[Array]) -> Array:
    """Return each signal less its least-squares fit by these columns and a constant."""
    basis, left = np.array([np.ones(values.shape[1]), *columns]), values.copy()
    for signal in left:
        used = np.isfinite(signal)
        if used.any() and np.ptp(signal[used]):
            signal -= np.linalg.lstsq(basis[:, used].T, signal[used], rcond=1e-9)[0] @ basis
    return left
