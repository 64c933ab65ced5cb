"""This checkout's speed over that of a released commit, in turns within one run.

Each workload is timed in a process of its own, in CPU seconds on one thread.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

from benchmarks import workloads
from benchmarks.common import case, quietly, show

RELEASE = "db0dd69"
ROOT = Path(__file__).parents[1]

Figures = dict[str, float]


def cpu_seconds(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return quietly(function), time.process_time() - began


def fit(workload: workloads.Workload) -> Figures:
    """Time the way from data to intervals. Of several records, the median counts."""
    quietly(case("case1").miso(case("case1").network.simulate(500, seed=0)).fit)
    seconds = [
        cpu_seconds(lambda k=k: workload.miso(k).fit(progressbar=False).interval())[1]
        for k in range(len(workload.records))
    ]
    return {"s": np.median(seconds), "MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3}


def sample(workload: workloads.Workload, chains: int) -> Figures:
    """Time `sample()` after the fit and PyMC's imports."""
    miso, options = workload.miso(), {"cores": 1, "seed": 0, "progressbar": False}
    quietly(miso.sample, 4, tune=0, chains=1, **options)
    posterior, seconds = cpu_seconds(lambda: miso.sample(chains=chains, **options))
    table = posterior.table()
    ess = table["ess"].drop("noise_variance").min()
    return {"s": seconds, "ESS / s": ess / seconds, "ESS": ess, "R-hat": table["r_hat"].max()}


def run(folder: Path, package: Path, job: str, workload: workloads.Workload, *more: Any) -> Figures:
    """Call a function of this module in a new process, with the package from any folder."""
    with tempfile.NamedTemporaryFile(dir=folder) as file:
        joblib.dump((workload, *more), file.name)
        code = (
            "import json, joblib, benchmarks.against_release as a; "
            f"print(json.dumps(a.{job}(*joblib.load({file.name!r}))))"
        )
        variables = {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}", "OPENBLAS_NUM_THREADS": "1"}
        printed = subprocess.check_output(
            [sys.executable, "-P", "-c", code], env=os.environ | variables
        )
    return json.loads(printed.splitlines()[-1])


def unpack_release(folder: Path) -> None:
    """Write the released package and its networks into a folder."""
    archive = subprocess.check_output(
        ["git", "archive", RELEASE, "bayes_netid", "models"], cwd=ROOT
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def fitting(release: Path, chosen: dict[str, workloads.Workload], turns: int) -> pd.DataFrame:
    rows = {}
    for name, workload in chosen.items():
        pairs = [[run(release, p, "fit", workload) for p in (release, ROOT)] for _ in range(turns)]
        before, now = (pd.DataFrame(figures).min() for figures in zip(*pairs, strict=True))
        rows[name] = {
            "release s": before["s"],
            "s": now["s"],
            "ratio": before["s"] / now["s"],
            "release MB": before["MB"],
            "MB": now["MB"],
        }
    return pd.DataFrame(rows).T


def sampling(release: Path, chosen: dict[str, workloads.Workload]) -> pd.DataFrame:
    """The two run side by side. The release makes two chains, which leaves its rate as it is."""
    jobs = [
        joblib.delayed(run)(release, package, "sample", workload, chains)
        for workload in chosen.values()
        for package, chains in ((release, 2), (ROOT, 4))
    ]
    found = joblib.Parallel(2, backend="threading")(jobs)
    before, now = (pd.DataFrame(found[k::2], index=list(chosen)) for k in (0, 1))
    return now.assign(ratio=now["ESS / s"] / before["ESS / s"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=3, help="of which the best counts")
    parser.add_argument("--sampling", action="store_true", help="time sample() instead of fit()")
    parser.add_argument("--without", nargs="*", default=[], help="names of workloads to leave out")
    arguments, recordings = parser.parse_args(), workloads.recordings()
    chosen = recordings if arguments.sampling else recordings | workloads.simulated()
    chosen = {name: load for name, load in chosen.items() if name not in arguments.without}
    with tempfile.TemporaryDirectory() as folder:
        unpack_release(release := Path(folder))
        table = (
            sampling(release, chosen)
            if arguments.sampling
            else fitting(release, chosen, arguments.turns)
        )
    mean = np.exp(np.log(table["ratio"][table.index.isin(recordings)]).mean())
    show(f"Over the recordings, the geometric mean of the ratios is {mean:.2f}", table)


if __name__ == "__main__":
    main()
