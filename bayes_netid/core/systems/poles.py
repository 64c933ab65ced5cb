"""The roots of a denominator F, and its stable twin F̃, which the output-error form divides by.

A polynomial is (1, f1, ..., fn), for 1 + f1 q⁻¹ + ... + fn q⁻ⁿ.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayes_netid.core.arrays import Array, Indices

#: Up to this many roots are multiplied out one by one. Products of some of many roots have huge
#: coefficients, which then cancel, so more roots go through the FFT.
_FEW_ROOTS = 16


class StableTwin(NamedTuple):
    """A monic, stable polynomial F̃ with the magnitude response of F, up to a constant.

    ``jacobian[i]`` is the derivative of ``coefficients`` by f_(i+1); it is None where F̃ = F.
    ``radius`` is the modulus of the slowest root of F̃.
    """

    coefficients: Array
    jacobian: Array | None
    radius: float


def roots(monic: Array) -> np.ndarray:
    """Return the roots in z of 1 + f1 z⁻¹ + ..., at a fraction of ``np.roots``' overhead."""
    if len(monic) == 1:
        return np.empty(0, complex)
    if len(monic) == 2:
        return np.array([-monic[1]], complex)
    companion = np.eye(len(monic) - 1, k=-1)
    companion[0] = -monic[1:]
    real, imaginary, *_ = lapack.dgeev(companion, compute_vl=0, compute_vr=0)
    return real + 1j * imaginary


def is_stable(monic: Array) -> bool:
    """Whether 1 + f1 z⁻¹ + ... has all its roots inside the unit circle."""
    return bool((np.abs(roots(monic)) < 1).all())


def with_integrators(polynomial: Array, n: int) -> Array:
    """Return a polynomial times (1 − q⁻¹)ⁿ. Its coefficients lie along the last axis."""
    for _ in range(n):
        polynomial = np.diff(polynomial, prepend=0, append=0)
    return polynomial


def without_integrators(polynomial: Array, n: int) -> Array:
    """Return a polynomial divided by (1 − q⁻¹)ⁿ, which must be a factor of it."""
    for _ in range(n):
        polynomial = np.cumsum(polynomial, axis=-1)[..., :-1]
    return polynomial


def stable_twin(denominator: Array, margin: float) -> StableTwin:
    """Return F̃: the denominator F with its unstable roots mirrored into the unit circle.

    The result also has the derivatives of F̃ by F's coefficients. Mirroring maps s = log|root| to
    −|s|, which has a kink on the circle and leaves an integrator undamped. For |s| < ``margin`` the
    parabola −(s² + margin²) / (2 margin) replaces the kink, so that F̃ is strictly stable and the
    evidence stays differentiable.
    """
    if len(denominator) in (2, 3):  # orders one and two, the commonest, need no eigenvalue problem
        slowest = _low_order_radius(denominator)
        if slowest < math.exp(-margin):
            return StableTwin(denominator, None, slowest)
    poles = roots(denominator)
    moduli = np.abs(poles)
    moved = np.flatnonzero(moduli > np.exp(-margin))
    if not moved.size:
        return StableTwin(denominator, None, moduli.max(initial=0.0))

    s = np.log(moduli[moved])
    mirrored_s = np.where(s > margin, -s, -(s**2 + margin**2) / (2 * margin))
    mirror_slopes = -np.clip(s / margin, -1, 1)  # the derivative of mirrored_s by s
    twin_poles = poles.copy()
    twin_poles[moved] *= np.exp(mirrored_s - s)
    twin = _from_roots(twin_poles)

    # d log F̃ = d log F + Σ [d log(1 − p̃ q⁻¹) − d log(1 − p q⁻¹)], as power series in q⁻¹, with a
    # row for each f. Summing over the moved roots alone keeps repeated stable roots harmless.
    n = len(poles)
    log_slopes = _log_root_slopes(poles, moved)
    twin_log_slopes = mirror_slopes * log_slopes.real + 1j * log_slopes.imag
    exponents = np.arange(1, n + 1)
    by_mirroring = log_slopes @ poles[moved, None] ** exponents
    by_mirroring -= twin_log_slopes @ twin_poles[moved, None] ** exponents
    by_f, _ = lapack.dtrtrs(_multiplier(denominator), np.eye(n))  # d log F / df_i = q⁻ⁱ/F
    # dF̃ = F̃ · d log F̃, and its leading one does not move.
    jacobian = np.zeros((n, n + 1))
    jacobian[:, 1:] = (by_mirroring.real + by_f) @ _multiplier(twin)
    return StableTwin(twin, jacobian, np.abs(twin_poles).max())


def _low_order_radius(monic: Array) -> float:
    """Return the largest modulus among the roots of a polynomial of order one or two."""
    if len(monic) == 2:
        return abs(monic[1])
    half_sum = abs(float(monic[1])) / 2
    product = float(monic[2])
    if half_sum**2 >= product:  # two real roots
        return half_sum + math.sqrt(half_sum**2 - product)
    return math.sqrt(product)


def _log_root_slopes(poles: np.ndarray, chosen: Indices) -> np.ndarray:
    """Return the derivatives (n, n_chosen) of the logarithms of some roots by f1, ..., fn.

    For a root p, ∂ log p / ∂f_i = −p^(n − i − 1) / Π (p − p′), over the other roots p′.
    """
    n = len(poles)
    gaps = poles[chosen, None] - poles
    gaps[gaps == 0] = 1e-8  # rounding splits a double root by about this much
    gaps[np.arange(len(chosen)), chosen] = 1  # leaves p itself out of the product
    return -(poles[chosen] ** (n - 2.0 - np.arange(n)[:, None])) / gaps.prod(axis=1)


def _multiplier(polynomial: Array) -> Array:
    """Return the Toeplitz matrix T (n, n) for a polynomial of order n.

    If x holds the first n terms of a power series, x @ T holds those of its product with the
    polynomial.
    """
    lags = np.arange(len(polynomial) - 1)
    offsets = lags - lags[:, None]
    return np.where(offsets >= 0, polynomial[offsets], 0.0)


def _from_roots(poles: np.ndarray) -> Array:
    """Return the real coefficients of Π (1 − p q⁻¹)."""
    if len(poles) > _FEW_ROOTS:
        unit_circle = np.exp(-2j * np.pi * np.arange(len(poles) + 1) / (len(poles) + 1))
        coefficients = np.fft.ifft((1 - poles[:, None] * unit_circle).prod(axis=0)).real
        return coefficients / coefficients[0]
    polynomial = np.ones(1, complex)
    for pole in poles:
        polynomial = np.convolve(polynomial, [1, -pole])
    return polynomial.real.copy()
