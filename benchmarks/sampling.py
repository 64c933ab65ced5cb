"""The default sampler's diagnostics, and its speed against NUTS on the latent model."""

import time
from typing import Any

import arviz as az
import pymc as pm

from benchmarks.common import case, show, timed


def row(idata: Any, total: float, compiling: float) -> dict[str, float]:
    statistics, names = idata["sample_stats"], ["theta", "noise_variance"]
    ess, r_hat = az.ess(idata, var_names=names), az.rhat(idata, var_names=names)
    return {
        "compile s": compiling,
        "sample s": total - compiling,
        "R-hat": max(float(r_hat[name].max()) for name in names),
        "least ESS": min(float(ess[name].min()) for name in names),
        "divergent": float(statistics["diverging"].mean()),
        "ESS of θ / s": float(ess["theta"].min()) / (total - compiling),
    }


def main() -> None:
    rows = {}
    for name in ("case2", "case1"):
        data = case(name).network.simulate(500, seed=0)
        posterior, total = timed(
            lambda m: m.sample(seed=0, progressbar=False), case(name).miso(data)
        )
        setup = posterior.idata["sample_stats"].attrs["setup_time"]
        rows[f"{name}, sample()"] = row(posterior.idata, total, setup)

    began = time.perf_counter()
    with case("case1").miso(data, length=100).to_pymc():
        idata = pm.sample(1000, chains=2, cores=2, random_seed=0, progressbar=False)
    total = time.perf_counter() - began
    rows["case1, latent NUTS"] = row(
        idata, total, total - idata["sample_stats"].attrs["sampling_time"]
    )
    show("Two cores; the sampling time includes tuning", rows)
    ratio = rows["case1, sample()"]["ESS of θ / s"] / rows["case1, latent NUTS"]["ESS of θ / s"]
    print(f"\nRatio of ESS per second: {ratio:.0f}")


if __name__ == "__main__":
    main()
