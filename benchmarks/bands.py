"""Step responses with names alone: under trends and cycles, and on random networks."""

import argparse
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayes_netid as bn
from benchmarks.common import LAGS, case, each, show

PERIOD = 96

#: The kind of disturbance in each study, and the keywords that tell `MISO` of it.
STUDIES: dict[str, tuple[str, dict[str, Any]]] = {
    "none": ("none", {}),
    "ramp": ("ramp", {}),
    "cycle": ("cycle", {}),
    "cycle, stated": ("cycle", {"period": PERIOD}),
    "random walk": ("walk", {}),
    "random walk, stated": ("walk", {"trend": "random-walk"}),
}


class Disturbed(NamedTuple):
    """A record, the true step response, and the disturbance without the white noise."""

    data: pd.DataFrame
    step: np.ndarray
    disturbance: np.ndarray


def disturbed(kind: str, seed: int, n: int = 600) -> Disturbed:
    """Return a record of a slow plant of gain one, under a switching input and a disturbance.

    If the disturbance is a cycle, the input has a cycle of the same period too.
    """
    rng = np.random.default_rng([21, seed])
    time = np.arange(n)
    slow_lag = rng.uniform(5, 30)
    fast_lag = rng.uniform(1, 5)
    delay = rng.integers(1, 6)
    f = np.poly(np.exp(-1 / np.array([slow_lag, fast_lag])))
    b = np.append(np.zeros(delay), f.sum())

    levels = rng.choice([-1.0, 1.0], n)
    hold = rng.integers(8, 40)
    u = levels[time // hold]
    phases = rng.random((2, 1))
    output_cycle, input_cycle = np.cos(2 * np.pi * (time / PERIOD + phases))
    if kind == "cycle":
        u += input_cycle

    # All kinds are drawn, so that a seed has the same white noise under each.
    disturbances = {
        "none": np.zeros(n),
        "ramp": rng.uniform(-2, 2) * time / n,
        "cycle": rng.uniform(0.3, 1) * output_cycle,
        "walk": rng.normal(0, 0.02, n).cumsum(),
    }
    disturbance = disturbances[kind]
    y = lfilter(b, f, u) + disturbance + rng.normal(0, 0.05, n)
    step = lfilter(b, f, np.ones(LAGS))
    return Disturbed(pd.DataFrame({"u": u, "y": y}), step, disturbance)


def judged(result: bn.EmpiricalBayes, step: np.ndarray, input: str) -> dict[str, float]:
    """Compare a result's step response and its band with the true one, from lag one on."""
    band = result.step_band(LAGS, input)[1:]
    step = step[1:]
    return {
        "error": np.sqrt(np.mean((band["estimate"] - step) ** 2)),
        "covered": np.mean((band["lower"] <= step) & (step <= band["upper"])),
        "width": (band["upper"] - band["lower"]).median(),
        "given a trend": result.structure["settings"]["trend"] != "none",
        "warned": bool(result.notes),
    }


def under(study: str, seed: int) -> dict[str, float]:
    """Fit and judge a record under the disturbance of one of the `STUDIES`."""
    kind, options = STUDIES[study]
    record = disturbed(kind, seed)
    result = bn.MISO(record.data, output="y", inputs=["u"], **options).fit(progressbar=False)
    return judged(result, record.step, "u")


def on_a_network(model: str, seed: int) -> dict[str, float]:
    """Fit and judge a module of a random network with two to five inputs."""
    n_inputs = 2 + seed % 4
    problem = case(f"random{n_inputs}", seed)
    data = problem.network.simulate(500, seed=seed, burn_in=300)
    signals = problem.signals
    if model == "no target":
        signals = signals | {"target": None}
    result = bn.MISO(data, **signals).fit(progressbar=False)
    if model == "chosen orders, restated":
        result = bn.MISO(data, **signals, **result.structure).fit(progressbar=False)
    step = problem.truth.impulse_response(LAGS).cumsum()
    return judged(result, step, problem.inputs[0])


def _summary(runs: list[dict[str, float]]) -> dict[str, float]:
    """Return the medians of the error and the width, and the means of the other figures."""
    table = pd.DataFrame(runs).astype(float)
    return {**table.mean(), **table[["error", "width"]].median()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    seeds = range(1000, 1000 + parser.parse_args().runs)
    show("Disturbances", {name: _summary(each(under, name, seeds=seeds)) for name in STUDIES})
    models = ("open orders", "chosen orders, restated", "no target")
    show("Networks", {name: _summary(each(on_a_network, name, seeds=seeds)) for name in models})


if __name__ == "__main__":
    main()
