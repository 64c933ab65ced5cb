"""Whether a fit without a warning can be trusted, and what leaving the structure out costs."""

import argparse

import numpy as np
import pandas as pd

import bayes_netid as bn
from benchmarks import plants
from benchmarks.common import LAGS, case, each, goodness, show


def judged(result: bn.EmpiricalBayes, truth: np.ndarray) -> dict[str, float]:
    lower, upper = result.interval(0.9).T
    errors = np.abs(result.theta - truth) / np.sqrt(result.covariance.diagonal())
    return {
        "no warning": not result.notes,
        "over five errors out": errors.max() > 5,
        "covered": np.mean((lower <= truth) & (truth <= upper)),
    }


def process(seed: int) -> dict[str, float]:
    plant = plants.process(seed)
    miso = bn.MISO(plant.data, **plants.SIGNALS, nb=2, nf=2)
    return judged(miso.fit(progressbar=False), plant.theta)


def network(seed: int) -> dict[str, float]:
    problem = case(f"random{(2, 3, 5, 8)[seed % 4]}", seed)
    data = problem.network.simulate(500, seed=seed, burn_in=300)
    return judged(problem.miso(data).fit(progressbar=False), problem.truth.theta)


def left_out(seed: int) -> dict[str, float]:
    plant = plants.dead_times(seed)
    orders = {"nb": len(plant.b), "nf": len(plant.f) - 1}
    given = {**orders, "delay": {"u": plant.delay, "d": plant.other_delay}}
    chosen, told = (
        bn.MISO(plant.data, **plants.SIGNALS, **options).fit(progressbar=False)
        for options in ({}, given)
    )
    truth = plant.impulse_response(LAGS)
    return {
        "fit, nothing given": goodness(truth, chosen.impulse_response(LAGS)),
        "fit, true structure": goodness(truth, told.impulse_response(LAGS)),
        "delay right": chosen.structure["delay"]["u"] == plant.delay,
        "orders right": orders.items() <= chosen.structure.items(),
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
