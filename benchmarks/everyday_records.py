"""Random everyday records, in which the plant, the test and the circumstances vary independently.

Faults hide where two ordinary things meet. Each record can be answered: least squares with the
true form, started at the truth and told the other inputs' parts, comes within 10%.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, signal

import bayes_netid as bn

RUN_IN = 1200  # rows before the record
#: The levels of each factor, with their probabilities.
FACTORS: dict[str, dict[Any, float]] = {
    "form": {"lag": 0.25, "two lags": 0.2, "inverse": 0.2, "resonance": 0.15, "integrator": 0.2},
    "test": {"staircase": 0.3, "binary": 0.25, "smooth": 0.15, "white": 0.1, "sweep": 0.2},
    "loop": {"open": 0.6, "PI": 0.25, "relay": 0.15},
    "start": {"rest": 0.35, "mid-run": 0.35, "first move unseen": 0.3},
    "disturbance": {"white": 0.3, "coloured": 0.3, "ramp": 0.2, "warm-up": 0.2},
    "other inputs": {0: 0.45, 1: 0.3, 3: 0.15, 6: 0.1},
    "other modules": {"lag": 0.25, "resonance": 0.25, "diffusion": 0.25, "dead time": 0.25},
    "correlation": {0.0: 0.6, 0.7: 0.25, 0.95: 0.15},
    "dead time": {"whole": 0.5, "fractional": 0.5},
    "flaw": {"none": 0.55, "coarse sensor": 0.15, "friction": 0.15, "small lag": 0.15},
}

Fraction = tuple[np.ndarray, np.ndarray]


class Record(NamedTuple):
    """The ``data`` hold y, the target's input u, and any other inputs."""

    data: pd.DataFrame
    factors: dict[str, Any]
    statement: dict[str, Any]  # the keywords of MISO for the plant's form
    step: np.ndarray  # the true step response, until it has settled
    gain: float  # NaN for an integrator

    def error_of(self, step: np.ndarray, gain: float) -> float:
        """Return the larger of the relative errors of a step response and a static gain."""
        error = np.linalg.norm(step - self.step) / np.linalg.norm(self.step)
        if not np.isnan(self.gain):
            error = max(error, abs(gain / self.gain - 1))
        return float(np.nan_to_num(error, nan=np.inf))


class Plant(NamedTuple):
    """The true ``values``, a function from them to polynomials in s, and the form's keywords."""

    values: np.ndarray
    polynomials: Callable[..., tuple[list[float], list[float]]]
    statement: dict[str, Any]


def draw_plant(rng: np.random.Generator, form: str, lag: float) -> Plant:
    gain, second = rng.choice([-1, 1]) * rng.uniform(0.5, 2), lag * rng.uniform(0.15, 0.6)
    if form == "lag":
        return Plant(np.array([gain, lag]), lambda k, t: ([k], [t, 1]), {"process": bn.Process(1)})
    if form == "two lags":
        values, process = np.array([gain, lag, second]), bn.Process(2)
        return Plant(values, lambda k, t, s: ([k], [t * s, t + s, 1]), {"process": process})
    if form == "inverse":
        values = np.array([gain, lag, second, -lag * rng.uniform(0.2, 0.8)])
        statement = {"process": bn.Process(2, zero=True)}
        return Plant(values, lambda k, t, s, z: ([k * z, k], [t * s, t + s, 1]), statement)
    if form == "resonance":
        values = np.array([gain, min(4 / lag, 1), np.exp(rng.uniform(np.log(0.03), np.log(0.5)))])
        statement = {"process": bn.Process(2, underdamped=True)}
        return Plant(values, lambda k, w, z: ([k], [w**-2, 2 * z / w, 1]), statement)
    statement = {"process": bn.Process(1), "integrator": True}
    return Plant(np.array([gain / lag, second]), lambda k, t: ([k], [t, 1, 0]), statement)


def sampled(numerator: Any, denominator: Any, dead_time: float) -> Fraction:
    """Return the samples of a system behind a hold, from its step response at the right times."""
    a, b, c, _ = signal.tf2ss(numerator, denominator)
    generator = np.block([[a, b], [np.zeros((1, len(a) + 1))]])
    times = np.arange(int(dead_time) + len(a) + 2) - dead_time
    step = [(c @ linalg.expm(generator * max(time, 0))[:-1, -1]).item() for time in times]
    poles = np.poly(np.exp(np.roots(denominator))).real
    return np.convolve(np.diff(step, prepend=0), poles)[: len(times)], poles


def excitation(rng: np.random.Generator, test: str, n: int, lag: float) -> np.ndarray:
    """Return ``RUN_IN + n`` samples of about unit size."""
    total = RUN_IN + n
    if test == "staircase":
        return rng.uniform(-1.7, 1.7, total).repeat(int(lag * rng.uniform(1, 3)) + 1)[:total]
    if test == "binary":
        return rng.choice([-1.0, 1], total).repeat(int(lag * rng.uniform(0.2, 0.8)) + 1)[:total]
    if test == "sweep":
        frequencies = np.geomspace(0.3 / lag, min(20 / lag, 2.5), n)
        return 1.4 * np.sin(np.cumsum(np.append(np.full(RUN_IN, frequencies[0]), frequencies)))
    pole = np.exp(-3 / lag) if test == "smooth" else 0.0
    return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(total))


def other_part(rng: np.random.Generator, shape: str, x: np.ndarray, lag: float) -> np.ndarray:
    """Return the response of a module of unit gain."""
    lag *= 10 ** rng.uniform(-0.7, 0.2)
    if shape == "diffusion":  # many modes, whose time constants fall with the odd squares
        odd = np.arange(1, 12, 2)
        weights, poles = odd**-2.0 / (odd**-2.0).sum(), np.exp(-(odd**2) / lag)
        modes = (signal.lfilter([0, 1 - pole], [1, -pole], x) for pole in poles)
        return sum(weight * mode for weight, mode in zip(weights, modes, strict=True))
    if shape == "resonance":
        frequency = min(3 / lag, 1.5)
        return signal.lfilter(*sampled([1], [frequency**-2, 0.6 / frequency, 1], 0), x)
    dead_time = lag * rng.uniform(0.3, 1) if shape == "dead time" else 0
    return signal.lfilter(*sampled([1], [lag, 1], dead_time), x)


def run_loop(
    plant: Fraction, control: Callable[[int, float], float], rest: np.ndarray, friction: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return u and y. The valve follows u only once that has moved by more than its friction."""
    (b, a), n = plant, len(rest)
    u, y, valve, response = np.zeros(n), np.zeros(n), np.zeros(n + len(b)), np.zeros(n + len(a))
    for t in range(n):
        past_valve, past_response = valve[t + 1 : t + len(b)], response[t + 1 : t + len(a)]
        response[t + len(a)] = b[:0:-1] @ past_valve - a[:0:-1] @ past_response
        y[t] = response[t + len(a)] + rest[t]
        u[t] = control(t, y[t])
        valve[t + len(b)] = np.clip(valve[t + len(b) - 1], u[t] - friction, u[t] + friction)
    return u, y


def controller(
    loop: str, wanted: np.ndarray, gain: float, lag: float, integrates: bool
) -> Callable[[int, float], float]:
    """Return u(t) as a function of t and y(t). In a loop, what was drawn is the setpoint."""
    memory = [0.0]

    def proportional_integral(t: int, y: float) -> float:
        error = abs(gain) * wanted[t] - y
        memory[0] += error / (lag * (12 if integrates else 1.5))
        return 0.4 / gain * (error + memory[0])

    def relay(t: int, y: float) -> float:
        error = 0.3 * abs(gain) * wanted[t] - y
        if abs(error) > 0.2 * abs(gain):
            memory[0] = 2 * np.sign(error * gain)
        return memory[0]

    return {"open": lambda t, y: wanted[t], "PI": proportional_integral, "relay": relay}[loop]


def draw(rng: np.random.Generator) -> tuple[Record, float] | None:
    """Return a record and the error of least squares, or None if its loop is unstable."""
    factors = {
        name: list(levels)[rng.choice(len(levels), p=list(levels.values()))]
        for name, levels in FACTORS.items()
    }
    n = factors["rows"] = int(np.exp(rng.uniform(np.log(100), np.log(2000))))
    lag = np.exp(rng.uniform(np.log(3), np.log(n / 8)))
    plant, integrates = draw_plant(rng, factors["form"], lag), factors["form"] == "integrator"
    dead_time = rng.uniform(0, 2) + (
        0 if factors["form"] == "resonance" else rng.uniform(0, 0.4) * lag
    )
    if factors["dead time"] == "whole":
        dead_time = int(dead_time)
    numerator, denominator = plant.polynomials(*plant.values)
    if factors["flaw"] == "small lag":
        denominator = np.polymul(denominator, [0.05 * lag, 1])
    true = sampled(numerator, denominator, dead_time)

    rows = np.arange(-RUN_IN, n)
    first_move = {"rest": rng.integers(2, 15), "mid-run": -RUN_IN, "first move unseen": 0}
    is_moving = rows >= first_move[factors["start"]]
    has_jump = factors["start"] == "first move unseen" and not integrates
    wanted = excitation(rng, factors["test"], n, lag) + (rng.uniform(-3, 3) if has_jump else 0)
    wanted = np.where(is_moving, wanted, 0)
    share, others = factors["correlation"], []
    for _ in range(factors["other inputs"]):
        own = np.where(is_moving, excitation(rng, rng.choice(["staircase", "white"]), n, lag), 0)
        others.append(share * wanted + np.sqrt(1 - share**2) * own)

    gain = plant.values[0] * lag if integrates else plant.values[0]
    is_open = factors["loop"] == "open" and not integrates
    size = signal.lfilter(*true, wanted)[RUN_IN:].std() if is_open else 0.5 * abs(gain)
    shape = factors["other modules"]
    parts = [size * rng.uniform(-0.8, 0.8) * other_part(rng, shape, x, lag) for x in others]
    colour = rng.uniform(0.6, 0.97) if factors["disturbance"] == "coloured" else 0.0
    noise = signal.lfilter([np.sqrt(1 - colour**2)], [1, -colour], rng.standard_normal(len(rows)))
    time = rows.clip(0) / n
    slow = {"ramp": time, "warm-up": 1 - np.exp(-time * rng.uniform(2, 10))}.get(
        factors["disturbance"], 0 * time
    )
    drift = rng.choice([-1, 1]) * rng.uniform(0.3, 2) * slow
    rest = sum(parts) + size * (10 ** rng.uniform(-2.5, -1.1) * noise + drift)

    control = controller(factors["loop"], wanted, gain, lag, integrates)
    with np.errstate(all="ignore"):
        u, y = run_loop(true, control, rest, 0.03 if factors["flaw"] == "friction" else 0.0)
    if not np.abs(u).max() < 100 or not np.ptp(u[RUN_IN:]):
        return None
    if factors["flaw"] == "coarse sensor":
        count = np.ptp(y[RUN_IN:]) / rng.uniform(20, 100)
        y = count * np.round(y / count)

    settling = (
        min(3 / np.prod(plant.values[1:]), n / 3) if factors["form"] == "resonance" else 4 * lag
    )
    ones = np.ones(int(dead_time + settling))
    columns = {"y": 20 + y, "u": 50 + u} | {f"d{k + 1}": 10 + x for k, x in enumerate(others)}
    data = pd.DataFrame(columns)[RUN_IN:].reset_index(drop=True)
    static_gain = np.nan if integrates else gain
    record = Record(data, factors, plant.statement, signal.lfilter(*true, ones), static_gain)
    known = [np.ones(n), slow[RUN_IN:], *(part[RUN_IN:] for part in parts)]
    found, fitted = least_squares(plant, dead_time, u[RUN_IN:], y[RUN_IN:], known, colour)
    return record, record.error_of(signal.lfilter(*fitted, ones), found[0])


def least_squares(
    plant: Plant,
    dead_time: float,
    u: np.ndarray,
    y: np.ndarray,
    known: list[np.ndarray],
    colour: float,
) -> tuple[np.ndarray, Fraction]:
    """Fit the plant's values from the truth, with a free initial state and ``known`` shapes."""

    def system(logarithms: np.ndarray) -> Fraction:
        return sampled(*plant.polynomials(*plant.values * np.exp(logarithms)), dead_time)

    def errors(logarithms: np.ndarray) -> np.ndarray:
        b, a = system(logarithms)
        free = [signal.lfilter([1], a, np.eye(1, len(u), k)[0]) for k in range(len(b))]
        left, *columns = signal.lfilter(
            [1, -colour], 1, [y - signal.lfilter(b, a, u), *known, *free]
        )
        return left - np.linalg.lstsq(np.transpose(columns), left, rcond=1e-10)[0] @ columns

    found = optimize.least_squares(errors, 0 * plant.values, bounds=(-3, 3), max_nfev=15).x
    return plant.values * np.exp(found), system(found)


def everyday(seed: int) -> tuple[Record, float]:
    """Return a record that can be answered, and the error of least squares from the truth."""
    rng = np.random.default_rng([29, seed])
    while True:
        drawn = draw(rng)
        if drawn is not None and drawn[1] < 0.1:
            return drawn
