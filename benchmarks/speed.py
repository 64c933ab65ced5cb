"""Time and accuracy on case 1, from DataFrame to estimate, against the other ways to do the job."""

import numpy as np
import pandas as pd
from sippy_unipi import system_identification

import bayes_netid as bn
from bayes_netid.network.description import Module
from benchmarks.common import LAGS, case, goodness, show, timed
from tests import dense

CASE = case("case1")
PAPER = {"form": "equation-error", "transient": False, "offset": False, "length": 100}


def default(data: pd.DataFrame) -> float:
    """Return the paper's fit of the default estimate. Its intervals count towards its time."""
    result = CASE.miso(data).fit()
    result.interval(0.9)
    return CASE.fit_of(result.theta)


def sippy(data: pd.DataFrame) -> float:
    """Return the paper's fit of SIPPY's Box–Jenkins estimate.

    SIPPY gives all inputs one denominator, so it gets the highest true order, four.
    """
    orders = [[[2, 1, 4]], [3], [3], [4], [[0, 0, 0]]]  # of B, C, D and F, and the delays
    y = data[["w3"]].to_numpy().T
    u = data[CASE.inputs].to_numpy().T
    target = system_identification(y, u, "BJ", BJ_orders=orders).G[0, 0]
    numerator = target.num[0][0]
    denominator = target.den[0][0]
    delay = len(denominator) - len(numerator)
    module = Module(np.pad(numerator, (delay, 0)), denominator)
    return goodness(CASE.truth.impulse_response(LAGS), module.impulse_response(LAGS))


def direct_true_orders(data: pd.DataFrame) -> float:
    result = bn.baselines.direct(data, **CASE.signals, nb=2, nf=2, **CASE.true_orders)
    return CASE.fit_of(result.theta)


def direct_bic(data: pd.DataFrame) -> float:
    return CASE.fit_of(bn.baselines.direct(data, **CASE.signals, nb=2, nf=2).theta)


def algorithm_1(data: pd.DataFrame) -> float:
    return CASE.fit_of(CASE.miso(data, **PAPER).fit("em").theta)


def dense_algorithm_1(data: pd.DataFrame) -> float:
    """Run the paper's EM iterations with N×N matrices, from the package's first iterate."""
    start = CASE.miso(data, **PAPER).fit("em", max_iter=1).parameters
    eta = (start.theta, start.kernel_scale, start.kernel_decay, start.noise_variance)
    y, x, *others = data[["w3", *CASE.inputs]].to_numpy().T
    for _ in range(49):
        before = np.hstack(eta)
        eta = dense.em_iteration(y, x, others, eta, 2, PAPER["length"])
        change = np.linalg.norm(np.hstack(eta) - before)
        if change < 1e-2 * np.linalg.norm(before):
            break
    theta = eta[0]
    return CASE.fit_of(theta)


def main() -> None:
    methods = [default, sippy, direct_true_orders, direct_bic, algorithm_1, dense_algorithm_1]
    records = [CASE.network.simulate(500, seed=seed) for seed in range(21)]
    rows = {}
    for method in methods:
        runs = [timed(method, data) for data in records]
        fits, seconds = np.transpose(runs[1:])  # the first record warms each method up
        rows[method.__name__] = {"median fit": np.median(fits), "median s": np.median(seconds)}
    table = pd.DataFrame(rows).T
    show("20 runs", table.assign(ratio=table["median s"] / table["median s"]["default"]))


if __name__ == "__main__":
    main()
