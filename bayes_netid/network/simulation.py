"""The closed loop w = (I − G)⁻¹ (r + H e): as one state-space system, and its responses.

Filtering module by module would overflow in an unstable one; the closed loop's state is bounded.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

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

#: Every module's draws are evaluated at about this many frequencies at a time, to bound the memory.
_ANGLES_AT_ONCE = 100

#: Draws of each module, as many for all, by the numbers of its source node and its sink node.
ModuleDraws = Mapping[tuple[int, int], Transfers]


class ClosedLoop(StateSpace):
    """(I − G)⁻¹: the system from what enters the nodes from outside to the nodes' signals."""

    @property
    def is_stable(self) -> bool:
        """Whether every pole is inside the unit circle, by more than rounding."""
        return self.radius() < 1 - 1e-9

    def respond(self, sources: Array) -> Array:
        """Return the nodes' signals (n, n_nodes) from rest, when ``sources`` enter them.

        A Python loop over n samples would be slow. So the record is cut into about √n stretches
        that advance together: once from rest, to find the state in which each of them truly
        starts, and once from that state.
        """
        n, n_nodes = sources.shape
        span = math.isqrt(n) + 1  # both the number of stretches and their length
        stretches = np.zeros((span, span, n_nodes))
        stretches.reshape(-1, n_nodes)[:n] = sources

        ends_from_rest = np.zeros((span, len(self.a)))
        for t in range(span):
            ends_from_rest = ends_from_rest @ self.a.T + stretches[:, t] @ self.b.T
        across_a_stretch = np.linalg.matrix_power(self.a, span)
        states = np.zeros_like(ends_from_rest)
        for k in range(1, span):
            states[k] = across_a_stretch @ states[k - 1] + ends_from_rest[k - 1]

        signals = stretches @ self.d.T
        for t in range(span):
            signals[:, t] += states @ self.c.T
            states = states @ self.a.T + stretches[:, t] @ self.b.T
        return signals.reshape(-1, n_nodes)[:n]


def close_loop(nodes: list[str], modules: Mapping[Edge, Module]) -> ClosedLoop:
    """Return (I − G)⁻¹ in state space.

    The modules into one node are realized together, so that a pole which they share counts once.
    """
    n = len(nodes)
    number = {name: k for k, name in enumerate(nodes)}
    into: dict[str, dict[int, Fraction]] = {name: {} for name in nodes}
    for (source, sink), (numerator, denominator) in modules.items():
        into[sink][number[source]] = np.array(numerator), np.array(denominator)
    g = side_by_side([summed(distinct_modes(fractions, n), n) for fractions in into.values()])

    # With x⁺ = a x + b w and w = c x + d w + v, the nodes are w = (I − d)⁻¹ (c x + v).
    instant = np.eye(n) - g.d
    if np.linalg.matrix_rank(instant) < n:
        raise ValueError("The network is not well posed: a loop without delay has a gain of one.")
    d = np.linalg.inv(instant)
    return ClosedLoop(g.a + g.b @ d @ g.c, g.b @ d, d @ g.c, d)


def excite(
    loop: ClosedLoop,
    nodes: Mapping[str, Node],
    shared: Sequence[Shared],
    given: Mapping[str, Array],
    n: int,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """Simulate ``n`` samples, and return every node's signal and every excitation by name.

    An excitation is white noise unless it is ``given``. A node that is given takes that signal in
    place of its own noise and excitation.
    """
    entering = {}  # r + H e at each node
    excitations = {}
    for name, node in nodes.items():
        if node.noise_variance is None and name not in given:
            raise ValueError(f"Cannot simulate: {name} has no noise variance. Give 0 for none.")
        # Noise is drawn for the given signals too, so that a seed gives the others the same.
        white = rng.normal(0, (node.noise_variance or 0) ** 0.5, n)
        entering[name] = lfilter(node.noise_filter.numerator, node.noise_filter.denominator, white)
        if node.excitation:
            white = rng.normal(0, node.excitation_variance**0.5, n)
            excitations[node.excitation] = given.get(node.excitation, white)
            entering[name] += excitations[node.excitation]
    for noise in shared:
        if noise.variance is None:
            raise ValueError(f"Cannot simulate: the shared noise {noise.name} has no variance.")
        white = rng.normal(0, noise.variance**0.5, n)
        for name, noise_filter in noise.filters.items():
            entering[name] += lfilter(noise_filter.numerator, noise_filter.denominator, white)

    signals = loop.respond(np.transpose([given.get(name, entering[name]) for name in nodes]))
    return dict(zip(nodes, signals.T, strict=True)) | excitations


@np.errstate(all="ignore")  # a draw's closed loop may be unstable
def impulse_responses(modules: ModuleDraws, n_nodes: int, entry: int, n: int) -> Array:
    """Return every node's response (n_draws, n_nodes, n) to a pulse added at the node ``entry``.

    All draws of all modules run at once, each in the observer form that ``lfilter`` uses: with
    input u, a module gives y = x[0] + b[0] u, and its state becomes x[i] = (x + b u − f y)[i + 1].
    At each sample the nodes' signals w solve (I − G₀) w = Σ x[0], where G₀ holds the b[0] and the
    sum is over the modules into each node.
    """
    numerators, denominators = _padded_coefficients(modules)
    n_draws = len(numerators)
    sources = [source for source, _ in modules]
    into_sink = np.zeros((len(modules), n_nodes))
    instant = np.tile(np.eye(n_nodes), (n_draws, 1, 1))  # I − G at lag 0
    for k, (source, sink) in enumerate(modules):
        into_sink[k, sink] = 1
        instant[:, sink, source] -= numerators[:, k, 0]
    instant_inverse = np.linalg.inv(instant)

    states = np.zeros_like(numerators)
    responses = np.empty((n_draws, n_nodes, n))
    for t in range(n):
        arriving = states[..., 0] @ into_sink
        if t == 0:
            arriving[:, entry] += 1
        signals = (instant_inverse @ arriving[..., None])[..., 0]
        responses[..., t] = signals
        states += numerators * signals[:, sources, None]
        module_outputs = states[..., :1]
        states[..., :-1] = (states - denominators * module_outputs)[..., 1:]
    return responses


def _padded_coefficients(modules: ModuleDraws) -> tuple[Array, Array]:
    """Return all numerators, with their delays, and all denominators, each from q⁰ on.

    Both are (n_draws, n_modules, width). They are padded so that every row ends in a zero.
    """
    longest = 1
    for module in modules.values():
        numerator_length = module.delay + module.numerators.shape[1]
        longest = max(longest, numerator_length, module.denominators.shape[1])
    numerators = np.zeros((count_draws(modules.values()), len(modules), longest + 1))
    denominators = np.zeros_like(numerators)
    for k, module in enumerate(modules.values()):
        numerator_lags = slice(module.delay, module.delay + module.numerators.shape[1])
        numerators[:, k, numerator_lags] = module.numerators
        denominators[:, k, : module.denominators.shape[1]] = module.denominators
    return numerators, denominators


def frequency_responses(
    modules: ModuleDraws, n_nodes: int, entry: int, node: int, angles: Array
) -> np.ndarray:
    """Return (I − G)⁻¹[node, entry] as (n_draws, n_angles), at radians per sample.

    That is the frequency response of ``node`` to a signal that is added at the node ``entry``.
    """
    n_draws = count_draws(modules.values())
    identity = np.eye(n_nodes, dtype=complex)
    responses = np.empty((n_draws, len(angles)), complex)
    for batch in np.array_split(np.arange(len(angles)), 1 + len(angles) // _ANGLES_AT_ONCE):
        gains = {edge: module.at(angles[batch]) for edge, module in modules.items()}
        for k, column in enumerate(batch):
            i_minus_g = np.tile(identity, (n_draws, 1, 1))
            for (source, sink), gain in gains.items():
                i_minus_g[:, sink, source] -= gain[:, k]
            responses[:, column] = np.linalg.solve(i_minus_g, identity[entry])[:, node]
    return responses


def count_draws(modules: Iterable[Transfers]) -> int:
    """Return the number of rows that these modules have, or one if there are no modules."""
    return max((len(module.numerators) for module in modules), default=1)
