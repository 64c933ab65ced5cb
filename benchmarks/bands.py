"""Step responses with names alone: under trends and cycles, and on random networks."""

import argparse
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayes_netid as bn
from benchmarks.common import LAGS, case, each, show

PERIOD = 96

#: The disturbance, and what is said of it.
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
    """Return a slow plant of gain one under a switching input, which also follows any cycle."""
    rng, time = np.random.default_rng([21, seed]), np.arange(n)
    f = np.poly(np.exp(-1 / np.array([rng.uniform(5, 30), rng.uniform(1, 5)])))
    b = np.append(np.zeros(rng.integers(1, 6)), f.sum())
    u = rng.choice([-1.0, 1.0], n)[time // rng.integers(8, 40)]
    own, shared = np.cos(2 * np.pi * (time / PERIOD + rng.random((2, 1))))
    u += shared * (kind == "cycle")
    added = {
        "none": np.zeros(n),
        "ramp": rng.uniform(-2, 2) * time / n,
        "cycle": rng.uniform(0.3, 1) * own,
        "walk": rng.normal(0, 0.02, n).cumsum(),
    }[kind]
    y = lfilter(b, f, u) + added + rng.normal(0, 0.05, n)
    return Disturbed(pd.DataFrame({"u": u, "y": y}), lfilter(b, f, np.ones(LAGS)), added)


def judged(result: bn.EmpiricalBayes, step: np.ndarray, input: str) -> dict[str, float]:
    band, step = result.step_band(LAGS, input)[1:], step[1:]
    return {
        "error": np.sqrt(np.mean((band["estimate"] - step) ** 2)),
        "covered": np.mean((band["lower"] <= step) & (step <= band["upper"])),
        "width": (band["upper"] - band["lower"]).median(),
        "given a trend": result.structure["settings"]["trend"] != "none",
        "warned": bool(result.notes),
    }


def under(study: str, seed: int) -> dict[str, float]:
    kind, options = STUDIES[study]
    data, step, _ = disturbed(kind, seed)
    result = bn.MISO(data, output="y", inputs=["u"], **options).fit(progressbar=False)
    return judged(result, step, "u")


def on_a_network(model: str, seed: int) -> dict[str, float]:
    problem = case(f"random{2 + seed % 4}", seed)
    data = problem.network.simulate(500, seed=seed, burn_in=300)
    signals = problem.signals | {"target": None} if model == "no target" else problem.signals
    result = bn.MISO(data, **signals).fit(progressbar=False)
    if model == "chosen orders, restated":
        result = bn.MISO(data, **signals, **result.structure).fit(progressbar=False)
    return judged(result, problem.truth.impulse_response(LAGS).cumsum(), problem.inputs[0])


def _summary(runs: list[dict[str, float]]) -> dict[str, float]:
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
