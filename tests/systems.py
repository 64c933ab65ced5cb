"""Known systems, simulated without the package, and small helpers."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.support import compat

ROOT = Path(__file__).parents[1]
SAVED = ROOT / "tests" / "saved"

CASE = {"output": "w3", "inputs": ["w1", "w2", "w4"], "target": "w1", "nb": 2, "nf": 2}
PAPER = {"form": "equation-error", "transient": False, "offset": False}
SISO = {"output": "y", "inputs": ["u"], "target": "u"}
#: Leaves a fit no search, for a record in mid-run whose responses are short.
NO_SEARCH = {"kernel": "tc", "length": 10, "trend": "none", "at_rest": False}
TRUE_THETA = np.array([1, 0.05, 1, 0.6])
OTHER = [0, 1, 0.4], [1, -0.7]
NOISE = [1, 0.5], [1, -0.6]


def two_inputs(b=(1, 0.5), f=(-0.7,), *, delay=1, n=500, sd=0.3, smooth=0, burn_in=100, seed=0):
    """y = B/F x + OTHER w + NOISE e, with w correlated with x."""
    x, w, e = np.random.default_rng(seed).standard_normal((3, burn_in + n))
    x = lfilter([1], [1, -smooth], x)
    w = w + 0.3 * x
    y = lfilter([*[0] * delay, *b], [1, *f], x) + lfilter(*OTHER, w) + sd * lfilter(*NOISE, e)
    return pd.DataFrame({"y": y[burn_in:], "x": x[burn_in:], "w": w[burn_in:]})


def feedthrough(held=1, n=2000):
    """y = 0.3 / (1 − 0.7 q⁻¹) u, without a delay, in open loop."""
    u, e = np.random.default_rng(4).standard_normal((2, n))
    u = u[np.arange(n) // held]
    return pd.DataFrame({"u": u, "y": lfilter([0.3], [1, -0.7], u) + lfilter([0.02], [1, -0.9], e)})


def instant_controller(n=2000, delay=1, gain=1, seed=0):
    """y = 0.5 q^−delay / (1 − 0.8 q⁻¹) u + e, where u = r − gain · y within the sample."""
    r, e = np.random.default_rng(seed).standard_normal((2, n))
    u, y, state = np.zeros(n), np.zeros(n), 0.0
    for t in range(n):
        state = 0.8 * state + 0.5 * u[t - delay] * (t >= delay)
        y[t] = state + e[t]
        u[t] = 0.3 * r[t] - gain * y[t]
    return pd.DataFrame({"u": u, "y": y})


def rarely(data, share=0.2):
    return data.assign(y=data["y"].where(np.random.default_rng(0).random(len(data)) < share))


def two_paths(n=1500):
    """A fast and a slow path. Fitted with one pole, the predictor takes the fast one."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.standard_normal(n), 2)[:n] / 3 + np.repeat(rng.standard_normal(n), 100)[:n]
    y = lfilter([0, 0.2], [1, -0.3], u) + lfilter([0, 0.05], [1, -0.95], u)
    return pd.DataFrame({"u": u, "y": y + 0.01 * rng.standard_normal(n)})


def notes(data, **options):
    """The warnings of a fit, each of which must be raised and point at the caller."""
    with pytest.warns(bn.IdentificationWarning) as caught:
        result = bn.MISO(data, **options).fit()
    assert [str(warning.message) for warning in caught] == list(result.notes)
    assert caught[0].filename == __file__
    return " ".join(result.notes)


def mostly_statistical(cases, quick):
    """Return the cases of a test of whole fits, of which `make test` runs only the ``quick``."""
    assert all(case in cases for case in quick)
    marker = pytest.mark.statistical
    return [case if case in quick else pytest.param(case, marks=marker) for case in cases]


def stated(nb=2, nf=1, **options):
    return {"output": "y", "inputs": ["x", "w"], "target": "x", "nb": nb, "nf": nf, **options}


def signals(data):
    y, x, *others = data[["w3", "w1", "w2", "w4"]].to_numpy().T
    return y, x, others


def assert_same(found, expected):
    """Equal but for the last digits, which depend on the order of the sums, with equal labels."""
    for axis, labels in zip(getattr(found, "axes", []), getattr(expected, "axes", []), strict=True):
        assert axis.equals(labels)
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12 * size, strict=True)


def in_another_process(function, *arguments):
    """For whatever starts JAX, after which no later test could fork its chains."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def gradient(function, point, step=1e-6):
    axes = step * np.eye(len(point))
    return np.array([function(point + a) - function(point - a) for a in axes]) / (2 * step)


def as_written(model, graphs):
    """Return graphs as a function of a PyMC point. Rewriting them would take most of the time."""
    from pytensor.compile.mode import Mode

    options = {"on_unused_input": "ignore", "mode": Mode("py", None)}
    return model.compile_fn(graphs, inputs=model.value_vars, **options)


class RaveledDensity:
    """A PyMC model's log density and its gradient, as functions of one vector like ``start``."""

    def __init__(self, model):
        import pytensor

        with compat.interpreted():
            self.initial_point = model.initial_point(random_seed=0)
            density = model.logp()
            self._value = as_written(model, density)
            self._slopes = as_written(model, pytensor.grad(density, model.value_vars))
        self._shapes = {v.name: self.initial_point[v.name].shape for v in model.value_vars}
        self.start = np.hstack([self.initial_point[name].ravel() for name in self._shapes])

    def value(self, vector):
        return self._value(self._point(vector))

    def slopes(self, vector):
        return np.hstack([slope.ravel() for slope in self._slopes(self._point(vector))])

    def _point(self, vector):
        point = {}
        for name, shape in self._shapes.items():
            own, vector = np.split(vector, [math.prod(shape)])
            point[name] = own.reshape(shape)
        return point


def switching(n=330, seed=0):
    """An on/off input into a gain of 2, a time constant of 10 and a dead time of 3."""
    rng, pole = np.random.default_rng(seed), np.exp(-0.1)
    u = np.repeat(rng.integers(0, 2, n // 15), 15).astype(float)
    y = 20 + lfilter([0, 0, 0, 0, 2 * (1 - pole)], [1, -pole], u)
    return pd.DataFrame({"u": u, "y": y + 0.03 * rng.standard_normal(n)})
