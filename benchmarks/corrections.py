"""What each correction of the intervals is worth, on the kind of record that it is there for.

Each record is fitted once as usual, and once without each correction.
"""

import argparse
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import bayes_netid as bn
from bayes_netid.core.uncertainty import covariance, laplace, power_sums
from bayes_netid.fitting import analysis, empirical
from bayes_netid.results import empirical_bayes
from benchmarks import bump_tests, plants, records, step_tests
from benchmarks.common import LAGS, case, each, show


def _at_the_peak(posterior: laplace.LogPosterior, steps: int) -> Any:
    return posterior.optimum


def _no_ridge(gaussian: laplace.Gaussian) -> tuple[np.ndarray, float]:
    return np.zeros(gaussian.mode.problem.n_leading), 1.0


def _no_excess(at: Any) -> float:
    return 0.0


def _one_share(at: Any, rng: np.random.Generator, count: int) -> list[laplace.Share]:
    return [laplace.Share(at, np.arange(count))]


def _never(*arguments: Any) -> bool:
    return False


def _nothing(*arguments: Any) -> None:
    return None


def _unchecked(fit: Any, subject: Any) -> Any:
    return fit


@contextmanager
def _in_plain_logarithms() -> Iterator[None]:
    """Let no target count as a process, and keep the ridge from taking over its corrections."""
    with mock.patch.object(power_sums, "ProcessTarget", type(None)), WITHOUT["ridge"]():
        yield


#: For each correction, a context in which a fit goes without it.
WITHOUT: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "hyperprior's mode": lambda: mock.patch.object(laplace.LogPosterior, "mode", _at_the_peak),
    "ridge": lambda: mock.patch.object(covariance, "_longest_axis_and_widening", _no_ridge),
    "other structures": lambda: mock.patch.object(analysis.Analysis, "_is_default", _never),
    "hyperparameters' draws": lambda: mock.patch.object(empirical_bayes, "shares", _one_share),
    "importance sampling": lambda: mock.patch.object(empirical, "importance_sample", _nothing),
    "that and the power sums": _in_plain_logarithms,
    "sandwich": lambda: mock.patch.object(covariance, "moving_excess", _no_excess),
    "imputations": lambda: mock.patch.object(empirical, "pooled", _nothing),
}


class Study(NamedTuple):
    """A stated model, and the truth: θ, or the step response from an ``input``."""

    miso: bn.MISO
    truth: np.ndarray
    input: str | None = None

    def covered(self) -> float:
        """Fit the model, and return the share of the truth that is inside the 90% intervals."""
        # The checks do not move an interval, and cannot take the overflowing draws of some.
        with mock.patch.object(analysis, "with_findings", _unchecked), np.errstate(all="ignore"):
            return self._covered_by(self.miso.fit(progressbar=False))

    def _covered_by(self, result: bn.EmpiricalBayes) -> float:
        if self.input is None:
            lower, upper = result.interval().T
        else:
            band = result.step_band(LAGS, self.input)[1:]
            lower, upper = band["lower"], band["upper"]
        return float(np.mean((lower <= self.truth) & (self.truth <= upper)))


def slow_plant(seed: int) -> Study:
    plant = plants.process(seed)
    return Study(bn.MISO(plant.data, **plants.SIGNALS, nb=2, nf=2), plant.theta)


def eight_inputs(seed: int) -> Study:
    problem = case("random8", seed)
    return Study(problem.miso(problem.network.simulate(500, seed=seed)), problem.truth.theta)


def _on_a_network(seed: int, **changes: Any) -> Study:
    """Return a random network of 2 to 5 inputs, with nothing stated but the signals' names."""
    problem = case(f"random{2 + seed % 4}", seed)
    data = problem.network.simulate(500, seed=seed, burn_in=300)
    step = problem.truth.impulse_response(LAGS).cumsum()[1:]
    return Study(bn.MISO(data, **problem.signals | changes), step, problem.inputs[0])


def network_with_a_target(seed: int) -> Study:
    return _on_a_network(seed)


def network_without_a_target(seed: int) -> Study:
    return _on_a_network(seed, target=None)


def _first_bump_test(seed: int, variant: str, is_wanted: Callable[[Any], bool]) -> Study:
    """Return the first short step test that is of the wanted kind, among this seed's own."""
    tests = (bump_tests.bump_test(100 * seed + k, variant) for k in range(100))
    test = next(filter(is_wanted, tests))
    return Study(bn.MISO(test.runs, output="y", inputs=["u"], process=test.process), test.theta)


def _is_coarse(test: bump_tests.BumpTest) -> bool:
    """Whether the output is read in steps, so that it repeats most of its values."""
    output = test.runs[0]["y"]
    return not test.is_exact and output.nunique() < len(output) / 2


def second_order_step_test(seed: int) -> Study:
    return _first_bump_test(seed, "second order", lambda test: not test.is_exact)


def coarse_sensor(seed: int) -> Study:
    return _first_bump_test(seed, "one step", _is_coarse)


def no_noise_filter(seed: int) -> Study:
    """Return a step test with coloured noise, which is fitted as if that were white."""
    process = bn.Process(1)
    test = step_tests.step_test(process, seed)
    miso = bn.MISO(test.data, **step_tests.SIGNALS, process=process, settings={"noise": "white"})
    return Study(miso, test.theta)


def missing_values(seed: int) -> Study:
    problem = case("case1")
    return Study(problem.miso(records.with_holes(records.case1(seed), seed)), problem.truth.theta)


#: Each kind of record, and the corrections that are tried on it.
STUDIES = {
    slow_plant: ("hyperprior's mode", "ridge", "other structures"),
    eight_inputs: ("hyperprior's mode",),
    network_with_a_target: ("other structures",),
    network_without_a_target: ("hyperparameters' draws", "other structures"),
    second_order_step_test: ("importance sampling", "that and the power sums"),
    coarse_sensor: ("sandwich",),
    no_noise_filter: ("sandwich",),
    missing_values: ("imputations",),
}


def one_run(kind: Callable[[int], Study], seed: int) -> dict[str, float]:
    """Return what is covered as usual, and without each correction. The search is made once."""
    study = kind(seed)
    covered = {"usual": study.covered()}
    for correction in STUDIES[kind]:
        with WITHOUT[correction]():
            covered[correction] = study.covered()
    return covered


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--first", type=int, default=7000, help="the first seed")
    kinds = {kind.__name__: kind for kind in STUDIES}
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=kinds)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.runs)
    for kind in map(kinds.get, arguments.kinds):
        runs = pd.DataFrame(each(one_run, kind, seeds=seeds))
        rows = {}
        for correction in STUDIES[kind]:
            gain = runs["usual"] - runs[correction]
            rows[correction] = {
                "covered with it": runs["usual"].mean(),
                "without": runs[correction].mean(),
                "standard error of the difference": gain.sem(),
            }
        show(kind.__name__.replace("_", " ").capitalize(), rows)


if __name__ == "__main__":
    main()
