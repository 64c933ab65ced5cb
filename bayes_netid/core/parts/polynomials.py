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
from bayes_netid.core.systems.poles import roots
from bayes_netid.core.systems.transfer import Transfers, monic

#: The default prior's standard deviations: of b, in output spreads per input spread, and of f_k,
#: in units of the largest value that a stable F allows. Stability is not forced.
B_SPREAD, _F_SPREAD = 5.0, 2.0


@dataclass(frozen=True)
class Polynomials(Target):
    """θ = (b1..b_nb, f1..f_nf). A known gain decides the last b, and an integrator the last f."""

    nb: int = 0
    nf: int = 0
    gain: float | None = None
    integrator: bool = False

    is_affine = True

    @property
    def has_orders(self) -> bool:  # type: ignore[override]
        return self.nb > 0

    @property
    def is_free(self) -> bool:
        """Whether every coefficient is a coordinate."""
        return self.gain is None and not self.integrator

    @property
    def size(self) -> int:
        return self.nb + self.nf - (not self.is_free)

    @property
    def names(self) -> list[str]:
        return [f"b{k + 1}" for k in range(self.nb)] + [f"f{k + 1}" for k in range(self.nf)]

    @cached_property
    def free(self) -> Indices:
        """The entries of θ that are coordinates."""
        decided = [] if self.is_free else [self.nb - 1 + self.nf * self.integrator]
        return np.array([k for k in range(self.nb + self.nf) if k not in decided], int)

    @property
    def declarations(self) -> tuple[Declaration, ...]:
        nb, nf = self.nb, self.nf
        spreads = np.append([B_SPREAD] * nb, [_F_SPREAD * math.comb(nf, k + 1) for k in range(nf)])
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
        is_b = self.free < self.nb
        largest = np.abs(optimum[is_b]).max(initial=0)
        return np.where(is_b & (largest > FAR * B_SPREAD), B_SPREAD * largest, spreads)

    def theta(self, values: Mapping[str, Any], units: Units, xp: ModuleType = np) -> Any:
        if self.is_free:
            return values["theta"]
        (slopes, constant), sizes = self._expansion, self._units(units)
        return (xp.dot(values["free_theta"] / sizes[self.free], slopes.T) + constant) * sizes

    def values(self, theta: Array) -> dict[str, Array]:
        return {"theta": theta} if self.is_free else {"free_theta": theta[..., self.free]}

    def transfers(self, thetas: Array, delay: int) -> Transfers:
        whole = self._whole(thetas)
        return Transfers(whole[:, : self.nb], monic(whole[:, self.nb :]), delay)

    def polynomials(self, theta: Array) -> tuple[Array, Array]:
        whole = self._whole(theta)
        return whole[: self.nb], np.concatenate([[1.0], whole[self.nb :]])

    def slopes(self, theta: Array) -> Array | None:
        return None if self.is_free else self._expansion[0]

    def metric(self, point: Array) -> Array | None:
        """Measure δF/F over the frequencies: B/F is linear in a step while that is small."""
        if not self.nf:
            return None
        waves = _waves(self.nf)
        relative = (
            waves
            / (np.abs(1 + waves @ self._whole(point[: self.size])[self.nb :]) + 1e-12)[:, None]
        )
        gauge = np.zeros((2 * len(waves), self.nb + self.nf))
        gauge[:, self.nb :] = np.concatenate([relative.real, relative.imag]) / len(waves) ** 0.5
        return gauge if self.is_free else gauge @ self._expansion[0]

    def nearest(self, b: Array, f: Array) -> Array:
        if self.integrator and abs(f.sum()) > 1e-12:
            poles = roots(f)
            slowest = np.argsort(np.abs(poles - 1))
            if poles[slowest[0]].imag:  # its twin becomes real
                poles[slowest[1]] = min(abs(poles[slowest[1]]) ** 2, 1)
            poles[slowest[0]] = 1
            f = np.poly(poles).real
        return np.concatenate([b, f[1:]])[self.free]

    @cached_property
    def _expansion(self) -> tuple[Array, Array]:
        """(A, c) such that the whole θ is A · coordinates + c."""
        n, is_b = self.nb + self.nf, self.free < self.nb
        slopes, constant = np.eye(n)[:, self.free], np.zeros(n)
        if self.gain is not None:  # B(1) = gain · F(1)
            slopes[self.nb - 1], constant[self.nb - 1] = np.where(is_b, -1, self.gain), self.gain
        else:  # F(1) = 0
            slopes[-1], constant[-1] = np.where(is_b, 0, -1), -1
        return slopes, constant

    def _whole(self, thetas: Array) -> Array:
        return thetas if self.is_free else thetas @ self._expansion[0].T + self._expansion[1]

    def _units(self, units: Units) -> Array:
        return np.array([units.gain] * self.nb + [1.0] * self.nf)


@cache
def _waves(order: int) -> Array:
    """Return q⁻¹ to q^−``order`` at frequencies that are spread evenly, and at some low ones."""
    angles = np.append(np.geomspace(0.003, 0.07, 8), np.linspace(0.1, 3.1, 24))
    return np.exp(-1j * np.outer(angles, np.arange(1, order + 1)))


#: For a problem in which every module is non-parametric.
NO_TARGET = Polynomials()
