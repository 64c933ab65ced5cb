"""Minimal state-space realizations of the modules that lead into one output."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag, matrix_balance
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array, unit_impulse
from bayes_netid.core.systems.poles import roots

#: A numerator and a monic denominator, in rising powers of q⁻¹ from q⁰ on.
Fraction = tuple[Array, Array]

#: Roots that are nearer than this count as one. Rounding splits a double root by a tenth of it.
_SAME_POLE = 1e-7


class StateSpace(NamedTuple):
    """x(t + 1) = a x + b u and y = c x + d u."""

    a: Array
    b: Array
    c: Array
    d: Array

    def times(self, factors: Array) -> Self:
        """Return the system with each input multiplied by a factor."""
        return self._replace(b=self.b * factors, d=self.d * factors)

    def radius(self) -> float:
        """Return the modulus of the slowest pole."""
        return float(np.abs(np.linalg.eigvals(self.a)).max(initial=0))


class Modes(NamedTuple):
    """Modules into one output that have common poles, given by their impulse responses.

    ``head`` (h + 1, n_inputs) holds lags 0..h, with any dead time. Lag h + 1 + k is c aᵏ b, with
    ``a`` (n, n), ``b`` (n, n_inputs) and ``c`` (n,).
    """

    head: Array
    a: Array
    b: Array
    c: Array


def observer_form(numerators: Mapping[int, Array], denominator: Array, n_inputs: int) -> Modes:
    """Realize modules B_k/F in observer canonical form. ``numerators`` maps input k to B_k.

    Long division gives B_k/F = head_k + q⁻ʰ R_k/F. The head takes as many lags as are needed to
    leave a strictly proper remainder, and column k of b holds the coefficients of R_k.
    """
    order = len(denominator) - 1
    longest = max(len(numerator) for numerator in numerators.values())
    n_head = max(longest - order, 1)
    head = np.zeros((n_head, n_inputs))
    b = np.zeros((order, n_inputs))
    for k, numerator in numerators.items():
        head[:, k] = lfilter(numerator, denominator, unit_impulse(n_head))
        padded = np.pad(numerator, (0, n_head + order - len(numerator)))
        b[:, k] = (padded - np.convolve(head[:, k], denominator))[n_head:]
    a = np.eye(order, k=1)
    a[:, :1] = -denominator[1:, None]
    return Modes(head, a, b, unit_impulse(order))


def behind_lags(
    modules: Mapping[int, Fraction], poles: Mapping[int, float], n_inputs: int
) -> Modes:
    """Realize modules B_k / (F (1 − p_k q⁻¹)), which share F and may each have a pole p_k.

    Both mappings are by the number of the input, and a pole of zero stands for none. F is realized
    once, and each p_k gets one more state, which input k passes first.
    """
    first = next(iter(modules))
    _, shared = modules[first]
    if poles[first]:  # divide its own pole out
        shared = lfilter([1.0], [1, -poles[first]], shared)[:-1]
    numerators = {k: numerator for k, (numerator, _) in modules.items()}
    head, a, b, c = observer_form(numerators, shared, n_inputs)
    for k in modules:
        if not poles[k]:
            continue
        head[:, k] = lfilter([1.0], [1, -poles[k]], head[:, k])
        # The new state is the lagged input less the input itself. It enters F's states as the
        # input does, and it continues the head.
        a = block_diag(a, poles[k])
        a[:-1, -1] = b[:, k]
        b = np.vstack([b, poles[k] * np.eye(n_inputs)[k]])
        c = np.append(c, head[-1, k])
    return Modes(head, a, b, c)


def distinct_modes(modules: Mapping[int, Fraction], n_inputs: int) -> list[Modes]:
    """Realize modules so that a pole which several of them hold has one state.

    Two copies of an integrator would leave their difference unobservable, and no feedback could
    stabilize that. Only modules that share a pole get a common denominator, since the roots of a
    long polynomial are badly conditioned. The result has one entry for each such group.
    """
    # A group has its numerators by input, and their common denominator.
    groups: list[tuple[dict[int, Array], Array]] = []
    for k, (numerator, denominator) in modules.items():
        # The module begins a new group, which absorbs every group that it shares a pole with.
        numerators = {k: np.asarray(numerator)}
        denominator = np.asarray(denominator)
        unrelated = []
        for their_numerators, their_denominator in groups:
            only_ours, only_theirs = _without_common_roots(denominator, their_denominator)
            shares_a_pole = len(only_theirs) < len(their_denominator)
            if shares_a_pole:
                numerators = {i: np.convolve(b, only_theirs) for i, b in numerators.items()}
                numerators |= {i: np.convolve(b, only_ours) for i, b in their_numerators.items()}
                denominator = np.convolve(denominator, only_theirs)
            else:
                unrelated.append((their_numerators, their_denominator))
        groups = [*unrelated, (numerators, denominator)]
    return [observer_form(numerators, denominator, n_inputs) for numerators, denominator in groups]


def _without_common_roots(first: Array, second: Array) -> tuple[Array, Array]:
    """Return both monic polynomials, each with the roots that they share divided out."""
    only_first = []
    only_second = list(roots(second))
    for root in roots(first):
        distances = np.abs(np.array(only_second) - root)
        if distances.min(initial=np.inf) < _SAME_POLE:
            del only_second[distances.argmin()]
        else:
            only_first.append(root)
    return np.atleast_1d(np.poly(only_first)).real, np.atleast_1d(np.poly(only_second)).real


def summed(parts: Sequence[Modes], n_inputs: int) -> StateSpace:
    """Return one state-space system whose single output is the sum of the parts' outputs.

    Its states are those of the parts, and then a delay line for their heads. What enters that line
    at place j reaches the output j samples later. Lag j of each head enters there, and the output
    of a part's own states enters with the last lag of its head.
    """
    n_modes = sum(len(part.a) for part in parts)
    n_delays = max((len(part.head) - 1 for part in parts), default=0)
    # `by_state` holds a and c, and `by_input` holds b and d. Their rows are the modes, then the
    # output, and then the states of the delay line.
    output_row = n_modes
    by_state = np.zeros((n_modes + 1 + n_delays, n_modes + n_delays))
    by_input = np.zeros((len(by_state), n_inputs))
    by_state[output_row : output_row + n_delays, n_modes:] = np.eye(n_delays)
    first = 0
    for part in parts:
        states = slice(first, first + len(part.a))
        by_state[states, states] = part.a
        by_input[states] = part.b
        by_state[output_row + len(part.head) - 1, states] = part.c
        by_input[output_row : output_row + len(part.head)] += part.head
        first = states.stop
    return StateSpace(
        a=np.delete(by_state, output_row, axis=0),
        b=np.delete(by_input, output_row, axis=0),
        c=by_state[output_row, None],
        d=by_input[output_row, None],
    )


def continuous_row(modules: Mapping[int, Fraction], n_inputs: int) -> StateSpace:
    """Return a state-space model, dx/dt = a x + b u, of continuous-time modules into one output.

    ``modules`` maps the number of an input to its (numerator, denominator), in falling powers of s.
    The states are scaled so that a is balanced and b's largest entry is one.
    """
    # A proper fraction in s is a causal one in 1/s, and has the same realization.
    causal = {}
    for k, (numerator, denominator) in modules.items():
        padded = np.pad(numerator, (len(denominator) - len(numerator), 0))
        causal[k] = (padded / denominator[0], denominator / denominator[0])
    system = summed(distinct_modes(causal, n_inputs), n_inputs)
    a, (scales, _) = matrix_balance(system.a, permute=False, separate=True)
    b = system.b / scales[:, None]
    c = system.c * scales
    # A simulation takes the exponential of [A B], which a large B would spoil. So C gets the gain.
    size = np.abs(b).max(initial=0) or 1.0
    return StateSpace(a, b / size, c * size, system.d)


def side_by_side(systems: Sequence[StateSpace]) -> StateSpace:
    """Return one system with the outputs of all these systems, which share their inputs."""
    a, b, c, d = zip(*systems, strict=True)
    return StateSpace(block_diag(*a), np.vstack(b), block_diag(*c), np.vstack(d))
