"""The closed loop as one state-space system.

Filtering module by module would overflow in an unstable one; the closed loop's state is bounded.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.state_space import (
    Fraction,
    StateSpace,
    distinct_modes,
    side_by_side,
    summed,
)
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.network.description import Edge, Module, Node, Shared

_ANGLES_AT_ONCE = 100  # for which every module's draws are held


class ClosedLoop(StateSpace):
    """From what enters the nodes from outside to the nodes' signals."""

    @property
    def is_stable(self) -> bool:
        return self.radius() < 1 - 1e-9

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
    shared: Sequence[Shared],
    given: Mapping[str, Array],
    total: int,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """Return every node's signal and every excitation, which is white noise unless ``given``."""
    sources, measured = {}, {}
    for name, node in nodes.items():
        if node.noise_variance is None and name not in given:
            raise ValueError(f"Cannot simulate: {name} has no noise variance. Give 0 for none.")
        white = rng.normal(0, (node.noise_variance or 0) ** 0.5, total)
        sources[name] = lfilter(*node.noise_filter, white)
        if node.excitation:
            white = rng.normal(0, node.excitation_variance**0.5, total)
            measured[node.excitation] = given.get(node.excitation, white)
            sources[name] += measured[node.excitation]
    for noise in shared:
        if noise.variance is None:
            raise ValueError(f"Cannot simulate: the shared noise {noise.name} has no variance.")
        white = rng.normal(0, noise.variance**0.5, total)
        for name, module in noise.filters.items():
            sources[name] += lfilter(*module, white)
    entering = np.transpose([given.get(name, sources[name]) for name in nodes])
    return dict(zip(nodes, loop.respond(entering).T, strict=True)) | measured


@np.errstate(all="ignore")  # a draw's closed loop may be unstable
def impulse_responses(
    modules: Mapping[tuple[int, int], Transfers], n_nodes: int, entry: int, n: int
) -> Array:
    """Return every node's response (n_draws, n_nodes, n) to a pulse that is added at one.

    The modules are keyed by the places of their ends, and all run in observer form at once.
    """
    count = max((len(module.numerators) for module in modules.values()), default=1)
    sizes = (
        max(m.delay + m.numerators.shape[1], m.denominators.shape[1]) for m in modules.values()
    )
    tops, bottoms, states = np.zeros((3, count, len(modules), max(sizes, default=1) + 1))
    into, instant = np.zeros((len(modules), n_nodes)), np.tile(np.eye(n_nodes), (count, 1, 1))
    for k, ((start, end), (numerators, denominators, delay)) in enumerate(modules.items()):
        tops[:, k, delay : delay + numerators.shape[1]] = numerators
        bottoms[:, k, : denominators.shape[1]] = denominators
        into[k, end] = 1
        instant[:, end, start] -= tops[:, k, 0]
    starts, at_once = [start for start, _ in modules], np.linalg.inv(instant)
    responses = np.empty((count, n_nodes, n))
    for t in range(n):
        arriving = states[..., 0] @ into + np.eye(n_nodes)[entry] * (t == 0)
        responses[..., t] = signals = (at_once @ arriving[..., None])[..., 0]
        states += tops * signals[:, starts, None]
        states[..., :-1] = (states - bottoms * states[..., :1])[..., 1:]
    return responses


def frequency_responses(
    modules: Mapping[tuple[int, int], Transfers], n_nodes: int, entry: int, node: int, angles: Array
) -> np.ndarray:
    """Return one node's frequency response (n_draws, n_angles) to a signal added at another.

    That is an entry of (I − G)⁻¹. The modules are keyed as for `impulse_responses`.
    """
    count = max((len(module.numerators) for module in modules.values()), default=1)
    identity = np.eye(n_nodes, dtype=complex)
    responses = np.empty((count, len(angles)), complex)
    for rows in np.array_split(np.arange(len(angles)), 1 + len(angles) // _ANGLES_AT_ONCE):
        gains = {ends: module.at(angles[rows]) for ends, module in modules.items()}
        for k, row in enumerate(rows):
            loop = np.tile(identity, (count, 1, 1))
            for (start, end), gain in gains.items():
                loop[:, end, start] -= gain[:, k]
            responses[:, row] = np.linalg.solve(loop, identity[entry])[:, node]
    return responses


def close_loop(nodes: list[str], modules: Mapping[Edge, Module]) -> ClosedLoop:
    """Realize the modules into each node together, and connect the nodes."""
    index, n = {name: i for i, name in enumerate(nodes)}, len(nodes)
    into: dict[str, dict[int, Fraction]] = {name: {} for name in nodes}
    for (source, sink), (numerator, denominator) in modules.items():
        into[sink][index[source]] = np.array(numerator), np.array(denominator)
    a, b, c, direct = side_by_side([summed(distinct_modes(own, n), n) for own in into.values()])

    instant = np.eye(n) - direct
    if np.linalg.matrix_rank(instant) < n:
        raise ValueError("The network is not well posed: a loop without delay has a gain of one.")
    d = np.linalg.inv(instant)
    return ClosedLoop(a + b @ d @ c, b @ d, d @ c, d)
