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

#: The numerator and the denominator of a sampled system, in rising powers of q⁻¹.
Fraction = tuple[np.ndarray, np.ndarray]
#: The numerator and the denominator of a continuous system, in falling powers of s.
Polynomials = tuple[list[float], list[float]]


class Record(NamedTuple):
    """The ``data`` hold y, the target's input u, and any other inputs."""

    data: pd.DataFrame
    factors: dict[str, Any]
    statement: dict[str, Any]  # the keywords of MISO for the plant's form
    step: np.ndarray  # the true step response, until it has settled
    gain: float  # NaN for an integrator

    @property
    def inputs(self) -> list[str]:
        return [name for name in self.data if name != "y"]

    def error_of(self, step: np.ndarray, gain: float) -> float:
        """Return the larger of the relative errors of a step response and a static gain."""
        error = np.linalg.norm(step - self.step) / np.linalg.norm(self.step)
        if not np.isnan(self.gain):
            error = max(error, abs(gain / self.gain - 1))
        return float(np.nan_to_num(error, nan=np.inf))


class Plant(NamedTuple):
    """The true ``values``, a function from them to polynomials in s, and the form's keywords.

    The first of the values is the gain.
    """

    values: np.ndarray
    polynomials: Callable[..., Polynomials]
    statement: dict[str, Any]


def _one_lag(gain: float, lag: float) -> Polynomials:
    return [gain], [lag, 1]


def _two_lags(gain: float, lag: float, second_lag: float) -> Polynomials:
    return [gain], [lag * second_lag, lag + second_lag, 1]


def _two_lags_and_zero(gain: float, lag: float, second_lag: float, lead: float) -> Polynomials:
    return [gain * lead, gain], [lag * second_lag, lag + second_lag, 1]


def _resonance(gain: float, frequency: float, damping: float) -> Polynomials:
    return [gain], [frequency**-2, 2 * damping / frequency, 1]


def _integrator_and_lag(gain: float, lag: float) -> Polynomials:
    return [gain], [lag, 1, 0]


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def _coloured_noise(rng: np.random.Generator, pole: float, n: int) -> np.ndarray:
    """Return first-order autoregressive noise of unit variance."""
    return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(n))


def draw_plant(rng: np.random.Generator, form: str, lag: float) -> Plant:
    """Draw a plant of the given form, whose time scale is ``lag`` samples."""
    gain = rng.choice([-1, 1]) * rng.uniform(0.5, 2)
    second_lag = lag * rng.uniform(0.15, 0.6)
    if form == "lag":
        return Plant(np.array([gain, lag]), _one_lag, {"process": bn.Process(1)})
    if form == "two lags":
        return Plant(np.array([gain, lag, second_lag]), _two_lags, {"process": bn.Process(2)})
    if form == "inverse":
        lead = -lag * rng.uniform(0.2, 0.8)  # a zero in the right half-plane
        statement = {"process": bn.Process(2, zero=True)}
        return Plant(np.array([gain, lag, second_lag, lead]), _two_lags_and_zero, statement)
    if form == "resonance":
        frequency = min(4 / lag, 1)
        damping = _log_uniform(rng, 0.03, 0.5)
        statement = {"process": bn.Process(2, underdamped=True)}
        return Plant(np.array([gain, frequency, damping]), _resonance, statement)
    statement = {"process": bn.Process(1), "integrator": True}
    return Plant(np.array([gain / lag, second_lag]), _integrator_and_lag, statement)


def sampled(numerator: Any, denominator: Any, dead_time: float) -> Fraction:
    """Sample a continuous system with a dead time behind a zero-order hold, at an interval of one.

    The sampled numerator is the sampled denominator times the impulse response. That in turn is
    the difference of the continuous step response at the sampling times.
    """
    a, b, c, _ = signal.tf2ss(numerator, denominator)
    order = len(a)
    # The last column of exp(t [[A, B], [0, 0]]) holds the state at a time t after a unit step.
    augmented = np.block([[a, b], [np.zeros((1, order + 1))]])
    n_coefficients = int(dead_time) + order + 2
    step = []
    for time in np.arange(n_coefficients) - dead_time:
        state = linalg.expm(augmented * max(time, 0))[:order, order]
        step.append((c @ state).item())
    impulse_response = np.diff(step, prepend=0)

    poles = np.exp(np.roots(denominator))
    sampled_denominator = np.poly(poles).real
    sampled_numerator = np.convolve(impulse_response, sampled_denominator)[:n_coefficients]
    return sampled_numerator, sampled_denominator


def excitation(rng: np.random.Generator, test: str, n: int, lag: float) -> np.ndarray:
    """Return ``RUN_IN + n`` samples of a test signal of about unit size."""
    total = RUN_IN + n
    if test == "staircase":
        levels = rng.uniform(-1.7, 1.7, total)
        hold = int(lag * rng.uniform(1, 3)) + 1
        return levels.repeat(hold)[:total]
    if test == "binary":
        levels = rng.choice([-1.0, 1.0], total)
        hold = int(lag * rng.uniform(0.2, 0.8)) + 1
        return levels.repeat(hold)[:total]
    if test == "sweep":
        swept = np.geomspace(0.3 / lag, min(20 / lag, 2.5), n)
        frequencies = np.append(np.full(RUN_IN, swept[0]), swept)
        return 1.4 * np.sin(np.cumsum(frequencies))
    pole = np.exp(-3 / lag) if test == "smooth" else 0.0
    return _coloured_noise(rng, pole, total)


def other_part(rng: np.random.Generator, shape: str, x: np.ndarray, lag: float) -> np.ndarray:
    """Return the response to ``x`` of a random module of unit gain."""
    lag *= 10 ** rng.uniform(-0.7, 0.2)
    if shape == "diffusion":  # many modes, whose time constants fall with the odd squares
        odd = np.arange(1, 12, 2)
        weights = odd**-2.0 / (odd**-2.0).sum()
        poles = np.exp(-(odd**2) / lag)
        modes = [signal.lfilter([0, 1 - pole], [1, -pole], x) for pole in poles]
        return sum(weight * mode for weight, mode in zip(weights, modes, strict=True))
    if shape == "resonance":
        numerator, denominator = _resonance(1, frequency=min(3 / lag, 1.5), damping=0.3)
    else:
        numerator, denominator = _one_lag(1, lag)
    dead_time = lag * rng.uniform(0.3, 1) if shape == "dead time" else 0
    b, a = sampled(numerator, denominator, dead_time)
    return signal.lfilter(b, a, x)


def run_loop(
    plant: Fraction, control: Callable[[int, float], float], rest: np.ndarray, friction: float
) -> tuple[np.ndarray, np.ndarray]:
    """Simulate a plant under a controller, and return u and y.

    ``rest`` is all that adds to the plant's response in y. The valve follows u only once that has
    moved by more than the friction.
    """
    b, a = plant
    n = len(rest)
    u = np.zeros(n)
    y = np.zeros(n)
    # These two begin with zeros for the time before the first sample.
    valve = np.zeros(len(b) + n)
    response = np.zeros(len(a) + n)
    # The coefficients of the past samples, from the oldest to the latest.
    past_b = np.flip(b[1:])
    past_a = np.flip(a[1:])
    for t in range(n):
        valve_now = len(b) + t
        response_now = len(a) + t
        past_valve = valve[t + 1 : valve_now]
        past_response = response[t + 1 : response_now]
        response[response_now] = past_b @ past_valve - past_a @ past_response
        y[t] = response[response_now] + rest[t]
        u[t] = control(t, y[t])
        valve[valve_now] = np.clip(valve[valve_now - 1], u[t] - friction, u[t] + friction)
    return u, y


def controller(
    loop: str, wanted: np.ndarray, gain: float, lag: float, integrates: bool
) -> Callable[[int, float], float]:
    """Return u(t) as a function of t and y(t).

    ``wanted`` is the test signal. In open loop it is u itself, and otherwise it moves the setpoint.
    """
    integral_time = lag * (12 if integrates else 1.5)
    hysteresis = 0.2 * abs(gain)
    integral = 0.0
    relay_output = 0.0

    def open_loop(t: int, y: float) -> float:
        return wanted[t]

    def proportional_integral(t: int, y: float) -> float:
        nonlocal integral
        error = abs(gain) * wanted[t] - y
        integral += error / integral_time
        return 0.4 / gain * (error + integral)

    def relay(t: int, y: float) -> float:
        nonlocal relay_output
        error = 0.3 * abs(gain) * wanted[t] - y
        if abs(error) > hysteresis:
            relay_output = 2 * np.sign(error * gain)
        return relay_output

    return {"open": open_loop, "PI": proportional_integral, "relay": relay}[loop]


def draw_factors(rng: np.random.Generator) -> dict[str, Any]:
    """Draw a level of each of the `FACTORS`, and the number of rows."""
    factors = {}
    for name, probabilities in FACTORS.items():
        levels = list(probabilities)
        chosen = rng.choice(len(levels), p=list(probabilities.values()))
        factors[name] = levels[chosen]
    factors["rows"] = int(_log_uniform(rng, 100, 2000))
    return factors


def draw_dead_time(rng: np.random.Generator, factors: dict[str, Any], lag: float) -> float:
    dead_time = rng.uniform(0, 2)
    if factors["form"] != "resonance":
        dead_time += rng.uniform(0, 0.4) * lag
    if factors["dead time"] == "whole":
        return int(dead_time)
    return dead_time


def draw_inputs(
    rng: np.random.Generator, factors: dict[str, Any], lag: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the test signal and the other inputs, with the rows before the record."""
    n = factors["rows"]
    first_move = {"rest": rng.integers(2, 15), "mid-run": -RUN_IN, "first move unseen": 0}
    is_moving = np.arange(-RUN_IN, n) >= first_move[factors["start"]]

    wanted = excitation(rng, factors["test"], n, lag)
    has_jump = factors["start"] == "first move unseen" and factors["form"] != "integrator"
    if has_jump:
        wanted = wanted + rng.uniform(-3, 3)
    wanted = np.where(is_moving, wanted, 0)

    correlation = factors["correlation"]
    others = []
    for _ in range(factors["other inputs"]):
        test = rng.choice(["staircase", "white"])
        independent = np.where(is_moving, excitation(rng, test, n, lag), 0)
        others.append(correlation * wanted + np.sqrt(1 - correlation**2) * independent)
    return wanted, others


def draw_drift_shape(rng: np.random.Generator, disturbance: str, n: int) -> np.ndarray:
    """Return a ramp or a warm-up that begins at the record's first row, or else zeros."""
    time = np.arange(-RUN_IN, n).clip(0) / n
    rate = rng.uniform(2, 10)
    if disturbance == "ramp":
        return time
    if disturbance == "warm-up":
        return 1 - np.exp(-time * rate)
    return np.zeros(len(time))


def settling_time(plant: Plant, factors: dict[str, Any], lag: float) -> float:
    """Return for how many samples after the dead time the step response is judged."""
    if factors["form"] == "resonance":
        _, frequency, damping = plant.values
        return min(3 / (frequency * damping), factors["rows"] / 3)
    return 4 * lag


def draw(rng: np.random.Generator) -> tuple[Record, float] | None:
    """Return a record and the error of least squares, or None if u runs away or never moves."""
    factors = draw_factors(rng)
    n = factors["rows"]
    integrates = factors["form"] == "integrator"

    # The plant. An integrator's gain is taken as the rise of its step response over one lag.
    lag = _log_uniform(rng, 3, n / 8)
    plant = draw_plant(rng, factors["form"], lag)
    gain = plant.values[0] * lag if integrates else plant.values[0]
    dead_time = draw_dead_time(rng, factors, lag)
    numerator, denominator = plant.polynomials(*plant.values)
    if factors["flaw"] == "small lag":
        denominator = np.polymul(denominator, [0.05 * lag, 1])
    b, a = sampled(numerator, denominator, dead_time)

    # The inputs, and the size of the target's part in the output.
    wanted, others = draw_inputs(rng, factors, lag)
    if factors["loop"] == "open" and not integrates:
        size = signal.lfilter(b, a, wanted)[RUN_IN:].std()
    else:
        size = 0.5 * abs(gain)

    # The rest of the output: the other inputs' parts, the noise and the drift.
    other_parts = []
    for x in others:
        other_gain = size * rng.uniform(-0.8, 0.8)
        other_parts.append(other_gain * other_part(rng, factors["other modules"], x, lag))
    noise_pole = rng.uniform(0.6, 0.97) if factors["disturbance"] == "coloured" else 0.0
    noise = _coloured_noise(rng, noise_pole, RUN_IN + n)
    drift_shape = draw_drift_shape(rng, factors["disturbance"], n)
    drift = rng.choice([-1, 1]) * rng.uniform(0.3, 2) * drift_shape
    noise_share = 10 ** rng.uniform(-2.5, -1.1)
    rest = sum(other_parts) + size * (noise_share * noise + drift)

    # The experiment.
    control = controller(factors["loop"], wanted, gain, lag, integrates)
    friction = 0.03 if factors["flaw"] == "friction" else 0.0
    with np.errstate(all="ignore"):
        u, y = run_loop((b, a), control, rest, friction)
    is_bounded = np.abs(u).max() < 100  # false after an overflow too
    if not is_bounded or np.ptp(u[RUN_IN:]) == 0:
        return None
    if factors["flaw"] == "coarse sensor":
        resolution = np.ptp(y[RUN_IN:]) / rng.uniform(20, 100)
        y = resolution * np.round(y / resolution)

    # The record, about an operating point.
    columns = {"y": 20 + y, "u": 50 + u}
    for number, x in enumerate(others, start=1):
        columns[f"d{number}"] = 10 + x
    data = pd.DataFrame(columns)[RUN_IN:].reset_index(drop=True)
    unit_step = np.ones(int(dead_time + settling_time(plant, factors, lag)))
    static_gain = np.nan if integrates else gain
    record = Record(data, factors, plant.statement, signal.lfilter(b, a, unit_step), static_gain)

    # The reference.
    known = [np.ones(n), drift_shape[RUN_IN:]]
    known += [part[RUN_IN:] for part in other_parts]
    values, fitted = least_squares(plant, dead_time, u[RUN_IN:], y[RUN_IN:], known, noise_pole)
    fitted_step = signal.lfilter(*fitted, unit_step)
    return record, record.error_of(fitted_step, gain=values[0])


def least_squares(
    plant: Plant,
    dead_time: float,
    u: np.ndarray,
    y: np.ndarray,
    known: list[np.ndarray],
    colour: float,
) -> tuple[np.ndarray, Fraction]:
    """Fit the plant's values from the truth, and return them with their sampled system.

    The initial state and the weights of the ``known`` signals are free. ``colour`` is the pole of
    the noise. The search is over the logarithms of the values' ratios to the true ones.
    """

    def values_at(log_ratios: np.ndarray) -> np.ndarray:
        return plant.values * np.exp(log_ratios)

    def system_at(log_ratios: np.ndarray) -> Fraction:
        numerator, denominator = plant.polynomials(*values_at(log_ratios))
        return sampled(numerator, denominator, dead_time)

    def errors(log_ratios: np.ndarray) -> np.ndarray:
        b, a = system_at(log_ratios)
        impulses = np.eye(len(b), len(u))
        free_responses = signal.lfilter([1], a, impulses)
        whitening = [1, -colour]
        residual = signal.lfilter(whitening, 1, y - signal.lfilter(b, a, u))
        regressors = signal.lfilter(whitening, 1, [*known, *free_responses])
        weights = np.linalg.lstsq(regressors.T, residual, rcond=1e-10)[0]
        return residual - weights @ regressors

    start = 0 * plant.values
    found = optimize.least_squares(errors, start, bounds=(-3, 3), max_nfev=15).x
    return values_at(found), system_at(found)


def everyday(seed: int) -> tuple[Record, float]:
    """Return a record that can be answered, and the error of least squares from the truth."""
    rng = np.random.default_rng([29, seed])
    while True:
        drawn = draw(rng)
        if drawn is None:
            continue
        record, reference_error = drawn
        if reference_error < 0.1:
            return record, reference_error
