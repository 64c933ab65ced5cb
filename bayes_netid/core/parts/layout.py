"""Where each parameter lies in a *point*: the vector of all the coordinates of η."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.parts.declaration import Declaration


class Group(NamedTuple):
    """The parameters of one part of the model.

    They are scalars if ``length`` is None, and otherwise vectors of that length. Vectors are
    interleaved in a point: two of them, a and b, lie there as a[0], b[0], a[1], b[1] and so on.
    """

    declarations: tuple[Declaration, ...] = ()
    length: int | None = None

    @property
    def size(self) -> int:
        """The number of coordinates."""
        n_rows = 1 if self.length is None else self.length
        return n_rows * len(self.declarations)

    def places(self, first: int) -> dict[str, Indices]:
        """Return each parameter's indices in a point, if the group begins at ``first``."""
        places: Indices = first + np.arange(self.size)
        if self.length is not None:
            places = places.reshape(self.length, len(self.declarations)).T
        return {
            declared.name: np.asarray(places[k]) for k, declared in enumerate(self.declarations)
        }


class Coordinates(NamedTuple):
    """A point, taken apart. The fields are in their order there, and the arrays are views into it.

    Attributes
    ----------
    theta, log_noise
        The target's coordinates θ, and log σ̄².
    pole
        The logits of the poles in front of the non-parametric modules.
    rest
        The output's level in each experiment that begins at rest.
    curves
        The weights of the inputs' static curves.
    noise
        The noise model's own parameters.
    kernels : (n_filters, n_hyper)
        The hyperparameters of each filter's kernel.
    start, level
        Those of the start-up transient, and those of the trend and the cycles.
    """

    theta: Array
    log_noise: float
    pole: Array
    rest: Array
    curves: Array
    noise: Array
    kernels: Array
    start: Array
    level: Array


class Layout:
    """The parts' groups of parameters, end to end.

    Attributes
    ----------
    size
        The length of a point.
    slices
        `Coordinates` that hold each group's slice of a point. For log σ̄² that is its index.
    places
        Where each parameter lies, by its name and in the shape of its dimensions.
    """

    def __init__(self, groups: Mapping[str, Group]) -> None:
        self.size = 0
        self.places: dict[str, Indices] = {}
        slices: dict[str, Any] = {}
        for name in Coordinates._fields:
            group = groups[name]
            slices[name] = slice(self.size, self.size + group.size)
            self.places |= group.places(self.size)
            self.size += group.size
        slices["log_noise"] = slices["log_noise"].start
        self.slices: Any = Coordinates(**slices)
        self._n_filters = groups["kernels"].length

    def split(self, point: Array) -> Coordinates:
        """Return the parts of a point by name. The arrays are views into it."""
        at = self.slices
        return Coordinates(
            theta=point[at.theta],
            log_noise=point[at.log_noise],
            pole=point[at.pole],
            rest=point[at.rest],
            curves=point[at.curves],
            noise=point[at.noise],
            kernels=point[at.kernels].reshape(self._n_filters, -1),
            start=point[at.start],
            level=point[at.level],
        )
