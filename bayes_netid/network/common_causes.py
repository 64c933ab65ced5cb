"""Trends and cycles, which make the nodes of a network look linked when they are not."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayes_netid.choice.cycles import spectral_line
from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.level import LINEAR, Level
from bayes_netid.data.elapsed import elapsed
from bayes_netid.data.record import Record
from bayes_netid.support.errors import listing

#: A signal has a trend if a ramp explains this share of its variance. A lower value would take
#: more slow dynamics for trends, and a higher one would leave more false edges.
_TREND_SHARE = 0.05
#: The least amplitude of a cycle that gets a warning, in standard deviations of its signal. It
#: keeps the warning from faint lines, which stand out in any long record.
_LEAST_AMPLITUDE = 0.2


def without_levels(
    record: Record, signals: Sequence[Array], periods: Sequence[float]
) -> list[Array]:
    """Return each experiment's signals (n_signals, n) less their cycles and linear trends.

    The cycles are those of the given ``periods``. The trends are removed only from an experiment in
    which some signal has one. All its signals are then regressed on the same columns, which leaves
    the linear equations among them as they were.
    """
    periods_in_samples = tuple(period / (record.dt or 1.0) for period in periods)
    steady = []
    for experiment, values in zip(record.experiments, signals, strict=True):
        times = elapsed(experiment, np.arange(values.shape[1]))
        level = Level(has_offset=True, trend=LINEAR, periods=periods_in_samples, span=times[-1] + 1)
        ramp, *waves = level.waves(times).real
        less_cycles = _residuals(values, waves)
        less_both = _residuals(values, [*waves, ramp])
        with_trend = np.nansum(less_cycles**2, axis=1)
        without_trend = np.nansum(less_both**2, axis=1)
        if (without_trend < (1 - _TREND_SHARE) * with_trend).any():
            steady.append(less_both)
        elif waves:
            steady.append(less_cycles)
        else:
            steady.append(values)
    return steady


def shared_cycle_notes(
    record: Record, signals: Sequence[Array], stated_periods: Sequence[float]
) -> list[str]:
    """Return a warning if several nodes have the same spectral line in the longest experiment."""
    longest = max(signals, key=lambda values: values.shape[1])
    periods = {}
    for name, signal in zip(record.names, longest, strict=True):
        period = spectral_line(signal, _LEAST_AMPLITUDE * np.nanstd(signal))
        if period:
            periods[name] = period
    names = _largest_group(periods, n_samples=longest.shape[1])
    if len(names) < 2:
        return []

    in_samples = np.median([periods[name] for name in names])
    rounded = float(f"{in_samples * (record.dt or 1.0):.4g}")
    advice = f"{[*stated_periods, rounded]}" if stated_periods else f"{rounded:g}"
    return [
        f"{listing(names)} share a cycle. If it has a common cause outside the network, such as "
        f"the time of day, it can give false edges: use period={advice}."
    ]


def _largest_group(periods: Mapping[str, float], n_samples: int) -> list[str]:
    """Return the names of the largest group of signals that have about the same period.

    A group is one signal, and all whose frequency differs from its own by less than the record's
    resolution, 1 / ``n_samples``. The ``periods`` are in samples.
    """

    def alike(period: float) -> list[str]:
        return [name for name, own in periods.items() if abs(1 / own - 1 / period) * n_samples < 1]

    return max(map(alike, periods.values()), key=len, default=[])


def _residuals(values: Array, columns: list[Array]) -> Array:
    """Return each signal less its least-squares fit by these columns and a constant."""
    basis = np.array([np.ones(values.shape[1]), *columns])
    residuals = values.copy()
    for signal in residuals:
        used = np.isfinite(signal)
        if used.any() and np.ptp(signal[used]) > 0:
            weights = np.linalg.lstsq(basis[:, used].T, signal[used], rcond=1e-9)[0]
            signal -= weights @ basis
    return residuals
