"""Simulation-based calibration: a truth drawn from the prior ranks uniformly among the draws.

The model has its default priors, transient and offset, and is simulated without the package. Those
priors are in units of the signals' own spreads, about their own means. So only records with a mean
of zero and a spread near one are kept, and only those in which the input clearly acts. A selection
that looks at the data alone leaves the ranks uniform.
"""

import argparse
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.special import expit, logit
from scipy.stats import kstest

import bayes_netid as bn
from benchmarks.common import each, show

KINDS = ("polynomial", "process", "multirate")
LENGTH, READINGS, SPACING = 6, 80, 3
_LEAST_SLOPE = 0.25  # of the output's mean by the offset


class Simulated(NamedTuple):
    """A record, the keywords of its model, and the true values by the posterior's names."""

    data: dict[str, np.ndarray]
    model: dict[str, Any]
    truth: dict[str, Any]


def simulated(kind: str, seed: int) -> Simulated:
    """Draw from the prior until a record is kept."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    n = READINGS * (SPACING if kind == "multirate" else 1)
    x, w = (np.repeat(rng.standard_normal(n), 2)[:n] for _ in range(2))
    x, w = ((signal - signal.mean()) / signal.std() for signal in (x, w))
    rows = np.append(np.sort(rng.choice(n - 1, READINGS - 1, replace=False)), n - 1)
    past = toeplitz(x, np.zeros(16))[rows]
    while True:
        with np.errstate(all="ignore"):
            y, truth = _attempt(kind, x, w, rows, rng)
        if y is None or not 0.8 < y.std() < 1.25:
            continue
        if (y - past @ np.linalg.lstsq(past, y)[0]).var() < 0.4 * y.var():
            break
    output = np.full(n, np.nan)
    output[rows] = y
    target = {"process": bn.Process(1)} if kind == "process" else {"nb": 1, "nf": 1}
    model = {"output": "y", "inputs": ["x", "w"], "target": "x", **target}
    model |= {"delay": 1, "kernel": "tc", "length": LENGTH, "at_rest": False, "trend": "none"}
    return Simulated({"y": output, "x": x, "w": w}, model, truth)


def _attempt(
    kind: str, x: np.ndarray, w: np.ndarray, rows: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray | None, dict[str, Any]]:
    """Return the output at its readings, or None if this draw is rejected, and the truth."""
    n, time, lags = len(x), np.arange(len(x)), np.arange(1, LENGTH + 1)
    if kind == "process":
        gain, lag, dead = (
            rng.normal(0, 5),
            rng.lognormal(np.log(20), 3),
            rng.lognormal(np.log(5), 2),
        )
        if dead > n:
            return None, {}
        theta, pole, delay, early = [gain, lag, dead], np.exp(-1 / lag), int(dead) + 1, 1 - dead % 1
        b = gain * np.array([1 - pole**early, pole**early - pole])
    else:
        theta = rng.normal(0, [5, 2])
        b, pole, delay = theta[:1], -theta[1], 1
    driven = lfilter(np.pad(b, (delay, 0)), [1, -pole], x)
    if not driven.std() < 3 or (kind == "multirate" and abs(pole) >= 1):
        return None, {}

    decays = expit(rng.normal(logit(0.6), 1.5, 2))
    scales = rng.lognormal(np.log(0.05), 3, 2) / decays
    steps = (
        scales[:, None] * decays[:, None] ** lags * np.where(lags < LENGTH, 1 - decays[:, None], 1)
    )
    own, other = np.cumsum(rng.normal(0, steps**0.5)[:, ::-1], axis=1)[:, ::-1]
    variance, extra, fading = (
        rng.lognormal(np.log(0.1), 6),
        rng.lognormal(0, 4),
        expit(rng.normal()),
    )
    lead = delay + len(b) - 2
    ages = (rows - lead).clip(0)
    errors = rng.normal(0, np.sqrt(variance * (1 + extra * fading**ages * (ages < 50))))
    truth = {"theta": theta, "noise_variance": variance, "transient_scale": extra}
    truth |= {"kernel_scale": scales[1], "kernel_decay": decays[1], "impulse_response": other[0]}

    if kind == "multirate":
        shared = expit(rng.normal(np.log(n + 1) / 2, np.log(n + 1) / 4))
        share, memory = expit(rng.normal(0, 2)), rng.lognormal(np.log(2 * SPACING), 1.5)
        truth |= {"shared_pole": shared, "noise_share": share, "noise_time_constant": memory}
        covariance = share * np.exp(-abs(rows[:, None] - rows) / memory) + (1 - share) * np.eye(
            len(rows)
        )
        y = driven + lfilter(np.append(0, other) * (1 - shared), [1, -shared], w)
        y += lfilter(rng.normal(0, 3, 2), np.poly([pole, shared]), time == 0)
        y = y[rows] + np.linalg.cholesky(covariance) @ errors
        return y - y.mean(), truth

    # F̃ mirrors an unstable pole, and keeps one near the unit circle off it.
    size, margin = np.log(abs(pole)), 0.02
    size = -abs(size) if abs(size) > margin else -(size**2 + margin**2) / (2 * margin)
    f, twin = [1, -pole], [1, -np.sign(pole) * np.exp(size)]
    terms = errors + lfilter(np.append(0, other), 1, lfilter(f, twin, w))
    terms += rng.normal(0, 3) * lfilter([1], twin, time == lead)
    y, by_offset = lfilter(twin, np.convolve(f, np.append(1, -own)), [terms, np.ones(n)])
    # Under the offset's flat prior, a mean of zero is the likelier the less the offset moves it.
    if not rng.random() < _LEAST_SLOPE / abs(by_offset.mean()):
        return None, {}
    return (y := y + driven) - y.mean() / by_offset.mean() * by_offset, truth


def ranks(kind: str, draws: int, seed: int) -> dict[str, float]:
    """Return the share of the draws below each true value. The filter is that of ``w``."""
    data, model, truth = simulated(kind, seed)
    result = bn.MISO(data, **model).sample(draws, chains=1, seed=seed, progressbar=False)
    posterior = result.idata["posterior"].isel(chain=0, filter=1, lag=0)
    thetas = zip(result.table().index, posterior["theta"].T, truth.pop("theta"), strict=False)
    triples = [*thetas, *((name, posterior[name], value) for name, value in truth.items())]
    rng = np.random.default_rng(seed)
    return {
        name: (int((drawn < value).sum()) + rng.random()) / (draws + 1)
        for name, drawn, value in triples
    }


def _is_uniform(kind: str, seeds: range) -> bool:
    table = pd.DataFrame(each(ranks, kind, 300, seeds=seeds))
    found = table.apply(lambda column: kstest(column, "uniform").pvalue)
    inside = ((table > 0.05) & (table < 0.95)).mean()
    title = f"Ranks, {kind}, seeds {seeds[0]} to {seeds[-1]}"
    show(title, pd.DataFrame({"KS p-value": found, "inside 90%": inside}))
    return bool(found.min() > 0.05 / len(found))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    arguments = parser.parse_args()
    first, runs = arguments.first_seed, arguments.runs
    # Of so many tests one may fail by chance. A fault would show all the more in further runs.
    suspects = [k for k in arguments.kinds if not _is_uniform(k, range(first, first + runs))]
    if [k for k in suspects if not _is_uniform(k, range(first + runs, first + 5 * runs))]:
        raise SystemExit("The ranks are not uniform.")


if __name__ == "__main__":
    main()
