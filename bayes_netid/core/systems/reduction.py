"""Few states for modules that share a denominator of high order.

The modes that do not decay are kept as they are. Balanced truncation gives first poles for the
rest, and Sanathanan and Koerner's iteration moves them so as to match the frequency responses
best where those are known best. The static gains are kept, and so are the dead times.
"""

from collections.abc import Iterator, Sequence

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

_ITERATIONS, _SETTLED = 20, 1e-3
_EXACT = 1e6  # the weight of frequency zero, over the largest other one
_NEGLIGIBLE = 1e-12  # of a Hankel singular value, beside the largest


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
        One for each input. The denominators are the same, but for that pole unless it is zero.
    angles, weights
        Frequencies, and for each a matrix W. The modules' errors e there cost ‖W e‖².
    slowest
        The modulus beyond which a pole is kept.
    """
    shifts = [max(module.delay - 1, 0) for module in modules]
    tops = [np.pad(m.numerators[0], (m.delay - s, 0)) for m, s in zip(modules, shifts, strict=True)]
    size = max(*map(len, tops), *(module.denominators.shape[1] for module in modules))
    size += 1 if any(poles) else 0
    bottoms = [np.pad(m.denominators[0], (0, size - m.denominators.shape[1])) for m in modules]
    fractions = dict(enumerate(zip(tops, bottoms, strict=True)))
    whole = behind_lags(fractions, dict(enumerate(poles)), len(tops))
    kept, decaying = _split(whole, slowest)
    z = np.exp(1j * np.append(0, angles))
    sizes = np.linalg.norm(weights, axis=1)
    weights = np.concatenate([[np.diag(_EXACT * sizes.max(axis=0))], weights])
    wanted = frequency_responses(decaying, z) - whole.head.T
    a, c = _balanced(decaying, np.median(sizes, axis=0))
    yield _delayed(kept, shifts)
    for order in range(1, len(a)):
        found = _matched(a[:order, :order], c[:order], z, wanted, weights)
        pairs = zip(kept[2:], found[1:], strict=True)
        joined = Modes(whole.head, block_diag(kept.a, found[0]), *map(np.concatenate, pairs))
        yield _delayed(joined, shifts)
    yield _delayed(whole, shifts)


def frequency_responses(modes: Modes, z: np.ndarray) -> np.ndarray:
    """Return the responses (n_inputs, n_z)."""
    delays = z[:, None] ** -np.arange(len(modes.head))
    return (delays @ modes.head + delays[:, -1:] * (_resolvent(modes.a, modes.c, z) @ modes.b)).T


def _resolvent(a: Array, c: Array, z: np.ndarray) -> np.ndarray:
    """Return c (z − a)⁻¹, a row for each z."""
    rows = np.zeros((len(z), len(a)), complex)
    if not len(a):
        return rows
    triangle, basis = schur(a, output="complex")
    for k, entry in enumerate(c @ basis):
        rows[:, k] = (entry + rows[:, :k] @ triangle[:k, k]) / (z - triangle[k, k])
    return rows @ basis.conj().T


def _split(modes: Modes, slowest: float) -> tuple[Modes, Modes]:
    """Return the modes beyond a modulus, and the others. Each part has the whole head."""
    head, a, b, c = modes
    a, basis, n = schur(a, sort=lambda real, imaginary: np.hypot(real, imaginary) > slowest)
    b, c = basis.T @ b, c @ basis
    if 0 < n < len(a):
        coupling = solve_sylvester(a[:n, :n], -a[n:, n:], -a[:n, n:])
        b[:n] -= coupling @ b[n:]
        c[n:] += c[:n] @ coupling
    return Modes(head, a[:n, :n], b[:n], c[:n]), Modes(head, a[n:, n:], b[n:], c[n:])


def _balanced(modes: Modes, scales: Array) -> tuple[Array, Array]:
    """Return a and c in states that are ordered by their Hankel singular values."""
    _, a, b, c = modes
    if not len(a):
        return a, c

    def gramian_root(a: Array, b: Array) -> Array:
        values, vectors = np.linalg.eigh(solve_discrete_lyapunov(a, b @ b.T))
        return vectors * np.sqrt(values.clip(0))

    reach, sight = gramian_root(a, b * scales), gramian_root(a.T, c[:, None])
    left, values, right = np.linalg.svd(sight.T @ reach)
    used = values > _NEGLIGIBLE * values[0]
    into, back = (m[:, used] / np.sqrt(values[used]) for m in (sight @ left, reach @ right.T))
    return into.T @ a @ back, c @ back


def _matched(
    a: Array, c: Array, z: np.ndarray, wanted: np.ndarray, weights: Array
) -> tuple[Array, Array, Array]:
    """Return the a, b and c of this order whose responses are nearest to those ``wanted``."""
    weighted = np.einsum("fik,kf->fi", weights, wanted)[..., None]
    n, found = len(a) * len(wanted), list[tuple[float, Array, Array]]()
    for is_newton in (False, True):
        last = np.inf
        for _ in range(_ITERATIONS):
            rows = _resolvent(a, c, z)[:, None]
            by_b = (weights[..., None] * rows[:, None]).reshape(*weights.shape[:2], n)
            basis, upper = np.linalg.qr(_real(by_b))
            b = solve_triangular(upper, basis.T @ _real(weighted))
            errors = _real(weighted - by_b @ b)
            found.append((cost := float(np.vdot(errors, errors)), a, b.reshape(len(wanted), -1).T))
            if abs(cost - last) < _SETTLED * cost:
                break
            # An output injection moves the poles. Gauss and Newton's step differs from Sanathanan
            # and Koerner's in taking the model's responses for its slopes.
            slopes = _real(-(by_b @ b if is_newton else weighted) * rows)
            injection = np.linalg.lstsq(slopes - basis @ (basis.T @ slopes), errors, rcond=None)[0]
            a, last = _stabilized(a - injection * c), cost
        _, a, b = min(found, key=lambda candidate: candidate[0])
    size = np.linalg.norm(c)  # so that the states are of the output's size
    return a, b * size, c / size


def _real(values: np.ndarray) -> Array:
    """Return the real and the imaginary parts as rows of one matrix."""
    return np.vstack([values.real, values.imag]).reshape(-1, values.shape[-1])


def _stabilized(a: Array) -> Array:
    """Mirror any eigenvalue that lies outside the unit circle."""
    values, vectors = np.linalg.eig(a)
    if np.abs(values).max() < 1:
        return a
    mirrored = values / np.maximum(np.abs(values) * (1 + 1e-6), 1) ** 2
    return ((vectors * mirrored) @ np.linalg.inv(vectors)).real


def _delayed(modes: Modes, shifts: Sequence[int]) -> Modes:
    """Delay each input of modes whose head is lag 0 alone."""
    head, b = np.zeros((max(shifts) + 1, len(shifts))), modes.b.copy()
    for k, shift in enumerate(shifts):
        head[shift, k] = modes.head[0, k]
        for lag in range(shift + 1, len(head)):
            head[lag, k], b[:, k] = modes.c @ b[:, k], modes.a @ b[:, k]
    return modes._replace(head=head, b=b)
