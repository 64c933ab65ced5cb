"""Whether a fit without a warning can be trusted, and what leaving the structure out costs."""

import argparse

import numpy as np
import pandas as pd

import bayes_netid as bn
from benchmarks import plants
from benchmarks.common import LAGS, case, each, goodness, show


def judged(result: bn.EmpiricalBayes, truth: np.ndarray) -> dict[str, float]:
    """Compare a result's θ with the truth, by its 90% intervals and in standard errors."""
    lower, upper = result.interval(0.9).T
    errors = np.abs(result.theta - truth) / np.sqrt(result.covariance.diagonal())
    return {
        "no warning": not result.notes,
        "over five errors out": errors.max() > 5,
        "covered": np.mean((lower <= truth) & (truth <= upper)),
    }


def process(seed: int) -> dict[str, float]:
    """Fit and judge a slow plant with two inputs, given the true orders."""
    plant = plants.process(seed)
    miso = bn.MISO(plant.data, **plants.SIGNALS, nb=2, nf=2)
    return judged(miso.fit(progressbar=False), plant.theta)


def network(seed: int) -> dict[str, float]:
    """Fit and judge a module of a random network, given the true orders."""
    n_inputs = (2, 3, 5, 8)[seed % 4]
    problem = case(f"random{n_inputs}", seed)
    data = problem.network.simulate(500, seed=seed, burn_in=300)
    return judged(problem.miso(data).fit(progressbar=False), problem.truth.theta)


def left_out(seed: int) -> dict[str, float]:
    """Fit a plant with dead times twice: with no orders or delays given, and with the true ones."""
    plant = plants.dead_times(seed)
    nb = len(plant.b)
    nf = len(plant.f) - 1
    delays = {"u": plant.delay, "d": plant.other_delay}
    chosen = bn.MISO(plant.data, **plants.SIGNALS).fit(progressbar=False)
    told = bn.MISO(plant.data, **plants.SIGNALS, nb=nb, nf=nf, delay=delays).fit(progressbar=False)
    truth = plant.impulse_response(LAGS)
    structure = chosen.structure
    return {
        "fit, nothing given": goodness(truth, chosen.impulse_response(LAGS)),
        "fit, true structure": goodness(truth, told.impulse_response(LAGS)),
        "delay right": structure["delay"]["u"] == plant.delay,
        "orders right": structure.get("nb") == nb and structure.get("nf") == nf,
        "no warning": not chosen.notes,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    seeds = range(parser.parse_args().runs)
    rows = {}
    for study in (process, network):
        runs = pd.DataFrame(each(study, seeds=seeds))
        rows[f"{study.__name__}, all"] = runs.mean()
        rows[f"{study.__name__}, no warning"] = runs[runs["no warning"]].mean()
    show("Orders given", rows)
    runs = pd.DataFrame(each(left_out, seeds=seeds)).astype(float)
    show(
        "Delays from 0 to 25",
        {"mean": runs.mean(), "median": runs.median(), "5%": runs.quantile(0.05)},
    )


if __name__ == "__main__":
    main()
