"""Simulated records of the kinds that plants give, made without the package."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter, unit_impulse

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
        return _response(self.b, self.f, self.delay, unit_impulse(n))


def process(seed: int, n: int = 1500) -> Plant:
    """Return a record of two slow second-order modules.

    The inputs move in steps or smoothly, and may be nearly collinear. The coloured noise is between
    0.01% and 20% of the output.
    """
    rng = np.random.default_rng([1, seed])

    def module() -> tuple[np.ndarray, np.ndarray]:
        """Draw B and F, with time constants of up to 60 and up to 8 samples."""
        rates = [longest ** -rng.random() for longest in (60, 8)]
        f = np.poly([np.exp(-rate) for rate in rates])
        b = np.array([1, rng.random()])
        to_unit_gain = f.sum() / b.sum()
        gain = rng.uniform(0.5, 2) * rng.choice([-1, 1])
        return b * (to_unit_gain * gain), f

    def excitation() -> np.ndarray:
        white = rng.standard_normal(n + _RUN_IN)
        moves_in_steps = rng.integers(2) == 1
        if moves_in_steps:
            return _held(white, rng.integers(5, 60))
        pole = rng.uniform(0.7, 0.98)
        return _unit(lfilter([1], [1, -2 * pole, pole**2], white))

    u = excitation()
    correlation = rng.choice([0, 0.7, 0.99, 0.9999])
    d = correlation * u + np.sqrt(1 - correlation**2) * excitation()
    b, f = module()
    other_b, other_f = module()
    clean = _response(b, f, 1, u) + _response(other_b, other_f, 1, d)
    noise_share = 10 ** rng.uniform(-4, -0.7)
    return Plant(_measured(rng, clean, u, d, noise_share), b, f)


def dead_times(seed: int, n: int = 1000) -> Plant:
    """Return a record of two modules of order one to three, with delays of 0 to 25.

    The coloured noise is between 2% and 40% of the output.
    """
    rng = np.random.default_rng([2, seed])

    def module() -> tuple[np.ndarray, np.ndarray, int]:
        """Draw B, F and the delay of a module whose impulse response has a norm of one."""
        order = rng.integers(1, 4)
        poles = rng.uniform(0.2, 0.95, order).astype(complex)
        oscillates = order > 1 and rng.integers(2) == 1
        if oscillates:
            radius = rng.uniform(0.6, 0.95)
            angle = rng.uniform(0.2, 2)
            poles[:2] = radius * np.exp(angle * np.array([1j, -1j]))
        f = np.poly(poles).real
        n_zeros = rng.integers(2)
        b = np.append(1, rng.uniform(-0.6, 0.9, n_zeros))
        size = np.linalg.norm(_response(b, f, 0, unit_impulse(200)))
        sign = rng.choice([-1, 1])
        delay = max(int(rng.integers(-3, 26)), 0)
        return b / size * sign, f, delay

    def excitation() -> np.ndarray:
        white = rng.standard_normal(n + _RUN_IN)
        pole = rng.uniform(0.3, 0.9)
        coloured = lfilter([1], [1, -pole], white)
        held = _held(white, rng.integers(2, 12))
        signals = [white, coloured, held]
        return _unit(signals[rng.integers(3)])

    u = excitation()
    b, f, delay = module()
    other_b, other_f, other_delay = module()
    d = excitation() + 0.3 * u
    clean = _response(b, f, delay, u) + _response(other_b, other_f, other_delay, d)
    noise_share = 10 ** rng.uniform(-1.7, -0.4)
    return Plant(_measured(rng, clean, u, d, noise_share), b, f, delay, other_delay)


def servo(n: int = 6000) -> pd.DataFrame:
    """Return a record of a carriage with dry friction, held on a path r through an encoder q.

    The controller runs at 1 kHz. It is u = 38400 r − 158400 q + 120000 q(t − 2), and is logged with
    a little noise.
    """
    mass = 95  # kg
    resolution = 5e-8  # m
    substeps = 4  # of the integration, in each sample
    steps_per_second = 1000 * substeps

    seconds = np.arange(-_RUN_IN, n) / 1000 + 0.5
    path = 0.12 * (1 - np.cos(seconds)) + 0.003 * np.sin(7 * seconds)
    q = np.zeros(len(path))
    u = np.zeros(len(path))
    position = 0.0
    speed = 0.0
    for t in range(len(path)):
        q[t] = resolution * round(position / resolution)
        u[t] = 38400 * path[t] - 158400 * q[t] + 120000 * q[max(t - 2, 0)]
        for _ in range(substeps):
            viscous_friction = 200 * speed
            dry_friction = 20 * np.sign(speed)
            force = 35 * u[t] - viscous_friction - dry_friction
            speed += force / mass / steps_per_second
            position += speed / steps_per_second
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


def _held(levels: np.ndarray, hold: int) -> np.ndarray:
    """Return a signal of the same length, which stays at each level for ``hold`` samples."""
    return levels[np.arange(len(levels)) // hold]


def _unit(signal: np.ndarray) -> np.ndarray:
    """Scale a signal to a standard deviation of one."""
    return signal / signal.std()


def _measured(
    rng: np.random.Generator, clean: np.ndarray, u: np.ndarray, d: np.ndarray, share: float
) -> pd.DataFrame:
    """Add coloured noise of a share of the output's spread, and drop the rows of the run-in."""
    pole = rng.uniform(0, 0.95)
    noise = _unit(lfilter([1], [1, -pole], rng.standard_normal(len(clean))))
    signals = {"y": clean + share * clean.std() * noise, "u": u, "d": d}
    return pd.DataFrame(signals)[_RUN_IN:].reset_index(drop=True)
