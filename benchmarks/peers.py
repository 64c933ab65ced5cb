"""The time of a fit from names alone on each recording, beside SIPPY, pysib and pastas.

The peers do not search: they are given the orders and the delay that we chose, a second-order
noise model, and where it applies pastas' own exponential response.
"""

import contextlib
import io
from collections.abc import Callable

import numpy as np
import pandas as pd
import pastas
import pysib
from sippy_unipi import system_identification

import bayes_netid as bn
from benchmarks import workloads
from benchmarks.common import show, timed

_MOST_ROWS = 5000  # beyond which SIPPY and pysib take minutes


def sippy(data: pd.DataFrame, ours: bn.EmpiricalBayes) -> None:
    (nb, nf), signals = (ours.structure[n] for n in ("nb", "nf")), (data - data.mean()).to_numpy().T
    delays = [max(delay - 1, 0) for delay in ours.structure["delay"].values()]
    orders = [[[nb] * len(delays)], [2], [2], [nf], [delays]]
    system_identification(signals[:1], signals[1:], "BJ", BJ_orders=orders)


def sib(data: pd.DataFrame, ours: bn.EmpiricalBayes) -> None:
    (y, u), (delay,) = (data - data.mean()).to_numpy().T, ours.structure["delay"].values()
    pysib.bj(u.copy(), y.copy(), ours.structure["nb"], 2, 2, ours.structure["nf"], delay)


def well(data: pd.DataFrame, ours: bn.EmpiricalBayes) -> None:
    model = pastas.Model(data.iloc[:, 0].dropna())
    for name in data.columns[1:]:
        pastas.StressModel(model, data[name], pastas.Exponential(), name, up=None, settings="evap")
    pastas.ArNoiseModel(model)
    model.solve(report=False)


def peers_for(name: str, data: pd.DataFrame) -> dict[str, Callable[..., None]]:
    """SIPPY and pysib take no holes, and pysib has one input. pastas is for daily weather."""
    is_taken = data.notna().all(axis=None) and len(data) <= _MOST_ROWS
    applies = {
        "SIPPY": (sippy, is_taken),
        "pysib": (sib, is_taken and data.shape[1] == 2),
        "pastas": (well, name.endswith(" well")),
    }
    return {peer: function for peer, (function, does) in applies.items() if does}


def main() -> None:
    rows = {}
    pastas.set_log_level("ERROR")
    for name, workload in workloads.recordings().items():
        (data,) = workload.records
        ours, seconds = timed(lambda w: w.miso().fit(progressbar=False), workload)
        rows[name] = {"ours": seconds}
        for peer, function in peers_for(name, data).items():
            with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
                if peer == "pastas":  # it compiles at its first call
                    function(data, ours)
                rows[name][peer] = timed(function, data, ours)[1]
    show("Seconds", rows)


if __name__ == "__main__":
    main()
