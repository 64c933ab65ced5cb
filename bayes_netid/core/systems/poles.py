"""The stable twin of a denominator, which the output-error form divides by."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayes_netid.core.arrays import Array

_FEW = 16  # roots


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
    if len(denominator) == 2 and abs(denominator[1]) < math.exp(-margin):
        return StableTwin(denominator, None, abs(denominator[1]))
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
    gaps = poles[moved, None] - poles
    gaps[gaps == 0] = 1e-8  # rounding splits a double root by about this much
    gaps[np.arange(len(moved)), moved] = 1
    log_shifts = -(poles[moved] ** (n - 2.0 - powers[:, None])) / gaps.prod(axis=1)
    twin_log_shifts = slope * log_shifts.real + 1j * log_shifts.imag
    series = log_shifts @ poles[moved, None] ** (powers + 1)
    series -= twin_log_shifts @ twins[moved, None] ** (powers + 1)
    by_f = lapack.dtrtrs(_shifts(denominator), np.eye(n))[0]
    jacobian = np.zeros((n, n + 1))
    jacobian[:, 1:] = (series.real + by_f) @ _shifts(twin)
    return StableTwin(twin, jacobian, np.abs(twins).max())


def _shifts(polynomial: Array) -> Array:
    """Return the matrix that multiplies rows of power series by a polynomial, up to its order."""
    lags = np.arange(len(polynomial) - 1)
    steps = lags - lags[:, None]
    return polynomial[steps] * (steps >= 0)


def _from_roots(poles: np.ndarray) -> Array:
    if len(poles) > _FEW:  # products of some of many roots have huge coefficients, which cancel
        delays = np.exp(-2j * np.pi * np.arange(len(poles) + 1) / (len(poles) + 1))
        coefficients = np.fft.ifft((1 - poles[:, None] * delays).prod(axis=0)).real
        return coefficients / coefficients[0]
    polynomial = np.ones(1, complex)
    for pole in poles:
        polynomial = np.convolve(polynomial, [1, -pole])
    return polynomial.real.copy()
