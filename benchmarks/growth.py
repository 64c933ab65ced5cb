"""How the default fit's time and peak memory grow with the samples, the inputs and the length."""

import argparse
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

from benchmarks.common import case, show, timed
from benchmarks.sensors import DAMAGES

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
    """The memory is the whole process's: the interpreter, the simulation and the fits."""
    runs = []
    for seed in range(3 if n > 10_000 or damage != "clean" else 7):
        problem = case(name, seed)
        data = problem.network.simulate(n, seed=seed)[[problem.output, *problem.inputs]]
        data, options = DAMAGES[damage](data, seed)
        result, seconds = timed(
            lambda p, d, o: p.miso(d, length=length, **o).fit(progressbar=False),
            problem,
            data,
            options,
        )
        runs.append((seconds, problem.fit_of(result.theta)))
        del data, result
    seconds, fit = np.median(runs, axis=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000  # kilobytes on Linux
    return {"median s": seconds, "median fit": fit, "peak MB": peak}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "groups", nargs="*", default=list(GROUPS), help=f"of {list(GROUPS)}".replace("%", "%%")
    )
    for title in parser.parse_args().groups:
        sizes = GROUPS[title]
        with ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
        ) as pool:
            table = pd.DataFrame(
                [pool.submit(measure, *size).result() for size in sizes], map(str, sizes)
            )
        show(
            f"Growth in {title}", table.assign(ratio=table["median s"] / table["median s"].iloc[0])
        )


if __name__ == "__main__":
    main()
