"""Case 1 through imperfect sensors, false alarms on sound records, and outputs that are rare."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.miso import analysis_of
from benchmarks import records
from benchmarks.common import case, each, show, timed

Damage = Callable[[pd.DataFrame, int], tuple[pd.DataFrame, dict[str, Any]]]


def _noisy(data: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    noisy, spreads = records.with_noise(data, seed)
    return noisy, {"sensor_noise": spreads}


#: Each gives the damaged record, and the keywords that mend it.
DAMAGES: dict[str, Damage] = {
    "clean": lambda data, seed: (data, {}),
    "1% spikes": lambda data, seed: (records.with_spikes(data, seed), {"outliers": "remove"}),
    "input frozen": lambda data, seed: (records.with_frozen(data, seed), {"outliers": "remove"}),
    "15% missing": lambda data, seed: (records.with_holes(data, seed), {}),
    "30% sensor noise": _noisy,
}


def damaged_run(name: str, seed: int) -> dict[str, float]:
    """Fit case 1 after one of the `DAMAGES`, with the keywords that mend it and without them."""
    problem = case("case1")
    data, options = DAMAGES[name](records.case1(seed), seed)
    result, seconds = timed(lambda: problem.miso(data, **options).fit(progressbar=False))
    default = problem.miso(data).fit(progressbar=False) if options else result
    lower, upper = result.interval().T
    return {
        "fit": problem.fit_of(result.theta),
        "by default": problem.fit_of(default.theta),
        "seconds": seconds,
        "covered": np.mean((lower < problem.truth.theta) & (problem.truth.theta < upper)),
        "outliers named": len(default.outliers) > 0,
        "mended, warned": bool(result.notes),
    }


def gain_run(seed: int) -> list[float]:
    """Return a well excited module's gain of one, with its sensor noise ignored and stated."""
    u, e = np.random.default_rng(seed).standard_normal((2, 1000))
    data = pd.DataFrame({"u": u, "y": lfilter([0, 0.3], [1, -0.7], u) + 0.05 * e})
    noisy, options = _noisy(data, seed)
    model = {"output": "y", "inputs": ["u"], "target": "u", "nb": 1, "nf": 1}
    ignored = bn.MISO(noisy, **model).fit()
    stated = bn.MISO(noisy, **model, **options).fit()
    return [ignored.static_gain(), stated.static_gain()]


def false_alarm(kind: str, seed: int) -> bool:
    """Say whether sensor faults are found in a record that has none."""
    data = records.sound(kind, seed)
    output, *inputs = data.columns
    miso = bn.MISO(data, output=output, inputs=inputs)
    return bool(analysis_of(miso).stated.faults)


def rare_run(is_regular: bool, seed: int) -> dict[str, float]:
    """Fit a process whose output is read far less often than its inputs."""
    data, theta = records.laboratory(seed, is_regular)
    model = {"output": "y", "inputs": ["u", "d"], "target": "u", "process": bn.Process(1)}
    result, seconds = timed(lambda: bn.MISO(data, **model).fit(progressbar=False))
    lower, upper = result.interval().T
    is_inside = (lower <= theta) & (theta <= upper)
    names = result.table().index.drop("noise_variance")
    covered = dict(zip(names + " covered", is_inside, strict=True))
    error = abs(result.theta[0] / theta[0] - 1)
    return {"gain's error": error, "seconds": seconds, **covered, "warned": bool(result.notes)}


def summary(runs: list[dict[str, float]], medians: int) -> pd.Series:
    """Return the medians of the first columns, and the means of the others."""
    table = pd.DataFrame(runs).astype(float)
    return pd.concat([table.iloc[:, :medians].median(), table.iloc[:, medians:].mean()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    seeds = range(parser.parse_args().runs)

    rows = {name: summary(each(damaged_run, name, seeds=seeds), medians=3) for name in DAMAGES}
    table = pd.DataFrame(rows).T
    show("Case 1, N = 1000", table.assign(ratio=table["seconds"] / table["seconds"]["clean"]))

    gains = pd.DataFrame(each(gain_run, seeds=seeds), columns=["ignored", "stated"])
    show("A gain of one under sensor noise", gains.agg(["mean", "sem"]))

    alarms = {kind: np.mean(each(false_alarm, kind, seeds=seeds)) for kind in records.SOUND}
    show("Sound records in which outliers are named", pd.Series(alarms))

    rows = {}
    for name, is_regular in {"regular": True, "irregular": False}.items():
        rows[name] = summary(each(rare_run, is_regular, seeds=seeds), medians=2)
    show("A multirate output", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
