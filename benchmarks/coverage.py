"""How often 90% intervals for θ hold the truth."""

import argparse
import itertools
import time

import numpy as np
import pandas as pd

from benchmarks.common import case, each, show

NAMES = ("case1", "case2", "random3", "random8")


def covered(name: str, n: int, mcmc: bool, seed: int) -> np.ndarray:
    problem = case(name, seed)
    miso = problem.miso(problem.network.simulate(n, seed=seed))
    # One short chain fixes the ends of an interval to about a tenth of a standard deviation.
    options = {"chains": 1, "tune": 150, "seed": seed, "progressbar": False}
    lower, upper = (miso.sample(500, **options) if mcmc else miso.fit()).interval(0.9).T
    return (lower <= problem.truth.theta) & (problem.truth.theta <= upper)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--mcmc", type=float, metavar="MINUTES", help="sample, for about this long")
    arguments = parser.parse_args()
    mcmc = arguments.mcmc is not None
    deadline = time.monotonic() + 60 * (arguments.mcmc if mcmc else np.inf)

    hits = {name: [] for name in (NAMES[:3] if mcmc else NAMES)}
    for first in itertools.takewhile(
        lambda _: time.monotonic() < deadline, range(0, arguments.runs, 10)
    ):
        for name, found in hits.items():
            found += each(
                covered,
                name,
                arguments.samples,
                mcmc,
                seeds=range(first, min(first + 10, arguments.runs)),
            )
    table = pd.DataFrame(
        {n: np.mean(h, axis=0) for n, h in hits.items()}, ["b1", "b2", "f1", "f2"]
    ).T
    show("Coverage", table.assign(pooled=table.mean(axis=1), runs=len(hits["case1"])))


if __name__ == "__main__":
    main()
