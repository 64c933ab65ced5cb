"""The test problems, the measure of fit and the reference estimator."""

import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd

import bayes_netid as bn
from bayes_netid.baselines import box_jenkins
from bayes_netid.core.parts.segment import Segment
from bayes_netid.network.description import Module
from bayes_netid.network.random import random_star

LAGS = 100


class Case(NamedTuple):
    """A network, and the module of it that is wanted: ``inputs[0]`` → ``output``."""

    network: bn.Network
    output: str
    inputs: list[str]

    @property
    def truth(self) -> Module:
        return self.network.modules[self.inputs[0], self.output]

    @property
    def signals(self) -> dict[str, Any]:
        return {"output": self.output, "inputs": self.inputs, "target": self.inputs[0]}

    @property
    def true_orders(self) -> dict[str, Any]:
        """The keywords that tell a baseline the orders of the other modules and of the noise."""
        others = {name: self.network.modules[name, self.output] for name in self.inputs[1:]}
        c, d = self.network.noise_filter(self.output)
        orders = {name: (module.nb, module.nf) for name, module in others.items()}
        return {"orders": orders, "noise_orders": (len(c) - 1, len(d) - 1)}

    def miso(self, data: Any, **options: Any) -> bn.MISO:
        """Return the model of a record, with a second-order target unless the options differ."""
        return bn.MISO(data, **{**self.signals, "nb": 2, "nf": 2, **options})

    def fit_of(self, theta: np.ndarray) -> float:
        """Return the paper's fit of the impulse response, or of θ if the module is unstable."""
        is_unstable = np.abs(np.roots(self.truth.denominator)).max() > 1
        if is_unstable:
            return goodness(self.truth.theta, theta)
        b1, b2, f1, f2 = theta
        estimate = Module((0, b1, b2), (1, f1, f2))
        return goodness(self.truth.impulse_response(LAGS), estimate.impulse_response(LAGS))

    def reference(self, data: pd.DataFrame) -> np.ndarray:
        """Return θ of a prediction-error fit that has the true orders and starts at the truth."""
        modules = [self.network.modules[name, self.output] for name in self.inputs]
        c, d = self.network.noise_filter(self.output)
        module_orders = [(module.nb, module.nf) for module in modules]
        noise_orders = (len(c) - 1, len(d) - 1)
        orders = (*module_orders, noise_orders)
        thetas = [module.theta for module in modules]
        start = np.concatenate([*thetas, c[1:], d[1:]])
        # Every module has a delay of one sample.
        inputs = data[self.inputs].shift(fill_value=0).to_numpy().T
        segment = Segment(data[self.output].to_numpy(), inputs, 0)
        b, f = box_jenkins.minimize([segment], orders, 0, start).polynomials[0]
        return np.append(b, f[1:])


def case(name: str, seed: int = 0) -> Case:
    """Return ``"case1"``, ``"case2"``, or a random network such as ``"random8"``."""
    if name.startswith("case"):
        return Case(bn.Network.example(name), "w3", ["w1", "w2", "w4"])
    n = int(name.removeprefix("random"))
    return Case(random_star(n, seed + 10**6), "y", [f"x{k + 1}" for k in range(n)])


def goodness(truth: np.ndarray, estimate: np.ndarray) -> float:
    """Return the fit 1 − ‖truth − estimate‖ / ‖truth − mean truth‖, which is 1 at best."""
    return float(1 - np.linalg.norm(truth - estimate) / np.linalg.norm(truth - truth.mean()))


def each(function: Callable[..., Any], *arguments: Any, seeds: Iterable[int]) -> list[Any]:
    """Call ``function(*arguments, seed)`` for every seed, on all cores."""
    return joblib.Parallel(-1)(joblib.delayed(quietly)(function, *arguments, s) for s in seeds)


def quietly(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call a function with the package's warnings silenced, since a study keeps every run."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bn.IdentificationWarning)
        return function(*arguments, **options)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Call a function quietly, and return its value and the seconds of wall time that it took."""
    began = time.perf_counter()
    value = quietly(function, *arguments)
    return value, time.perf_counter() - began


def show(title: str, table: Any) -> None:
    """Print a table, or a mapping from each row's name to its columns."""
    if isinstance(table, dict):
        table = pd.DataFrame.from_dict(table, orient="index")
    print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)
