"""Effective draws of θ a second on case 1: `sample`, `bn.NUTS`, and the release's latent model.

Each chain has 1000 draws, and its tuning is timed too. That has PyMC's default of 1000 draws for
the latent model, and the 120 of `sample` for the marginalized one. Two runs go side by side, each
in a process of its own.
"""

import tempfile
from pathlib import Path

import joblib
import pandas as pd

from benchmarks.against_release import ROOT, run, unpack_release
from benchmarks.common import case, show
from benchmarks.workloads import Workload


def main() -> None:
    problem = case("case1")
    records = [problem.network.simulate(500, seed=0)]
    workload = Workload(records, problem.signals | {"nb": 2, "nf": 2})
    with tempfile.TemporaryDirectory() as folder:
        release = Path(folder)
        unpack_release(release)
        # Each has the package's folder, a function of `benchmarks.timing`, and its arguments.
        # Those of "pymc" end with the model's variant, the chains and the draws for tuning.
        jobs = {
            "release, normal errors": (release, "pymc", workload, "normal", 1, 1000),
            "release, Student's errors": (release, "pymc", workload, "Student", 1, 1000),
            "normal errors": (ROOT, "pymc", workload, "normal", 2, 1000),
            "Student's errors": (ROOT, "pymc", workload, "Student", 2, 1000),
            "marginalized, with a term": (ROOT, "pymc", workload, "term", 4, 120),
            "sample()": (ROOT, "sample", workload, 4),
        }
        calls = [joblib.delayed(run)(release, *job) for job in jobs.values()]
        table = pd.DataFrame(joblib.Parallel(2, backend="threading")(calls), index=list(jobs))

    show("CPU seconds on one thread, without compiling", table)
    rate = table["ESS / s"]
    for errors in ("normal errors", "Student's errors"):
        ratio = rate[errors] / rate[f"release, {errors}"]
        print(f"With {errors}: {ratio:.1f} times the release")
    print(f"With a term: {rate['marginalized, with a term'] / rate['sample()']:.2f} of sample()")


if __name__ == "__main__":
    main()
