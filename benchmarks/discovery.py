"""`discover` beside conditional Granger tests and PCMCI, and how its time grows."""

import argparse
import itertools

import numpy as np
import pandas as pd

import bayes_netid as bn
from bayes_netid.network.random import random_weak
from benchmarks.common import each, show, timed

LAGS = 5  # of the other two methods
LEVEL = 0.01  # of their tests
Edges = set[tuple[str, str]]


def ours(data: pd.DataFrame) -> pd.Series:
    """Return the probability that `discover` gives each edge."""
    return bn.discover(data, n_jobs=1, progressbar=False).table()["probability"]


def likely_edges(probabilities: pd.Series) -> Edges:
    return set(probabilities.index[probabilities > 0.5])


def granger(data: pd.DataFrame) -> Edges:
    """Return the edges that statsmodels' F tests find in a vector autoregression."""
    from statsmodels.tsa.api import VAR

    fitted = VAR(data.reset_index(drop=True)).fit(LAGS)
    edges = set()
    for source, sink in itertools.permutations(data, 2):
        if fitted.test_causality(caused=sink, causing=source).pvalue < LEVEL:
            edges.add((source, sink))
    return edges


def pcmci(data: pd.DataFrame) -> Edges:
    """Return the edges that tigramite's PCMCI finds by partial correlations.

    The level of the test is shared among the lags.
    """
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    method = PCMCI(DataFrame(data.to_numpy()), ParCorr(), verbosity=0)
    found = method.run_pcmci(tau_min=1, tau_max=LAGS, pc_alpha=0.05)
    p_values = found["p_matrix"][..., 1:]  # (source, sink, lag), from lag one on
    is_edge = p_values.min(axis=2) < LEVEL / LAGS
    names = data.columns
    return {(names[source], names[sink]) for source, sink in np.argwhere(is_edge) if source != sink}


def f1(found: Edges, truth: Edges) -> float:
    """Return the F1 score, which is the harmonic mean of precision and recall."""
    return 2 * len(found & truth) / (len(found) + len(truth))


def one_run(seed: int) -> tuple[dict[str, tuple[float, float]], pd.DataFrame]:
    """Run the three methods on a random network of eight nodes.

    Return each method's F1 score and seconds, and our probability of each edge beside the truth.
    """
    network = random_weak(8, seed)
    data = network.simulate(300, seed=seed, burn_in=200)
    truth = set(network.modules)
    probabilities, seconds = timed(ours, data)
    figures = {"discover": (f1(likely_edges(probabilities), truth), seconds)}
    for method in (granger, pcmci):
        found, seconds = timed(method, data)
        figures[method.__name__] = (f1(found, truth), seconds)
    edges = probabilities.to_frame().assign(true=probabilities.index.isin(truth))
    return figures, edges


def platoon() -> tuple[pd.DataFrame, Edges]:
    """Return seven cars of run 23 at one second, and the links between neighbours."""
    cars = [f"Speed{k}" for k in range(2, 9)]
    data = bn.decimate(bn.datasets.load("platoon_23"), 10)[cars]
    return data, set(itertools.pairwise(cars))


def show_random_networks(n_runs: int) -> None:
    """Print each method's score and time, and how often edges of each probability are true."""
    runs = each(one_run, seeds=range(n_runs))
    rows = {}
    for method in ("discover", "granger", "pcmci"):
        scores, seconds = np.transpose([figures[method] for figures, _ in runs])
        rows[method] = {"F1": scores.mean(), "s": np.median(seconds)}
    show("8 nodes", rows)

    edges = pd.concat([table for _, table in runs])
    bins = pd.cut(edges["probability"], [0, 0.1, 0.5, 0.9, 1], include_lowest=True)
    show("Edges that are true", edges.groupby(bins, observed=True)["true"].agg(["mean", "size"]))


def median_seconds(n_nodes: int) -> float:
    """Return the median time of `discover` on three random networks."""
    times = []
    for seed in range(3):
        data = random_weak(n_nodes, seed).simulate(300, seed=seed)
        _, seconds = timed(ours, data)
        times.append(seconds)
    return np.median(times)


def show_platoon() -> None:
    """Print how many of the links between neighbours each method finds, and how many others."""
    data, links = platoon()
    found = {"discover": likely_edges(ours(data))}
    without_holes = data.interpolate().dropna()
    for method in (granger, pcmci):
        found[method.__name__] = method(without_holes)
    rows = {}
    for name, edges in found.items():
        rows[name] = {"links": len(edges & links), "others": len(edges - links)}
    show("Platoon", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    show_random_networks(parser.parse_args().runs)
    times = pd.Series({n_nodes: median_seconds(n_nodes) for n_nodes in (10, 100)})
    show(f"Seconds by nodes: {times[100] / times[10]:.0f}-fold", times)
    show_platoon()


if __name__ == "__main__":
    main()
