"""Simulated records of the kinds that plants give, made without the package."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

_RUN_IN = 500


class Plant(NamedTuple):
    """Columns y, u and d, and the module y ← u as q^−delay B/F."""

    data: pd.DataFrame
    b: np.ndarray
    f: np.ndarray
    delay: int = 1
    other_delay: int = 1

    @property
    def theta(self) -> np.ndarray:
        return np.append(self.b, self.f[1:])

    def impulse_response(self, n: int) -> np.ndarray:
        return _response(self.b, self.f, self.delay, np.eye(1, n)[0])


def process(seed: int, n: int = 1500) -> Plant:
    """Two slow second-order modules, under steps or smooth inputs that may be nearly collinear.

    The coloured noise is between 0.01% and 20% of the output.
    """
    rng = np.random.default_rng([1, seed])

    def lags() -> tuple[np.ndarray, np.ndarray]:
        f = np.poly([np.exp(-(longest ** -rng.random())) for longest in (60, 8)])
        b = np.array([1, rng.random()])
        return b * (f.sum() / b.sum() * rng.uniform(0.5, 2) * rng.choice([-1, 1])), f

    def excitation() -> np.ndarray:
        white = rng.standard_normal(n + _RUN_IN)
        if rng.integers(2):
            return white[np.arange(len(white)) // rng.integers(5, 60)]
        pole = rng.uniform(0.7, 0.98)
        return _unit(lfilter([1], [1, -2 * pole, pole**2], white))

    u, correlation = excitation(), rng.choice([0, 0.7, 0.99, 0.9999])
    d = correlation * u + np.sqrt(1 - correlation**2) * excitation()
    target, other = lags(), lags()
    clean = _response(*target, 1, u) + _response(*other, 1, d)
    return Plant(_measured(rng, clean, u, d, 10 ** rng.uniform(-4, -0.7)), *target)


def dead_times(seed: int, n: int = 1000) -> Plant:
    """Two modules of order one to three with delays of 0 to 25, and noise of 2% to 40%."""
    rng = np.random.default_rng([2, seed])

    def module() -> tuple[np.ndarray, np.ndarray, int]:
        poles = rng.uniform(0.2, 0.95, rng.integers(1, 4)).astype(complex)
        if len(poles) > 1 and rng.integers(2):
            poles[:2] = rng.uniform(0.6, 0.95) * np.exp(rng.uniform(0.2, 2) * np.array([1j, -1j]))
        f, b = np.poly(poles).real, np.append(1, rng.uniform(-0.6, 0.9, rng.integers(2)))
        size = np.linalg.norm(_response(b, f, 0, np.eye(1, 200)[0]))
        return b / size * rng.choice([-1, 1]), f, max(int(rng.integers(-3, 26)), 0)

    def excitation() -> np.ndarray:
        white = rng.standard_normal(n + _RUN_IN)
        coloured = lfilter([1], [1, -rng.uniform(0.3, 0.9)], white)
        held = white[np.arange(len(white)) // rng.integers(2, 12)]
        return _unit([white, coloured, held][rng.integers(3)])

    u, target, other = excitation(), module(), module()
    d = excitation() + 0.3 * u
    clean = _response(*target, u) + _response(*other, d)
    return Plant(_measured(rng, clean, u, d, 10 ** rng.uniform(-1.7, -0.4)), *target, other[2])


def servo(n: int = 6000) -> pd.DataFrame:
    """A 95 kg carriage with dry friction, held on a path r at 1 kHz through a 50 nm encoder q.

    The controller is u = 38400 r − 158400 q + 120000 q(t − 2), logged with a little noise.
    """
    seconds = np.arange(-_RUN_IN, n) / 1000 + 0.5
    path = 0.12 * (1 - np.cos(seconds)) + 0.003 * np.sin(7 * seconds)
    q, u = np.zeros((2, len(path)))
    position = speed = 0.0
    for t in range(len(path)):
        q[t] = 5e-8 * round(position / 5e-8)
        u[t] = 38400 * path[t] - 158400 * q[t] + 120000 * q[max(t - 2, 0)]
        for _ in range(4):
            force = 35 * u[t] - 200 * speed - 20 * np.sign(speed)
            speed += force / 95 / 4000
            position += speed / 4000
    u += np.random.default_rng(3).normal(0, 0.003, len(u))
    return pd.DataFrame({"u": u, "q": q, "r": path})[_RUN_IN:].reset_index(drop=True)


SERVO_CONTROLLER = {
    "output": "u",
    "inputs": ["q", "r"],
    "target": "q",
    "nb": 3,
    "nf": 0,
    "delay": 0,
}
SERVO_PLANT = {"output": "q", "inputs": ["u"], "target": "u", "nb": 2, "nf": 2}
SIGNALS = {"output": "y", "inputs": ["u", "d"], "target": "u"}


def _response(b: np.ndarray, f: np.ndarray, delay: int, signal: np.ndarray) -> np.ndarray:
    return lfilter(np.pad(b, (delay, 0)), f, signal)


def _unit(signal: np.ndarray) -> np.ndarray:
    return signal / signal.std()


def _measured(
    rng: np.random.Generator, clean: np.ndarray, u: np.ndarray, d: np.ndarray, share: float
) -> pd.DataFrame:
    noise = _unit(lfilter([1], [1, -rng.uniform(0, 0.95)], rng.standard_normal(len(clean))))
    signals = {"y": clean + share * clean.std() * noise, "u": u, "d": d}
    return pd.DataFrame(signals)[_RUN_IN:].reset_index(drop=True)
