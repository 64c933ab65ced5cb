"""A quasi-Newton ascent in a box, preconditioned by the Fisher information.

Each step d solves H d = g. Here g is the gradient, and H is the information with BFGS corrections
and some damping. A backtracking line search follows. General optimizers cannot use the information,
and need many more evaluations: SciPy's L-BFGS-B was measured at 300 where this ascent took 11.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack

from bayes_netid.core.arrays import Array

#: How many of the last steps correct the information. It is computed anew at each point, so the
#: corrections need only add what it lacks nearby.
_BFGS_MEMORY = 2
#: A step that gains more than this has left the region of its curvature, and corrects nothing.
_LOCAL_GAIN = 3.0
#: A coordinate this near a bound counts as on it. A step that counts on more room would not ascend.
_AT_A_BOUND = 1e-7
#: The trust region's least, first and largest radius, in the units of the `Metric`. For a target
#: those are relative changes of F, and the objective is far from quadratic once they near one.
_LEAST_RADIUS, _FIRST_RADIUS, _LARGEST_RADIUS = 0.02, 0.4, 1.5

#: A step s between two iterates, and the fall y of the gradient over it.
_Secant = tuple[Array, Array]

#: Gives a matrix M (m, n) at a point, or None for no trust region. A step d of the first n
#: coordinates has the length ‖M d‖.
Metric = Callable[[Array], Array | None]


class Surface(Protocol):
    """What the ascent needs to know about the objective at one point.

    The ``information`` (n, n) is a positive semi-definite stand-in for the negative Hessian.
    """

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
    """Bounds on each coordinate, and its ``stride``: the usual limit on one step in it."""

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
    """An iterate ``at``, with the step d that is proposed from it as the ``direction``.

    The ``promise`` is g·d/2, the gain that the local quadratic model expects of that step.
    """

    at: S
    promise: float
    direction: Array

    def share(self, n: int) -> float:
        """Return the part |g·d|/2 of the promised gain that lies in the first ``n`` coordinates."""
        return abs(float(self.at.gradient[:n] @ self.direction[:n])) / 2


def ascend(
    objective: Callable[[Array], S], here: S, box: Box, metric: Metric | None = None
) -> Iterator[Step[S]]:
    """Yield ``here`` and then ever higher points, until no step raises the objective.

    Each step solves with the Fisher information, corrected by the BFGS updates of the last few
    steps. Any ``metric`` keeps it in a trust region, by Levenberg and Marquardt's damping. The
    caller decides when the promised gain is small enough to stop.
    """
    secants: deque[_Secant] = deque(maxlen=_BFGS_MEMORY)
    radius = _FIRST_RADIUS
    while True:
        curvature, gradient = _quadratic_model(here, box, secants)
        scaling = metric(here.point) if metric else None
        if scaling is None:
            direction, _ = _newton_step(curvature, gradient)
        else:
            direction = _trust_region_step(curvature, gradient, scaling, radius)
        strides = np.abs(direction / box.stride).max()
        direction = direction / max(1.0, strides / 2)  # no coordinate moves over two strides
        slope = float(here.gradient @ direction)
        yield Step(here, slope / 2, direction)

        there, fraction = _line_search(objective, here, direction, slope, box)
        if there is None:
            if not secants:
                return
            secants.clear()  # try again with the plain information
            continue

        gain = there.value - here.value
        if scaling is not None:
            # The trust region shrinks to a step that had to be cut, and grows after a good one.
            scaled_step = scaling @ direction[: scaling.shape[1]]
            length = fraction * float(np.linalg.norm(scaled_step))
            if fraction < 1:
                radius = max(length, _LEAST_RADIUS)
            elif gain > slope / 4:  # over half of what was promised
                radius = max(radius, min(2 * length, _LARGEST_RADIUS))
        if gain < _LOCAL_GAIN:
            move = there.point - here.point
            fall_of_gradient = here.gradient - there.gradient
            secants.append((move, fall_of_gradient))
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
    """Return a point that is no lower than ``start``, after at most ``steps`` steps of `ascend`.

    It stops earlier once a step promises to gain less than ``tol``.
    """
    for count, step in enumerate(ascend(objective, objective(start), box, metric)):
        if count == steps or step.promise < tol:
            break
    return step.at.point


def _quadratic_model(here: Surface, box: Box, secants: deque[_Secant]) -> tuple[Array, Array]:
    """Return the damped curvature H and the gradient g for the step H d = g.

    A coordinate that the gradient presses against a bound is decoupled and given no gradient, so
    that it stays where it is.
    """
    gradient = here.gradient
    curvature = _bfgs_corrected(here.information, secants)
    # The distance to the bound that lies uphill.
    room = np.where(gradient < 0, here.point - box.lower, box.upper - here.point)
    is_pinned = room < _AT_A_BOUND
    gradient = np.where(is_pinned, 0.0, gradient)
    # On a plateau the curvature vanishes faster than the slope. This damping caps the step there
    # at about a stride, and shrinks it where nothing is left to gain.
    damping = np.abs(gradient) / box.stride + 0.03 / box.stride**2 + 1e-12
    diagonal = np.abs(curvature.diagonal()) + damping
    if is_pinned.any():
        curvature[is_pinned, :] = 0
        curvature[:, is_pinned] = 0
    np.fill_diagonal(curvature, diagonal)
    return curvature, gradient


def _bfgs_corrected(information: Array, secants: deque[_Secant]) -> Array:
    """Return H after the update H + y yᵀ/(sᵀy) − H s sᵀH/(sᵀH s) for each secant (s, y).

    Where sᵀy is under a fifth of sᵀH s, Powell's damping blends y with H s. That keeps H positive
    definite.
    """
    curvature = information.copy()
    for s, y in secants:
        hs = curvature @ s
        modelled = s @ hs
        observed = s @ y
        if modelled > 0:
            if observed < 0.2 * modelled:
                blend = 0.8 * modelled / (modelled - observed)
                y = blend * y + (1 - blend) * hs
                observed = 0.2 * modelled
            curvature += y[:, None] * (y / observed) - hs[:, None] * (hs / modelled)
    return curvature


def _newton_step(curvature: Array, gradient: Array) -> tuple[Array, Array]:
    """Return the solution d of H d = g, and the upper Cholesky factor of H.

    The diagonal of H is inflated by ever larger shares until the factorization succeeds.
    """
    for ridge in (1e-14, 1e-11, 1e-8, 1e-4, 1.0, 1e4):
        ridged = curvature.copy()
        np.fill_diagonal(ridged, curvature.diagonal() * (1 + ridge))
        factor, direction, failed = lapack.dposv(ridged, gradient)
        if not failed:
            break
    return direction, factor


def _trust_region_step(curvature: Array, gradient: Array, scaling: Array, radius: float) -> Array:
    """Return the solution d of (H + μ MᵀM) d = g whose length ‖M d‖ is about the radius at most.

    M is the ``scaling`` of a `Metric`. The damping μ begins at zero, and is raised by Hebden's
    iteration: Newton's method on 1/‖M d‖, which is nearly linear in μ. H is changed in place.
    """
    n = scaling.shape[1]
    direction, factor = _newton_step(curvature, gradient)
    for _ in range(4):
        scaled_step = scaling @ direction[:n]
        length = np.linalg.norm(scaled_step)
        if length < 1.3 * radius:  # near enough
            break
        # With H = RᵀR and w = R⁻ᵀ MᵀM d, the length falls with μ at the rate ‖w‖²/length.
        right_side = np.zeros(len(direction))
        right_side[:n] = scaled_step @ scaling
        w = lapack.dtrtrs(factor, right_side, trans=1)[0]
        more_damping = (length / radius - 1) * length**2 / (w @ w)
        curvature[:n, :n] += more_damping * (scaling.T @ scaling)
        direction, factor = _newton_step(curvature, gradient)
    return direction


def _line_search(
    objective: Callable[[Array], S], here: S, direction: Array, slope: float, box: Box
) -> tuple[S | None, float]:
    """Shorten a step until it raises the objective, whose derivative along it is ``slope``.

    Return the objective there, or None if no step was found, and the fraction of the step taken.
    """
    fraction = 1.0
    for _ in range(12):
        there = objective(box.clip(here.point + fraction * direction))
        gain = there.value - here.value
        if gain > 0:
            return there, fraction
        linear_gain = fraction * slope
        is_at_edge_of_support = fraction < 1e-3 and gain == -np.inf
        if linear_gain < 1e-9 or is_at_edge_of_support:
            break
        # Go to the peak of the parabola through both values, but keep a tenth of the step.
        fraction *= max(0.1, linear_gain / (2 * (linear_gain - gain)))
    return None, fraction
