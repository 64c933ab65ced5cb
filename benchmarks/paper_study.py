"""Section 6 of the paper: both case studies and Table 1. Prints tables and draws figures."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_netid as bn
from benchmarks import paper_figures
from benchmarks.common import Case, case, each, show

VARIANCES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 1.0, 2.0)
LENGTHS = {"case1": 100, "case2": 200}


def paper_model(name: str, problem: Case, data: pd.DataFrame) -> bn.MISO:
    """Return the model as the paper states it, without a transient or an offset."""
    return problem.miso(
        data, form="equation-error", transient=False, offset=False, length=LENGTHS[name]
    )


def kernel_fits(name: str, problem: Case, data: pd.DataFrame) -> dict[str, Any]:
    """Fit the paper's model by EM and by the default search, and fit the default model."""
    paper = paper_model(name, problem, data)
    return {
        "Algorithm 1": paper.fit("em"),
        "equation error": paper.fit(),
        "default": problem.miso(data).fit(),
    }


def case1_run(seed: int) -> dict[str, Any]:
    """Fit a record of case 1 by the two-stage, the direct and the kernel methods."""
    problem = case("case1")
    data = problem.network.simulate(500, seed=seed)
    stated = {**problem.signals, "nb": 2, "nf": 2, "offset": False}
    projected = {**stated, "references": ["r2", "r4"]}
    return {
        "two-stage, true orders": bn.baselines.two_stage(data, **projected, **problem.true_orders),
        "two-stage, BIC": bn.baselines.two_stage(data, **projected),
        "direct, true orders": bn.baselines.direct(data, **stated, **problem.true_orders),
        "direct, BIC": bn.baselines.direct(data, **stated),
        **kernel_fits("case1", problem, data),
    }


def case2_run(seed: int) -> dict[str, Any]:
    """Fit a record of case 2, whose target is unstable, by the kernel methods and by ARX."""
    problem = case("case2")
    data = problem.network.simulate(500, seed=seed)
    arx = bn.baselines.arx(data, **problem.signals, order=15, offset=False)
    return {**kernel_fits("case2", problem, data), "ARX, order 15": arx}


def start_run(name: str, seed: int) -> dict[str, Any]:
    """Run Algorithm 1 from our own start, from a random one as in the paper, and from the truth."""
    problem = case(name)
    rng = np.random.default_rng([1, seed])
    data = problem.network.simulate(500, seed=seed)
    paper = paper_model(name, problem, data)
    # The parameters are θ, the three kernels' scales and decays, and the noise variance.
    starts = {
        "ARX model": None,
        "random": bn.Parameters(rng.standard_normal(4), rng.random(3), rng.random(3), rng.random()),
        "true θ": bn.Parameters(problem.truth.theta, np.ones(3), np.full(3, 0.9), 1.0),
    }
    return {key: paper.fit("em", start) for key, start in starts.items()}


def start_table(name: str, runs: int) -> dict[str, dict[str, float]]:
    """Return the accuracy and the iterations of Algorithm 1 from each of its initial values."""
    problem = case(name)
    results = each(start_run, name, seeds=range(runs))
    rows = {}
    for key in results[0]:
        fits = [result[key] for result in results]
        thetas = np.array([fit.theta for fit in fits])
        rows[key] = {
            "median fit": np.median([problem.fit_of(theta) for theta in thetas]),
            "largest bias": np.abs(thetas.mean(axis=0) - problem.truth.theta).max(),
            "largest sd": thetas.std(axis=0).max(),
            "mean σ̄²": np.mean([fit.noise_variance for fit in fits]),
            "median iterations": np.median([len(fit.history) - 1 for fit in fits]),
        }
    return rows


def noise_run(name: str, variance: float, seed: int) -> dict[str, float]:
    """Return each kernel method's estimate of σ̄², when the output's noise has this variance."""
    problem = case(name)
    data = problem.network.with_noise({"w3": variance}).simulate(500, seed=seed)
    return {key: result.noise_variance for key, result in kernel_fits(name, problem, data).items()}


def noise_table(name: str, runs: int) -> pd.DataFrame:
    """Return the paper's Table 1, which has the mean estimates of σ̄² beside the true values.

    The true σ̄² is σ² times the squared moduli of the unstable poles into the output.
    """
    problem = case(name)
    modules = [problem.network.modules[source, "w3"] for source in problem.inputs]
    poles = np.concatenate([np.roots(module.denominator) for module in modules])
    factor = np.prod(np.maximum(np.abs(poles), 1)) ** 2
    rows = {}
    for number, variance in enumerate(VARIANCES, start=1):
        seeds = range(1000 * number, 1000 * number + runs)
        rows[variance * factor] = pd.DataFrame(each(noise_run, name, variance, seeds=seeds)).mean()
    table = pd.DataFrame(rows).T.rename_axis("true")
    return table.assign(error=table["default"] / table.index - 1)


def report(name: str, runs: list[dict[str, Any]], folder: Path) -> None:
    """Print the accuracy of each method that estimates θ, and save its figure in the folder."""
    problem = case(name)
    methods = [key for key in runs[0] if not key.startswith("ARX")]
    thetas = {key: np.array([run[key].theta for run in runs]) for key in methods}
    fits = pd.DataFrame({key: [problem.fit_of(theta) for theta in thetas[key]] for key in methods})
    rows = {
        key: {
            "median fit": fits[key].median(),
            "worst fit": fits[key].min(),
            "largest bias": np.abs(values.mean(axis=0) - problem.truth.theta).max(),
            "largest sd": values.std(axis=0).max(),
        }
        for key, values in thetas.items()
    }
    show(f"{name}, {len(runs)} runs", rows)
    paper_figures.fits_and_errors(problem, fits, thetas).savefig(folder / f"{name}_fits.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--table-runs", type=int, default=20)
    parser.add_argument("--figures", type=Path, default=Path("build/figures"))
    arguments = parser.parse_args()
    folder = arguments.figures
    folder.mkdir(parents=True, exist_ok=True)

    runs = each(case1_run, seeds=range(arguments.runs))
    report("case1", runs, folder)
    paper_figures.responses(case("case1"), runs).savefig(folder / "case1_responses.png")
    runs = each(case2_run, seeds=range(arguments.runs))
    report("case2", runs, folder)
    paper_figures.bode(case("case2"), runs).savefig(folder / "case2_bode.png")
    show("Algorithm 1 by its start, case1", start_table("case1", arguments.table_runs))
    for name in LENGTHS:
        show(f"Table 1, {name}", noise_table(name, arguments.table_runs))


if __name__ == "__main__":
    main()
