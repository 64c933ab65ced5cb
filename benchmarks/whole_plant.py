"""Plants of several outputs: coverage on random ones, free runs on recordings, and the cost.

BAYES_NETID_DATA must name a folder with the recordings; docs/results.md lists them.
"""

import argparse
import contextlib
import io
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import control
import numpy as np
import pandas as pd
from scipy.signal import dlsim, lfilter

import bayes_netid as bn
from benchmarks.common import each, goodness, quietly, show
from benchmarks.step_tests import response

RUN_IN = 300  # samples before a random plant's record
HELD_OUT = 100  # samples at its end


class Plant(NamedTuple):
    """A record, the outputs' names, and the true θ of each module (n_outputs, n_inputs, n_θ)."""

    data: pd.DataFrame
    outputs: list[str]
    thetas: np.ndarray

    def mimo(self, **options: Any) -> bn.MIMO:
        """Return the model of the record without its held-out rows."""
        inputs = self.data.columns.difference(self.outputs)
        return bn.MIMO(self.data[:-HELD_OUT], outputs=self.outputs, inputs=list(inputs), **options)


def random_plant(seed: int, n: int = 1000, poles: int = 1) -> Plant:
    """Return a 2×2 or 3×3 plant with dead times, correlated inputs and coloured noise, mid-run."""
    rng = np.random.default_rng([22, seed])
    size = 2 + seed % 2
    total = RUN_IN + n + HELD_OUT

    def staircase() -> np.ndarray:
        levels = rng.standard_normal(total)
        holds = rng.integers(5, 40, total)
        return np.repeat(levels, holds)[:total]

    common = staircase()
    independent = np.array([staircase() for _ in range(size)])
    correlation = rng.uniform(0.3, 0.8)
    inputs = np.sqrt(1 - correlation) * independent + np.sqrt(correlation) * common

    gains = rng.uniform(0.2, 0.8, (size, size)) * rng.choice([-1, 1], (size, size))
    np.fill_diagonal(gains, rng.uniform(1, 2, size))
    lags = rng.uniform(3, 20, (size, size, poles))
    lags = np.flip(np.sort(lags), axis=-1)  # the largest first
    dead_times = rng.uniform(0, 8, (size, size))
    thetas = np.dstack([gains, lags, dead_times])

    columns = {}
    for j, y in enumerate(true_run(thetas, inputs), start=1):
        noise_pole = rng.uniform(0, 0.9)
        noise = lfilter([1], [1, -noise_pole], rng.standard_normal(total))
        noise_share = rng.uniform(0.03, 0.2)
        columns[f"y{j}"] = 10 * j + y + noise * y.std() / noise.std() * noise_share
    outputs = list(columns)
    for k, u in enumerate(inputs, start=1):
        columns[f"u{k}"] = u + 5
    return Plant(pd.DataFrame(columns)[RUN_IN:], outputs, thetas)


def true_run(thetas: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return the outputs (n_outputs, n) from rest."""
    n_lags = thetas.shape[2] - 2  # θ holds a gain and a dead time too
    process = bn.Process(n_lags)
    outputs = []
    for row in thetas:
        parts = [response(process, theta, u, dt=1) for theta, u in zip(row, inputs, strict=True)]
        outputs.append(sum(parts))
    return np.array(outputs)


def run_of(system: control.StateSpace, inputs: np.ndarray) -> np.ndarray:
    """Return a state-space system's outputs (n_outputs, n) from rest."""
    return control.forced_response(system, None, inputs, squeeze=False).outputs


def lag_states(system: control.StateSpace) -> int:
    """Return the most states of any output, besides those of its dead times."""
    # A state's label is its output's name, an underscore and a number.
    owners = [name.rpartition("_")[0] for name in system.state_labels if "_delay_" not in name]
    return max(owners.count(output) for output in system.output_labels)


def _share_inside(limits: Any, truth: Any) -> float:
    return np.mean((limits["lower"] <= truth) & (truth <= limits["upper"]))


def covered(process: bn.Process | None, seed: int) -> dict[str, float]:
    """Return how often the 90% intervals hold the truth, and the size of the exported system."""
    poles = process.poles if process else 1 + seed // 2 % 2
    plant = random_plant(seed, poles=poles)
    result = plant.mimo(process=process).fit(n_jobs=1, progressbar=False)

    # The table lists the gains input by input.
    table = result.table()
    gains = plant.thetas[..., 0]
    relative_gains = gains * np.linalg.inv(gains).T

    band = result.forecast(plant.data, HELD_OUT)
    future = plant.data[-HELD_OUT:]
    forecasts = [_share_inside(band[output], future[output]) for output in plant.outputs]

    # Plants that are drawn from the result run on new inputs, and are judged from sample 20 on.
    levels = np.random.default_rng(seed).standard_normal((len(gains), 5))
    new_inputs = np.repeat(levels, 30, axis=1)
    runs = [run_of(system, new_inputs)[:, 20:] for system in result.draw_plants(100)]
    lower, upper = np.quantile(runs, [0.05, 0.95], axis=0, method="weibull")
    true_outputs = true_run(plant.thetas, new_inputs)[:, 20:]

    return {
        "gains": _share_inside(table.loc["static_gain"], gains.T.ravel()),
        "relative gains": _share_inside(table.loc["relative_gain"], relative_gains.T.ravel()),
        "forecasts": np.mean(forecasts),
        "drawn plants": _share_inside({"lower": lower, "upper": upper}, true_outputs),
        "warned": bool(result.notes),
        "states": lag_states(result.to_control()),
    }


class Recording(NamedTuple):
    """The first ``n`` rows are fitted."""

    data: pd.DataFrame
    outputs: list[str]
    inputs: list[str]
    n: int

    def score(self, runs: np.ndarray) -> float:
        """Return the mean over the outputs of the held-out fit, in percent."""
        measured = self.data[self.outputs].to_numpy().T
        fits = [goodness(y[self.n :], run[self.n :]) for y, run in zip(measured, runs, strict=True)]
        return 100 * np.mean(fits)


def recordings() -> dict[str, Recording]:
    folder = Path(os.environ["BAYES_NETID_DATA"]) / "daisy"
    board = bn.datasets.load("tclab")
    arm = bn.read(folder / "CD_player_arm.dat")
    dryer = bn.read(folder / "dryer2.dat")
    sensors = list(board.filter(like="data.ydat"))
    heaters = list(board.filter(like="data.udat"))
    return {
        "CD arm": Recording(arm, outputs=list(arm)[2:], inputs=list(arm)[:2], n=1433),
        "dryer": Recording(dryer, outputs=list(dryer)[4:], inputs=list(dryer)[1:4], n=606),
        "TCLab": Recording(board, outputs=sensors, inputs=heaters, n=int(0.7 * len(board))),
    }


def free_runs(recording: Recording) -> dict[str, float]:
    """Return the scores of our own run and of the exported system."""
    data = recording.data
    outputs = recording.outputs
    inputs = recording.inputs
    mimo = bn.MIMO(data[: recording.n], outputs=outputs, inputs=inputs, focus="simulation")
    result = mimo.fit(progressbar=False)

    # The exported system runs on deviations from the operating point.
    system = result.to_control()
    level = result.operating_point()
    deviations = run_of(system, (data[inputs] - level[inputs]).to_numpy().T)
    return {
        "ours": recording.score(result.simulate(data).to_numpy().T),
        "exported": recording.score(deviations + level[outputs].to_numpy()[:, None]),
        "states": lag_states(system),
    }


def subspace_runs(recording: Recording) -> dict[str, float]:
    """Return the scores of SIPPY's N4SID: with the order by BIC, and the best in hindsight."""
    from sippy_unipi import system_identification

    data = recording.data
    outputs = recording.outputs
    inputs = recording.inputs
    n = recording.n
    means = data[:n].mean(numeric_only=True)
    y = (data[outputs] - means[outputs]).to_numpy().T
    u = (data[inputs] - means[inputs]).to_numpy().T

    def score(**order: Any) -> float:
        with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
            peer = system_identification(y[:, :n], u[:, :n], "N4SID", **order)
            _, run, _ = dlsim((peer.A, peer.B, peer.C, peer.D, 1), u.T)
            return recording.score((run + means[outputs].to_numpy()).T)

    best = np.nanmax([score(SS_fixed_order=k) for k in range(1, 11)])
    return {"N4SID by BIC": score(IC="BIC", SS_orders=[1, 10]), "its best order": best}


def cost(seed: int) -> float:
    """Return the CPU time of a non-parametric plant over that of its outputs' separate fits."""
    plant = random_plant(seed)
    data = plant.data[:-HELD_OUT]
    inputs = list(plant.data.filter(like="u"))

    began = time.process_time()
    plant.mimo().fit(n_jobs=1)
    plant_seconds = time.process_time() - began

    began = time.process_time()
    for output in plant.outputs:
        bn.MISO(data, output=output, inputs=inputs).fit()
    separate_seconds = time.process_time() - began
    return plant_seconds / separate_seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    seeds = range(parser.parse_args().runs)

    rows = {}
    for name, process in {"non-parametric": None, "Process(1)": bn.Process(1)}.items():
        rows[name] = pd.DataFrame(each(covered, process, seeds=seeds)).mean()
    show("Random plants: shares inside 90% bands", pd.DataFrame(rows).T)

    rows = {}
    for name, recording in recordings().items():
        rows[name] = quietly(free_runs, recording) | subspace_runs(recording)
    show("Held-out fits", rows)

    costs = [quietly(cost, seed) for seed in range(20)]
    print(f"\nCost over separate fits: {np.median(costs):.3f}")


if __name__ == "__main__":
    main()
