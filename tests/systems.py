"""Known systems, simulated without the package."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

CASE = {"output": "w3", "inputs": ["w1", "w2", "w4"], "target": "w1", "nb": 2, "nf": 2}
PAPER = {"form": "equation-error", "transient": False, "offset": False}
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


def stated(nb=2, nf=1, **options):
    return {"output": "y", "inputs": ["x", "w"], "target": "x", "nb": nb, "nf": nf, **options}


def signals(data):
    y, x, *others = data[["w3", "w1", "w2", "w4"]].to_numpy().T
    return y, x, others


def gradient(function, point, step=1e-6):
    axes = step * np.eye(len(point))
    return np.array([function(point + a) - function(point - a) for a in axes]) / (2 * step)
