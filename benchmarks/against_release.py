"""This checkout's speed over that of a released commit, in turns within one run.

Each workload is timed in a process of its own, in CPU seconds on one thread.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

from benchmarks import workloads
from benchmarks.common import show

RELEASE = "8ec50d0"
ROOT = Path(__file__).parents[1]

Figures = dict[str, float]


def run(folder: Path, package: Path, job: str, workload: workloads.Workload, *more: Any) -> Figures:
    """Do a job of `benchmarks.timing` in a new process, with the package from any folder."""
    with tempfile.NamedTemporaryFile(dir=folder) as file:
        joblib.dump((job, *workload, *more), file.name)
        variables = {"PYTHONPATH": str(package), "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-P", ROOT / "benchmarks" / "timing.py", file.name]
        printed = subprocess.check_output(command, env=os.environ | variables)
    print(package.name, figures := json.loads(printed.splitlines()[-1]), file=sys.stderr)
    return figures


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
    """The two run side by side. The release makes one chain, which leaves its rate as it is."""
    jobs = [
        joblib.delayed(run)(release, package, "sample", workload, chains)
        for workload in chosen.values()
        for package, chains in ((release, 1), (ROOT, 4))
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
