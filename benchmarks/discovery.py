"""`discover` beside conditional Granger tests and PCMCI, and how its time grows."""

import argparse
import itertools

import numpy as np
import pandas as pd

import bayes_netid as bn
from bayes_netid.network.random import random_weak
from benchmarks.common import each, show, timed

LAGS, LEVEL = 5, 0.01
Edges = set[tuple[str, str]]


def ours(data: pd.DataFrame) -> pd.Series:
    return bn.discover(data, n_jobs=1, progressbar=False).table()["probability"]


def granger(data: pd.DataFrame) -> Edges:
    """statsmodels' F tests in a vector autoregression."""
    from statsmodels.tsa.api import VAR

    fitted = VAR(data.reset_index(drop=True)).fit(LAGS)
    pairs = itertools.permutations(data, 2)
    return {(a, b) for a, b in pairs if fitted.test_causality(b, a).pvalue < LEVEL}


def pcmci(data: pd.DataFrame) -> Edges:
    """tigramite's, with partial correlations and the level shared among the lags."""
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    method = PCMCI(DataFrame(data.to_numpy()), ParCorr(), verbosity=0)
    least = method.run_pcmci(tau_min=1, tau_max=LAGS, pc_alpha=0.05)["p_matrix"][..., 1:].min(
        axis=2
    )
    return {
        (data.columns[a], data.columns[b]) for a, b in np.argwhere(least < LEVEL / LAGS) if a != b
    }


def f1(found: Edges, truth: Edges) -> float:
    return 2 * len(found & truth) / (len(found) + len(truth))


def one_run(seed: int) -> tuple[dict[str, tuple[float, float]], pd.DataFrame]:
    network = random_weak(8, seed)
    data, truth = network.simulate(300, seed=seed, burn_in=200), set(network.modules)
    probabilities, seconds = timed(ours, data)
    figures = {"discover": (f1(set(probabilities.index[probabilities > 0.5]), truth), seconds)}
    for method in (granger, pcmci):
        found, seconds = timed(method, data)
        figures[method.__name__] = f1(found, truth), seconds
    return figures, probabilities.to_frame().assign(true=probabilities.index.isin(truth))


def platoon() -> tuple[pd.DataFrame, Edges]:
    """Return seven cars of run 23 at one second, and the links between neighbours."""
    cars = [f"Speed{k}" for k in range(2, 9)]
    data = bn.decimate(bn.datasets.load("platoon_23"), 10)[cars]
    return data, set(itertools.pairwise(cars))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    figures, tables = zip(*each(one_run, seeds=range(parser.parse_args().runs)), strict=True)
    rows = {name: np.array([run[name] for run in figures]) for name in figures[0]}
    show("8 nodes", {k: {"F1": x[:, 0].mean(), "s": np.median(x[:, 1])} for k, x in rows.items()})
    edges = pd.concat(tables)
    bins = pd.cut(edges["probability"], [0, 0.1, 0.5, 0.9, 1], include_lowest=True)
    show("Edges that are true", edges.groupby(bins, observed=True)["true"].agg(["mean", "size"]))
    records = {n: [random_weak(n, s).simulate(300, seed=s) for s in range(3)] for n in (10, 100)}
    times = pd.Series(
        {n: np.median([timed(ours, d)[1] for d in own]) for n, own in records.items()}
    )
    show(f"Seconds by nodes: {times[100] / times[10]:.0f}-fold", times)
    data, links = platoon()
    probabilities, whole = ours(data), data.interpolate().dropna()
    found = {"discover": set(probabilities.index[probabilities > 0.5])}
    found |= {method.__name__: method(whole) for method in (granger, pcmci)}
    show(
        "Platoon",
        {k: {"links": len(e & links), "others": len(e - links)} for k, e in found.items()},
    )


if __name__ == "__main__":
    main()
