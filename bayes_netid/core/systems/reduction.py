"""Model reduction: few states for modules that share a denominator of high order.

The modes that do not decay are kept as they are. Balanced truncation gives first poles for the
rest, and Sanathanan and Koerner's iteration moves them so as to match the frequency responses
best where those are known best. The static gains are kept, and so are the dead times.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import (
    block_diag,
    schur,
    solve_discrete_lyapunov,
    solve_sylvester,
    solve_triangular,
)

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.state_space import Modes, behind_lags
from bayes_netid.core.systems.transfer import Transfers

#: The weight of frequency zero over the largest other one. It is large enough to act as a
#: constraint on the static gains, and leaves the least squares ten of their sixteen digits.
_STATIC_WEIGHT = 1e6


class _Fit(NamedTuple):
    """An iterate of `_match_responses`, with its weighted sum of squared errors."""

    cost: float
    a: Array
    b: Array


def reductions(
    modules: Sequence[Transfers],
    poles: Sequence[float],
    angles: Array,
    weights: np.ndarray,
    slowest: float,
) -> Iterator[Modes]:
    """Yield approximations of rising order, and last the modules as they are.

    Parameters
    ----------
    modules, poles
        A module and a pole p for each input. The modules have a common denominator, times a
        factor 1 − p q⁻¹ of their own where p is not zero.
    angles : (n_angles,)
        The frequencies at which the responses are matched.
    weights : (n_angles, n_inputs, n_inputs)
        A matrix W for each frequency. The modules' errors e there cost ‖W e‖².
    slowest
        Poles of a larger modulus than this are kept as they are, in every approximation.
    """
    dead_times = [max(module.delay - 1, 0) for module in modules]
    whole = _without_dead_times(modules, poles, dead_times)
    kept, decaying = _split_by_modulus(whole, slowest)

    # Frequency zero goes in front of the others.
    z = np.exp(1j * np.append(0, angles))
    input_weights = np.linalg.norm(weights, axis=1)
    static_weights = np.diag(_STATIC_WEIGHT * input_weights.max(axis=0))
    weights = np.concatenate([[static_weights], weights])
    wanted = frequency_responses(decaying, z) - whole.head.T  # less the direct feedthrough
    balanced_a, balanced_c = _balanced(decaying, np.median(input_weights, axis=0))

    yield _with_dead_times(kept, dead_times)
    for order in range(1, len(balanced_a)):
        a, b, c = _match_responses(
            balanced_a[:order, :order], balanced_c[:order], z, wanted, weights
        )
        reduced = Modes(
            whole.head, block_diag(kept.a, a), np.vstack([kept.b, b]), np.append(kept.c, c)
        )
        yield _with_dead_times(reduced, dead_times)
    yield _with_dead_times(whole, dead_times)


def frequency_responses(modes: Modes, z: np.ndarray) -> np.ndarray:
    """Return the modules' frequency responses (n_inputs, n_z) at the complex points z.

    They are Σ_k head[k] z⁻ᵏ + z⁻ʰ c (z − a)⁻¹ b, where h is the last lag of the head.
    """
    delays = z[:, None] ** -np.arange(len(modes.head))
    of_head = delays @ modes.head
    of_states = _resolvent(modes.a, modes.c, z) @ modes.b
    last_delay = delays[:, -1:]
    return (of_head + last_delay * of_states).T


def _without_dead_times(
    modules: Sequence[Transfers], poles: Sequence[float], dead_times: Sequence[int]
) -> Modes:
    """Return a state-space realization of the modules with their dead times taken out.

    Its ``head`` holds only lag 0, the direct feedthrough. Every later lag comes from the states.
    """
    numerators = [
        np.pad(module.numerators[0], (module.delay - dead_time, 0))
        for module, dead_time in zip(modules, dead_times, strict=True)
    ]
    denominators = [module.denominators[0] for module in modules]
    # Denominators that are padded to the numerators' length put all later lags into the states.
    size = max(len(polynomial) for polynomial in numerators + denominators)
    if any(poles):
        size += 1
    padded = [np.pad(denominator, (0, size - len(denominator))) for denominator in denominators]
    fractions = dict(enumerate(zip(numerators, padded, strict=True)))
    return behind_lags(fractions, dict(enumerate(poles)), len(modules))


def _with_dead_times(modes: Modes, dead_times: Sequence[int]) -> Modes:
    """Delay each input by its dead time, in modes whose head holds lag 0 alone.

    The head grows to the longest dead time. An input with a shorter one has the first lags of its
    response moved from the states into the head.
    """
    head = np.zeros((max(dead_times) + 1, len(dead_times)))
    b = modes.b.copy()
    for k, dead_time in enumerate(dead_times):
        head[dead_time, k] = modes.head[0, k]
        for lag in range(dead_time + 1, len(head)):
            head[lag, k] = modes.c @ b[:, k]
            b[:, k] = modes.a @ b[:, k]
    return modes._replace(head=head, b=b)


def _resolvent(a: Array, c: Array, z: np.ndarray) -> np.ndarray:
    """Return c (z − a)⁻¹ as (n_z, n_states), by substitution in the Schur form of a."""
    rows = np.zeros((len(z), len(a)), complex)
    if not len(a):
        return rows
    triangle, basis = schur(a, output="complex")
    for k, entry in enumerate(c @ basis):
        rows[:, k] = (entry + rows[:, :k] @ triangle[:k, k]) / (z - triangle[k, k])
    return rows @ basis.conj().T


def _split_by_modulus(modes: Modes, slowest: float) -> tuple[Modes, Modes]:
    """Split a system into the modes with |pole| > ``slowest`` and the others, in parallel.

    Each of the two keeps the whole ``head``. An ordered Schur form puts the slow poles first, and a
    Sylvester equation decouples the two blocks.
    """
    a, basis, n = schur(modes.a, sort=lambda real, imaginary: np.hypot(real, imaginary) > slowest)
    b = basis.T @ modes.b
    c = modes.c @ basis
    slow, fast = slice(n), slice(n, None)
    if 0 < n < len(a):
        coupling = solve_sylvester(a[slow, slow], -a[fast, fast], -a[slow, fast])
        b[slow] -= coupling @ b[fast]
        c[fast] += c[slow] @ coupling
    return (
        Modes(modes.head, a[slow, slow], b[slow], c[slow]),
        Modes(modes.head, a[fast, fast], b[fast], c[fast]),
    )


def _balanced(modes: Modes, input_scales: Array) -> tuple[Array, Array]:
    """Return a and c of the balanced realization, by the square-root method.

    The states are ordered by their Hankel singular values, so the leading block of any size is a
    balanced truncation. States whose values are lost in rounding are dropped.
    """
    a, c = modes.a, modes.c
    if not len(a):
        return a, c

    def gramian_root(a: Array, b: Array) -> Array:
        """Return R such that R Rᵀ is the Gramian P that solves P = a P aᵀ + b bᵀ."""
        values, vectors = np.linalg.eigh(solve_discrete_lyapunov(a, b @ b.T))
        return vectors * np.sqrt(values.clip(0))

    controllability = gramian_root(a, modes.b * input_scales)
    observability = gramian_root(a.T, c[:, None])
    left, hankel_values, right = np.linalg.svd(observability.T @ controllability)
    used = hankel_values > 1e-12 * hankel_values[0]
    sizes = np.sqrt(hankel_values[used])
    to_balanced = ((observability @ left)[:, used] / sizes).T
    from_balanced = (controllability @ right.T)[:, used] / sizes
    return to_balanced @ a @ from_balanced, c @ from_balanced


def _match_responses(
    a: Array, c: Array, z: np.ndarray, wanted: np.ndarray, weights: Array
) -> tuple[Array, Array, Array]:
    """Return the a, b and c that minimize Σ_z ‖W (c (z − a)⁻¹ b − wanted)‖², from a first a.

    ``wanted`` is (n_inputs, n_z), and ``weights`` has a matrix W for each z. For a given a, the
    best b follows from linear least squares. The poles then move by an output injection, a − k c,
    with the k that best explains the errors. Sanathanan and Koerner's step takes the errors' slopes
    by k from the wanted responses, and works from afar. Gauss–Newton steps, which take them from
    the model's own responses, then go on from the best iterate.
    """
    n_inputs = len(wanted)
    weighted_wanted = np.einsum("fik,kf->fi", weights, wanted)[..., None]
    fits: list[_Fit] = []
    for is_gauss_newton in (False, True):
        last_cost = np.inf
        for _ in range(20):
            # The weighted responses are linear in b, with the matrix `by_b`. Solve for b by QR.
            resolvent = _resolvent(a, c, z)[:, None]
            by_b = weights[..., None] * resolvent[:, None]
            by_b = by_b.reshape(len(z), n_inputs, n_inputs * len(a))
            basis, upper = np.linalg.qr(_real_rows(by_b))
            b = solve_triangular(upper, basis.T @ _real_rows(weighted_wanted))
            weighted_model = by_b @ b
            errors = _real_rows(weighted_wanted - weighted_model)
            cost = float(np.vdot(errors, errors))
            fits.append(_Fit(cost, a, b.reshape(n_inputs, -1).T))
            if abs(cost - last_cost) < 1e-3 * cost:
                break
            last_cost = cost

            # Solve for k, with only that part of its effect which a change of b could not have.
            responses = weighted_model if is_gauss_newton else weighted_wanted
            by_injection = _real_rows(-responses * resolvent)
            beyond_b = by_injection - basis @ (basis.T @ by_injection)
            injection = np.linalg.lstsq(beyond_b, errors, rcond=None)[0]
            a = _stabilized(a - injection * c)
        best = min(fits, key=lambda fit: fit.cost)
        a = best.a
    size = np.linalg.norm(c)  # so that the states are of the output's size
    return best.a, best.b * size, c / size


def _real_rows(values: np.ndarray) -> Array:
    """Return the real parts above the imaginary ones, as a matrix with the same last axis."""
    return np.vstack([values.real, values.imag]).reshape(-1, values.shape[-1])


def _stabilized(a: Array) -> Array:
    """Return the matrix with each eigenvalue λ outside the unit circle mirrored to λ / |λ|²."""
    values, vectors = np.linalg.eig(a)
    if np.abs(values).max() < 1:
        return a
    # The factor just above one also moves an eigenvalue that lies on the circle inwards.
    mirrored = values / np.maximum(np.abs(values) * (1 + 1e-6), 1) ** 2
    return ((vectors * mirrored) @ np.linalg.inv(vectors)).real
