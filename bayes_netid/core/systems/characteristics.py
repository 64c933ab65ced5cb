"""What an engineer reads off a step response and a Bode plot, for each row of a `Transfers`.

Time is in samples. A figure that a module does not have, such as the rise time of an unstable one,
is infinite.
"""

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.transfer import Transfers

#: The most samples of one step response. A longer limit measures slower modules, and takes longer.
_LONGEST_RESPONSE = 100_000
#: The most samples of all responses that are held in memory at once, which take 32 MB.
_MOST_SAMPLES_AT_ONCE = 4_000_000
#: A step response has settled once it stays within the customary 2% of its final value.
_SETTLING_BAND = 0.02


def step_figures(modules: Transfers, typical: Transfers) -> dict[str, Array]:
    """Return the time to 63%, the 10% to 90% rise time, the 2% settling time and the overshoot.

    Each has one value for each row of ``modules``. The ``typical`` module, which is usually the
    estimate, decides for how long the responses are simulated.
    """
    names = ("response time", "rise time", "settling time", "overshoot")
    n_rows, n_coefficients = modules.numerators.shape
    figures = np.full((n_rows, len(names)), np.inf)
    settled = typical.settling(_LONGEST_RESPONSE)
    if settled is not None:
        # This leaves room for rows that are slower than the typical one.
        n_samples = min(4 * settled + n_coefficients + 20, _LONGEST_RESPONSE)
        final_values = modules.static_gain()
        # Every early sample is read, and ever fewer of the later ones.
        times = np.unique(np.geomspace(1, n_samples, 3000).round().astype(int)) - 1
        batch_size = max(_MOST_SAMPLES_AT_ONCE // n_samples, 1)
        for start in range(0, n_rows, batch_size):
            batch = slice(start, start + batch_size)
            with np.errstate(all="ignore"):
                steps = modules.rows(batch).respond(np.ones(n_samples))[:, times]
                figures[batch] = _read_figures(steps / final_values[batch, None], times)
    return dict(zip(names, figures.T, strict=True))


def bandwidth(modules: Transfers) -> Array:
    """Return where the gain first falls 3 dB below the static one, in radians per sample."""
    angles = np.geomspace(1e-6, np.pi, 1000)
    corner = 10 ** (-3 / 20)
    with np.errstate(all="ignore"):
        gains = np.abs(modules.at(angles) / modules.static_gain()[:, None])
        columns = _first_crossing(-gains, -corner)  # negated, since the gain crosses downwards
    return np.where(columns > 0, _interpolated(angles, columns), np.inf)


def modes(poles: np.ndarray, typical: np.ndarray) -> dict[str, Array]:
    """Return the time constant of each real pole, and ω and ζ of each complex pair, by name.

    ``poles`` (n_draws, n) are sorted slowest first, and so are the ``typical`` ones (n,), which
    decide which columns form a pair in all draws. With s = log z, a real pole has τ = −1/s, and a
    pair has ω² = s₁ s₂ and 2 ζ ω = −(s₁ + s₂). An unstable mode has a negative τ or ζ.
    """
    time_constants = []
    pairs = []
    with np.errstate(all="ignore"):
        s = np.log(poles.astype(complex))
        k = 0
        while k < len(typical):
            if typical[k].imag:
                frequency = np.sqrt(np.abs(s[:, k] * s[:, k + 1]))
                damping = -(s[:, k] + s[:, k + 1]).real / (2 * frequency)
                pairs.append((frequency, damping))
                k += 2
            else:
                time_constants.append(-1 / s[:, k].real)
                k += 1

    figures = {}
    for number, (frequency, damping) in enumerate(pairs, 1):
        suffix = f" {number}" if len(pairs) > 1 else ""
        figures[f"natural frequency{suffix}"] = frequency
        figures[f"damping{suffix}"] = damping
    for number, time_constant in enumerate(time_constants, 1):
        suffix = f" {number}" if len(time_constants) > 1 else ""
        figures[f"time constant{suffix}"] = time_constant
    return figures


def _read_figures(steps: Array, times: Array) -> Array:
    """Return the four `step_figures` (n_rows, 4) of responses whose final value is one.

    ``steps`` (n_rows, n_times) holds their values at the ``times``.
    """

    def time_to(level: float) -> Array:
        return _interpolated(times, _first_crossing(steps, level))

    response_time = time_to(1 - np.exp(-1))
    rise_time = time_to(0.9) - time_to(0.1)
    overshoot = 100 * np.maximum(steps.max(axis=1) - 1, 0)  # in percent

    # Seen from its end, a response first leaves the band at the settling time.
    errors = np.abs(steps - 1)
    from_the_end = _first_crossing(errors[:, ::-1], _SETTLING_BAND)
    settling_time = _interpolated(times, len(times) - 1 - from_the_end)
    is_late = times > 0.95 * times[-1]
    has_settled = errors[:, is_late].max(axis=1) < _SETTLING_BAND
    settling_time[~has_settled] = np.inf

    figures = np.column_stack([response_time, rise_time, settling_time, overshoot])
    ends_near_one = errors[:, -1] < 0.5
    figures[~ends_near_one] = np.inf
    return np.where(np.isnan(figures), np.inf, figures.round(9))


def _first_crossing(rows: Array, level: float) -> Array:
    """Return the fractional column at which each row first reaches a level; infinity for never."""
    each_row = np.arange(len(rows))
    column = (rows >= level).argmax(axis=1)
    after = rows[each_row, column]
    before = rows[each_row, np.maximum(column - 1, 0)]
    fraction_back = np.where(column > 0, (after - level) / (after - before), 0)
    return np.where(after >= level, column - fraction_back, np.inf)


def _interpolated(grid: Array, columns: Array) -> Array:
    """Return a grid's values at fractional columns, and infinity for an infinite column."""
    return np.where(columns < np.inf, np.interp(columns, np.arange(len(grid)), grid), np.inf)
