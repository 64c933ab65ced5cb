"""The parametric module: the one place that knows how its parameters give B and F."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import comb

from bayes_netid.core.arrays import Array
from bayes_netid.core.declaration import FAR, Declaration, Range
from bayes_netid.core.transfer import Transfers, monic

#: The default prior's standard deviations: of b, in output spreads per input spread, and of f_k,
#: in units of the largest value that a stable F allows. Stability is not forced.
_B_SPREAD, _F_SPREAD = 5.0, 2.0


@dataclass(frozen=True)
class Target:
    """B/F with free coefficients: θ = (b1..b_nb, f1..f_nf). It is false if there is none.

    The core's θ is the target's coordinates. The user's θ has the entries in `names`.
    """

    nb: int = 0
    nf: int = 0

    def __bool__(self) -> bool:
        return self.nb > 0

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.nb + self.nf

    @property
    def names(self) -> list[str]:
        """The names of the entries of the user's θ."""
        return [f"b{k + 1}" for k in range(self.nb)] + [f"f{k + 1}" for k in range(self.nf)]

    @property
    def declarations(self) -> tuple[Declaration, ...]:
        """The parameters that the coordinates stand for, in their order."""
        nb, nf = self.nb, self.nf
        spreads = np.append([_B_SPREAD] * nb, _F_SPREAD * comb(nf, np.arange(1, nf + 1)))
        theta = Declaration(
            "theta",
            "The target's coefficients.",
            Range.REAL,
            prior=(0.0, spreads),
            stride=np.inf,
            dims=("coefficient",),
            unit=lambda units: np.array([units.gain] * nb + [1.0] * nf),
        )
        return (theta,) if self else ()

    def widened(self, spreads: Array, optimum: Array) -> Array:
        """Return the prior's standard deviations, with room for an optimum far outside them."""
        largest = np.abs(optimum[: self.nb]).max(initial=0)
        is_b = np.arange(self.size) < self.nb
        return np.where(is_b & (largest > FAR * _B_SPREAD), _B_SPREAD * largest, spreads)

    def theta(self, values: Mapping[str, Any], xp: ModuleType = np) -> Any:
        """Return the user's θ, from the values of the `declarations`."""
        return values["theta"]

    def values(self, theta: Any) -> dict[str, Any]:
        """Undo `theta`."""
        return {"theta": theta}

    def transfers(self, thetas: Array, delay: int) -> Transfers:
        """Return the module for each row of coordinates."""
        return Transfers(thetas[:, : self.nb], monic(thetas[:, self.nb :]), delay)

    def polynomials(self, theta: Array) -> tuple[Array, Array]:
        """Return B, and F with its leading one."""
        return theta[: self.nb], np.concatenate([[1.0], theta[self.nb :]])

    def nearest(self, b: Array, f: Array) -> Array:
        """Return the coordinates that come closest to these `polynomials`."""
        return np.concatenate([b, f[1:]])
