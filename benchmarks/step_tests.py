"""Process models on random step tests, beside a least-squares fit that knows all the rest."""

import argparse
from typing import NamedTuple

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
DT, HORIZON = 2.0, 20


def response(process: bn.Process, theta: np.ndarray, u: np.ndarray, dt: float = DT) -> np.ndarray:
    """Add up the input's steps, each with the step response from partial fractions."""
    gain, *shape, dead_time = theta
    if process.underdamped:
        denominator = [shape[0] ** -2, 2 * shape[1] / shape[0], 1]
    else:
        denominator = np.poly(-1 / np.array(shape)) * np.prod(shape)
    weights, poles, _ = residue([gain], [*denominator, 0], tol=1e-12)
    times = np.maximum(dt * np.arange(len(u)) - dead_time, 0)
    step = (np.exp(np.outer(times, poles)) @ weights).real
    return np.convolve(np.diff(u, prepend=0), step)[: len(u)]


class StepTest(NamedTuple):
    """``rest`` is the operating point plus the second input's part, and ``pole`` the noise's."""

    data: pd.DataFrame
    theta: np.ndarray
    rest: np.ndarray
    pole: float


def step_test(process: bn.Process, seed: int, n: int = 600) -> StepTest:
    """Return four to eight steps from rest, with noise of 2% to 10% of the gain."""
    rng = np.random.default_rng(seed)
    scale, gain = DT * rng.uniform(6, 30), rng.choice([-1, 1]) * rng.uniform(0.5, 5)
    shape = [scale, scale * rng.uniform(0.15, 0.8)][: process.poles]
    if process.underdamped:
        shape = [2 / scale, rng.uniform(0.15, 0.7)]
    theta = np.array([gain, *shape, DT * rng.uniform(0.5, 15)])
    moments = np.sort(rng.choice(np.arange(20, n - 40), rng.integers(4, 9), replace=False))
    levels = np.cumsum(rng.uniform(0.5, 1.5, len(moments)) * (-1) ** np.arange(len(moments)))
    u = np.append(0, levels)[np.searchsorted(moments, np.arange(n), "right")]
    d = lfilter([0.3], [1, -0.95], rng.standard_normal(n))
    other, pole = rng.uniform(0.7, 0.95), rng.uniform(0.5, 0.9)
    rest = 20 + lfilter([0, 0.4 * gain * (1 - other)], [1, -other], d)
    size = abs(gain) * rng.uniform(0.02, 0.1) * (1 - pole**2) ** 0.5
    y = response(process, theta, u) + rest + lfilter([size], [1, -pole], rng.standard_normal(n))
    data = pd.DataFrame({"time": DT * np.arange(n), "u": 50 + u, "d": d, "y": y})
    return StepTest(data, theta, rest, pole)


def reference(process: bn.Process, test: StepTest, rows: int, knows_level: bool) -> np.ndarray:
    """Fit θ from the truth, given the other input's part and the noise filter."""
    own, u = (test.data["y"] - test.rest)[:rows], test.data["u"].to_numpy()[:rows] - 50

    def errors(theta: np.ndarray) -> np.ndarray:
        white = lfilter([1, -test.pole], 1, own - response(process, theta, u))
        return white - white.mean() * (not knows_level)

    lower = [-np.inf, *[1e-6] * (len(test.theta) - 1)]
    theta = least_squares(errors, test.theta, bounds=(lower, np.inf), x_scale="jac").x
    if not process.underdamped:
        theta[1:-1] = np.sort(theta[1:-1])[::-1]
    return theta


def one_run(name: str, seed: int) -> dict[str, np.ndarray]:
    process = PROCESSES[name]
    test = step_test(process, seed)
    fitted = test.data[:-HORIZON]

    def fit(**model: object) -> bn.EmpiricalBayes:
        result = quietly(bn.MISO(fitted, **SIGNALS, **model).fit, progressbar=False)
        result.interval()
        return result

    result, seconds = timed(lambda: fit(process=process))
    delay = {"u": int(test.theta[-1] / DT) + 1}
    _, plain = timed(lambda: fit(nb=process.poles + 1, nf=process.poles, delay=delay))
    lower, upper = result.interval().T
    band, future = result.forecast(test.data, HORIZON), test.data["y"][-HORIZON:]
    return {
        "error": np.abs(result.theta / test.theta - 1),
        "reference": np.abs(reference(process, test, len(fitted), False) / test.theta - 1),
        "levelled": np.abs(reference(process, test, len(fitted), True) / test.theta - 1),
        "covered": (lower <= test.theta) & (test.theta <= upper),
        "forecast": future.between(band["lower"], band["upper"]).to_numpy(),
        "figures": np.array([bool(result.notes), seconds, plain]),
        "names": result.table().index[:-1],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    seeds, rows = range(parser.parse_args().runs), {}
    for name in PROCESSES:
        runs = each(one_run, name, seeds=seeds)
        found = {key: np.array([run[key] for run in runs]) for key in runs[0]}
        ours, theirs, levelled = (np.median(found[key], axis=0) for key in list(found)[:3])
        columns = {
            "median error": ours,
            "over the reference": ours / theirs,
            "if it knows the level": ours / levelled,
        }
        show(name, pd.DataFrame(columns | {"covered": found["covered"].mean(0)}, runs[0]["names"]))
        warned, seconds, plain = found["figures"].T
        rows[name] = {
            "forecast 1": found["forecast"][:, 0].mean(),
            f"forecast {HORIZON}": found["forecast"][:, -1].mean(),
            "warned": warned.mean(),
            "seconds": np.median(seconds),
            "over a polynomial fit": np.median(seconds) / np.median(plain),
        }
    show("Forecasts that are covered, warnings and time", rows)


if __name__ == "__main__":
    main()
