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
    last_line = printed.splitlines()[-1]
    figures = json.loads(last_line)
    print(package.name, figures, file=sys.stderr)
    return figures


def unpack_release(folder: Path) -> None:
    """Write the released package and its networks into a folder."""
    archive = subprocess.check_output(
        ["git", "archive", RELEASE, "bayes_netid", "models"], cwd=ROOT
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def fitting(release: Path, chosen: dict[str, workloads.Workload], turns: int) -> pd.DataFrame:
    """Time `fit` in the release and in this checkout by turns, and keep the best turn of each."""
    rows = {}
    for name, workload in chosen.items():
        release_turns = []
        checkout_turns = []
        for _ in range(turns):
            release_turns.append(run(release, release, "fit", workload))
            checkout_turns.append(run(release, ROOT, "fit", workload))
        before = pd.DataFrame(release_turns).min()
        now = pd.DataFrame(checkout_turns).min()
        rows[name] = {
            "release s": before["s"],
            "s": now["s"],
            "ratio": before["s"] / now["s"],
            "release MB": before["MB"],
            "MB": now["MB"],
        }
    return pd.DataFrame(rows).T


def sampling(release: Path, chosen: dict[str, workloads.Workload]) -> pd.DataFrame:
    """Time `sample` in the release and in this checkout, side by side.

    The release makes one chain instead of four, which leaves its rate of effective draws as it is.
    """
    jobs = [
        joblib.delayed(run)(release, package, "sample", workload, chains)
        for workload in chosen.values()
        for package, chains in ((release, 1), (ROOT, 4))
    ]
    found = joblib.Parallel(2, backend="threading")(jobs)
    # The jobs alternate between the release and this checkout.
    before = pd.DataFrame(found[0::2], index=list(chosen))
    now = pd.DataFrame(found[1::2], index=list(chosen))
    return now.assign(ratio=now["ESS / s"] / before["ESS / s"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=3, help="of which the best counts")
    parser.add_argument("--sampling", action="store_true", help="time sample() instead of fit()")
    parser.add_argument("--without", nargs="*", default=[], help="names of workloads to leave out")
    arguments = parser.parse_args()

    recordings = workloads.recordings()
    chosen = recordings if arguments.sampling else recordings | workloads.simulated()
    chosen = {name: load for name, load in chosen.items() if name not in arguments.without}
    with tempfile.TemporaryDirectory() as folder:
        release = Path(folder)
        unpack_release(release)
        if arguments.sampling:
            table = sampling(release, chosen)
        else:
            table = fitting(release, chosen, arguments.turns)

    is_recording = table.index.isin(recordings)
    mean = np.exp(np.log(table["ratio"][is_recording]).mean())
    show(f"Over the recordings, the geometric mean of the ratios is {mean:.2f}", table)


if __name__ == "__main__":
    main()
