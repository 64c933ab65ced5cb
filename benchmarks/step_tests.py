"""Process models on random step tests, beside a least-squares fit that knows all the rest."""

import argparse
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.signal import lfilter, residue

import bayes_netid as bn
from benchmarks.common import each, quietly, show, timed

PROCESSES = {
    "first order": bn.Process(1),
    "second order": bn.Process(2),
    "underdamped": bn.Process(2, underdamped=True),
}
SIGNALS = {"output": "y", "inputs": ["u", "d"], "target": "u"}
DT = 2.0
HORIZON = 20  # samples that are held out and forecast
INPUT_AT_REST = 50


def response(process: bn.Process, theta: np.ndarray, u: np.ndarray, dt: float = DT) -> np.ndarray:
    """Return a process's response from rest to a held input, computed without the package.

    It is the sum of a step response for each move of the input, by partial fractions.
    """
    gain, *shape, dead_time = theta
    if process.underdamped:
        frequency, damping = shape
        denominator = [frequency**-2, 2 * damping / frequency, 1]
    else:
        lags = np.array(shape)
        denominator = np.poly(-1 / lags) * np.prod(lags)
    # The step response is the impulse response of G(s) / s.
    weights, poles, _ = residue([gain], [*denominator, 0], tol=1e-12)
    times = np.maximum(dt * np.arange(len(u)) - dead_time, 0)
    step = (np.exp(np.outer(times, poles)) @ weights).real
    moves = np.diff(u, prepend=0)
    return np.convolve(moves, step)[: len(u)]


class StepTest(NamedTuple):
    """A record, the true θ, and what the reference is told.

    ``rest`` is the operating point plus the second input's part, and ``pole`` is the noise's.
    """

    data: pd.DataFrame
    theta: np.ndarray
    rest: np.ndarray
    pole: float


def step_test(process: bn.Process, seed: int, n: int = 600) -> StepTest:
    """Return four to eight steps from rest, with noise of 2% to 10% of the gain."""
    rng = np.random.default_rng(seed)
    lag = DT * rng.uniform(6, 30)
    gain = rng.choice([-1, 1]) * rng.uniform(0.5, 5)
    second_lag = lag * rng.uniform(0.15, 0.8)
    if process.underdamped:
        frequency = 2 / lag
        damping = rng.uniform(0.15, 0.7)
        shape = [frequency, damping]
    else:
        shape = [lag, second_lag][: process.poles]
    dead_time = DT * rng.uniform(0.5, 15)
    theta = np.array([gain, *shape, dead_time])

    # The steps go up and down in turn.
    n_steps = rng.integers(4, 9)
    moments = np.sort(rng.choice(np.arange(20, n - 40), n_steps, replace=False))
    moves = np.zeros(n)
    moves[moments] = rng.uniform(0.5, 1.5, n_steps) * (-1) ** np.arange(n_steps)
    u = np.cumsum(moves)

    d = lfilter([0.3], [1, -0.95], rng.standard_normal(n))
    other_pole = rng.uniform(0.7, 0.95)
    rest = 20 + lfilter([0, 0.4 * gain * (1 - other_pole)], [1, -other_pole], d)

    noise_pole = rng.uniform(0.5, 0.9)
    noise_size = abs(gain) * rng.uniform(0.02, 0.1)
    innovation_size = noise_size * (1 - noise_pole**2) ** 0.5
    noise = lfilter([innovation_size], [1, -noise_pole], rng.standard_normal(n))

    y = response(process, theta, u) + rest + noise
    data = pd.DataFrame({"time": DT * np.arange(n), "u": INPUT_AT_REST + u, "d": d, "y": y})
    return StepTest(data, theta, rest, noise_pole)


def reference(process: bn.Process, test: StepTest, rows: int, knows_level: bool) -> np.ndarray:
    """Fit θ by least squares from the truth, given the other input's part and the noise filter.

    The output's level at rest is fitted too, unless the reference ``knows_level``.
    """
    y = (test.data["y"] - test.rest)[:rows]
    u = test.data["u"].to_numpy()[:rows] - INPUT_AT_REST

    def errors(theta: np.ndarray) -> np.ndarray:
        whitened = lfilter([1, -test.pole], 1, y - response(process, theta, u))
        if knows_level:
            return whitened
        return whitened - whitened.mean()

    # The gain is free, and the other parameters are positive.
    lower = [-np.inf] + [1e-6] * (len(test.theta) - 1)
    theta = least_squares(errors, test.theta, bounds=(lower, np.inf), x_scale="jac").x
    if process.underdamped:
        return theta
    gain, *lags, dead_time = theta
    return np.array([gain, *sorted(lags, reverse=True), dead_time])


def one_run(name: str, seed: int) -> dict[str, Any]:
    """Fit one step test as a process, and return its errors, its coverage and its time.

    A polynomial model of the same order is fitted too, for its time alone.
    """
    process = PROCESSES[name]
    test = step_test(process, seed)
    fitted = test.data[:-HORIZON]

    def fit(**model: object) -> bn.EmpiricalBayes:
        result = quietly(bn.MISO(fitted, **SIGNALS, **model).fit, progressbar=False)
        result.interval()
        return result

    def relative_error(theta: np.ndarray) -> np.ndarray:
        return np.abs(theta / test.theta - 1)

    result, seconds = timed(lambda: fit(process=process))
    dead_time = test.theta[-1]
    delay = {"u": int(dead_time / DT) + 1}
    _, polynomial_seconds = timed(lambda: fit(nb=process.poles + 1, nf=process.poles, delay=delay))
    lower, upper = result.interval().T
    band = result.forecast(test.data, HORIZON)
    future = test.data["y"][-HORIZON:]
    return {
        "error": relative_error(result.theta),
        "reference": relative_error(reference(process, test, len(fitted), knows_level=False)),
        "levelled": relative_error(reference(process, test, len(fitted), knows_level=True)),
        "covered": (lower <= test.theta) & (test.theta <= upper),
        "forecast": future.between(band["lower"], band["upper"]).to_numpy(),
        "warned": bool(result.notes),
        "seconds": seconds,
        "polynomial seconds": polynomial_seconds,
        "names": result.table().index.drop("noise_variance"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    seeds = range(parser.parse_args().runs)
    rows = {}
    for name in PROCESSES:
        runs = each(one_run, name, seeds=seeds)
        found = {key: np.array([run[key] for run in runs]) for key in runs[0]}
        error = np.median(found["error"], axis=0)
        columns = {
            "median error": error,
            "over the reference": error / np.median(found["reference"], axis=0),
            "if it knows the level": error / np.median(found["levelled"], axis=0),
            "covered": found["covered"].mean(axis=0),
        }
        show(name, pd.DataFrame(columns, index=runs[0]["names"]))
        seconds = np.median(found["seconds"])
        rows[name] = {
            "forecast 1": found["forecast"][:, 0].mean(),
            f"forecast {HORIZON}": found["forecast"][:, -1].mean(),
            "warned": found["warned"].mean(),
            "seconds": seconds,
            "over a polynomial fit": seconds / np.median(found["polynomial seconds"]),
        }
    show("Forecasts that are covered, warnings and time", rows)


if __name__ == "__main__":
    main()
