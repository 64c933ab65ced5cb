"""Every module of a sparse 100-node network at N = 2000, on one core and on two."""

from functools import partial

import joblib
import pandas as pd

from bayes_netid.network.random import random_sparse
from benchmarks.common import LAGS, goodness, show, timed


def main() -> None:
    network = random_sparse(100, seed=0)
    data = network.simulate(2000, seed=0)
    seconds = {}
    for label, backend, n_jobs in (
        ("one core", "loky", 1),
        ("two, forked", "multiprocessing", 2),
        ("two, first call", "loky", 2),
        ("two, later call", "loky", 2),
    ):
        with joblib.parallel_config(backend):
            fit = partial(network.fit, data, n_jobs=n_jobs, progressbar=False)
            fits, seconds[label] = timed(fit)
    times = pd.Series(seconds)
    show(
        f"{len(fits)} modules fitted, {len(fits.errors)} failed",
        pd.DataFrame({"s": times, "speed-up": times.iloc[0] / times}),
    )
    scores = [
        goodness(network.modules[edge].impulse_response(LAGS), fit.impulse_response(LAGS))
        for edge, fit in fits.items()
    ]
    show("Quantiles of the fit", pd.Series(scores).quantile([0, 0.05, 0.25, 0.5, 0.75, 1]))


if __name__ == "__main__":
    main()
