"""The closed loop as one state-space system.

Filtering module by module would overflow in an unstable one; the closed loop's state is bounded.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array
from bayes_netid.network.description import Edge, Module, Node


class ClosedLoop(NamedTuple):
    """x(t + 1) = a x + b s and w = c x + d s, where s is what enters the nodes from outside."""

    a: Array
    b: Array
    c: Array
    d: Array

    def radius(self) -> float:
        """Return the modulus of the slowest pole."""
        return float(np.abs(np.linalg.eigvals(self.a)).max(initial=0))

    def respond(self, sources: Array) -> Array:
        """Return the nodes' signals (n, n_nodes) from rest.

        The record is cut into about √n stretches that advance together: once from rest, to find
        where each of them truly starts, and once from there.
        """
        n, n_nodes = sources.shape
        span = math.isqrt(n) + 1
        padded = np.zeros((span, span, n_nodes))
        padded.reshape(-1, n_nodes)[:n] = sources

        ends = np.zeros((span, len(self.a)))
        for t in range(span):
            ends = ends @ self.a.T + padded[:, t] @ self.b.T
        leap = np.linalg.matrix_power(self.a, span)
        states = np.zeros_like(ends)
        for k in range(1, span):
            states[k] = leap @ states[k - 1] + ends[k - 1]

        signals = padded @ self.d.T
        for t in range(span):
            signals[:, t] += states @ self.c.T
            states = states @ self.a.T + padded[:, t] @ self.b.T
        return signals.reshape(-1, n_nodes)[:n]


def excite(
    loop: ClosedLoop,
    nodes: Mapping[str, Node],
    given: Mapping[str, Array],
    total: int,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """Return every node's signal and every excitation, which is white noise unless ``given``."""
    sources, measured = np.empty((len(nodes), total)), {}
    for row, (name, node) in zip(sources, nodes.items(), strict=True):
        if node.noise_variance is None:
            raise ValueError(f"Cannot simulate: {name} has no noise variance. Give 0 for none.")
        white = rng.normal(0, node.noise_variance**0.5, total)
        row[:] = lfilter(*node.noise_filter, white)
        if node.excitation:
            white = rng.normal(0, node.excitation_variance**0.5, total)
            measured[node.excitation] = given.get(node.excitation, white)
            row += measured[node.excitation]
    return dict(zip(nodes, loop.respond(sources.T).T, strict=True)) | measured


def close_loop(nodes: list[str], modules: Mapping[Edge, Module]) -> ClosedLoop:
    """Realize each module in observer form and connect them."""
    index = {name: i for i, name in enumerate(nodes)}
    orders = [max(map(len, module)) - 1 for module in modules.values()]
    a = np.zeros((sum(orders),) * 2)
    b, c = np.zeros((len(a), len(nodes))), np.zeros((len(nodes), len(a)))
    direct = np.zeros((len(nodes),) * 2)
    first = 0
    for ((source, sink), module), order in zip(modules.items(), orders, strict=True):
        numerator, denominator = (np.pad(p, (0, order + 1 - len(p))) for p in module)
        direct[index[sink], index[source]] = numerator[0]
        if order:
            own = slice(first, first + order)
            a[own, own] = np.eye(order, k=1)
            a[own, first] = -denominator[1:]
            b[own, index[source]] = numerator[1:] - numerator[0] * denominator[1:]
            c[index[sink], first] = 1
            first += order

    instant = np.eye(len(nodes)) - direct
    if np.linalg.matrix_rank(instant) < len(nodes):
        raise ValueError("The network is not well posed: a loop without delay has a gain of one.")
    d = np.linalg.inv(instant)
    return ClosedLoop(a + b @ d @ c, b @ d, d @ c, d)
