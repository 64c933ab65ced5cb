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
#: An error is no worse if it grows by less than this factor, or stays below this floor.
LEEWAY, NEGLIGIBLE = 1.1, 0.01
FITTED_SHARE = 0.7  # of a recording that has no customary split


class Trial(NamedTuple):
    """A record, the keywords that it is first fitted with, and a result's relative error."""

    data: pd.DataFrame
    model: dict[str, Any]
    error: Callable[[bn.EmpiricalBayes], float]


def step_error(step: np.ndarray, input: str = "u") -> Callable[[bn.EmpiricalBayes], float]:
    def error(result: bn.EmpiricalBayes) -> float:
        found = quietly(result.step_response, len(step), input)
        return np.linalg.norm(found - step) / np.linalg.norm(step)

    return error


def everyday_record(seed: int) -> Trial:
    record = everyday(seed)[0]
    form = [{}, {"target": "u"}, {"target": "u", **record.statement}][seed % 3]
    model = {"output": "y", "inputs": list(record.data)[1:], **form}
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
    rng = np.random.default_rng([31, seed])
    theta = np.array([rng.uniform(1, 2), rng.uniform(10, 25), rng.uniform(4, 9), rng.uniform(4, 5)])
    u = rng.standard_normal(100).repeat(rng.integers(10, 25))[:800]
    y = response(bn.Process(2), theta, u, dt=1) + rng.normal(0, 0.03, 800) + np.arange(800) / 500
    step = response(bn.Process(2), theta, np.ones(120), dt=1)
    data = pd.DataFrame({"y": y, "u": u})[200:]
    return Trial(data, SISO | MISTAKES[seed % len(MISTAKES)], step_error(step))


def faulty_sensor(seed: int) -> Trial:
    rng = np.random.default_rng([32, seed])
    pole = rng.uniform(0.5, 0.9)
    u = lfilter([0.4], [1, -0.9], rng.standard_normal(800))
    data = pd.DataFrame({"y": lfilter([0, 1 - pole], [1, -pole], u), "u": u})
    data["y"] += rng.normal(0, 0.05, 800)
    damaged = [
        records.with_spikes(data, seed),
        records.with_frozen(data, seed, "u"),
        data.assign(y=data["y"].clip(lower=data["y"].quantile(rng.uniform(0.1, 0.6)))),
    ][seed % 3]
    return Trial(damaged, SISO, step_error(1 - pole ** np.arange(40)))


def disturbance(seed: int) -> Trial:
    data, step, _ = bands.disturbed(["cycle", "walk"][seed % 2], seed)
    return Trial(data, SISO | {"target": [None, "u"][seed // 2 % 2]}, step_error(step))


def valve(seed: int) -> Trial:
    plant = curves.plant(list(curves.SHAPES)[seed % 4], seed)
    fitted = plant.data[: curves.FITTED]
    return Trial(fitted, plant.model, lambda result: 1 - plant.score(result, plant.data) / 100)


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
                cured = bn.MISO(trial.data, **trial.model | dict(finding.cure.keywords))
                yield row | {"after": trial.error(cured.fit(progressbar=False)), "refused": False}
            except ValueError:
                yield row | {"after": np.nan, "refused": True}


def simulated(family: str, seed: int) -> list[dict[str, Any]]:
    return list(followed(FAMILIES[family](seed)))


def split_recordings() -> dict[str, free_runs.Recording]:
    """Return every recording with rows to hold out, but for Silverbox, which is slow to score."""
    found = free_runs.recordings()
    for name, ((data,), model) in workloads.recordings().items():
        if name not in found and name != "Silverbox":
            fitted = round(FITTED_SHARE * len(data))
            found[name] = free_runs.Recording(data, model["output"], model["inputs"], fitted)
    return found


def recorded(has_target: bool, name: str) -> list[dict[str, Any]]:
    recording = split_recordings()[name]
    data, output, inputs, fitted, _ = recording
    is_read = data[output].notna().to_numpy()

    def loss(result: bn.EmpiricalBayes) -> float:
        """Return the points that the held-out fit lacks. Below zero, all fits are equally bad."""
        run = result.simulate(data).to_numpy()[is_read]
        readings = recording._replace(data=data[is_read], fitted=is_read[:fitted].sum())
        return 100 - max(np.nan_to_num(readings.score(run)), 0)

    model = {"output": output, "inputs": inputs, "target": inputs[0] if has_target else None}
    about = {"recording": name, "target": has_target}
    return [about | row for row in followed(Trial(data[:fitted], model, loss))]


def summary(cures: pd.DataFrame) -> pd.Series:
    is_no_worse = cures["after"] <= np.maximum(LEEWAY * cures["before"], NEGLIGIBLE)
    medians = {f"median error {when}": cures[when].median() for when in ("before", "after")}
    counts = {"followed": len(cures), "refused": cures["refused"].sum()}
    return pd.Series({**counts, "no worse": is_no_worse.mean(), **medians})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60, help="of each simulated family")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--recordings", action="store_true", help="instead of simulated records")
    arguments = parser.parse_args()
    if arguments.recordings:
        names = list(split_recordings())
        found = [each(recorded, has_target, seeds=names) for has_target in (False, True)]
        cures = pd.DataFrame([row for by_call in found for rows in by_call for row in rows])
        cures[["before", "after"]] = 100 - cures[["before", "after"]]
        show("Held-out fits in percent, before and after each cure", cures)
        return
    seeds = range(arguments.first, arguments.first + arguments.runs)
    found = [each(simulated, family, seeds=seeds) for family in FAMILIES]
    cures = pd.DataFrame([row for by_family in found for rows in by_family for row in rows])
    by_kind = {kind: summary(own) for kind, own in cures.groupby("kind")}
    show("Cures on simulated records", by_kind | {"all": summary(cures)})


if __name__ == "__main__":
    main()
