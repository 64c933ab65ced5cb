"""Simulation-based calibration: a truth drawn from the prior ranks uniformly among the draws."""

import argparse

import numpy as np
import pandas as pd
import pymc as pm
from scipy.signal import lfilter
from scipy.stats import kstest

import bayes_netid as bn
from benchmarks.common import each, show

N, LENGTH = 60, 4
NAMES = [
    "b1",
    "f1",
    "noise_variance",
    "scale y",
    "scale w",
    "decay y",
    "decay w",
    "m_y[1]",
    "m_w[1]",
]


def ranks(draws: int, seed: int) -> np.ndarray:
    """Simulate the output-error model, and return the share of the draws below each true value."""
    rng = np.random.default_rng(seed)
    theta, noise = rng.normal([1, -0.3], [0.3, 0.12]), rng.lognormal(-1, 0.5)
    scales, decays = rng.lognormal([-3, -1], 0.5), rng.beta(6, 6, 2)
    lags = np.arange(1, LENGTH + 1)
    own, other = (
        rng.multivariate_normal(np.zeros(LENGTH), scale * decay ** np.maximum.outer(lags, lags))
        for scale, decay in zip(scales, decays, strict=True)
    )
    x, w, e = rng.standard_normal((3, N))
    u = lfilter([1], [1, *-own], lfilter([0, *other], [1], w) + noise**0.5 * e)
    data = {"y": u + lfilter([0, theta[0]], [1, theta[1]], x), "x": x, "w": w}

    priors = {
        "theta": pm.Normal.dist([1, -0.3], [0.3, 0.12]),
        "noise_variance": pm.LogNormal.dist(-1, 0.5),
        "kernel_scale": pm.LogNormal.dist([-3, -1], 0.5),
        "kernel_decay": pm.Beta.dist(6, 6),
    }
    model = {"target": "x", "nb": 1, "nf": 1, "length": LENGTH, "transient": False, "offset": False}
    miso = bn.MISO(data, output="y", inputs=["x", "w"], delay=1, kernel="tc", **model)
    result = miso.sample(draws, chains=1, tune=100, seed=seed, priors=priors, progressbar=False)
    posterior = result.idata["posterior"]
    columns = [
        posterior[name][0] for name in ("theta", "noise_variance", "kernel_scale", "kernel_decay")
    ]
    sampled = np.column_stack([*columns, posterior["impulse_response"][0, :, :, 0]])
    below = (sampled < [*theta, noise, *scales, *decays, own[0], other[0]]).sum(axis=0)
    return (below + rng.uniform(size=len(below))) / (draws + 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    table = pd.DataFrame(each(ranks, 300, seeds=range(parser.parse_args().runs)), columns=NAMES)
    p_values = table.apply(lambda column: kstest(column, "uniform").pvalue)
    inside = ((table > 0.05) & (table < 0.95)).mean()
    show("Uniformity of the ranks", pd.DataFrame({"KS p-value": p_values, "inside 90%": inside}))
    if p_values.min() < 0.01 / len(NAMES):
        raise SystemExit("The ranks are not uniform.")


if __name__ == "__main__":
    main()
