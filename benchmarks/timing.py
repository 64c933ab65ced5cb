"""One timing, as a process of its own. It uses only public names, so it runs on any release.

Its argument is a file with the name of a job and that job's arguments. It prints JSON.
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

import bayes_netid as bn


def fit(records: list[pd.DataFrame], model: dict[str, Any]) -> dict[str, float]:
    """Time the way from data to intervals. Of several records, the median counts."""
    network, seconds = bn.Network.example("case1"), []
    network.miso(network.simulate(500, seed=0), output="w3", target="w1").fit()
    for record in records:
        began = time.process_time()
        bn.MISO(record, **model).fit(progressbar=False).interval()
        seconds.append(time.process_time() - began)
    # The parent's peak outlives the start of a program in ru_maxrss, but not in Linux's own figure.
    status = Path("/proc/self/status").read_text()
    return {"s": np.median(seconds), "MB": int(status.split("VmHWM:")[1].split()[0]) / 1e3}


def sample(records: list[pd.DataFrame], model: dict[str, Any], chains: int) -> dict[str, float]:
    """Time `sample()` after the fit and PyMC's imports."""
    miso, options = bn.MISO(records[0], **model), {"cores": 1, "seed": 0, "progressbar": False}
    miso.sample(4, tune=0, chains=1, **options)
    began = time.process_time()
    posterior = miso.sample(chains=chains, **options)
    seconds, table = time.process_time() - began, posterior.table()
    ess = table["ess"].drop("noise_variance").min()
    return {"s": seconds, "ESS / s": ess / seconds, "ESS": ess, "R-hat": table["r_hat"].max()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", bn.IdentificationWarning)
    job, *arguments = joblib.load(sys.argv[1])
    print(json.dumps({"fit": fit, "sample": sample}[job](*arguments)))
