"""Follows every cure that a warning offers as keywords, on simulated records and on recordings.

The recordings need BAYES_NETID_DATA to name their folder; docs/results.md lists them.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.results.estimate import fitted_of
from benchmarks import bands, curves, free_runs, records, workloads
from benchmarks.common import each, quietly, show
from benchmarks.everyday_records import everyday
from benchmarks.step_tests import response

SISO = {"output": "y", "inputs": ["u"], "target": "u"}
LEEWAY = 1.1  # an error that grows by less than this factor is no worse
NEGLIGIBLE = 0.01  # nor is one that stays below this
FITTED_SHARE = 0.7  # of a recording that has no customary split


class Trial(NamedTuple):
    """A record, the keywords that it is first fitted with, and a result's relative error."""

    data: pd.DataFrame
    model: dict[str, Any]
    error: Callable[[bn.EmpiricalBayes], float]


def step_error(step: np.ndarray, input: str = "u") -> Callable[[bn.EmpiricalBayes], float]:
    """Return the function that gives the relative error of a result's step response."""

    def error(result: bn.EmpiricalBayes) -> float:
        found = quietly(result.step_response, len(step), input)
        return np.linalg.norm(found - step) / np.linalg.norm(step)

    return error


def everyday_record(seed: int) -> Trial:
    """Return an everyday record, in turn with no target, with a target, and with its process."""
    record, _ = everyday(seed)
    forms = [{}, {"target": "u"}, {"target": "u", **record.statement}]
    model = {"output": "y", "inputs": record.inputs, **forms[seed % 3]}
    return Trial(record.data, model, step_error(record.step))


#: Each is false of a plant with two lags and a dead time, which drifts and begins in mid-run.
MISTAKES: list[dict[str, Any]] = [
    {"process": bn.Process(1)},
    {"process": bn.Process(2, dead_time=False)},
    {"process": bn.Process(2), "gain": 3.0},
    {"process": bn.Process(1), "integrator": True},
    {"process": bn.Process(2), "at_rest": True},
    {"process": bn.Process(2), "trend": "none"},
    {"nb": 1, "nf": 1},
    {"nb": 2, "nf": 2, "delay": 15},
    {"nb": 4, "nf": 4, "delay": 5},
    {"target": None, "length": 3},
]


def wrong_statement(seed: int) -> Trial:
    """Return a record whose model has one of the `MISTAKES`."""
    rng = np.random.default_rng([31, seed])
    gain = rng.uniform(1, 2)
    slow_lag = rng.uniform(10, 25)
    fast_lag = rng.uniform(4, 9)
    dead_time = rng.uniform(4, 5)
    theta = np.array([gain, slow_lag, fast_lag, dead_time])

    n = 800
    levels = rng.standard_normal(100)
    hold = rng.integers(10, 25)
    u = levels.repeat(hold)[:n]
    noise = rng.normal(0, 0.03, n)
    drift = np.arange(n) / 500
    y = response(bn.Process(2), theta, u, dt=1) + noise + drift

    step = response(bn.Process(2), theta, np.ones(120), dt=1)
    data = pd.DataFrame({"y": y, "u": u})[200:]
    mistake = MISTAKES[seed % len(MISTAKES)]
    return Trial(data, SISO | mistake, step_error(step))


def faulty_sensor(seed: int) -> Trial:
    """Return a record that has in turn spikes, a frozen input, and a clipped output."""
    rng = np.random.default_rng([32, seed])
    pole = rng.uniform(0.5, 0.9)
    u = lfilter([0.4], [1, -0.9], rng.standard_normal(800))
    data = pd.DataFrame({"y": lfilter([0, 1 - pole], [1, -pole], u), "u": u})
    data["y"] += rng.normal(0, 0.05, 800)
    floor = data["y"].quantile(rng.uniform(0.1, 0.6))
    damaged = [
        records.with_spikes(data, seed),
        records.with_frozen(data, seed, "u"),
        data.assign(y=data["y"].clip(lower=floor)),
    ]
    step = 1 - pole ** np.arange(40)
    return Trial(damaged[seed % 3], SISO, step_error(step))


def disturbance(seed: int) -> Trial:
    """Return a record with a cycle or a random walk, of which the model is not told."""
    kind = ("cycle", "walk")[seed % 2]
    target = (None, "u")[seed // 2 % 2]
    record = bands.disturbed(kind, seed)
    return Trial(record.data, SISO | {"target": target}, step_error(record.step))


def valve(seed: int) -> Trial:
    """Return a plant behind a nonlinear valve, whose error is one less the held-out fit."""
    nonlinear_shapes = [shape for shape in curves.SHAPES if shape != "linear"]
    plant = curves.plant(nonlinear_shapes[seed % 4], seed)

    def error(result: bn.EmpiricalBayes) -> float:
        return 1 - plant.score(result, plant.data) / 100

    return Trial(plant.data[: curves.FITTED], plant.model, error)


FAMILIES = {
    "everyday": everyday_record,
    "a wrong statement": wrong_statement,
    "a faulty sensor": faulty_sensor,
    "a cycle or a random walk": disturbance,
    "a valve": valve,
}


def followed(trial: Trial) -> Iterator[dict[str, Any]]:
    """Fit a record, and again with each cure. The error is NaN where the cure was refused."""
    result = bn.MISO(trial.data, **trial.model).fit(progressbar=False)
    for finding in fitted_of(result).findings:
        if finding.is_warning and finding.cure.keywords:
            row = {"kind": finding.kind.value, "before": trial.error(result)}
            try:
                model = trial.model | dict(finding.cure.keywords)
                cured = bn.MISO(trial.data, **model).fit(progressbar=False)
                yield row | {"after": trial.error(cured), "refused": False}
            except ValueError:
                yield row | {"after": np.nan, "refused": True}


def simulated(family: str, seed: int) -> list[dict[str, Any]]:
    """Follow the cures on a record of one of the `FAMILIES`."""
    trial = FAMILIES[family](seed)
    return list(followed(trial))


def split_recordings() -> dict[str, free_runs.Recording]:
    """Return every recording with rows to hold out, but for Silverbox, which is slow to score."""
    found = free_runs.recordings()
    for name, workload in workloads.recordings().items():
        if name not in found and name != "Silverbox":
            (data,) = workload.records
            model = workload.model
            fitted = round(FITTED_SHARE * len(data))
            found[name] = free_runs.Recording(data, model["output"], model["inputs"], fitted)
    return found


def recorded(has_target: bool, name: str) -> list[dict[str, Any]]:
    """Follow the cures on a recording, whose error is measured on the held-out rows."""
    recording = split_recordings()[name]
    data = recording.data
    is_read = data[recording.output].notna().to_numpy()
    n_fitted_readings = np.count_nonzero(is_read[: recording.fitted])
    readings = recording._replace(data=data[is_read], fitted=n_fitted_readings)

    def loss(result: bn.EmpiricalBayes) -> float:
        """Return 100 less the held-out fit in percent. Below zero, all fits are equally bad."""
        run = result.simulate(data).to_numpy()[is_read]
        fit = np.nan_to_num(readings.score(run))
        return 100 - max(fit, 0)

    target = recording.inputs[0] if has_target else None
    model = {"output": recording.output, "inputs": recording.inputs, "target": target}
    trial = Trial(data[: recording.fitted], model, loss)
    about = {"recording": name, "target": has_target}
    return [about | row for row in followed(trial)]


def summary(cures: pd.DataFrame) -> pd.Series:
    is_no_worse = cures["after"] <= np.maximum(LEEWAY * cures["before"], NEGLIGIBLE)
    return pd.Series(
        {
            "followed": len(cures),
            "refused": cures["refused"].sum(),
            "no worse": is_no_worse.mean(),
            "median error before": cures["before"].median(),
            "median error after": cures["after"].median(),
        }
    )


def show_recorded() -> None:
    names = list(split_recordings())
    rows = []
    for has_target in (False, True):
        for found in each(recorded, has_target, seeds=names):
            rows += found
    cures = pd.DataFrame(rows)
    cures[["before", "after"]] = 100 - cures[["before", "after"]]
    show("Held-out fits in percent, before and after each cure", cures)


def show_simulated(seeds: range) -> None:
    rows = []
    for family in FAMILIES:
        for found in each(simulated, family, seeds=seeds):
            rows += found
    cures = pd.DataFrame(rows)
    by_kind = {kind: summary(group) for kind, group in cures.groupby("kind")}
    show("Cures on simulated records", by_kind | {"all": summary(cures)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60, help="of each simulated family")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--recordings", action="store_true", help="instead of simulated records")
    arguments = parser.parse_args()
    if arguments.recordings:
        show_recorded()
    else:
        show_simulated(range(arguments.first, arguments.first + arguments.runs))


if __name__ == "__main__":
    main()
