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
    """A range of one coordinate in which the evidence is smooth, with a corner at either end.

    ``place`` is the index of that coordinate in a point.
    """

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
        """The `declarations` as a `Group`: several scalars, or one vector of `size` entries."""
        is_vector = any(declared.dims for declared in self.declarations)
        return Group(self.declarations, self.size if is_vector else None)

    def widened(self, spreads: Array, optimum: Array) -> Array:
        """Return the standard deviations of θ's prior, widened where the ``optimum`` is far out.

        A parameter that may take any real value has a prior about zero. If its optimum lies over
        `FAR` standard deviations away, the standard deviation becomes twice the optimum's size.
        """
        is_real = np.array([declared.range is Range.REAL for declared in self.declarations])
        is_far = np.abs(optimum) > FAR * spreads
        return np.where(is_real & is_far, 2 * np.abs(optimum), spreads)

    def theta(self, values: Mapping[str, Any], units: Units, xp: ModuleType = np) -> Any:
        """Return the user's θ along the last axis, from the values of the `declarations`."""
        return xp.stack([values[declared.name] for declared in self.declarations], axis=-1)

    def values(self, theta: Array) -> dict[str, Array]:
        """Split the user's θ, along its last axis, into the declared parameters by name."""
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

        It takes a complex step, g′(θ) = Im g(θ + ih) / h for a tiny h, which has no cancellation
        error. A subclass whose coordinates are the coefficients themselves may return None for the
        identity.
        """
        b, f, _ = self.transfers(theta + 1e-30j * np.eye(self.size), 0)
        return np.hstack([b, f[:, 1:]]).imag.T * 1e30

    def reduced(self, response: FrequencyResponse, delay: int) -> list[Array]:
        """Return initial coordinates whose modules fit a frequency response, with the best first.

        Any stated integrators are taken out of the response, B/F is fitted to the rest, and they
        are put back into F.
        """
        n = self.n_integrators
        fits = rational_fits(response.differenced(n), self.nb, self.nf - n, delay)
        return [self.nearest(b, with_integrators(f, n)) for b, f in fits]

    def nearest(self, b: Array, f: Array) -> Array:
        """Return the coordinates of the member of this family that comes closest to B/F."""
        raise NotImplementedError("A Target must define nearest or reduced.")

    def with_fields(self, **changes: Any) -> Self:
        """Return a copy with some fields changed. Every subclass is a dataclass."""
        return replace(self, **changes)  # type: ignore[type-var]

    def freer(self) -> Iterator[Self]:
        """Yield this target without its known gain, and with one integrator less, where it has any.

        Fits of these test whether the data agree with what the user has stated.
        """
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
        """The value of ``integrator`` with one pole less at z = 1: True for 2, False for True."""
        return {2: True, 1: False}[self.n_integrators]

    @property
    def finds_its_delay(self) -> bool:
        """Whether θ holds a dead time, so that the `delay` moves with it."""
        return False

    def shifted(self, theta: Array, samples: int) -> Array:
        """Return the coordinates with ``samples`` more dead time. It needs `finds_its_delay`."""
        raise NotImplementedError

    def delay(self, theta: Array, usual: int) -> int:
        """Return the power of q⁻¹ at which B begins.

        That is ``usual``, the delay of the target's input, unless a subclass has a dead time in θ.
        """
        return usual

    def metric(self, point: Array) -> Array | None:
        """Return a matrix M by which the search measures a step d of θ as ‖M d‖, or None.

        With None there is no trust region, and only the declared strides limit a step.
        """
        return None

    def is_possible(self, theta: Array) -> bool:
        """Whether θ is moderate enough for B and F to be computed. By default every θ is."""
        return True

    def piece(self, theta: Array) -> Piece | None:
        """Return the range around θ in which the evidence is smooth; None if it has no corners."""
        return None

    def neighbours(self, theta: Array) -> list[Array]:
        """Return other initial values near the optimum θ, which a climb from it would not reach.

        They may lead to a higher peak of the evidence. By default there are none.
        """
        return []

    def ordered_like(self, theta: Array, other: Array) -> Array:
        """Return θ with any interchangeable coordinates, such as time constants, in another order.

        The order is that of their sizes in ``other``. By default there are none, and θ stays as it
        is.
        """
        return theta

    def largest_first(self, points: Array) -> Array:
        """Return points with any interchangeable coordinates, such as time constants, descending.

        The coordinates lie along the last axis. By default none are interchangeable.
        """
        return points

    def is_stable(self, theta: Array) -> bool:
        """Whether the poles, but for an integrator that was stated, lie inside the unit circle."""
        _, f = self.polynomials(theta)
        return is_stable(without_integrators(f, self.n_integrators))
