"""How the default fit's time and peak memory grow with the samples, the inputs and the length."""

import argparse
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

import bayes_netid as bn
from benchmarks.common import Case, case, show, timed
from benchmarks.sensors import DAMAGES

#: The arguments of `measure` for each row of each table.
GROUPS = {
    "samples": [("case1", n, "auto") for n in (1000, 10_000, 100_000, 1_000_000)],
    "samples, unstable": [("case2", n, "auto") for n in (100_000, 1_000_000)],
    "inputs": [(f"random{n}", 2000, "auto") for n in (3, 10, 30)],
    "length": [("case1", 2000, length) for length in (25, 100, 400)],
    **{
        f"samples, {damage}": [("case1", n, "auto", damage) for n in (10_000, 100_000)]
        for damage in ("1% spikes", "15% missing", "30% sensor noise")
    },
}


def measure(name: str, n: int, length: int | str, damage: str = "clean") -> dict[str, float]:
    """Return the median time and fit on a few records, and the peak memory.

    The memory is the whole process's: the interpreter, the simulation and the fits.
    """

    def fit(problem: Case, data: pd.DataFrame, options: dict[str, Any]) -> bn.EmpiricalBayes:
        return problem.miso(data, length=length, **options).fit(progressbar=False)

    is_slow = n > 10_000 or damage != "clean"
    times = []
    fits = []
    for seed in range(3 if is_slow else 7):
        problem = case(name, seed)
        data = problem.network.simulate(n, seed=seed)[[problem.output, *problem.inputs]]
        data, options = DAMAGES[damage](data, seed)
        result, seconds = timed(fit, problem, data, options)
        times.append(seconds)
        fits.append(problem.fit_of(result.theta))
        del data, result  # or they would add to the next record's peak
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000  # kilobytes on Linux
    return {"median s": np.median(times), "median fit": np.median(fits), "peak MB": peak}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    help_text = f"of {list(GROUPS)}".replace("%", "%%")
    parser.add_argument("groups", nargs="*", default=list(GROUPS), help=help_text)
    for title in parser.parse_args().groups:
        sizes = GROUPS[title]
        # Each size gets a new process, so that its peak memory is its own.
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
            rows = [pool.submit(measure, *size).result() for size in sizes]
        table = pd.DataFrame(rows, index=[str(size) for size in sizes])
        seconds = table["median s"]
        show(f"Growth in {title}", table.assign(ratio=seconds / seconds.iloc[0]))


if __name__ == "__main__":
    main()
