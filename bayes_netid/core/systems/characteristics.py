"""What an engineer reads off a step response and a Bode plot, for each row. Time is in samples.

A figure that a module does not have, such as the rise time of an unstable one, is infinite.
"""

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.transfer import Transfers

_LONGEST = 100_000  # samples of a step response
_CELLS = 4_000_000  # that are held at once
_READ = 3000
_RISE, _SETTLED = (0.1, 0.9), 0.02
_CORNER = 10 ** (-3 / 20)


def step_figures(modules: Transfers, typical: Transfers) -> dict[str, Array]:
    """Return the time to 63%, the 10% to 90% rise time, the 2% settling time and the overshoot."""
    names = ("response time", "rise time", "settling time", "overshoot")
    figures = np.full((len(modules.numerators), len(names)), np.inf)
    if (settled := typical.settling(_LONGEST)) is not None:
        n, finals = (
            min(4 * settled + modules.numerators.shape[1] + 20, _LONGEST),
            modules.static_gain(),
        )
        # Every early sample is read, and ever fewer of the later ones.
        times = np.unique(np.geomspace(1, n, _READ).round().astype(int)) - 1
        for start in range(0, len(finals), count := max(_CELLS // n, 1)):
            rows = slice(start, start + count)
            part = Transfers(modules.numerators[rows], modules.denominators[rows], modules.delay)
            with np.errstate(all="ignore"):
                figures[rows] = _read(
                    part.respond(np.ones(n))[:, times] / finals[rows, None], times
                )
    return dict(zip(names, figures.T, strict=True))


def bandwidth(modules: Transfers) -> Array:
    """Return where the gain first falls 3 dB below the static one, in radians per sample."""
    grid = np.geomspace(1e-6, np.pi, 1000)
    with np.errstate(all="ignore"):
        gains = np.abs(modules.at(grid) / modules.static_gain()[:, None])
        places = _crossing(-gains, -_CORNER)
    return np.where(
        (places > 0) & (places < np.inf), np.interp(places, np.arange(len(grid)), grid), np.inf
    )


def modes(poles: np.ndarray, typical: np.ndarray) -> dict[str, Array]:
    """Return a time constant for each ``typical`` pole that is real, and ω and ζ for each pair.

    Both are sorted slowest first. An unstable mode has a negative time constant or damping.
    """
    lags, pairs, k = [], [], 0
    with np.errstate(all="ignore"):
        rates = np.log(poles.astype(complex))
        while k < len(typical):
            if typical[k].imag:
                frequency = np.sqrt(np.abs(rates[:, k] * rates[:, k + 1]))
                pairs.append((frequency, -(rates[:, k] + rates[:, k + 1]).real / (2 * frequency)))
            else:
                lags.append(-1 / rates[:, k].real)
            k += 2 if typical[k].imag else 1
    figures: dict[str, Array] = {}
    for k, (frequency, damping) in enumerate(pairs, 1):
        number = f" {k}" * (len(pairs) > 1)
        figures |= {f"natural frequency{number}": frequency, f"damping{number}": damping}
    return figures | {
        "time constant" + f" {k}" * (len(lags) > 1): lag for k, lag in enumerate(lags, 1)
    }


def _read(steps: Array, times: Array) -> Array:
    """Read the figures off step responses that end at one."""

    def when(places: Array) -> Array:
        return np.where(places < np.inf, np.interp(places, np.arange(len(times)), times), np.inf)

    low, high, most = (when(_crossing(steps, level)) for level in (*_RISE, 1 - np.exp(-1)))
    outside = np.abs(steps - 1)[:, ::-1]
    settling = when(len(times) - 1 - _crossing(outside, _SETTLED))
    overshoot = 100 * np.maximum(steps.max(axis=1) - 1, 0)
    figures = np.column_stack([most, high - low, settling, overshoot])
    has_settled = outside[:, : (times > 0.95 * times[-1]).sum()].max(axis=1) < _SETTLED
    figures[~has_settled, 2] = np.inf
    figures[~(outside[:, 0] < 0.5)] = np.inf
    return np.where(np.isnan(figures), np.inf, figures.round(9))


def _crossing(rows: Array, level: float) -> Array:
    """Return where each row first reaches a level, between its samples."""
    after, index = (rows >= level).argmax(axis=1), np.arange(len(rows))
    top, bottom = rows[index, after], rows[index, np.maximum(after - 1, 0)]
    places = after - np.where(after > 0, (top - level) / (top - bottom), 0)
    return np.where(top >= level, places, np.inf)
