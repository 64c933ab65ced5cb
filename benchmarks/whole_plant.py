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

HELD_OUT = 100  # samples of a random plant's record


class Plant(NamedTuple):
    """A record, the outputs' names, and the true θ of each module (n_outputs, n_inputs, n_θ)."""

    data: pd.DataFrame
    outputs: list[str]
    thetas: np.ndarray

    def mimo(self, **options: Any) -> bn.MIMO:
        inputs = self.data.columns.difference(self.outputs)
        return bn.MIMO(self.data[:-HELD_OUT], outputs=self.outputs, inputs=list(inputs), **options)


def random_plant(seed: int, n: int = 1000, poles: int = 1) -> Plant:
    """Return a 2×2 or 3×3 plant with dead times, correlated inputs and coloured noise, mid-run."""
    rng, size, total = np.random.default_rng([22, seed]), 2 + seed % 2, 300 + n + HELD_OUT
    steps = [
        np.repeat(rng.standard_normal(total), rng.integers(5, 40, total))[:total]
        for _ in range(size + 1)
    ]
    share = rng.uniform(0.3, 0.8)
    inputs = np.sqrt(1 - share) * np.array(steps[1:]) + np.sqrt(share) * steps[0]
    gains = rng.uniform(0.2, 0.8, (size, size)) * rng.choice([-1, 1], (size, size))
    np.fill_diagonal(gains, rng.uniform(1, 2, size))
    lags = -np.sort(-rng.uniform(3, 20, (size, size, poles)))
    thetas, signals = np.dstack([gains, lags, rng.uniform(0, 8, (size, size))]), {}
    for j, y in enumerate(true_run(thetas, inputs), 1):
        noise = lfilter([1], [1, -rng.uniform(0, 0.9)], rng.standard_normal(total))
        signals[f"y{j}"] = 10 * j + y + noise * y.std() / noise.std() * rng.uniform(0.03, 0.2)
    data = pd.DataFrame(signals | {f"u{k}": u + 5 for k, u in enumerate(inputs, 1)})
    return Plant(data[300:], list(signals), thetas)


def true_run(thetas: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return the outputs (n_outputs, n) from rest."""
    process = bn.Process(thetas.shape[2] - 2)
    return np.array(
        [
            sum(response(process, *pair, dt=1) for pair in zip(row, inputs, strict=True))
            for row in thetas
        ]
    )


def run_of(system: control.StateSpace, inputs: np.ndarray) -> np.ndarray:
    return control.forced_response(system, None, inputs, squeeze=False).outputs


def lag_states(system: control.StateSpace) -> int:
    """Return the most states of any output, besides those of its dead times."""
    owners = [name.rpartition("_")[0] for name in system.state_labels if "_delay_" not in name]
    return max(map(owners.count, system.output_labels))


def covered(process: bn.Process | None, seed: int) -> dict[str, float]:
    """Return how often the 90% intervals hold the truth, and the size of the exported system."""
    plant = random_plant(seed, poles=process.poles if process else 1 + seed // 2 % 2)
    result, gains = (
        plant.mimo(process=process).fit(n_jobs=1, progressbar=False),
        plant.thetas[..., 0],
    )
    table, band = result.table(), result.forecast(plant.data, HELD_OUT)
    new = np.repeat(np.random.default_rng(seed).standard_normal((len(gains), 5)), 30, axis=1)
    runs = [run_of(system, new)[:, 20:] for system in result.draw_plants(100)]
    lower, upper = np.quantile(runs, [0.05, 0.95], axis=0, method="weibull")

    def share(limits: Any, truth: Any) -> float:
        return np.mean((limits["lower"] <= truth) & (truth <= limits["upper"]))

    return {
        "gains": share(table.loc["static_gain"], gains.T.ravel()),
        "relative gains": share(
            table.loc["relative_gain"], (gains * np.linalg.inv(gains).T).T.ravel()
        ),
        "forecasts": np.mean([share(band[y], plant.data[y][-HELD_OUT:]) for y in plant.outputs]),
        "drawn plants": share(
            {"lower": lower, "upper": upper}, true_run(plant.thetas, new)[:, 20:]
        ),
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
        return 100 * np.mean(list(map(goodness, measured[:, self.n :], runs[:, self.n :])))


def recordings() -> dict[str, Recording]:
    folder, board = Path(os.environ["BAYES_NETID_DATA"]) / "daisy", bn.datasets.load("tclab")
    arm, dryer = (bn.read(folder / f"{name}.dat") for name in ("CD_player_arm", "dryer2"))
    sensors, heaters = (list(board.filter(like=f"data.{name}")) for name in ("ydat", "udat"))
    return {
        "CD arm": Recording(arm, list(arm)[2:], list(arm)[:2], 1433),
        "dryer": Recording(dryer, list(dryer)[4:], list(dryer)[1:4], 606),
        "TCLab": Recording(board, sensors, heaters, int(0.7 * len(board))),
    }


def free_runs(recording: Recording) -> dict[str, float]:
    """Return the scores of our own run and of the exported system."""
    data, outputs, inputs, n = recording
    result = bn.MIMO(data[:n], outputs=outputs, inputs=inputs, focus="simulation").fit(
        progressbar=False
    )
    system, level = result.to_control(), result.operating_point()
    exported = run_of(system, (data[inputs] - level[inputs]).to_numpy().T)
    return {
        "ours": recording.score(result.simulate(data).to_numpy().T),
        "exported": recording.score(exported + level[outputs].to_numpy()[:, None]),
        "states": lag_states(system),
    }


def subspace_runs(recording: Recording) -> dict[str, float]:
    """Return the scores of SIPPY's N4SID: with the order by BIC, and the best in hindsight."""
    from sippy_unipi import system_identification

    data, outputs, inputs, n = recording
    means = data[:n].mean(numeric_only=True)
    y, u = ((data[names] - means[names]).to_numpy().T for names in (outputs, inputs))

    def score(**order: Any) -> float:
        with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
            peer = system_identification(y[:, :n], u[:, :n], "N4SID", **order)
            run = dlsim((peer.A, peer.B, peer.C, peer.D, 1), u.T)[1]
            return recording.score((run + means[outputs].to_numpy()).T)

    best = np.nanmax([score(SS_fixed_order=k) for k in range(1, 11)])
    return {"N4SID by BIC": score(IC="BIC", SS_orders=[1, 10]), "its best order": best}


def cost(seed: int) -> float:
    """Return the CPU time of a non-parametric plant over that of its outputs' separate fits."""
    plant = random_plant(seed)
    data, inputs, began = (
        plant.data[:-HELD_OUT],
        list(plant.data.filter(like="u")),
        time.process_time(),
    )
    plant.mimo().fit(n_jobs=1)
    between = time.process_time()
    for output in plant.outputs:
        bn.MISO(data, output=output, inputs=inputs).fit()
    return (between - began) / (time.process_time() - between)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    seeds = range(parser.parse_args().runs)
    forms = {"non-parametric": None, "Process(1)": bn.Process(1)}
    rows = {
        name: pd.DataFrame(each(covered, form, seeds=seeds)).mean() for name, form in forms.items()
    }
    show("Random plants: shares inside 90% bands", pd.DataFrame(rows).T)
    show(
        "Held-out fits",
        {name: quietly(free_runs, own) | subspace_runs(own) for name, own in recordings().items()},
    )
    print(
        f"\nCost over separate fits: {np.median([quietly(cost, seed) for seed in range(20)]):.3f}"
    )


if __name__ == "__main__":
    main()
