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

_SAME_POLE = 1e-7  # rounding splits a double root by a tenth of this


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
    """Modules with common poles, by their impulse responses.

    ``head`` (h + 1, n_inputs) holds lags 0..h, with any dead time. Lag h + 1 + k is c aᵏ b.
    """

    head: Array
    a: Array
    b: Array
    c: Array


def observer_form(numerators: Mapping[int, Array], denominator: Array, n_inputs: int) -> Modes:
    """Realize numerators, by the number of their input, over one denominator."""
    order = len(denominator) - 1
    h = max(max(map(len, numerators.values())) - 1 - order, 0)
    head, b = np.zeros((h + 1, n_inputs)), np.zeros((order, n_inputs))
    for k, numerator in numerators.items():
        head[:, k] = lfilter(numerator, denominator, unit_impulse(h + 1))
        whole = np.pad(numerator, (0, h + 1 + order - len(numerator)))
        b[:, k] = (whole - np.convolve(head[:, k], denominator))[h + 1 :]
    a = np.eye(order, k=1)
    a[:, :1] = -denominator[1:, None]
    return Modes(head, a, b, unit_impulse(order))


def behind_lags(
    modules: Mapping[int, Fraction], poles: Mapping[int, float], n_inputs: int
) -> Modes:
    """Realize modules whose denominators are the same but for one of the ``poles`` in each.

    A pole of zero stands for none. Each other pole gets a state that its input passes first.
    """
    first = next(iter(modules))
    denominator = modules[first][1]
    if poles[first]:
        denominator = lfilter([1.0], [1, -poles[first]], denominator)[:-1]
    numerators = {k: numerator for k, (numerator, _) in modules.items()}
    head, a, b, c = observer_form(numerators, denominator, n_inputs)
    for k in (k for k in modules if poles[k]):
        head[:, k] = lfilter([1.0], [1, -poles[k]], head[:, k])
        a = block_diag(a, poles[k])
        a[:-1, -1] = b[:, k]
        b = np.vstack([b, poles[k] * np.eye(n_inputs)[k]])
        c = np.append(c, head[-1, k])
    return Modes(head, a, b, c)


def distinct_modes(modules: Mapping[int, Fraction], n_inputs: int) -> list[Modes]:
    """Realize modules so that a pole which several of them hold has one state.

    Two copies of an integrator would leave their difference unobservable, and no feedback could
    stabilize that. Only modules that share a pole get a common denominator, since the roots of a
    long polynomial are badly conditioned.
    """
    groups: list[tuple[dict[int, Array], Array]] = []
    for k, (numerator, denominator) in modules.items():
        numerators, apart = {k: np.asarray(numerator)}, []
        for others, theirs in groups:
            only_ours, only_theirs = _unshared(np.asarray(denominator), theirs)
            if len(only_theirs) == len(theirs):
                apart.append((others, theirs))
                continue
            numerators = {i: np.convolve(b, only_theirs) for i, b in numerators.items()}
            numerators |= {i: np.convolve(b, only_ours) for i, b in others.items()}
            denominator = np.convolve(denominator, only_theirs)
        groups = [*apart, (numerators, np.asarray(denominator))]
    return [observer_form(*group, n_inputs) for group in groups]


def _unshared(first: Array, second: Array) -> tuple[Array, Array]:
    """Return two polynomials without the roots that both have."""
    own, others = [], list(roots(second))
    for root in roots(first):
        distances = np.abs(np.array(others) - root)
        if distances.min(initial=np.inf) < _SAME_POLE:
            del others[distances.argmin()]
        else:
            own.append(root)
    return np.atleast_1d(np.poly(own)).real, np.atleast_1d(np.poly(others)).real


def summed(parts: Sequence[Modes], n_inputs: int) -> StateSpace:
    """Return the sum of the parts, with one output. Its last states are the delay line.

    All parts feed that one line, each at the place that its head's length gives it.
    """
    order, depth = sum(len(p.a) for p in parts), max((len(p.head) - 1 for p in parts), default=0)
    # The rows are the modes, then the output, and then the states of the delay line.
    by_state = np.zeros((order + 1 + depth, order + depth))
    by_input = np.zeros((len(by_state), n_inputs))
    by_state[order : order + depth, order:] = np.eye(depth)
    first = 0
    for head, a, b, c in parts:
        own = slice(first, first := first + len(a))
        by_state[own, own], by_input[own] = a, b
        by_state[order + len(head) - 1, own] = c
        by_input[order : order + len(head)] += head
    a, b = (np.delete(rows, order, axis=0) for rows in (by_state, by_input))
    return StateSpace(a, b, by_state[order, None], by_input[order, None])


def continuous_row(modules: Mapping[int, Fraction], n_inputs: int) -> StateSpace:
    """Realize modules that are given in falling powers of s, with one output."""
    # A proper fraction in s is a causal one in 1/s, and has the same realization.
    padded = {
        k: (np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0])
        for k, (top, bottom) in modules.items()
    }
    a, b, c, d = summed(distinct_modes(padded, n_inputs), n_inputs)
    a, (scales, _) = matrix_balance(a, permute=False, separate=True)
    b, c = b / scales[:, None], c * scales
    # A simulation takes the exponential of [A B], which a large B would spoil. So C gets the gain.
    size = np.abs(b).max(initial=0) or 1.0
    return StateSpace(a, b / size, c * size, d)


def side_by_side(systems: Sequence[StateSpace]) -> StateSpace:
    """Return systems of the same inputs as one, with their outputs in turn."""
    a, b, c, d = zip(*systems, strict=True)
    return StateSpace(block_diag(*a), np.vstack(b), block_diag(*c), np.vstack(d))
