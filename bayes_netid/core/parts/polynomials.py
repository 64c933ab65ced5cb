"""A target whose parameters are the coefficients of B and F."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from types import ModuleType
from typing import Any

import numpy as np

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.parts.declaration import FAR, Declaration, Range, Units
from bayes_netid.core.parts.target import Target
from bayes_netid.core.systems.poles import roots, with_integrators, without_integrators
from bayes_netid.core.systems.transfer import Transfers, monic

#: The default prior's standard deviations: of b, in output spreads per input spread, and of f_k,
#: in units of the largest value that a stable F allows. Stability is not forced.
B_SPREAD, _F_SPREAD = 5.0, 2.0


@dataclass(frozen=True)
class Polynomials(Target):
    """θ = (b1..b_nb, f1..f_nf). A known gain decides the last b, and each integrator an f."""

    nb: int = 0
    nf: int = 0
    gain: float | None = None
    integrator: int = False

    is_affine = True

    @property
    def has_orders(self) -> bool:  # type: ignore[override]
        return self.nb > 0

    @property
    def is_free(self) -> bool:
        """Whether every coefficient is a coordinate."""
        return self.gain is None and not self.integrator

    @property
    def has_free_poles(self) -> bool:
        """Whether F has roots besides any stated integrator."""
        return self.nf > self.n_integrators

    @property
    def size(self) -> int:
        """The number of coefficients that are left free by a known gain or by the integrators."""
        n_decided = self.n_integrators if self.gain is None else 1
        return self.nb + self.nf - n_decided

    @property
    def names(self) -> list[str]:
        return [f"b{k + 1}" for k in range(self.nb)] + [f"f{k + 1}" for k in range(self.nf)]

    @cached_property
    def free(self) -> Indices:
        """The indices in θ of the coefficients that are coordinates.

        A known gain decides the last b, and each integrator one of the last f.
        """
        entries = np.arange(self.nb + self.nf)
        if self.gain is not None:
            return np.delete(entries, self.nb - 1)
        return entries[: self.size]

    @property
    def declarations(self) -> tuple[Declaration, ...]:
        """The free coefficients, declared as one vector with a Gaussian prior about zero.

        A stable F has |f_k| below nf choose k, so the prior of f_k is scaled by that.
        """
        f_spreads = [_F_SPREAD * math.comb(self.nf, k + 1) for k in range(self.nf)]
        spreads = np.append([B_SPREAD] * self.nb, f_spreads)
        theta = Declaration(
            "theta" if self.is_free else "free_theta",
            "The target's coefficients.",
            Range.REAL,
            prior=(0.0, spreads[self.free]),
            stride=np.inf,
            dims=("coefficient" if self.is_free else "free_coefficient",),
            unit=lambda units: self._units(units)[self.free],
        )
        return (theta,) if self.size else ()

    def widened(self, spreads: Array, optimum: Array) -> Array:
        """Return the standard deviations of θ's prior, with B's widened for a far ``optimum``.

        If any b lies over `FAR` standard deviations from zero, those of all b are multiplied by the
        largest |b|.
        """
        is_b = self.free < self.nb
        largest = np.abs(optimum[is_b]).max(initial=0)
        is_far = largest > FAR * B_SPREAD
        return np.where(is_b & is_far, B_SPREAD * largest, spreads)

    def theta(self, values: Mapping[str, Any], units: Units, xp: ModuleType = np) -> Any:
        """Return all the coefficients, including those that a gain or an integrator decides."""
        if self.is_free:
            return values["theta"]
        slopes, constant = self._expansion
        sizes = self._units(units)
        coordinates = values["free_theta"] / sizes[self.free]
        return (xp.dot(coordinates, slopes.T) + constant) * sizes

    def values(self, theta: Array) -> dict[str, Array]:
        """Return the free coefficients of the user's θ, under the name of their declaration."""
        return {"theta": theta} if self.is_free else {"free_theta": theta[..., self.free]}

    def transfers(self, thetas: Array, delay: int) -> Transfers:
        whole = self._whole(thetas)
        return Transfers(whole[:, : self.nb], monic(whole[:, self.nb :]), delay)

    def polynomials(self, theta: Array) -> tuple[Array, Array]:
        whole = self._whole(theta)
        return whole[: self.nb], np.concatenate([[1.0], whole[self.nb :]])

    def slopes(self, theta: Array) -> Array | None:
        """Return the derivative of all coefficients by the free ones, or None if all are free."""
        if self.is_free:
            return None
        slopes, _ = self._expansion
        return slopes

    def metric(self, point: Array) -> Array | None:
        """Return a matrix M for which ‖M d‖ is the root mean square of δF/F over the frequencies.

        δF is the change of F that a step d of the coordinates makes. B/F is nearly linear in a step
        for as long as δF/F is small, so the search uses this as its trust region. Without poles it
        is None.
        """
        if not self.nf:
            return None
        theta = point[: self.size]
        f = self._whole(theta)[self.nb :]
        shifts = _shifts(self.nf)
        n_angles = len(shifts)
        relative = shifts / (np.abs(1 + shifts @ f) + 1e-12)[:, None]  # q⁻ᵏ / |F|
        by_coefficient = np.zeros((2 * n_angles, self.nb + self.nf))
        real_rows = np.concatenate([relative.real, relative.imag])
        by_coefficient[:, self.nb :] = real_rows / n_angles**0.5
        slopes = self.slopes(theta)
        return by_coefficient if slopes is None else by_coefficient @ slopes

    def nearest(self, b: Array, f: Array) -> Array:
        """Return the free coefficients, after moving a root of F to one for each integrator."""
        for _ in range(self.n_integrators):
            if abs(f.sum()) > 1e-12:  # F(1) is not zero
                f = _with_a_root_at_one(f)
            f = without_integrators(f, 1)
        f = with_integrators(f, self.n_integrators)
        return np.concatenate([b, f[1:]])[self.free]

    @cached_property
    def _expansion(self) -> tuple[Array, Array]:
        """(A, c) such that all the coefficients (b, f) are A · coordinates + c.

        This is how a known gain or the integrators decide the coefficients that are not free.
        """
        n = self.nb + self.nf
        is_b = self.free < self.nb
        slopes = np.eye(n)[:, self.free]
        constant = np.zeros(n)
        if self.gain is not None:  # the last b follows from B(1) = gain · F(1)
            slopes[self.nb - 1] = np.where(is_b, -1, self.gain)
            constant[self.nb - 1] = self.gain
        else:  # F(1) = 0, and for a double integrator F′(1) = 0 too, decide the last coefficients
            # With f_0 = 1, row j holds the weights of the condition Σ_k kʲ f_k = 0.
            conditions = np.arange(self.nf + 1.0) ** np.arange(self.n_integrators)[:, None]
            of_the_others, of_the_last = np.hsplit(conditions, [self.nf + 1 - self.n_integrators])
            weights = -np.linalg.solve(of_the_last, of_the_others)
            constant[self.size :] = weights[:, 0]  # of F's leading one
            slopes[self.size :, self.nb :] = weights[:, 1:]
        return slopes, constant

    def _whole(self, thetas: Array) -> Array:
        """Return all the coefficients, for coordinates along the last axis."""
        if self.is_free:
            return thetas
        slopes, constant = self._expansion
        return thetas @ slopes.T + constant

    def _units(self, units: Units) -> Array:
        """Return what multiplies each coefficient to give the user's."""
        return np.array([units.gain] * self.nb + [1.0] * self.nf)


def _with_a_root_at_one(f: Array) -> Array:
    """Return F with the root that is nearest to 1 moved there."""
    poles = roots(f)
    by_distance = np.argsort(np.abs(poles - 1))
    if poles[by_distance[0]].imag:  # its conjugate becomes real, and keeps their product
        conjugate = by_distance[1]
        poles[conjugate] = min(abs(poles[conjugate]) ** 2, 1)
    poles[by_distance[0]] = 1
    return np.poly(poles).real


@cache
def _shifts(order: int) -> Array:
    """Return q⁻¹ to q^−``order`` on the unit circle, as (n_angles, order).

    The frequencies are a few low ones, and then evenly spaced ones up to nearly Nyquist's.
    """
    angles = np.append(np.geomspace(0.003, 0.07, 8), np.linspace(0.1, 3.1, 24))
    return np.exp(-1j * np.outer(angles, np.arange(1, order + 1)))


#: For a problem in which every module is non-parametric.
NO_TARGET = Polynomials()
