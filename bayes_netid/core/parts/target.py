"""The parametric module: the one object that knows how its parameters give B and F."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.declaration import Declaration, Units
from bayes_netid.core.systems.poles import is_stable
from bayes_netid.core.systems.transfer import Transfers


class Piece(NamedTuple):
    """The range of the coordinate at one ``place`` between two corners of the evidence."""

    place: int
    lower: float
    upper: float


class Target(ABC):
    """A family of transfer functions B/F. It is false if the problem has no target.

    The core's θ is the target's *coordinates*. The user's θ has the entries in `names`. B has
    ``nb`` coefficients, and F has ``nf`` after its leading one. The static ``gain`` may be known,
    in the core's units, or F may hold an ``integrator``.
    """

    nb: int
    nf: int
    gain: float | None
    integrator: bool

    #: Whether B and F are affine in the coordinates.
    is_affine = False

    def __bool__(self) -> bool:
        return self.nb > 0

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coordinates."""

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The names of the entries of the user's θ."""

    @property
    @abstractmethod
    def declarations(self) -> tuple[Declaration, ...]:
        """The parameters that the coordinates stand for, in their order."""

    @abstractmethod
    def widened(self, spreads: Array, optimum: Array) -> Array:
        """Return the prior's standard deviations, with room for an optimum far outside them."""

    @abstractmethod
    def theta(self, values: Mapping[str, Any], units: Units, xp: ModuleType = np) -> Any:
        """Return the user's θ along the last axis, from the values of the `declarations`."""

    @abstractmethod
    def values(self, theta: Array) -> dict[str, Array]:
        """Undo `theta`."""

    @abstractmethod
    def transfers(self, thetas: Array, delay: int) -> Transfers:
        """Return the module for each row of coordinates, given the problem's ``delay``."""

    @abstractmethod
    def polynomials(self, theta: Array) -> tuple[Array, Array]:
        """Return B, and F with its leading one."""

    @abstractmethod
    def slopes(self, theta: Array) -> Array | None:
        """Return the derivative (nb + nf, size) of B's and F's coefficients; None for identity."""

    def delay(self, theta: Array, usual: int) -> int:
        """Return the power of q⁻¹ at which B begins, if that is not the problem's ``usual`` one."""
        return usual

    def is_possible(self, theta: Array) -> bool:
        """Whether `polynomials` can be computed this far out."""
        return True

    def piece(self, theta: Array) -> Piece | None:
        """Return the smooth piece that the coordinates lie in, if the evidence has corners."""
        return None

    def neighbours(self, theta: Array) -> list[Array]:
        """Return starts near an optimum, to which no slope leads although they may be higher."""
        return []

    def ordered_like(self, theta: Array, other: Array) -> Array:
        """Return the same module, with any interchangeable coordinates in the other's order."""
        return theta

    def is_stable(self, theta: Array) -> bool:
        """Whether the poles, but for an integrator that was stated, lie inside the unit circle."""
        f = self.polynomials(theta)[1]
        return is_stable(np.cumsum(f)[:-1] if self.integrator else f)
