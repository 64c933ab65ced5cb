"""The default fit's accuracy: from rest, mid-run, with holes, and without a target."""

import numpy as np
import pandas as pd

import bayes_netid as bn
from benchmarks.common import LAGS, case, each, goodness, show

SEEDS = range(50)


def from_rest(name: str, seed: int) -> dict[str, float]:
    """Fit a record that begins at rest, beside the prediction-error reference.

    Case 2 has no reference, since its target is unstable.
    """
    problem = case(name, seed)
    data = problem.network.simulate(500, seed=seed)
    result = problem.miso(data).fit()
    reference = np.nan if name == "case2" else problem.fit_of(problem.reference(data))
    fit = problem.fit_of(result.theta)
    return {"fit": fit, "reference": reference, "noise": result.noise_variance}


def mid_run(name: str, seed: int) -> dict[str, float]:
    """Fit a record that begins in mid-run.

    Each signal gets an offset of up to 1000 and a unit between 1e-6 and 1e6.
    """
    problem = case(name)
    rng = np.random.default_rng(seed)
    data = problem.network.simulate(500, seed=rng, burn_in=300)
    n_signals = data.shape[1]
    units = pd.Series(10 ** rng.uniform(-6, 6, n_signals), index=data.columns)
    offsets = rng.uniform(-1000, 1000, n_signals)
    result = problem.miso((data + offsets) * units).fit()

    # The units scale the numerator's two coefficients, and leave the denominator's as they are.
    gain = units["w3"] / units["w1"]
    fit = problem.fit_of(result.theta / [gain, gain, 1, 1])
    return {"fit": fit, "reference": np.nan, "noise": result.noise_variance / units["w3"] ** 2}


def broken(name: str, seed: int) -> dict[str, float]:
    """Fit one record whole, with missing values, and cut into four experiments with offsets."""
    problem = case(name)
    rng = np.random.default_rng(seed)
    data = problem.network.simulate(2000, seed=rng, burn_in=300)

    with_holes = data.copy()
    for row in rng.choice(2000, 10, replace=False):
        column = rng.integers(4)
        with_holes.iloc[row, column] = np.nan
    with_holes.iloc[900:940] = np.nan

    experiments = []
    for first in range(0, 2000, 500):
        offsets = rng.uniform(-50, 50, data.shape[1])
        experiments.append(data[first : first + 500] + offsets)

    records = {"whole": data, "missing values": with_holes, "four experiments": experiments}
    fits = {}
    for label, record in records.items():
        result = problem.miso(record).fit()
        fits[label] = problem.fit_of(result.theta)
    return fits


def non_parametric(seed: int) -> dict[str, float]:
    """Return the fit of G31's impulse response under each kernel, when no target is stated."""
    problem = case("case1")
    data = problem.network.simulate(500, seed=seed)
    fits = {}
    for kernel in ("tc", "dc", "ss"):
        result = bn.MISO(data, output="w3", inputs=problem.inputs, kernel=kernel).fit()
        response = result.impulse_response(LAGS, "w1")
        fits[kernel] = goodness(problem.truth.impulse_response(LAGS), response)
    return fits


def main() -> None:
    rows = {}
    studies = [(from_rest, name) for name in ("case1", "case2", "random3", "random8")]
    studies += [(mid_run, name) for name in ("case1", "case2")]
    for study, name in studies:
        runs = pd.DataFrame(each(study, name, seeds=SEEDS))
        rows[f"{name} {study.__name__}"] = {
            "median fit": runs["fit"].median(),
            "worst fit": runs["fit"].min(),
            "reference's median": runs["reference"].median(),
            "mean noise variance": runs["noise"].mean(),
        }
    show("N = 500", rows)

    medians = {}
    for name in ("case1", "case2"):
        medians[name] = pd.DataFrame(each(broken, name, seeds=SEEDS)).median()
    show("Median fit at N = 2000", medians)
    show("Non-parametric G31", pd.DataFrame(each(non_parametric, seeds=SEEDS)).median())


if __name__ == "__main__":
    main()
