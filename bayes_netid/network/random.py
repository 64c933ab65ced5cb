"""Random stable networks with coloured noise and feedback, for studies and tests."""

from collections.abc import Mapping
from itertools import pairwise, permutations

import numpy as np
from scipy.signal import freqz

from bayes_netid.network.description import Edge, Module, Node
from bayes_netid.network.network import Network
from bayes_netid.network.simulation import close_loop


def random_star(n_inputs: int, seed: int) -> Network:
    """Return a network in which the excited nodes x1, x2, ... all drive y.

    Each of them also drives the one before it, and y feeds back into x1, x3, x5 and so on.
    """
    rng = np.random.default_rng(seed)
    inputs = [f"x{k + 1}" for k in range(n_inputs)]
    forward = {(name, "y"): _module(rng, order=2, peak=rng.uniform(1, 2)) for name in inputs}
    nodes = {name: _node(rng, variance=0.1, excitation=f"r_{name}") for name in inputs}
    nodes["y"] = _node(rng, variance=0.3)
    feedback = [("y", name) for name in inputs[::2]]
    chain = [(later, earlier) for earlier, later in pairwise(inputs)]
    others = {edge: _module(rng, order=1, peak=0.5) for edge in feedback + chain}
    return _stabilized(nodes, fixed=forward, adjustable=others)


def random_sparse(n_nodes: int, seed: int) -> Network:
    """Return nodes w1, w2, ..., each excited and driven by one to three second-order modules."""
    rng = np.random.default_rng(seed)
    names = [f"w{k + 1}" for k in range(n_nodes)]
    modules = {}
    for sink in names:
        others = [name for name in names if name != sink]
        n_sources = min(int(rng.integers(1, 4)), len(others))
        for source in rng.choice(others, n_sources, replace=False):
            modules[str(source), sink] = _module(rng, order=2, peak=rng.uniform(0.5, 1))
    nodes = {name: _node(rng, variance=0.1, excitation=f"r_{name}") for name in names}
    return _stabilized(nodes, fixed={}, adjustable=modules)


def random_weak(n_nodes: int, seed: int) -> Network:
    """Return nodes w1, w2, ... that only noise excites, with about two weak modules into each.

    Their delays are one to three samples.
    """
    rng = np.random.default_rng(seed)
    names = [f"w{k + 1}" for k in range(n_nodes)]
    modules = {}
    for edge in permutations(names, 2):
        if rng.random() < 2 / (n_nodes - 1):
            numerator, denominator = _module(rng, order=2, peak=rng.uniform(0.2, 0.8))
            extra_delay = rng.integers(3)
            modules[edge] = Module((0.0,) * extra_delay + numerator, denominator)
    nodes = {name: _node(rng, variance=1.0) for name in names}
    return _stabilized(nodes, fixed={}, adjustable=modules)


def _module(rng: np.random.Generator, order: int, peak: float) -> Module:
    """Draw a stable module of order 1 or 2, with a delay of one and this ``peak`` gain."""
    radius = rng.uniform(0.4, 0.85)
    angle = rng.uniform(0.3, np.pi - 0.3)
    b2 = rng.uniform(-0.8, 0.8)
    sign = rng.choice([-1, 1])
    if order == 2:
        numerator = sign * np.array([0, 1, b2])
        denominator = [1, -2 * radius * np.cos(angle), radius**2]
    else:
        numerator = sign * np.array([0.0, 1.0])
        denominator = [1, radius * np.cos(angle)]
    _, response = freqz(numerator, denominator, 64)
    numerator *= peak / np.abs(response).max()
    return Module(tuple(numerator.tolist()), tuple(map(float, denominator)))


def _node(rng: np.random.Generator, variance: float, excitation: str | None = None) -> Node:
    """Draw a node with the noise filter (1 + c q⁻¹) / (1 + d q⁻¹)."""
    c, d = rng.uniform(-0.7, 0.7, 2).tolist()
    return Node(variance, Module((1.0, c), (1.0, d)), excitation)


def _stabilized(
    nodes: Mapping[str, Node], fixed: dict[Edge, Module], adjustable: dict[Edge, Module]
) -> Network:
    """Return the network with the ``adjustable`` gains reduced until every |pole| ≤ 0.97."""
    while close_loop(list(nodes), fixed | adjustable).radius() > 0.97:
        adjustable = {
            edge: module._replace(numerator=tuple(0.85 * b for b in module.numerator))
            for edge, module in adjustable.items()
        }
    return Network(nodes, fixed | adjustable)
