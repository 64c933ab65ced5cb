"""The fits that are timed: every recording, and simulated records of several sizes.

BAYES_NETID_DATA must name a folder with the recordings; docs/results.md lists them.
"""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.signal import lfilter

import bayes_netid as bn
from benchmarks import free_runs, plants
from benchmarks.common import case


class Workload(NamedTuple):
    """Records of one kind, and the arguments of `MISO` for each of them."""

    records: list[pd.DataFrame]
    model: dict[str, Any]

    def miso(self, index: int = 0) -> bn.MISO:
        return bn.MISO(self.records[index], **self.model)


def _named(data: pd.DataFrame, output: str, *inputs: str, **model: Any) -> Workload:
    """The first input is the target."""
    signals = {"output": output, "inputs": list(inputs), "target": inputs[0]}
    return Workload([data[[output, *inputs]]], signals | model)


def _challenge(folder: Path, *inputs: str) -> Workload:
    head, weather = (
        pd.read_csv(folder / name, index_col=0, parse_dates=True)
        for name in ("heads.csv", "input_data.csv")
    )
    return _named(weather.join(head)[head.index[0] : head.index[-1]], "head", *inputs)


def recordings() -> dict[str, Workload]:
    """Return the recordings, with nothing but their signals' names given."""
    folder = Path(os.environ["BAYES_NETID_DATA"])
    circuit = loadmat(folder / "silverbox" / "SNLS80mV.mat")
    silverbox = pd.DataFrame({name: circuit[name][0, 40_650:105_712] for name in ("V1", "V2")})
    board, step = (bn.datasets.load(f"tclab_{name}") for name in ("mimo", "step"))
    heaters = "data.udat_1", "data.udat_2"
    return {
        **{k: _named(r.data, r.output, *r.inputs) for k, r in free_runs.recordings().items()},
        "gas furnace": _named(bn.datasets.load("gas_furnace"), "CO2", "InputGasRate"),
        "tanks": _named(pd.read_csv(folder / "tanks" / "dataBenchmark.csv"), "yEst", "uEst"),
        "TCLab": _named(bn.datasets.load("tclab"), "data.ydat_1", *heaters),
        "TCLab, two steps": _named(
            board.reset_index(), *board.filter(regex="^(Temp|Heat)").columns[[2, 0, 1]]
        ),
        "TCLab, one step": _named(step, *step.columns[[2, 1]]),
        "platoon": _named(bn.datasets.load("platoon_23"), "Speed3", "Speed2"),
        "Silverbox": _named(silverbox, "V2", "V1"),
        "German well": _challenge(folder / "challenge" / "Germany", "rr", "et"),
        "Swedish well": _challenge(folder / "challenge" / "Sweden_2", "rr", "et", "tg"),
    }


def simulated() -> dict[str, Workload]:
    """Return case 1, many inputs, a long smooth record and a very long one."""
    small, wide, rng = case("case1"), case("random30"), np.random.default_rng(0)
    runs = [small.network.simulate(500, seed=seed) for seed in range(40)]
    u = np.repeat(rng.standard_normal(50_000), 20)
    y = lfilter([0, 0, 0, 0.06, 0.04], [1, -0.95], u)
    y += lfilter([0.05], [1, -0.7], rng.standard_normal(len(u)))
    return {
        "case 1, orders given": Workload(runs, small.signals | {"nb": 2, "nf": 2}),
        "case 1, names alone": Workload(runs[:20], small.signals),
        "30 inputs": Workload(
            [wide.network.simulate(2000, seed=seed) for seed in range(3)],
            wide.signals | {"nb": 2, "nf": 2},
        ),
        "servo controller": Workload([plants.servo(25_000)], plants.SERVO_CONTROLLER),
        "a million samples": _named(
            pd.DataFrame({"u": u, "y": y}), "y", "u", process=bn.Process(1)
        ),
    }
