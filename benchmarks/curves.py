"""Inputs that are not linear: the warning, the fit with a curve, and their cost."""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.choice.nonlinearity import find_nonlinearity
from benchmarks.bands import disturbed
from benchmarks.common import case, each, goodness, quietly, show
from benchmarks.records import SOUND, laboratory, sound
from benchmarks.step_tests import response

Shape = Callable[[np.ndarray], np.ndarray]

#: Each takes a share from 0 to 1 of its range of parameters, and gives a curve on [0, 1].
SHAPES: dict[str, Callable[[float], Shape]] = {
    "equal percentage": lambda p: lambda x: (20 + 30 * p) ** (x - 1),
    "square root": lambda p: lambda x: np.sqrt(x + 0.02 * p),
    "saturation": lambda p: lambda x: np.minimum(x, 0.55 + 0.25 * p),
    "dead band": lambda p: lambda x: x - np.clip(x, 0.42 - 0.12 * p, 0.58 + 0.12 * p),
    "linear": lambda p: lambda x: x,
}
FITTED, HELD_OUT = 800, 400


class Plant(NamedTuple):
    """A record whose valve ``u`` is in percent, its curve, `MISO`'s keywords and the gain."""

    data: pd.DataFrame
    shape: Shape
    model: dict[str, Any]
    gain: float

    def fit(self, data: pd.DataFrame | None = None, **options: Any) -> bn.EmpiricalBayes:
        rows = (self.data if data is None else data)[:FITTED]
        return quietly(bn.MISO(rows, **self.model, **options).fit, progressbar=False)

    def score(self, result: bn.EmpiricalBayes, data: pd.DataFrame) -> float:
        run = quietly(result.simulate, data).to_numpy()
        return 100 * goodness(data["y"].to_numpy()[FITTED:], run[FITTED:])


def plant(kind: str, seed: int) -> Plant:
    """Return one of first or second order in mid-run, with coloured noise and maybe a second input.

    The valve moves in steps or smoothly. In turn its module is non-parametric, has open orders, or
    is a process.
    """
    rng, n = np.random.default_rng([23, seed]), 200 + FITTED + HELD_OUT
    shape, poles = SHAPES[kind](rng.random()), 1 + seed % 2
    x = np.repeat(rng.random(n), rng.integers(3, 30, n))[:n]
    if rng.random() < 0.3:
        x = lfilter([0.3], [1, -0.7], x - 0.5) + 0.5
    theta = np.array([rng.uniform(1, 5), *-np.sort(-rng.uniform(2, 15, poles)), rng.uniform(0, 5)])
    y, signals = response(bn.Process(poles), theta, shape(x), dt=1), {"u": 100 * x}
    size = y[200:].std()
    if rng.random() < 0.5:
        signals["d"] = lfilter([0.4], [1, -0.9], rng.standard_normal(n))
        y += 0.5 * size * lfilter([0, 0.2], [1, -0.8], signals["d"])
    noise = lfilter([1], [1, -rng.uniform(0, 0.9)], rng.standard_normal(n))
    y += 20 + noise * size / noise.std() * rng.uniform(0.02, 0.15)
    forms = [{}, {"target": "u"}, {"target": "u", "process": bn.Process(poles)}]
    model = {"output": "y", "inputs": list(signals), **forms[seed // 2 % 3]}
    return Plant(pd.DataFrame({"y": y, **signals})[200:], shape, model, theta[0])


def is_warned(result: Any) -> bool:
    return any("not linear" in note for note in result.notes)


def compared(kind: str, seed: int) -> dict[str, float]:
    """Fit a plant as linear, with a curve, and behind its true curve."""
    own, began = plant(kind, seed), time.process_time()
    linear, between = own.fit(), time.process_time()
    curved, end = own.fit(nonlinear=["u"]), time.process_time()
    known = own.data.assign(u=own.shape(own.data["u"] / 100))
    band, gain = curved.curve()[1:-1], curved.characteristics("u").loc["static gain"]
    ends = curved.curve().index[[0, -1]].to_numpy()
    slope = np.ptp(own.shape(ends / 100)) / np.ptp(ends)
    truth = ends[0] + (own.shape(band.index / 100) - own.shape(ends[0] / 100)) / slope
    best = own.score(own.fit(known), known)
    return {
        "warned": is_warned(linear),
        "named": any("nonlinear=['u']" in note for note in linear.notes),
        "still warned": is_warned(curved),
        "linear loses": best - own.score(linear, own.data),
        "curve loses": best - own.score(curved, own.data),
        "curve covered": np.mean((band["lower"] <= truth) & (truth <= band["upper"])),
        "gain covered": gain["lower"] <= own.gain * slope <= gain["upper"],
        "time": (end - between) / (between - began),
    }


def _staircase(seed: int) -> tuple[Any, dict[str, Any]]:
    """A test by hand at three to six levels: noisy, exact or coarsely read."""
    rng, process = np.random.default_rng([24, seed]), bn.Process(1 + seed % 2)
    hold, levels = rng.integers(15, 80), rng.uniform(0, 100, rng.integers(3, 7)).round()
    lags = hold / rng.uniform(2, 6) * np.array([1, rng.uniform(0.1, 0.5)])[: process.poles]
    u = np.repeat(levels, hold)[hold - 5 :]
    y = 20 + response(process, np.array([0.5, *lags, rng.uniform(0, 4)]), u - u[0], dt=1)
    noise = lfilter([1], [1, -rng.uniform(0, 0.9)], rng.standard_normal(len(u)))
    count = np.ptp(y) / rng.uniform(8, 100)
    sensors = [
        y,
        count * np.round(y / count),
        *[y + noise * y.std() * rng.uniform(0.003, 0.05)] * 2,
    ]
    forms = [{}, {"target": "u"}, {"target": "u", "process": bn.Process(1)}]
    return pd.DataFrame({"y": sensors[seed // 2 % 4], "u": u}), forms[seed % 3]


def _loop(seed: int) -> tuple[Any, dict[str, Any]]:
    name = ("case1", "case2", "random3")[seed % 3]
    own = case(name, seed)
    return own.network.simulate(500, seed=seed)[[own.output, *own.inputs]], {
        "target": own.inputs[0]
    }


#: Each gives a linear record, whose first column is the output, and keywords for `MISO`.
LINEAR: dict[str, Callable[[int], tuple[Any, dict[str, Any]]]] = {
    "step tests at several levels": _staircase,
    "closed loops": _loop,
    "other inputs and sensors": lambda seed: (sound(SOUND[2 + seed % 11], seed), {}),
    "trends and cycles": lambda seed: (
        disturbed(("ramp", "cycle", "walk")[seed % 3], seed).data[["y", "u"]],
        {},
    ),
    "multirate": lambda seed: (laboratory(seed, bool(seed % 2), 2000)[0], {}),
}


def linear_miso(kind: str, seed: int) -> bn.MISO:
    data, model = LINEAR[kind](seed)
    return bn.MISO(data, output=data.columns[0], inputs=list(data.columns[1:]), **model)


def false_alarm(kind: str, seed: int) -> dict[str, float]:
    """Return whether a linear record draws the warning, and what the test adds to the fit."""
    began = time.process_time()
    result, between = (miso := linear_miso(kind, seed)).fit(progressbar=False), time.process_time()
    find_nonlinearity(miso._analysis.choice.predictor.at, frozenset())
    test = time.process_time() - between
    return {"warned": is_warned(result), "added time": test / (between - began - test)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=25, help="of each shape; twice as many linear")
    runs = parser.parse_args().runs
    tables = {
        kind: pd.DataFrame(each(compared, kind, seeds=range(k * runs, (k + 1) * runs)))
        for k, kind in enumerate(SHAPES)
    }
    show("Means", {kind: table.mean() for kind, table in tables.items()})
    show("Largest", {kind: table[["curve loses", "time"]].max() for kind, table in tables.items()})
    alarms = {kind: pd.DataFrame(each(false_alarm, kind, seeds=range(2 * runs))) for kind in LINEAR}
    show("Linear records", {kind: table.mean() for kind, table in alarms.items()})


if __name__ == "__main__":
    main()
