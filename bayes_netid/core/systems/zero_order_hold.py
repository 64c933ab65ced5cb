"""Between a continuous-time system and its exact samples under a held input. Time is in samples."""

import math

import numpy as np
from scipy.linalg import logm
from scipy.signal import ss2tf

from bayes_netid.core.arrays import Array

TAYLOR_TERMS = 13  # for a matrix of norm below a half


def discretized(
    numerators: Array, denominators: Array, fractions: Array, integrator: bool
) -> tuple[Array, Array]:
    """Return B (m, n + 1) and F (m, n + 1) for m strictly proper systems of order n.

    The polynomials come in rising powers of s, without the ``integrator`` if there is one. Each
    system's input arrives a ``fraction`` of a sample late, and B begins at q⁻¹. Every operation is
    analytic, so a complex step gives exact derivatives; and no eigenvalue is needed, so repeated
    poles are no special case.
    """
    whole = np.pad(denominators, [(0, 0), (int(integrator), 0)])
    m, n = whole.shape[0], whole.shape[1] - 1
    # The state is v and its derivatives, where D(s) v is the input; the last entry is that input.
    generator = np.tile(np.eye(n + 1, k=1, dtype=np.result_type(whole, fractions)), (m, 1, 1))
    generator[:, n - 1, :n] = -whole[:, :n] / whole[:, n:]
    step, first = exponential(np.array([generator, generator * (1 - fractions)[:, None, None]]))
    reading = np.pad(numerators, [(0, 0), (0, n + 1 - numerators.shape[1])]) / whole[:, n:]

    f = _characteristic(step[:, int(integrator) : n, int(integrator) : n])
    if integrator:
        f = np.diff(f, prepend=0, append=0)
    states = [first[:, :, n]]
    for _ in range(n):
        states.append((step @ states[-1][..., None])[..., 0])
    pulse = np.diff((np.array(states) * reading).sum(axis=2).T, prepend=0)
    return np.array([(f[:, : k + 1] * pulse[:, k::-1]).sum(axis=1) for k in range(n + 1)]).T, f


def continuous(b: Array, f: Array) -> tuple[Array, Array]:
    """Return the system, in falling powers of s, whose samples are B/F with B from q⁰ on.

    B may be no longer than F, and no pole may be zero or negative.
    """
    n, b = len(f) - 1, np.pad(b, (0, len(f) - len(b)))
    if not n:
        return b, f
    step = np.eye(n + 1, k=1)
    step[n - 1, :n], step[n, n] = -f[:0:-1], 1
    generator = logm(step).real
    reading = (b - b[0] * f)[:0:-1]
    numerator, denominator = ss2tf(generator[:n, :n], generator[:n, n:], reading[None], b[0])
    return numerator[0], denominator


def exponential(matrices: Array) -> Array:
    """Return the exponential of a stack of small matrices, all at once, unlike SciPy's."""
    squarings = max(math.ceil(math.log2(np.abs(matrices).sum(axis=-1).max() + 1e-9)) + 1, 0)
    small, identity = matrices / 2**squarings, np.eye(matrices.shape[-1])
    # The excess over the identity, which squaring would round away for the slow modes.
    excess = small / TAYLOR_TERMS
    for k in range(TAYLOR_TERMS - 1, 0, -1):
        excess = (small + small @ excess) / k
    for _ in range(squarings):
        excess = 2 * excess + excess @ excess
    return identity + excess


def _characteristic(matrices: Array) -> Array:
    """Return the characteristic polynomials, by Faddeev and LeVerrier."""
    size = matrices.shape[1]
    coefficients, product = [np.ones(len(matrices))], matrices
    for k in range(1, size + 1):
        coefficients.append(-np.trace(product, axis1=1, axis2=2) / k)
        product = matrices @ (product + coefficients[-1][:, None, None] * np.eye(size))
    return np.array(coefficients).T
