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
    n, process = int(30 * 20 ** rng.random()), bn.Process(1 + (variant == "second order"))
    lag, gain = n / rng.uniform(4.5, 12), rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1)
    lags = [lag, lag * rng.uniform(0.15, 0.6)][: process.poles]
    theta, sensor = np.array([gain, *lags, lag * rng.uniform(0, 0.6)]), rng.integers(4)
    size, time, runs = rng.choice([-1, 1]) * rng.uniform(2, 10), np.arange(n), []
    noise, count = abs(gain * size) * np.array(
        [0.003 * 20 ** rng.random(), 0.01 * 17 ** rng.random()]
    )
    for _ in range(1 + (variant == "two experiments")):
        end = 0.6 * n if rng.random() < 0.25 else n
        u = size * ((time >= rng.choice([1, 2, 3, 5, max(n // 10, 6)])) & (time < end))
        y, columns = rng.uniform(10, 80) + response(process, theta, u, 1), {"u": 30 + u}
        if variant == "two inputs":
            columns["v"] = 1.0 * (time >= n // 2)
            y += response(bn.Process(1), np.array([gain * size / 2, lag / 3, 0]), columns["v"], 1)
        if sensor == 1:
            y = count * np.round(y / count + rng.choice([0, 0.1, 0.4]) * rng.standard_normal(n))
        elif sensor:
            y += noise * rng.standard_normal(n)
        runs.append(pd.DataFrame(columns | {"y": y}))
    return BumpTest(runs, process, theta, sensor == 0)


def curve_fit(test: BumpTest) -> np.ndarray:
    """Fit the true form by least squares from the truth, with a free level for each experiment."""

    def errors(values: np.ndarray) -> np.ndarray:
        misses = []
        for run in test.runs:
            left = run["y"] - response(test.process, values[:-2], run["u"].to_numpy() - 30, 1)
            if "v" in run:
                left -= response(bn.Process(1), np.append(values[-2:], 0), run["v"].to_numpy(), 1)
            misses.append(left - left.mean())
        return np.concatenate(misses)

    start = np.append(test.theta, [test.theta[0], test.theta[1] / 3])
    lower = [-np.inf, *[1e-6] * (len(test.theta) - 1), -np.inf, 1e-3]
    theta = least_squares(errors, start, bounds=(lower, np.inf)).x[:-2]
    theta[1:-1] = np.sort(theta[1:-1])[::-1]
    return theta


def fitted(test: BumpTest, **model: Any) -> bn.EmpiricalBayes:
    inputs = [name for name in ("u", "v") if name in test.runs[0]]
    return bn.MISO(test.runs, output="y", inputs=inputs, **model).fit(progressbar=False)


def with_process(variant: str, seed: int) -> dict[str, Any]:
    """Errors in the times are relative to the largest time constant."""
    test = bump_test(seed, variant)
    result = fitted(test, target="u", process=test.process)
    sizes, (lower, upper) = (
        np.abs(test.theta[:2]).repeat([1, len(test.theta) - 1]),
        result.interval().T,
    )
    return {
        "error": np.abs(result.theta - test.theta) / sizes,
        "reference": np.abs(curve_fit(test) - test.theta) / sizes,
        "covered": (lower <= test.theta) & (test.theta <= upper),
        "exact": test.is_exact,
        "warned": bool(result.notes),
    }


def gain_error(target: str | None, seed: int) -> float:
    test = bump_test(seed)
    return abs(fitted(test, target=target).static_gain() / test.theta[0] - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300, help="a fifth as many for each variant")
    count, rows = parser.parse_args().runs, {}
    for variant in VARIANTS:
        runs = each(
            with_process, variant, seeds=range(count if variant == VARIANTS[0] else count // 5)
        )
        error, reference, covered, exact, warned = (np.array([r[k] for r in runs]) for k in runs[0])
        ratios = np.median(error[~exact], axis=0) / np.median(reference[~exact], axis=0)
        rows[variant] = {
            "gain 20% off": np.mean(error[:, 0] > 0.2),
            "warned": warned.mean(),
            "exact to 0.1%": np.mean(error[exact].max(axis=1) < 1e-3),
            "over the curve fit": ratios.round(2).tolist(),
            "covered": covered[~exact].mean(axis=0).round(2).tolist(),
        }
    show("With the process stated", rows)
    errors = {
        name: {
            "gain 20% off": np.mean(~(np.array(each(gain_error, k, seeds=range(count // 3))) < 0.2))
        }
        for name, k in {"open orders": "u", "no target": None}.items()
    }
    show("With names alone", errors)


if __name__ == "__main__":
    main()
