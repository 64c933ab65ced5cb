"""A quasi-Newton ascent in a box, preconditioned by the Fisher information."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack

from bayes_netid.core.arrays import Array

_MEMORY = 2
_LOCAL_GAIN = 3.0  # a step that gains more than this has left its own curvature behind
_BACKTRACKS = 12
_AT_A_BOUND = 1e-7  # so near one, a step that counts on more room would not ascend
_AT_THE_EDGE = 1e-3  # of a step, if even that much leaves the objective's support
#: The trust region's least, first and largest radius.
_LEAST_RADIUS, _RADIUS, _MOST_RADIUS = 0.02, 0.4, 1.5

#: At a point: a matrix that takes a step of the leading coordinates to how far from linear it is.
Metric = Callable[[Array], Array | None]


class Surface(Protocol):
    """What the ascent needs to know about the objective at one point."""

    @property
    def point(self) -> Array: ...
    @property
    def value(self) -> float: ...
    @property
    def gradient(self) -> Array: ...
    @property
    def information(self) -> Array: ...


@dataclass(frozen=True)
class Probe:
    """A `Surface` whose parts are cheap enough to compute at once."""

    point: Array
    value: float
    gradient: Array
    information: Array


@dataclass(frozen=True)
class Box:
    """Bounds on each coordinate, and the longest step that it should take at once."""

    lower: Array
    upper: Array
    stride: Array

    def clip(self, point: Array) -> Array:
        """Return the nearest point inside the bounds."""
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def part(self, places: Any) -> "Box":
        """Return the box of some of the coordinates."""
        return Box(self.lower[places], self.upper[places], self.stride[places])

    def narrowed(self, places: Any, lower: Any, upper: Any) -> "Box":
        """Return a copy with other bounds on some of the coordinates."""
        box = Box(self.lower.copy(), self.upper.copy(), self.stride)
        box.lower[places], box.upper[places] = lower, upper
        return box

    def pinned(self, places: Any, values: Any) -> "Box":
        """Return a copy that keeps some of the coordinates at these values."""
        return self.narrowed(places, values, values)


S = TypeVar("S", bound=Surface)


@dataclass(frozen=True)
class Step(Generic[S]):
    """An iterate, and the gain that the local quadratic model still promises there."""

    at: S
    promise: float
    direction: Array

    def share(self, n: int) -> float:
        """Return the size of the part of that gain which the first ``n`` coordinates bring."""
        return abs(float(self.at.gradient[:n] @ self.direction[:n])) / 2


def ascend(
    objective: Callable[[Array], S], here: S, box: Box, metric: Metric | None = None
) -> Iterator[Step[S]]:
    """Yield ``here`` and then ever higher points, until no step raises the objective.

    Each step solves with the Fisher information, corrected by the BFGS updates of the last few
    steps. Any ``metric`` keeps it in a trust region, by Levenberg and Marquardt's damping. The
    caller decides when the promised gain is small enough to stop.
    """
    secants: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    radius = _RADIUS
    while True:
        curvature, gradient = _model(here, box, secants)
        direction, solve = _newton(curvature, gradient)
        gauge = metric(here.point) if metric else None
        if gauge is not None:
            direction = _within(radius, gauge, curvature, gradient, direction, solve)
        direction = direction / max(1.0, np.abs(direction / box.stride).max() / 2)
        slope = float(here.gradient @ direction)
        yield Step(here, slope / 2, direction)
        there, size = _line_search(objective, here, direction, slope, box)
        if there is None:
            if not secants:
                return
            secants.clear()
            continue
        if gauge is not None:
            length = size * float(np.linalg.norm(gauge @ direction[: gauge.shape[1]]))
            if size < 1:
                radius = max(length, _LEAST_RADIUS)
            elif there.value - here.value > slope / 4:
                radius = max(radius, min(2 * length, _MOST_RADIUS))
        if there.value - here.value < _LOCAL_GAIN:
            secants.append((there.point - here.point, here.gradient - there.gradient))
        else:
            secants.clear()
        here = there


def improve(
    objective: Callable[[Array], S],
    start: Array,
    box: Box,
    steps: int,
    tol: float = 1e-6,
    metric: Metric | None = None,
) -> Array:
    """Return a point that is no lower than ``start``, after at most ``steps`` steps."""
    for count, step in enumerate(ascend(objective, objective(start), box, metric)):
        if count == steps or step.promise < tol:
            break
    return step.at.point


def _model(here: Surface, box: Box, secants: deque[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return the curvature and the gradient of the coordinates that are free to move."""
    gradient = here.gradient
    curvature = here.information.copy()
    for moved, change in secants:
        pushed = curvature @ moved
        modelled, seen = moved @ pushed, moved @ change
        if modelled > 0:
            if seen < 0.2 * modelled:  # Powell's damping keeps the matrix positive definite
                blend = 0.8 * modelled / (modelled - seen)
                change, seen = blend * change + (1 - blend) * pushed, 0.2 * modelled
            curvature += change[:, None] * (change / seen) - pushed[:, None] * (pushed / modelled)

    pinned = np.where(gradient < 0, here.point - box.lower, box.upper - here.point) < _AT_A_BOUND
    gradient = np.where(pinned, 0.0, gradient)
    # On a plateau the curvature vanishes faster than the slope. This damping caps the step there
    # at about a stride, and shrinks it where nothing is left to gain.
    damping = np.abs(gradient) / box.stride + 0.03 / box.stride**2 + 1e-12
    diagonal = np.abs(curvature.diagonal()) + damping
    if pinned.any():
        curvature[pinned] = curvature[:, pinned] = 0
    curvature.reshape(-1)[:: len(curvature) + 1] = diagonal
    return curvature, gradient


def _newton(curvature: Array, gradient: Array) -> tuple[Array, Array]:
    """Return the step, and the Cholesky factor that gave it."""
    for ridge in (1e-14, 1e-11, 1e-8, 1e-4, 1.0, 1e4):
        ridged = curvature.copy()
        ridged.reshape(-1)[:: len(ridged) + 1] *= 1 + ridge
        factor, direction, failed = lapack.dposv(ridged, gradient)
        if not failed:
            break
    return direction, factor


def _within(
    radius: float, gauge: Array, curvature: Array, gradient: Array, direction: Array, factor: Array
) -> Array:
    """Damp a step until it is about as long as the radius, by Hebden's iteration."""
    n = gauge.shape[1]
    for _ in range(4):
        if (length := np.linalg.norm(seen := gauge @ direction[:n])) < 1.3 * radius:
            break
        pull = np.zeros(len(direction))
        pull[:n] = seen @ gauge
        give = lapack.dtrtrs(factor, pull, trans=1)[0]
        curvature[:n, :n] += (length / radius - 1) * length**2 / (give @ give) * (gauge.T @ gauge)
        direction, factor = _newton(curvature, gradient)
    return direction


def _line_search(
    objective: Callable[[Array], S], here: S, direction: Array, slope: float, box: Box
) -> tuple[S | None, float]:
    size = 1.0
    for _ in range(_BACKTRACKS):
        there = objective(box.clip(here.point + size * direction))
        gain = there.value - here.value
        if gain > 0:
            return there, size
        if size * slope < 1e-9 or (size < _AT_THE_EDGE and gain == -np.inf):
            break
        # The peak of the parabola through both values, kept from collapsing.
        size *= max(0.1, size * slope / (2 * (size * slope - gain)))
    return None, size
