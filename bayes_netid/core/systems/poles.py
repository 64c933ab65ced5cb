"""The stable twin of a denominator, which the output-error form divides by."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayes_netid.core.arrays import Array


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


def stable_twin(denominator: Array, margin: float) -> StableTwin:
    """Mirror the roots outside the unit circle, giving F̃ = Fˢ Fᵃ*.

    Mirroring maps s = log|root| to −|s|, which has a kink on the circle and leaves an integrator
    undamped. Within ``margin`` of the circle a parabola replaces the kink, so that F̃ is strictly
    stable and the evidence stays differentiable.
    """
    if len(denominator) == 3:  # the commonest case, without an eigenvalue problem
        half, product = abs(float(denominator[1])) / 2, float(denominator[2])
        slowest = half + math.sqrt(half**2 - product) if half**2 >= product else math.sqrt(product)
        if slowest < math.exp(-margin):
            return StableTwin(denominator, None, slowest)
    poles = roots(denominator)
    radius = np.abs(poles)
    moved = np.flatnonzero(radius > np.exp(-margin))
    if not moved.size:
        return StableTwin(denominator, None, radius.max(initial=0.0))

    s = np.log(radius[moved])
    slope = -np.clip(s / margin, -1, 1)
    twins = poles.copy()
    twins[moved] *= np.exp(np.where(s > margin, -s, -(s**2 + margin**2) / (2 * margin)) - s)
    twin = _from_roots(twins)

    # d log F̃ = d log F + Σ [d log(1 − p̃ z) − d log(1 − p z)], as power series in z = q⁻¹.
    # Summing over the moved roots alone keeps repeated stable roots harmless.
    n = len(poles)
    powers = np.arange(n)
    inverse = np.ones(1, complex)
    for pole in poles:
        inverse = np.convolve(inverse, pole**powers)[:n]
    series = np.zeros((n, n), complex)
    for i in powers:
        series[i, i:] = inverse[: n - i]
    for k, rate in zip(moved, slope, strict=True):
        gaps = poles[k] - np.concatenate([poles[:k], poles[k + 1 :]])
        gaps[gaps == 0] = 1e-8  # rounding splits a double root by about this much
        log_shift = -(poles[k] ** (n - 2.0 - powers)) / gaps.prod()
        twin_log_shift = rate * log_shift.real + 1j * log_shift.imag
        series += np.outer(log_shift, poles[k] ** (powers + 1))
        series -= np.outer(twin_log_shift, twins[k] ** (powers + 1))
    jacobian = np.zeros((n, n + 1))
    jacobian[:, 1:] = [np.convolve(twin, row)[:n] for row in series.real]
    return StableTwin(twin, jacobian, np.abs(twins).max())


def _from_roots(poles: np.ndarray) -> Array:
    polynomial = np.ones(1, complex)
    for pole in poles:
        polynomial = np.convolve(polynomial, [1, -pole])
    return polynomial.real.copy()
