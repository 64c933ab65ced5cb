"""The default fit's accuracy: from rest, mid-run, with holes, and without a target."""

import numpy as np
import pandas as pd

import bayes_netid as bn
from benchmarks.common import LAGS, case, each, goodness, show

SEEDS = range(50)


def from_rest(name: str, seed: int) -> dict[str, float]:
    problem = case(name, seed)
    data = problem.network.simulate(500, seed=seed)
    result = problem.miso(data).fit()
    reference = np.nan if name == "case2" else problem.fit_of(problem.reference(data))
    fit = problem.fit_of(result.theta)
    return {"fit": fit, "reference": reference, "noise": result.noise_variance}


def mid_run(name: str, seed: int) -> dict[str, float]:
    """Each signal gets an offset of up to 1000 and a unit between 1e-6 and 1e6."""
    problem, rng = case(name), np.random.default_rng(seed)
    data = problem.network.simulate(500, seed=rng, burn_in=300)
    units = pd.Series(10 ** rng.uniform(-6, 6, data.shape[1]), data.columns)
    result = problem.miso((data + rng.uniform(-1000, 1000, data.shape[1])) * units).fit()
    gain = units["w3"] / units["w1"]
    fit = problem.fit_of(result.theta / [gain, gain, 1, 1])
    return {"fit": fit, "reference": np.nan, "noise": result.noise_variance / units["w3"] ** 2}


def broken(name: str, seed: int) -> dict[str, float]:
    problem, rng = case(name), np.random.default_rng(seed)
    data = problem.network.simulate(2000, seed=rng, burn_in=300)
    holes = data.copy()
    for row in rng.choice(2000, 10, replace=False):
        holes.iloc[row, rng.integers(4)] = np.nan
    holes.iloc[900:940] = np.nan
    runs = [data[a : a + 500] + rng.uniform(-50, 50, data.shape[1]) for a in range(0, 2000, 500)]
    records = {"whole": data, "missing values": holes, "four experiments": runs}
    return {key: problem.fit_of(problem.miso(d).fit().theta) for key, d in records.items()}


def non_parametric(seed: int) -> dict[str, float]:
    problem, fits = case("case1"), {}
    data = problem.network.simulate(500, seed=seed)
    for kernel in ("tc", "dc", "ss"):
        result = bn.MISO(data, output="w3", inputs=problem.inputs, kernel=kernel).fit()
        response = result.impulse_response(LAGS, "w1")
        fits[kernel] = goodness(problem.truth.impulse_response(LAGS), response)
    return fits


def main() -> None:
    rows = {}
    studies = [(from_rest, name) for name in ("case1", "case2", "random3", "random8")]
    for study, name in [*studies, (mid_run, "case1"), (mid_run, "case2")]:
        runs = pd.DataFrame(each(study, name, seeds=SEEDS))
        rows[f"{name} {study.__name__}"] = {
            "median fit": runs["fit"].median(),
            "worst fit": runs["fit"].min(),
            "reference's median": runs["reference"].median(),
            "mean noise variance": runs["noise"].mean(),
        }
    show("N = 500", rows)
    medians = {n: pd.DataFrame(each(broken, n, seeds=SEEDS)).median() for n in ("case1", "case2")}
    show("Median fit at N = 2000", medians)
    show("Non-parametric G31", pd.DataFrame(each(non_parametric, seeds=SEEDS)).median())


if __name__ == "__main__":
    main()
