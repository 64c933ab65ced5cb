"""Between a continuous-time system and its exact samples under a held input. Time is in samples."""

import math

import numpy as np
from scipy.linalg import logm
from scipy.signal import ss2tf

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.poles import with_integrators

#: The terms of the exponential's series. For a matrix of norm below a half, the first term that is
#: left out is under 0.5¹⁴/14! = 7e-16.
TAYLOR_TERMS = 13


def discretized(
    numerators: Array, denominators: Array, fractions: Array, n_integrators: int
) -> tuple[Array, Array]:
    """Return B (m, n + 1) and F (m, n + 1) for m strictly proper systems N(s)/D(s) of order n.

    The polynomials come in rising powers of s, and D without its integrators. Each
    system's input arrives a ``fraction`` of a sample late, and B begins at q⁻¹.

    F is the characteristic polynomial of the transition over one sample, and B is F times the
    response to a held unit pulse. Every operation is analytic, so a complex step gives exact
    derivatives; and no eigenvalue is needed, so repeated poles are no special case.
    """
    denominators = np.pad(denominators, [(0, 0), (n_integrators, 0)])
    m = len(denominators)
    n = denominators.shape[1] - 1
    leading = denominators[:, n:]

    # The state x holds v and its first n − 1 derivatives, where D(s) v / leading is the input, and
    # then the held input itself. So dx/dt = generator x, and the output is readout · x.
    dtype = np.result_type(denominators, fractions)
    generator = np.tile(np.eye(n + 1, k=1, dtype=dtype), (m, 1, 1))
    generator[:, n - 1, :n] = -denominators[:, :n] / leading
    readout = np.pad(numerators, [(0, 0), (0, n + 1 - numerators.shape[1])]) / leading
    until_first_sample = generator * (1 - fractions)[:, None, None]
    transition, first_transition = exponential(np.array([generator, until_first_sample]))

    f = _characteristic_polynomials(transition[:, n_integrators:n, n_integrators:n])
    f = with_integrators(f, n_integrators)  # which keeps those poles exact

    states = [first_transition[:, :, n]]  # after a unit step
    for _ in range(n):
        states.append((transition @ states[-1][..., None])[..., 0])
    step_response = (np.array(states) * readout).sum(axis=2).T
    pulse_response = np.diff(step_response, prepend=0)
    b = [(f[:, : k + 1] * pulse_response[:, k::-1]).sum(axis=1) for k in range(n + 1)]
    return np.array(b).T, f


def continuous(b: Array, f: Array) -> tuple[Array, Array]:
    """Return the continuous-time N(s)/D(s) whose samples under a zero-order hold are B/F.

    N and D come in falling powers of s, and B begins at q⁰. B may be no longer than F, and no pole
    may be zero or negative. In controllable canonical form, with the held input as a last state,
    the matrix logarithm of the transition holds the continuous system's state and input matrices.
    """
    n = len(f) - 1
    b = np.pad(b, (0, len(f) - len(b)))
    if n == 0:
        return b, f
    transition = np.eye(n + 1, k=1)
    transition[n - 1, :n] = -f[1:][::-1]
    transition[n, n] = 1
    generator = logm(transition).real
    feedthrough = b[0]
    readout = (b - feedthrough * f)[1:][::-1]
    state_matrix, input_matrix = generator[:n, :n], generator[:n, n:]
    numerator, denominator = ss2tf(state_matrix, input_matrix, readout[None], feedthrough)
    return numerator[0], denominator


def exponential(matrices: Array) -> Array:
    """Return the exponential of a stack of small matrices, all at once, unlike SciPy's.

    It works by scaling and squaring: exp(A) = exp(A/2ᵏ)^(2ᵏ), with a Taylor series for the latter.
    """
    norm = np.abs(matrices).sum(axis=-1).max()
    squarings = max(math.ceil(math.log2(norm + 1e-9)) + 1, 0)
    small = matrices / 2**squarings
    # `excess` is exp(small) − I, by Horner's rule. It is squared as (I + E)² − I = 2E + E², since
    # adding the identity first would round the slow modes away.
    excess = small / TAYLOR_TERMS
    for k in range(TAYLOR_TERMS - 1, 0, -1):
        excess = (small + small @ excess) / k
    for _ in range(squarings):
        excess = 2 * excess + excess @ excess
    return np.eye(matrices.shape[-1]) + excess


def _characteristic_polynomials(matrices: Array) -> Array:
    """Return det(I − A q⁻¹) for a stack (m, n, n), as (m, n + 1), by Faddeev and LeVerrier."""
    size = matrices.shape[1]
    coefficients = [np.ones(len(matrices))]
    product = matrices
    for k in range(1, size + 1):
        coefficients.append(-np.trace(product, axis1=1, axis2=2) / k)
        product = matrices @ (product + coefficients[-1][:, None, None] * np.eye(size))
    return np.array(coefficients).T
