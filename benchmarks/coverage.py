"""How often 90% intervals for θ hold the truth."""

import argparse
import time

import numpy as np
import pandas as pd

from benchmarks.common import case, each, show

NAMES = ("case1", "case2", "random3", "random8")
SAMPLED_NAMES = ("case1", "case2", "random3")
BATCH = 10  # runs between two looks at the clock


def covered(name: str, n: int, mcmc: bool, seed: int) -> np.ndarray:
    """Say for each entry of θ whether its 90% interval holds the truth."""
    problem = case(name, seed)
    miso = problem.miso(problem.network.simulate(n, seed=seed))
    if mcmc:
        # One short chain fixes the ends of an interval to about a tenth of a standard deviation.
        result = miso.sample(500, chains=1, tune=150, seed=seed, progressbar=False)
    else:
        result = miso.fit()
    lower, upper = result.interval(0.9).T
    return (lower <= problem.truth.theta) & (problem.truth.theta <= upper)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--mcmc", type=float, metavar="MINUTES", help="sample, for about this long")
    arguments = parser.parse_args()
    mcmc = arguments.mcmc is not None
    minutes = arguments.mcmc if mcmc else np.inf
    deadline = time.monotonic() + 60 * minutes

    names = SAMPLED_NAMES if mcmc else NAMES
    hits = {name: [] for name in names}
    for first in range(0, arguments.runs, BATCH):
        if time.monotonic() >= deadline:
            break
        seeds = range(first, min(first + BATCH, arguments.runs))
        for name in names:
            hits[name] += each(covered, name, arguments.samples, mcmc, seeds=seeds)

    shares = {name: np.mean(hits[name], axis=0) for name in names}
    table = pd.DataFrame(shares, index=["b1", "b2", "f1", "f2"]).T
    show("Coverage", table.assign(pooled=table.mean(axis=1), runs=len(hits["case1"])))


if __name__ == "__main__":
    main()
