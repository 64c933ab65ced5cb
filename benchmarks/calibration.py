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
LENGTH = 6  # lags of each filter
READINGS = 80  # of the output
SPACING = 3  # samples for each reading of a multirate output, on average
_LEAST_SLOPE = 0.25  # of the output's mean by the offset


class Simulated(NamedTuple):
    """A record, the keywords of its model, and the true values by the posterior's names."""

    data: dict[str, np.ndarray]
    model: dict[str, Any]
    truth: dict[str, Any]


class _Target(NamedTuple):
    """The target's θ, and its transfer function q^−delay B / (1 − pole q⁻¹)."""

    theta: Any
    b: np.ndarray
    pole: float
    delay: int


def simulated(kind: str, seed: int) -> Simulated:
    """Draw from the prior until a record is kept."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    n = READINGS * SPACING if kind == "multirate" else READINGS
    x = _excitation(rng, n)
    w = _excitation(rng, n)
    # The output is read at these rows, of which the record's last is always one.
    earlier_rows = np.sort(rng.choice(n - 1, READINGS - 1, replace=False))
    rows = np.append(earlier_rows, n - 1)
    lagged_x = toeplitz(x, np.zeros(16))[rows]
    while True:
        with np.errstate(all="ignore"):
            y, truth = _attempt(kind, x, w, rows, rng)
        if y is not None and _is_kept(y, lagged_x):
            break

    output = np.full(n, np.nan)
    output[rows] = y
    target = {"process": bn.Process(1)} if kind == "process" else {"nb": 1, "nf": 1}
    model = {"output": "y", "inputs": ["x", "w"], "target": "x", **target}
    model |= {"delay": 1, "kernel": "tc", "length": LENGTH, "at_rest": False, "trend": "none"}
    return Simulated({"y": output, "x": x, "w": w}, model, truth)


def _excitation(rng: np.random.Generator, n: int) -> np.ndarray:
    """Return white noise that is held for two samples, with a mean of zero and a spread of one."""
    signal = np.repeat(rng.standard_normal(n), 2)[:n]
    return (signal - signal.mean()) / signal.std()


def _is_kept(y: np.ndarray, lagged_x: np.ndarray) -> bool:
    """Say whether the output's spread is near one, and the input explains 60% of its variance."""
    if not 0.8 < y.std() < 1.25:
        return False
    impulse_response = np.linalg.lstsq(lagged_x, y)[0]
    residual = y - lagged_x @ impulse_response
    return residual.var() < 0.4 * y.var()


def _draw_process(rng: np.random.Generator, n: int) -> _Target | None:
    """Draw a first-order process, or return None if its dead time outlasts the record."""
    gain = rng.normal(0, 5)
    lag = rng.lognormal(np.log(20), 3)
    dead_time = rng.lognormal(np.log(5), 2)
    if dead_time > n:
        return None
    pole = np.exp(-1 / lag)
    # Behind a hold, a move of the input acts for this share of the sample in which it arrives.
    share = 1 - dead_time % 1
    b = gain * np.array([1 - pole**share, pole**share - pole])
    return _Target([gain, lag, dead_time], b, pole, delay=int(dead_time) + 1)


def _draw_polynomials(rng: np.random.Generator) -> _Target:
    """Draw b1 q⁻¹ / (1 + f1 q⁻¹), which may be unstable."""
    theta = rng.normal(0, [5, 2])
    b1, f1 = theta
    return _Target(theta, np.array([b1]), pole=-f1, delay=1)


def _draw_filters(rng: np.random.Generator, scales: np.ndarray, decays: np.ndarray) -> np.ndarray:
    """Draw impulse responses (n_filters, LENGTH) from the stable spline kernel λ β^max(i, j).

    Such a response is a random walk that runs backwards from the last lag.
    """
    lags = np.arange(1, LENGTH + 1)
    scales = scales[:, None]
    decays = decays[:, None]
    step_variances = scales * decays**lags * np.where(lags < LENGTH, 1 - decays, 1)
    steps = rng.normal(0, step_variances**0.5)
    return np.cumsum(steps[:, ::-1], axis=1)[:, ::-1]


def _stable_pole(pole: float) -> float:
    """Return the pole of F̃, which mirrors an unstable pole and keeps off the unit circle."""
    margin = 0.02
    log_modulus = np.log(abs(pole))
    if abs(log_modulus) > margin:
        return np.sign(pole) * np.exp(-abs(log_modulus))
    return np.sign(pole) * np.exp(-(log_modulus**2 + margin**2) / (2 * margin))


def _impulse(n: int, row: int) -> np.ndarray:
    """Return a unit impulse, which is all zeros if its row lies beyond the record."""
    return np.where(np.arange(n) == row, 1.0, 0.0)


def _attempt(
    kind: str, x: np.ndarray, w: np.ndarray, rows: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray | None, dict[str, Any]]:
    """Return the output at its readings, or None if this draw is rejected, and the truth."""
    n = len(x)
    target = _draw_process(rng, n) if kind == "process" else _draw_polynomials(rng)
    if target is None:
        return None, {}
    f = [1, -target.pole]
    target_part = lfilter(np.pad(target.b, (target.delay, 0)), f, x)
    is_moderate = target_part.std() < 3  # false after an overflow too
    is_unstable = abs(target.pole) >= 1
    if not is_moderate or (kind == "multirate" and is_unstable):
        return None, {}

    # The first filter acts on the output's past, and the second on w.
    decays = expit(rng.normal(logit(0.6), 1.5, 2))
    scales = rng.lognormal(np.log(0.05), 3, 2) / decays
    y_filter, w_filter = _draw_filters(rng, scales, decays)

    # The transient adds to the innovations' variance, and fades over the first 50 samples.
    noise_variance = rng.lognormal(np.log(0.1), 6)
    transient_scale = rng.lognormal(0, 4)
    transient_decay = expit(rng.normal())
    first_row = target.delay + len(target.b) - 2
    ages = (rows - first_row).clip(0)
    transient = np.where(ages < 50, transient_scale * transient_decay**ages, 0)
    innovations = rng.normal(0, np.sqrt(noise_variance * (1 + transient)))

    truth = {
        "theta": target.theta,
        "noise_variance": noise_variance,
        "transient_scale": transient_scale,
        "kernel_scale": scales[1],
        "kernel_decay": decays[1],
        "impulse_response": w_filter[0],
    }

    if kind == "multirate":
        shared_pole = expit(rng.normal(np.log(n + 1) / 2, np.log(n + 1) / 4))
        share = expit(rng.normal(0, 2))
        time_constant = rng.lognormal(np.log(2 * SPACING), 1.5)
        truth["shared_pole"] = shared_pole
        truth["noise_share"] = share
        truth["noise_time_constant"] = time_constant

        distances = abs(rows[:, None] - rows)
        covariance = share * np.exp(-distances / time_constant) + (1 - share) * np.eye(len(rows))
        noise = np.linalg.cholesky(covariance) @ innovations
        w_part = lfilter(np.append(0, w_filter) * (1 - shared_pole), [1, -shared_pole], w)
        initial_state = rng.normal(0, 3, 2)
        free_response = lfilter(initial_state, np.poly([target.pole, shared_pole]), _impulse(n, 0))
        y = (target_part + w_part + free_response)[rows] + noise
        return y - y.mean(), truth

    stable_f = [1, -_stable_pole(target.pole)]
    w_part = lfilter(np.append(0, w_filter), 1, lfilter(f, stable_f, w))
    # Behind a long delay, the rows up to its end have a level, and the free response follows them.
    n_level_rows = first_row + 1 if first_row >= 3 else 0
    free_response = lfilter([1], stable_f, _impulse(n, max(first_row, n_level_rows)))
    free_response *= rng.normal(0, 3)
    if n_level_rows:
        free_response[:n_level_rows] += rng.normal(0, 3)
    denominator = np.convolve(f, np.append(1, -y_filter))
    y = lfilter(stable_f, denominator, innovations + w_part + free_response) + target_part
    offset_response = lfilter(stable_f, denominator, np.ones(n))

    # Under the offset's flat prior, a mean of zero is the likelier the less the offset moves it.
    slope = offset_response.mean()
    is_accepted = rng.random() < _LEAST_SLOPE / abs(slope)
    if not is_accepted:
        return None, {}
    offset = -y.mean() / slope
    return y + offset * offset_response, truth


def ranks(kind: str, draws: int, seed: int) -> dict[str, float]:
    """Return the share of the draws below each true value. The filter is that of ``w``."""
    data, model, truth = simulated(kind, seed)
    result = bn.MISO(data, **model).sample(draws, chains=1, seed=seed, progressbar=False)
    posterior = result.idata["posterior"].isel(chain=0, filter=1, lag=0)
    rng = np.random.default_rng(seed)

    def rank(drawn: Any, true_value: float) -> float:
        """A random fraction is added to the count, to make it uniform between 0 and 1."""
        n_below = int((drawn < true_value).sum())
        return (n_below + rng.random()) / (draws + 1)

    found = {}
    true_theta = truth.pop("theta")
    names = result.table().index  # those of θ come first
    for name, drawn, true_value in zip(names, posterior["theta"].T, true_theta, strict=False):
        found[name] = rank(drawn, true_value)
    for name, true_value in truth.items():
        found[name] = rank(posterior[name], true_value)
    return found


def _is_uniform(kind: str, seeds: range) -> bool:
    """Print a Kolmogorov–Smirnov test of each parameter's ranks, and say whether all pass.

    The level of 5% is shared among the parameters.
    """
    table = pd.DataFrame(each(ranks, kind, 300, seeds=seeds))
    p_values = table.apply(lambda column: kstest(column, "uniform").pvalue)
    inside = ((table > 0.05) & (table < 0.95)).mean()
    title = f"Ranks, {kind}, seeds {seeds[0]} to {seeds[-1]}"
    show(title, pd.DataFrame({"KS p-value": p_values, "inside 90%": inside}))
    return bool(p_values.min() > 0.05 / len(p_values))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
    further_seeds = range(seeds.stop, seeds.stop + 4 * arguments.runs)
    # Of so many tests one may fail by chance. A fault would show all the more in further runs.
    suspects = [kind for kind in arguments.kinds if not _is_uniform(kind, seeds)]
    failures = [kind for kind in suspects if not _is_uniform(kind, further_seeds)]
    if failures:
        raise SystemExit("The ranks are not uniform.")


if __name__ == "__main__":
    main()
