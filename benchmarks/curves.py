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
from bayes_netid.miso import analysis_of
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
RUN_IN = 200  # rows before the record
FITTED = 800
HELD_OUT = 400


class Plant(NamedTuple):
    """A record whose valve ``u`` is in percent, its curve, `MISO`'s keywords and the gain."""

    data: pd.DataFrame
    shape: Shape
    model: dict[str, Any]
    gain: float

    def fit(self, data: pd.DataFrame | None = None, **options: Any) -> bn.EmpiricalBayes:
        """Fit the first rows of this record, or of another with the same columns."""
        if data is None:
            data = self.data
        miso = bn.MISO(data[:FITTED], **self.model, **options)
        return quietly(miso.fit, progressbar=False)

    def score(self, result: bn.EmpiricalBayes, data: pd.DataFrame) -> float:
        """Return the fit of a free run on the held-out rows, in percent."""
        run = quietly(result.simulate, data).to_numpy()
        return 100 * goodness(data["y"].to_numpy()[FITTED:], run[FITTED:])


def plant(kind: str, seed: int) -> Plant:
    """Return a plant of first or second order in mid-run, behind one of the `SHAPES`.

    It has coloured noise and maybe a second input. The valve moves in steps or smoothly. In turn
    its module is non-parametric, has open orders, or is a process.
    """
    rng = np.random.default_rng([23, seed])
    n = RUN_IN + FITTED + HELD_OUT
    shape = SHAPES[kind](rng.random())
    levels = rng.random(n)
    holds = rng.integers(3, 30, n)
    opening = np.repeat(levels, holds)[:n]
    is_smooth = rng.random() < 0.3
    if is_smooth:
        opening = lfilter([0.3], [1, -0.7], opening - 0.5) + 0.5

    process = bn.Process(1 + seed % 2)
    gain = rng.uniform(1, 5)
    lags = sorted(rng.uniform(2, 15, process.poles), reverse=True)
    dead_time = rng.uniform(0, 5)
    y = response(process, np.array([gain, *lags, dead_time]), shape(opening), dt=1)
    size = y[RUN_IN:].std()

    inputs = {"u": 100 * opening}
    has_second_input = rng.random() < 0.5
    if has_second_input:
        inputs["d"] = lfilter([0.4], [1, -0.9], rng.standard_normal(n))
        y += 0.5 * size * lfilter([0, 0.2], [1, -0.8], inputs["d"])
    noise_pole = rng.uniform(0, 0.9)
    noise = lfilter([1], [1, -noise_pole], rng.standard_normal(n))
    noise_share = rng.uniform(0.02, 0.15)
    y += 20 + noise * size / noise.std() * noise_share

    forms = [{}, {"target": "u"}, {"target": "u", "process": process}]
    model = {"output": "y", "inputs": list(inputs), **forms[seed // 2 % 3]}
    data = pd.DataFrame({"y": y, **inputs})[RUN_IN:]
    return Plant(data, shape, model, gain)


def is_warned(result: Any) -> bool:
    """Say whether a result warns of an input that is not linear."""
    return any("not linear" in note for note in result.notes)


def compared(kind: str, seed: int) -> dict[str, float]:
    """Fit a plant as linear, with a curve, and behind its true curve."""
    true = plant(kind, seed)
    began = time.process_time()
    linear = true.fit()
    linear_seconds = time.process_time() - began
    began = time.process_time()
    curved = true.fit(nonlinear=["u"])
    curved_seconds = time.process_time() - began

    # A fitted curve equals the input at both ends of its range. The true one is scaled likewise,
    # and its mean slope goes into the gain.
    curve = curved.curve()
    band = curve[1:-1]
    ends = curve.index[[0, -1]].to_numpy()
    lowest = ends[0]
    slope = np.ptp(true.shape(ends / 100)) / np.ptp(ends)
    true_curve = lowest + (true.shape(band.index / 100) - true.shape(lowest / 100)) / slope
    gain = curved.characteristics("u").loc["static gain"]

    linearized = true.data.assign(u=true.shape(true.data["u"] / 100))
    best = true.score(true.fit(linearized), linearized)
    return {
        "warned": is_warned(linear),
        "named": any("nonlinear=['u']" in note for note in linear.notes),
        "still warned": is_warned(curved),
        "linear loses": best - true.score(linear, true.data),
        "curve loses": best - true.score(curved, true.data),
        "curve covered": np.mean((band["lower"] <= true_curve) & (true_curve <= band["upper"])),
        "gain covered": gain["lower"] <= true.gain * slope <= gain["upper"],
        "time": curved_seconds / linear_seconds,
    }


def _staircase(seed: int) -> tuple[Any, dict[str, Any]]:
    """Return a test by hand at three to six levels, which is exact, coarsely read or noisy."""
    rng = np.random.default_rng([24, seed])
    hold = rng.integers(15, 80)
    n_levels = rng.integers(3, 7)
    levels = rng.uniform(0, 100, n_levels).round()
    u = np.repeat(levels, hold)[hold - 5 :]  # the first step comes after five samples

    process = bn.Process(1 + seed % 2)
    lag = hold / rng.uniform(2, 6)
    second_lag = lag * rng.uniform(0.1, 0.5)
    dead_time = rng.uniform(0, 4)
    lags = [lag, second_lag][: process.poles]
    y = 20 + response(process, np.array([0.5, *lags, dead_time]), u - u[0], dt=1)

    noise_pole = rng.uniform(0, 0.9)
    noise = lfilter([1], [1, -noise_pole], rng.standard_normal(len(u)))
    resolution = np.ptp(y) / rng.uniform(8, 100)
    coarse = resolution * np.round(y / resolution)
    noisy = y + noise * y.std() * rng.uniform(0.003, 0.05)
    readings = [y, coarse, noisy, noisy]
    forms = [{}, {"target": "u"}, {"target": "u", "process": bn.Process(1)}]
    return pd.DataFrame({"y": readings[seed // 2 % 4], "u": u}), forms[seed % 3]


def _loop(seed: int) -> tuple[Any, dict[str, Any]]:
    name = ("case1", "case2", "random3")[seed % 3]
    problem = case(name, seed)
    data = problem.network.simulate(500, seed=seed)
    return data[[problem.output, *problem.inputs]], {"target": problem.inputs[0]}


def _other_signals(seed: int) -> tuple[Any, dict[str, Any]]:
    kinds = [kind for kind in SOUND if kind not in ("case1", "case2")]
    return sound(kinds[seed % len(kinds)], seed), {}


def _trend_or_cycle(seed: int) -> tuple[Any, dict[str, Any]]:
    kind = ("ramp", "cycle", "walk")[seed % 3]
    return disturbed(kind, seed).data[["y", "u"]], {}


def _multirate(seed: int) -> tuple[Any, dict[str, Any]]:
    data, _ = laboratory(seed, is_regular=seed % 2 == 1, n=2000)
    return data, {}


#: Each gives a linear record, whose first column is the output, and keywords for `MISO`.
LINEAR: dict[str, Callable[[int], tuple[Any, dict[str, Any]]]] = {
    "step tests at several levels": _staircase,
    "closed loops": _loop,
    "other inputs and sensors": _other_signals,
    "trends and cycles": _trend_or_cycle,
    "multirate": _multirate,
}


def linear_miso(kind: str, seed: int) -> bn.MISO:
    """Return the model of a record of one of the `LINEAR` kinds."""
    data, model = LINEAR[kind](seed)
    output, *inputs = data.columns
    return bn.MISO(data, output=output, inputs=inputs, **model)


def false_alarm(kind: str, seed: int) -> dict[str, float]:
    """Return whether a linear record draws the warning, and what the test adds to the fit."""
    began = time.process_time()
    miso = linear_miso(kind, seed)
    result = miso.fit(progressbar=False)
    total_seconds = time.process_time() - began

    # The fit has run the test for nonlinearity already. It is run again to time it alone.
    began = time.process_time()
    find_nonlinearity(analysis_of(miso).default.choice.predictor.at, frozenset())
    test_seconds = time.process_time() - began
    added_time = test_seconds / (total_seconds - test_seconds)
    return {"warned": is_warned(result), "added time": added_time}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=25, help="of each shape; twice as many linear")
    runs = parser.parse_args().runs
    tables = {}
    for k, kind in enumerate(SHAPES):
        seeds = range(k * runs, (k + 1) * runs)
        tables[kind] = pd.DataFrame(each(compared, kind, seeds=seeds))
    show("Means", {kind: table.mean() for kind, table in tables.items()})
    show("Largest", {kind: table[["curve loses", "time"]].max() for kind, table in tables.items()})
    alarms = {kind: pd.DataFrame(each(false_alarm, kind, seeds=range(2 * runs))) for kind in LINEAR}
    show("Linear records", {kind: table.mean() for kind, table in alarms.items()})


if __name__ == "__main__":
    main()
