"""Random stable networks with coloured noise and feedback, for studies and tests."""

from collections.abc import Mapping
from itertools import permutations

import numpy as np
from scipy.signal import freqz

from bayes_netid.network.description import Edge, Module, Node
from bayes_netid.network.network import Network
from bayes_netid.network.simulation import close_loop


def random_star(n_inputs: int, seed: int) -> Network:
    """Return inputs x1, x2, ... that all drive y, excite each other and feel y's feedback."""
    rng = np.random.default_rng(seed)
    inputs = [f"x{k + 1}" for k in range(n_inputs)]
    forward = {(name, "y"): _module(rng, 2, rng.uniform(1, 2)) for name in inputs}
    back = [("y", name) for name in inputs[::2]] + list(zip(inputs[1:], inputs, strict=False))
    nodes = {name: _node(rng, 0.1, f"r_{name}") for name in inputs} | {"y": _node(rng, 0.3, None)}
    return _stabilized(nodes, forward, {edge: _module(rng, 1, 0.5) for edge in back})


def random_sparse(n_nodes: int, seed: int) -> Network:
    """Return nodes w1, w2, ..., each excited and driven by one to three second-order modules."""
    rng = np.random.default_rng(seed)
    names = [f"w{k + 1}" for k in range(n_nodes)]
    modules = {}
    for sink in names:
        others = [name for name in names if name != sink]
        for source in rng.choice(others, min(int(rng.integers(1, 4)), len(others)), replace=False):
            modules[str(source), sink] = _module(rng, 2, rng.uniform(0.5, 1))
    return _stabilized({name: _node(rng, 0.1, f"r_{name}") for name in names}, {}, modules)


def random_weak(n_nodes: int, seed: int) -> Network:
    """Return nodes w1, w2, ... that only noise excites, with about two weak modules into each.

    Their delays are one to three samples.
    """
    rng = np.random.default_rng(seed)
    names, modules = [f"w{k + 1}" for k in range(n_nodes)], {}
    for edge in permutations(names, 2):
        if rng.random() < 2 / (n_nodes - 1):
            numerator, denominator = _module(rng, 2, rng.uniform(0.2, 0.8))
            modules[edge] = Module((0.0,) * rng.integers(3) + numerator, denominator)
    return _stabilized({name: _node(rng, 1.0, None) for name in names}, {}, modules)


def _module(rng: np.random.Generator, order: int, peak: float) -> Module:
    radius, angle = rng.uniform(0.4, 0.85), rng.uniform(0.3, np.pi - 0.3)
    if order == 2:
        denominator = [1, -2 * radius * np.cos(angle), radius**2]
    else:
        denominator = [1, radius * np.cos(angle)]
    numerator = np.array([0, 1, rng.uniform(-0.8, 0.8)])[: order + 1] * rng.choice([-1, 1])
    numerator *= peak / np.abs(freqz(numerator, denominator, 64)[1]).max()
    return Module(tuple(numerator.tolist()), tuple(map(float, denominator)))


def _node(rng: np.random.Generator, variance: float, excitation: str | None) -> Node:
    zero, pole = rng.uniform(-0.7, 0.7, 2).tolist()
    return Node(variance, Module((1.0, zero), (1.0, pole)), excitation)


def _stabilized(
    nodes: Mapping[str, Node], fixed: dict[Edge, Module], loose: dict[Edge, Module]
) -> Network:
    """Turn the loose modules down until the closed loop is well damped."""
    while close_loop(list(nodes), fixed | loose).radius() > 0.97:
        loose = {
            edge: module._replace(numerator=tuple(0.85 * b for b in module.numerator))
            for edge, module in loose.items()
        }
    return Network(nodes, fixed | loose)
