"""Records with imperfect sensors, and sound ones that look as if they had them."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayes_netid as bn
from benchmarks import plants, step_tests
from benchmarks.common import case

SIGNALS = ["w3", "w1", "w2", "w4"]


def case1(seed: int, n: int = 1000) -> pd.DataFrame:
    return case("case1").network.simulate(n, seed=seed)[SIGNALS]


def with_spikes(data: pd.DataFrame, seed: int, share: float = 0.01) -> pd.DataFrame:
    """Add spikes of 3 to 10 standard deviations to every signal."""
    rng = np.random.default_rng([11, seed])
    sizes = rng.uniform(3, 10, data.shape) * rng.choice([-1, 1], data.shape)
    is_spike = rng.random(data.shape) < share
    return data + np.where(is_spike, sizes, 0) * data.std().to_numpy()


def with_frozen(data: pd.DataFrame, seed: int, name: str = "w1") -> pd.DataFrame:
    """Let one signal keep its value for 12% of the record."""
    length = round(0.12 * len(data))
    frozen = data[name].to_numpy(copy=True)
    start = np.random.default_rng([12, seed]).integers(len(data) - length)
    frozen[start : start + length] = frozen[start]
    return data.assign(**{name: frozen})


def with_holes(data: pd.DataFrame, seed: int, share: float = 0.15) -> pd.DataFrame:
    """Remove a share of the values at random, from every signal."""
    is_missing = np.random.default_rng([13, seed]).random(data.shape) < share
    return data.mask(is_missing)


def with_noise(data: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, dict[str, float]]:
    """Add white noise of 30% of each signal's spread; return its standard deviations too."""
    spreads = 0.3 * data.std()
    white = np.random.default_rng([14, seed]).standard_normal(data.shape)
    return data + white * spreads.to_numpy(), spreads.to_dict()


def driven_by(u: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Return a random plant's response: fast or slow, with any dead time and noise level."""
    pole = rng.choice([0, 0.5, 0.8, 0.95])
    delay = rng.choice([1, 1, 3, 25])
    b = np.append(np.zeros(delay), 1 - pole)
    y = lfilter(b, [1, -pole], u - u[0])
    noise_pole = rng.uniform(0, 0.9)
    noise = lfilter([1], [1, -noise_pole], rng.standard_normal(len(u)))
    noise_share = 10 ** rng.uniform(-3, -0.5)
    measured = 20 + y + noise * y.std() / noise.std() * noise_share
    return pd.DataFrame({"y": measured, "u": u})


def _pulses(rng: np.random.Generator, n: int) -> np.ndarray:
    u = np.zeros(n)
    n_pulses = rng.integers(3, 30)
    for start in rng.integers(20, n - 40, n_pulses):
        height = rng.uniform(1, 5)
        width = rng.integers(1, 4)
        u[start : start + width] = height
    noise_size = rng.choice([0, 0.01, 0.2])
    return u + noise_size * rng.standard_normal(n)


def _prbs(rng: np.random.Generator, n: int) -> np.ndarray:
    levels = rng.choice([0.0, 100.0], n)
    hold = rng.integers(1, 40)
    return np.repeat(levels, hold)[:n]


def _one_step(rng: np.random.Generator, n: int) -> np.ndarray:
    last_at_rest = rng.integers(5, n // 2)
    return np.where(np.arange(n) > last_at_rest, 1.0, 0.0)


def _smooth(rng: np.random.Generator, n: int) -> np.ndarray:
    """Return white noise behind two random lags, with a standard deviation of one."""
    poles = [rng.uniform(0, 0.95), rng.uniform(0, 0.9)]
    u = lfilter([1], np.poly(poles), rng.standard_normal(n))
    return u / u.std()


def _setpoint(rng: np.random.Generator, n: int) -> np.ndarray:
    """Return a smooth signal that is held for a quarter of the record."""
    u = _smooth(rng, n)
    start = rng.integers(n // 2)
    u[start : start + n // 4] = u[start]
    return u


def _rain(rng: np.random.Generator, n: int) -> np.ndarray:
    amounts = rng.gamma(0.6, 5, n)
    is_wet = rng.random(n) < 0.35
    return np.where(is_wet, amounts, 0).round(1)


def _limited_actuator(rng: np.random.Generator, n: int) -> np.ndarray:
    return (50 + 60 * _smooth(rng, n)).clip(0, 100)


def _pump(rng: np.random.Generator, n: int) -> np.ndarray:
    """Return a flow of about 50, which stops now and then for 20 samples."""
    flow = 50 + _smooth(rng, n)
    is_running = np.repeat(rng.random(n) < 0.9, 20)[:n]
    return np.where(is_running, flow, 0)


_INPUTS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "pulses": _pulses,
    "PRBS": _prbs,
    "one step": _one_step,
    "held setpoint": _setpoint,
    "rain": _rain,
    "actuator at its limit": _limited_actuator,
    "pump that stops": _pump,
}


def sound(kind: str, seed: int, n: int = 1000) -> pd.DataFrame:
    """Return a record without a fault, of one of the `SOUND` kinds, with its output first."""
    rng = np.random.default_rng([15, seed])
    if kind in _INPUTS:
        return driven_by(_INPUTS[kind](rng, n), rng)
    if kind == "coarse sensor":
        data = driven_by(np.repeat(rng.standard_normal(n), 100)[:n], rng)
        return data.assign(y=data["y"].round(1))
    if kind == "step test":
        return step_tests.step_test(bn.Process(1 + seed % 2), seed).data[["y", "u", "d"]]
    if kind.startswith("case"):
        return case(kind).network.simulate(n, seed=seed)[SIGNALS]
    if kind == "plant":
        return plants.process(seed).data
    return plants.dead_times(seed).data


SOUND = ("case1", "case2", "plant", "dead times", "step test", "coarse sensor", *_INPUTS)


def laboratory(seed: int, is_regular: bool, n: int = 4000) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a record of a first-order process with a second input, and the process's θ.

    The output is read once in 40 samples, either regularly or at random.
    """
    rng = np.random.default_rng([16, seed])
    run_in = 1000
    total = run_in + n
    gain = rng.uniform(0.5, 5)
    lag = rng.uniform(20, 120)
    dead_time = rng.uniform(0, 40)
    theta = np.array([gain, lag, dead_time])

    levels = rng.standard_normal(n)
    hold = rng.integers(10, 100)
    u = np.repeat(levels, hold)[:total]
    d = _smooth(rng, len(u)) + 0.3 * u
    other_pole = np.exp(-1 / rng.uniform(5, 100))
    y = step_tests.response(bn.Process(1), theta, u, dt=1)
    y += lfilter([0, gain * (1 - other_pole)], [1, -other_pole], d)

    innovations, white = rng.standard_normal((2, len(u)))
    noise_pole = np.exp(-1 / rng.uniform(10, 200))
    slow = lfilter([1], [1, -noise_pole], innovations)
    noise_size = y.std() * rng.uniform(0.02, 0.2)
    white_share = rng.random()
    y += 10 + noise_size * (slow / slow.std() + white_share * white)

    is_read = np.arange(len(u)) % 40 == 0 if is_regular else rng.random(len(u)) < 1 / 40
    data = pd.DataFrame({"y": np.where(is_read, y, np.nan), "u": u, "d": d})
    return data[run_in:], theta
