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
    """Fit SIPPY's Box–Jenkins model, with the orders and the delays of our result."""
    nb = ours.structure["nb"]
    nf = ours.structure["nf"]
    # SIPPY counts a delay from the first lag on.
    delays = [max(delay - 1, 0) for delay in ours.structure["delay"].values()]
    orders = [[[nb] * len(delays)], [2], [2], [nf], [delays]]  # of B, C, D and F, and the delays
    signals = (data - data.mean()).to_numpy().T
    y = signals[:1]
    u = signals[1:]
    system_identification(y, u, "BJ", BJ_orders=orders)


def sib(data: pd.DataFrame, ours: bn.EmpiricalBayes) -> None:
    """Fit pysib's Box–Jenkins model, with the orders and the delay of our result."""
    y, u = (data - data.mean()).to_numpy().T
    (delay,) = ours.structure["delay"].values()
    pysib.bj(u.copy(), y.copy(), ours.structure["nb"], 2, 2, ours.structure["nf"], delay)


def well(data: pd.DataFrame, ours: bn.EmpiricalBayes) -> None:
    """Fit a pastas model with an exponential response to each input, and autoregressive noise."""
    output, *inputs = data.columns
    model = pastas.Model(data[output].dropna())
    for name in inputs:
        pastas.StressModel(model, data[name], pastas.Exponential(), name, up=None, settings="evap")
    pastas.ArNoiseModel(model)
    model.solve(report=False)


def peers_for(name: str, data: pd.DataFrame) -> dict[str, Callable[..., None]]:
    """Return the peers that can fit a recording.

    SIPPY and pysib take no holes, and pysib has one input. pastas is for daily weather.
    """
    is_complete = data.notna().all(axis=None)
    is_short = len(data) <= _MOST_ROWS
    has_one_input = data.shape[1] == 2
    peers = {}
    if is_complete and is_short:
        peers["SIPPY"] = sippy
        if has_one_input:
            peers["pysib"] = sib
    if name.endswith(" well"):
        peers["pastas"] = well
    return peers


def our_fit(workload: workloads.Workload) -> bn.EmpiricalBayes:
    return workload.miso().fit(progressbar=False)


def main() -> None:
    rows = {}
    pastas.set_log_level("ERROR")
    for name, workload in workloads.recordings().items():
        (data,) = workload.records
        ours, seconds = timed(our_fit, workload)
        rows[name] = {"ours": seconds}
        for peer, function in peers_for(name, data).items():
            with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
                if peer == "pastas":  # it compiles at its first call
                    function(data, ours)
                _, seconds = timed(function, data, ours)
            rows[name][peer] = seconds
    show("Seconds", rows)


if __name__ == "__main__":
    main()
