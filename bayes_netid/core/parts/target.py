"""The parametric module: the one object that knows how its parameters give B and F."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.declaration import FAR, Declaration, Range, Units
from bayes_netid.core.parts.layout import Group
from bayes_netid.core.systems.frequency_response import FrequencyResponse, rational_fits
from bayes_netid.core.systems.poles import is_stable, with_integrators, without_integrators
from bayes_netid.core.systems.transfer import Transfers


class Piece(NamedTuple):
    """The range of the coordinate at one ``place`` between two corners of the evidence."""

    place: int
    lower: float
    upper: float

    def side_of(self, value: float) -> int:
        """Return 1 at the upper end, −1 at the lower end, and 0 in between."""
        if value >= self.upper:
            return 1
        return -1 if value <= self.lower else 0


class Target(ABC):
    """A family of transfer functions B/F. It is false if the problem has no target.

    The core's θ is the target's *coordinates*. The user's θ has the entries in `names`. B has
    ``nb`` coefficients, and F has ``nf`` after its leading one. The static ``gain`` may be known,
    in the core's units, or F may hold an ``integrator``: True for one root at z = 1, and 2 for two.

    A search needs a place to begin, so each family gives the coordinates that are `nearest` to a
    pair of polynomials, or says itself how a frequency response is `reduced` to it.
    """

    nb: int
    nf: int
    gain: float | None = None
    integrator: int = False

    #: Whether B and F are affine in the coordinates.
    is_affine = False
    #: Whether ``nb`` and ``nf`` are fields, which a search may change.
    has_orders = False
    #: Whether it is a continuous-time system. B then begins at q^−``hold``, plus any dead time.
    is_continuous = False
    hold: int = 1

    def __bool__(self) -> bool:
        return self.nb > 0

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.declarations)

    @property
    def names(self) -> list[str]:
        """The names of the entries of the user's θ."""
        return [declared.name for declared in self.declarations]

    @property
    @abstractmethod
    def declarations(self) -> tuple[Declaration, ...]:
        """The parameters that the coordinates stand for, in their order."""

    @property
    def parameters(self) -> Group:
        """The `declarations` as a group of scalars, or as the one vector that they are."""
        is_vector = any(declared.dims for declared in self.declarations)
        return Group(self.declarations, self.size if is_vector else None)

    def widened(self, spreads: Array, optimum: Array) -> Array:
        """Return the prior's standard deviations, with room for an optimum far outside them."""
        is_real = np.array([declared.range is Range.REAL for declared in self.declarations])
        return np.where(is_real & (np.abs(optimum) > FAR * spreads), 2 * np.abs(optimum), spreads)

    def theta(self, values: Mapping[str, Any], units: Units, xp: ModuleType = np) -> Any:
        """Return the user's θ along the last axis, from the values of the `declarations`."""
        return xp.stack([values[declared.name] for declared in self.declarations], axis=-1)

    def values(self, theta: Array) -> dict[str, Array]:
        """Undo `theta`."""
        return dict(zip(self.names, np.moveaxis(theta, -1, 0), strict=True))

    @abstractmethod
    def transfers(self, thetas: Array, delay: int) -> Transfers:
        """Return the module for each row of coordinates, given the problem's ``delay``."""

    def polynomials(self, theta: Array) -> tuple[Array, Array]:
        """Return B, and F with its leading one."""
        b, f, _ = self.transfers(theta[None], 0)
        return b[0], f[0]

    def slopes(self, theta: Array) -> Array | None:
        """Return the derivative (nb + nf, size) of B's and F's coefficients by the coordinates.

        It is found by a complex step. None stands for the identity.
        """
        b, f, _ = self.transfers(theta + 1e-30j * np.eye(self.size), 0)
        return np.hstack([b, f[:, 1:]]).imag.T * 1e30

    def reduced(self, response: FrequencyResponse, delay: int) -> list[Array]:
        """Return coordinates whose module comes close to a response, with the closest first."""
        n = self.n_integrators
        fits = rational_fits(response.differenced(n), self.nb, self.nf - n, delay)
        return [self.nearest(b, with_integrators(f, n)) for b, f in fits]

    def nearest(self, b: Array, f: Array) -> Array:
        """Return the coordinates that come closest to these `polynomials`."""
        raise NotImplementedError("A Target must define nearest or reduced.")

    def with_fields(self, **changes: Any) -> Self:
        """Return a target of the same family. Every family is a dataclass."""
        return replace(self, **changes)  # type: ignore[type-var]

    def freer(self) -> Iterator[Self]:
        """Yield each target that is freer than this one in one way, to test it against."""
        if self.gain is not None:
            yield self.with_fields(gain=None)
        if self.integrator:
            yield self.with_fields(integrator=self.one_integrator_less)

    @property
    def n_integrators(self) -> int:
        """The number of poles at z = 1 that were stated."""
        return int(self.integrator)

    @property
    def one_integrator_less(self) -> bool:
        """The value of ``integrator`` that drops one of those poles."""
        return {2: True, 1: False}[self.n_integrators]

    @property
    def finds_its_delay(self) -> bool:
        """Whether θ holds a dead time, so that the `delay` moves with it."""
        return False

    def shifted(self, theta: Array, samples: int) -> Array:
        """Return the coordinates with so much more dead time, if the target `finds_its_delay`."""
        raise NotImplementedError

    def delay(self, theta: Array, usual: int) -> int:
        """Return the power of q⁻¹ at which B begins, if that is not the problem's ``usual`` one."""
        return usual

    def metric(self, point: Array) -> Array | None:
        """Return a matrix that measures steps of the coordinates, if their strides do not."""
        return None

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

    def largest_first(self, points: Array) -> Array:
        """Return points, along the last axis, with any interchangeable coordinates descending."""
        return points

    def is_stable(self, theta: Array) -> bool:
        """Whether the poles, but for an integrator that was stated, lie inside the unit circle."""
        _, f = self.polynomials(theta)
        return is_stable(without_integrators(f, self.n_integrators))
