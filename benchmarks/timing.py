"""One timing, as a process of its own. It uses only public names, so it runs on any release.

Its argument is a file with the name of a job and that job's arguments. It prints JSON.
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

import bayes_netid as bn


def fit(records: list[pd.DataFrame], model: dict[str, Any]) -> dict[str, float]:
    """Time the way from data to intervals. Of several records, the median counts."""
    # A first fit, which is not timed, pays for the imports.
    network = bn.Network.example("case1")
    network.miso(network.simulate(500, seed=0), output="w3", target="w1").fit()
    seconds = []
    for record in records:
        began = time.process_time()
        bn.MISO(record, **model).fit(progressbar=False).interval()
        seconds.append(time.process_time() - began)
    return {"s": np.median(seconds), "MB": _peak_megabytes()}


def _peak_megabytes() -> float:
    """Return this process's peak memory, from Linux's own figure.

    ``ru_maxrss`` would not do, since a new program inherits its parent's peak there.
    """
    status = Path("/proc/self/status").read_text()
    _, _, after_label = status.partition("VmHWM:")
    kilobytes = int(after_label.split()[0])
    return kilobytes / 1e3


def sample(records: list[pd.DataFrame], model: dict[str, Any], chains: int) -> dict[str, float]:
    """Time `sample()` after the fit and PyMC's imports."""
    miso = bn.MISO(records[0], **model)
    options = {"cores": 1, "seed": 0, "progressbar": False}
    miso.sample(4, tune=0, chains=1, **options)
    began = time.process_time()
    posterior = miso.sample(chains=chains, **options)
    seconds = time.process_time() - began
    table = posterior.table()
    ess = table["ess"].drop("noise_variance").min()
    return {"s": seconds, "ESS / s": ess / seconds, "ESS": ess, "R-hat": table["r_hat"].max()}


def pymc(
    records: list[pd.DataFrame], model: dict[str, Any], variant: str, chains: int, tune: int
) -> dict[str, float]:
    """Time ``pm.sample`` after a first run that compiles, with `bn.NUTS` where there is one."""
    import arviz as az
    import pymc as pm

    def sampled(draws: int, tune: int, chains: int) -> Any:
        step = bn.NUTS() if hasattr(bn, "NUTS") else None
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        return pm.sample(
            draws, tune=tune, chains=chains, cores=1, step=step, random_seed=0, **quiet
        )

    with _pymc_model(bn.MISO(records[0], **model), variant):
        sampled(2, 2, 1)
        began = time.process_time()
        trace = sampled(1000, tune, chains)
        seconds = time.process_time() - began
    ess = float(az.ess(trace, var_names=["theta"])["theta"].min())
    divergent = float(trace["sample_stats"]["diverging"].mean())
    return {"s": seconds, "ESS / s": ess / seconds, "ESS": ess, "divergent": divergent}


def _pymc_model(miso: bn.MISO, variant: str) -> Any:
    """Return the latent model with either kind of errors, or the marginalized one with a term."""
    import pymc as pm

    def heavy_tails(name: str, mu: Any, sigma: Any, **options: Any) -> Any:
        return pm.StudentT(name, nu=pm.Gamma("nu", 2, 0.1), mu=mu, sigma=sigma, **options)

    if variant == "normal":
        return miso.to_pymc()
    if variant == "term":
        with miso.to_pymc(marginalize=True) as model:
            theta = model["theta"]
            static_gain = theta[:2].sum() / (1 + theta[2:].sum())
            pm.Normal("gain_test", static_gain, 0.05, observed=0.4)
        return model
    if hasattr(bn, "NUTS"):
        return miso.to_pymc(likelihood=heavy_tails)

    # The release has no other way to Student's errors than to take the normal density out again.
    with miso.to_pymc() as model:
        output = model["output"]
        *_, mu, sigma = output.owner.inputs
        observed = model.rvs_to_values[output]
        student = pm.StudentT.dist(nu=pm.Gamma("nu", 2, 0.1), mu=mu, sigma=sigma)
        normal = pm.Normal.dist(mu, sigma)
        pm.Potential("student", pm.logp(student, observed) - pm.logp(normal, observed))
    return model


if __name__ == "__main__":
    warnings.simplefilter("ignore", bn.IdentificationWarning)
    job, *arguments = joblib.load(sys.argv[1])
    jobs = {"fit": fit, "sample": sample, "pymc": pymc}
    figures = jobs[job](*arguments)
    print(json.dumps(figures))
