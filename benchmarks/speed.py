"""Time and accuracy on case 1, from DataFrame to estimate, against the other ways to do the job."""

import numpy as np
import pandas as pd
from sippy_unipi import system_identification

import bayes_netid as bn
from benchmarks.common import LAGS, case, goodness, show, timed
from tests import dense

CASE = case("case1")
PAPER = {"form": "equation-error", "transient": False, "offset": False, "length": 100}


def default(data: pd.DataFrame) -> float:
    result = CASE.miso(data).fit()
    result.interval(0.9)
    return CASE.fit_of(result.theta)


def sippy(data: pd.DataFrame) -> float:
    """SIPPY gives all inputs one denominator, so it gets the highest true order, four."""
    orders = [[[2, 1, 4]], [3], [3], [4], [[0, 0, 0]]]
    signals = data[["w3"]].to_numpy().T, data[CASE.inputs].to_numpy().T
    target = system_identification(*signals, "BJ", BJ_orders=orders).G[0, 0]
    numerator, denominator = target.num[0][0], target.den[0][0]
    module = type(CASE.truth)(
        np.pad(numerator, (len(denominator) - len(numerator), 0)), denominator
    )
    return goodness(CASE.truth.impulse_response(LAGS), module.impulse_response(LAGS))


def direct_true_orders(data: pd.DataFrame) -> float:
    return CASE.fit_of(
        bn.baselines.direct(data, **CASE.signals, nb=2, nf=2, **CASE.true_orders).theta
    )


def direct_bic(data: pd.DataFrame) -> float:
    return CASE.fit_of(bn.baselines.direct(data, **CASE.signals, nb=2, nf=2).theta)


def algorithm_1(data: pd.DataFrame) -> float:
    return CASE.fit_of(CASE.miso(data, **PAPER).fit("em").theta)


def dense_algorithm_1(data: pd.DataFrame) -> float:
    """The same iterations with N×N matrices, from the package's first iterate."""
    start = CASE.miso(data, **PAPER).fit("em", max_iter=1).parameters
    eta = start.theta, start.kernel_scale, start.kernel_decay, start.noise_variance
    y, x, *others = data[["w3", *CASE.inputs]].to_numpy().T
    for _ in range(49):
        before, eta = np.hstack(eta), dense.em_iteration(y, x, others, eta, 2, PAPER["length"])
        if np.linalg.norm(np.hstack(eta) - before) < 1e-2 * np.linalg.norm(before):
            break
    return CASE.fit_of(eta[0])


def main() -> None:
    methods = [default, sippy, direct_true_orders, direct_bic, algorithm_1, dense_algorithm_1]
    records = [CASE.network.simulate(500, seed=seed) for seed in range(21)]
    rows = {}
    for method in methods:
        # The first record warms each method up.
        fits, seconds = np.transpose([timed(method, data) for data in records][1:])
        rows[method.__name__] = {"median fit": np.median(fits), "median s": np.median(seconds)}
    table = pd.DataFrame(rows).T
    show("20 runs", table.assign(ratio=table["median s"] / table["median s"]["default"]))


if __name__ == "__main__":
    main()
