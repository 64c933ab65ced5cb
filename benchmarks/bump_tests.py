"""Step tests as they are run by hand, beside the curve fit that an engineer would write."""

import argparse
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import bayes_netid as bn
from benchmarks.common import each, show
from benchmarks.step_tests import response

VARIANTS = ("one step", "second order", "two inputs", "two experiments")
#: A record's sensor is drawn from these, so half of the records are noisy.
SENSORS = ("exact", "coarse", "noisy", "noisy")
INPUT_AT_REST = 30


class BumpTest(NamedTuple):
    """A table for each experiment, and the truth of the module from ``u``."""

    runs: list[pd.DataFrame]
    process: bn.Process
    theta: np.ndarray
    is_exact: bool


def bump_test(seed: int, variant: str = VARIANTS[0]) -> BumpTest:
    """Return 30 to 600 samples from rest, mostly stepped in the first rows, up or down.

    Half of the records are noisy, a quarter are exact, and a quarter are read in 6 to 100 counts.
    """
    rng = np.random.default_rng([20, seed])
    n = int(30 * 20 ** rng.random())
    time = np.arange(n)

    process = bn.Process(2 if variant == "second order" else 1)
    lag = n / rng.uniform(4.5, 12)
    gain = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1)
    second_lag = lag * rng.uniform(0.15, 0.6)
    dead_time = lag * rng.uniform(0, 0.6)
    lags = [lag, second_lag][: process.poles]
    theta = np.array([gain, *lags, dead_time])

    sensor = SENSORS[rng.integers(len(SENSORS))]
    step_size = rng.choice([-1, 1]) * rng.uniform(2, 10)
    output_change = abs(gain * step_size)
    noise_size = output_change * (0.003 * 20 ** rng.random())
    resolution = output_change * (0.01 * 17 ** rng.random())

    n_experiments = 2 if variant == "two experiments" else 1
    runs = []
    for _ in range(n_experiments):
        steps_back = rng.random() < 0.25
        end = 0.6 * n if steps_back else n
        start = rng.choice([1, 2, 3, 5, max(n // 10, 6)])
        u = np.where((start <= time) & (time < end), step_size, 0.0)
        y = rng.uniform(10, 80) + response(process, theta, u, dt=1)
        columns = {"u": INPUT_AT_REST + u}
        if variant == "two inputs":
            columns["v"] = np.where(time >= n // 2, 1.0, 0.0)
            other_theta = np.array([gain * step_size / 2, lag / 3, 0])
            y += response(bn.Process(1), other_theta, columns["v"], dt=1)
        if sensor == "coarse":
            noise_in_counts = rng.choice([0, 0.1, 0.4]) * rng.standard_normal(n)
            y = resolution * np.round(y / resolution + noise_in_counts)
        elif sensor == "noisy":
            y += noise_size * rng.standard_normal(n)
        runs.append(pd.DataFrame(columns | {"y": y}))
    return BumpTest(runs, process, theta, is_exact=sensor == "exact")


def curve_fit(test: BumpTest) -> np.ndarray:
    """Fit the true form by least squares from the truth, with a free level for each experiment."""
    n_theta = len(test.theta)

    def errors(values: np.ndarray) -> np.ndarray:
        """The values are θ, and then the gain and the lag of any module from ``v``."""
        theta = values[:n_theta]
        other_gain, other_lag = values[n_theta:]
        other_theta = np.array([other_gain, other_lag, 0])
        residuals = []
        for run in test.runs:
            u = run["u"].to_numpy() - INPUT_AT_REST
            residual = run["y"] - response(test.process, theta, u, dt=1)
            if "v" in run:
                residual -= response(bn.Process(1), other_theta, run["v"].to_numpy(), dt=1)
            residuals.append(residual - residual.mean())
        return np.concatenate(residuals)

    gain, lag = test.theta[:2]
    start = np.append(test.theta, [gain, lag / 3])
    # The gains are free, and the times are positive.
    lower = [-np.inf] + [1e-6] * (n_theta - 1) + [-np.inf, 1e-3]
    solution = least_squares(errors, start, bounds=(lower, np.inf))
    gain, *lags, dead_time = solution.x[:n_theta]
    return np.array([gain, *sorted(lags, reverse=True), dead_time])


def fitted(test: BumpTest, **model: Any) -> bn.EmpiricalBayes:
    inputs = [name for name in ("u", "v") if name in test.runs[0]]
    return bn.MISO(test.runs, output="y", inputs=inputs, **model).fit(progressbar=False)


def with_process(variant: str, seed: int) -> dict[str, Any]:
    """Fit a test with its true process stated, and compare the errors with the curve fit's.

    The gain's error is relative to the gain. Errors in the times are relative to the largest time
    constant.
    """
    test = bump_test(seed, variant)
    result = fitted(test, target="u", process=test.process)
    gain, largest_lag = test.theta[:2]
    n_times = len(test.theta) - 1
    sizes = np.array([abs(gain)] + [largest_lag] * n_times)
    lower, upper = result.interval().T
    return {
        "error": np.abs(result.theta - test.theta) / sizes,
        "reference": np.abs(curve_fit(test) - test.theta) / sizes,
        "covered": (lower <= test.theta) & (test.theta <= upper),
        "exact": test.is_exact,
        "warned": bool(result.notes),
    }


def gain_error(target: str | None, seed: int) -> float:
    """Return the static gain's relative error when only the signals' names are given."""
    test = bump_test(seed)
    true_gain = test.theta[0]
    return abs(fitted(test, target=target).static_gain() / true_gain - 1)


def summary(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """Sum up runs of `with_process`. Exact records have a figure of their own."""
    found = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    error = found["error"]
    is_exact = found["exact"]
    gain_errors = error[:, 0]
    ours = np.median(error[~is_exact], axis=0)
    reference = np.median(found["reference"][~is_exact], axis=0)
    return {
        "gain 20% off": np.mean(gain_errors > 0.2),
        "warned": found["warned"].mean(),
        "exact to 0.1%": np.mean(error[is_exact].max(axis=1) < 1e-3),
        "over the curve fit": (ours / reference).round(2).tolist(),
        "covered": found["covered"][~is_exact].mean(axis=0).round(2).tolist(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300, help="a fifth as many for each variant")
    count = parser.parse_args().runs

    rows = {}
    for variant in VARIANTS:
        n_runs = count if variant == "one step" else count // 5
        rows[variant] = summary(each(with_process, variant, seeds=range(n_runs)))
    show("With the process stated", rows)

    rows = {}
    for name, target in {"open orders": "u", "no target": None}.items():
        errors = np.array(each(gain_error, target, seeds=range(count // 3)))
        is_close = errors < 0.2  # false for NaN too
        rows[name] = {"gain 20% off": np.mean(~is_close)}
    show("With names alone", rows)


if __name__ == "__main__":
    main()
