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
    """Return the workload of one record, with its first input as the target."""
    signals = {"output": output, "inputs": list(inputs), "target": inputs[0]}
    return Workload([data[[output, *inputs]]], signals | model)


def _challenge(folder: Path, *inputs: str) -> Workload:
    """Return a well of the groundwater modelling challenge, over the days of its heads."""
    head = pd.read_csv(folder / "heads.csv", index_col=0, parse_dates=True)
    weather = pd.read_csv(folder / "input_data.csv", index_col=0, parse_dates=True)
    data = weather.join(head)[head.index[0] : head.index[-1]]
    return _named(data, "head", *inputs)


def recordings() -> dict[str, Workload]:
    """Return the recordings, with nothing but their signals' names given."""
    folder = Path(os.environ["BAYES_NETID_DATA"])
    circuit = loadmat(folder / "silverbox" / "SNLS80mV.mat")
    silverbox = pd.DataFrame({name: circuit[name][0, 40_650:105_712] for name in ("V1", "V2")})

    two_steps = bn.datasets.load("tclab_mimo")
    heater_1, heater_2, sensor_1 = two_steps.filter(regex="^(Temp|Heat)").columns[:3]
    one_step = bn.datasets.load("tclab_step")
    step_input, step_output = one_step.columns[1:3]

    split = {
        name: _named(recording.data, recording.output, *recording.inputs)
        for name, recording in free_runs.recordings().items()
    }
    return split | {
        "gas furnace": _named(bn.datasets.load("gas_furnace"), "CO2", "InputGasRate"),
        "tanks": _named(pd.read_csv(folder / "tanks" / "dataBenchmark.csv"), "yEst", "uEst"),
        "TCLab": _named(bn.datasets.load("tclab"), "data.ydat_1", "data.udat_1", "data.udat_2"),
        "TCLab, two steps": _named(two_steps.reset_index(), sensor_1, heater_1, heater_2),
        "TCLab, one step": _named(one_step, step_output, step_input),
        "platoon": _named(bn.datasets.load("platoon_23"), "Speed3", "Speed2"),
        "Silverbox": _named(silverbox, "V2", "V1"),
        "German well": _challenge(folder / "challenge" / "Germany", "rr", "et"),
        "Swedish well": _challenge(folder / "challenge" / "Sweden_2", "rr", "et", "tg"),
    }


def simulated() -> dict[str, Workload]:
    """Return case 1, many inputs, a long smooth record and a very long one."""
    small = case("case1")
    small_records = [small.network.simulate(500, seed=seed) for seed in range(40)]
    wide = case("random30")
    wide_records = [wide.network.simulate(2000, seed=seed) for seed in range(3)]

    rng = np.random.default_rng(0)
    u = np.repeat(rng.standard_normal(50_000), 20)
    y = lfilter([0, 0, 0, 0.06, 0.04], [1, -0.95], u)
    y += lfilter([0.05], [1, -0.7], rng.standard_normal(len(u)))
    long_record = pd.DataFrame({"u": u, "y": y})

    orders = {"nb": 2, "nf": 2}
    return {
        "case 1, orders given": Workload(small_records, small.signals | orders),
        "case 1, names alone": Workload(small_records[:20], small.signals),
        "30 inputs": Workload(wide_records, wide.signals | orders),
        "servo controller": Workload([plants.servo(25_000)], plants.SERVO_CONTROLLER),
        "a million samples": _named(long_record, "y", "u", process=bn.Process(1)),
    }
