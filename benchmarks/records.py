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
    return data + sizes * (rng.random(data.shape) < share) * data.std().to_numpy()


def with_frozen(data: pd.DataFrame, seed: int, name: str = "w1") -> pd.DataFrame:
    """Let one signal keep its value for 12% of the record."""
    length, frozen = round(0.12 * len(data)), data[name].to_numpy(copy=True)
    start = np.random.default_rng([12, seed]).integers(len(data) - length)
    frozen[start : start + length] = frozen[start]
    return data.assign(**{name: frozen})


def with_holes(data: pd.DataFrame, seed: int, share: float = 0.15) -> pd.DataFrame:
    return data.mask(np.random.default_rng([13, seed]).random(data.shape) < share)


def with_noise(data: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, dict[str, float]]:
    """Add white noise of 30% of each signal's spread; return its standard deviations too."""
    spreads = 0.3 * data.std()
    white = np.random.default_rng([14, seed]).standard_normal(data.shape)
    return data + white * spreads.to_numpy(), spreads.to_dict()


def driven_by(u: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Return a random plant's response: fast or slow, with any dead time and noise level."""
    pole, delay = rng.choice([0, 0.5, 0.8, 0.95]), rng.choice([1, 1, 3, 25])
    y = lfilter([*[0] * delay, 1 - pole], [1, -pole], u - u[0])
    noise = lfilter([1], [1, -rng.uniform(0, 0.9)], rng.standard_normal(len(u)))
    return pd.DataFrame(
        {"y": 20 + y + noise * y.std() / noise.std() * 10 ** rng.uniform(-3, -0.5), "u": u}
    )


def _pulses(rng: np.random.Generator, n: int) -> np.ndarray:
    u = np.zeros(n)
    for start in rng.integers(20, n - 40, rng.integers(3, 30)):
        u[start : start + rng.integers(1, 4)] = rng.uniform(1, 5)
    return u + rng.choice([0, 0.01, 0.2]) * rng.standard_normal(n)


def _smooth(rng: np.random.Generator, n: int) -> np.ndarray:
    u = lfilter([1], np.poly([rng.uniform(0, 0.95), rng.uniform(0, 0.9)]), rng.standard_normal(n))
    return u / u.std()


def _setpoint(rng: np.random.Generator, n: int) -> np.ndarray:
    u, start = _smooth(rng, n), rng.integers(n // 2)
    u[start : start + n // 4] = u[start]
    return u


def _pump(rng: np.random.Generator, n: int) -> np.ndarray:
    return (50 + _smooth(rng, n)) * np.repeat(rng.random(n) < 0.9, 20)[:n]


_INPUTS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "pulses": _pulses,
    "PRBS": lambda rng, n: np.repeat(rng.choice([0.0, 100.0], n), rng.integers(1, 40))[:n],
    "one step": lambda rng, n: 1.0 * (np.arange(n) > rng.integers(5, n // 2)),
    "held setpoint": _setpoint,
    "rain": lambda rng, n: (rng.gamma(0.6, 5, n) * (rng.random(n) < 0.35)).round(1),
    "actuator at its limit": lambda rng, n: (50 + 60 * _smooth(rng, n)).clip(0, 100),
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
    return (plants.process if kind == "plant" else plants.dead_times)(seed).data


SOUND = ("case1", "case2", "plant", "dead times", "step test", "coarse sensor", *_INPUTS)


def laboratory(seed: int, is_regular: bool, n: int = 4000) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a first-order process with a second input, read about a hundred times, and its θ."""
    rng = np.random.default_rng([16, seed])
    theta = np.array([rng.uniform(0.5, 5), rng.uniform(20, 120), rng.uniform(0, 40)])
    u = np.repeat(rng.standard_normal(n), rng.integers(10, 100))[: n + 1000]
    d, pole = _smooth(rng, len(u)) + 0.3 * u, np.exp(-1 / rng.uniform(5, 100))
    y = step_tests.response(bn.Process(1), theta, u, dt=1)
    y += lfilter([0, theta[0] * (1 - pole)], [1, -pole], d)
    slow, white = rng.standard_normal((2, len(u)))
    slow = lfilter([1], [1, -np.exp(-1 / rng.uniform(10, 200))], slow)
    y += 10 + y.std() * rng.uniform(0.02, 0.2) * (slow / slow.std() + rng.random() * white)
    is_read = np.arange(len(u)) % 40 == 0 if is_regular else rng.random(len(u)) < 1 / 40
    return pd.DataFrame({"y": np.where(is_read, y, np.nan), "u": u, "d": d})[1000:], theta
