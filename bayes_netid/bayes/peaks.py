"""The modes of a log density, each with its Laplace approximation."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.optimize import Box, Probe, ascend
from bayes_netid.core.search.climb import CLEAR
from bayes_netid.core.uncertainty.laplace import inverse_root

#: From a *position*, the sampler's unconstrained values end to end, to a value and its gradient.
LogDensity = Callable[[Array], tuple[float, Array]]

#: The least curvature that any direction is given, so that a flat one has a finite spread.
FLATTEST = 0.02

_STEP = 1e-2  # of a finite difference, in standard deviations
_FIRST_SPREAD = 1e-2  # a guess that is small enough for a coordinate of unknown units
_GAUSSIAN_FALL = 0.5  # of the log density, one standard deviation from the mode
_STEPS_PER_ROUND = 25  # after which a climb measures the curvature anew
_MOST_ROUNDS = 6
_TOLERANCE = 0.01  # the gain in log density that is not worth another step
_MOST_PEAKS = 12


class Peak(NamedTuple):
    """A mode, the log density there, and R such that R Rᵀ is Laplace's covariance."""

    position: Array
    height: float
    root: Array


def covariance_root(density: LogDensity, position: Array, axes: Array) -> Array:
    """Return R such that R Rᵀ is the inverse of the density's curvature at a position.

    The curvature comes from differences of the gradient along the columns of ``axes``, a rough
    guess of R. With fewer columns than rows, it is that within the subspace which they span.
    """
    _, gradient = density(position)
    nearby = (density(position + _STEP * axis) for axis in axes.T)
    gradients_nearby = np.array([moved for _, moved in nearby])
    curvature = (gradient - gradients_nearby) @ axes / _STEP
    return axes @ inverse_root(definite(curvature) + FLATTEST * np.eye(len(curvature)))


def measured_root(density: LogDensity, position: Array, moving: Indices) -> Array:
    """Return `covariance_root` in the ``moving`` coordinates, without a guess of their scales.

    It begins with small axes, and each pass takes the last one's result as its guess.
    """
    axes = _FIRST_SPREAD * np.eye(len(position))[:, moving]
    for _ in range(3):  # each pass can widen a flat direction about sevenfold
        axes = covariance_root(density, position, axes)
    return axes


def narrowed(density: LogDensity, position: Array, root: Array) -> Array:
    """Shorten each column of a root along which the density falls far faster than a Gaussian.

    That happens where the curvature at one point says little about its surroundings.
    """
    height, _ = density(position)

    def falls_too_far(axis: Array) -> bool:
        """Whether the density falls over four times as far as a Gaussian would, on both sides."""
        ahead, _ = density(position + axis)
        behind, _ = density(position - axis)
        return not np.fmax(ahead, behind) > height - 4 * _GAUSSIAN_FALL

    root = root.copy()
    for axis in root.T:
        while falls_too_far(axis):
            axis /= 2
    return root


def climb(density: LogDensity, position: Array, moving: Indices) -> Array:
    """Return the mode that the ``moving`` coordinates reach from a position of finite density."""
    for _ in range(_MOST_ROUNDS):
        axes = measured_root(density, position, moving)
        position, has_arrived = _climb_along(density, position, axes)
        if has_arrived:
            break
    return position


def _climb_along(density: LogDensity, start: Array, axes: Array) -> tuple[Array, bool]:
    """Climb by one round of quasi-Newton steps, over the positions start + axes · offset.

    The ``axes`` make the curvature in the offset about one. Returns the last position, and whether
    the climb ended before the round's steps were used up.
    """
    n = axes.shape[1]
    identity = np.eye(n)
    unbounded = np.full(n, np.inf)

    def probe(offset: Array) -> Probe:
        value, gradient = density(start + axes @ offset)
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        return Probe(offset, value if is_finite else -np.inf, gradient @ axes, identity)

    steps = ascend(probe, probe(np.zeros(n)), Box(-unbounded, unbounded, unbounded))
    for count, step in enumerate(steps):
        if step.promise < _TOLERANCE or count == _STEPS_PER_ROUND:
            break
    return start + axes @ step.at.point, count < _STEPS_PER_ROUND


def distinct_peaks(
    density: LogDensity,
    starts: Iterable[Array],
    peak_above: Callable[[Array], Peak],
    neighbours: Callable[[Array], Iterable[Array]],
) -> list[Peak]:
    """Climb from each start, and from the ``neighbours`` of each mode that is found.

    Returns the modes that have a valley between them and are not negligible, highest first.
    """
    peaks: list[Peak] = []

    def is_apart(one: Peak, other: Peak) -> bool:
        """Whether the density midway between two modes lies clearly below the lower of them."""
        between, _ = density((one.position + other.position) / 2)
        return not between > min(one.height, other.height) - _GAUSSIAN_FALL

    def visit(start: Array) -> None:
        """Climb from a start, and keep the mode if it is high and apart from the known ones."""
        height, _ = density(start)
        if not np.isfinite(height):
            return
        found = peak_above(start)
        is_high = all(found.height > peak.height - CLEAR for peak in peaks)
        if is_high and all(is_apart(found, peak) for peak in peaks):
            peaks.append(found)

    for start in starts:
        visit(start)
    n_explored = 0
    while n_explored < min(len(peaks), _MOST_PEAKS):
        for start in neighbours(peaks[n_explored].position):
            visit(start)
        n_explored += 1
    return sorted(peaks, key=lambda peak: peak.height, reverse=True)


def scattered(density: LogDensity, peak: Peak, rng: np.random.Generator) -> Array:
    """Draw a chain's start from a peak's Laplace approximation.

    Its distance from the mode is halved for as long as the density there is implausibly low.
    """
    size = len(peak.position)
    height, _ = density(peak.position)
    lowest = min(peak.height, height) - 3 * size  # a Gaussian's draws fall by size / 2 on average
    offset = peak.root @ rng.standard_normal(size)
    while offset.any():
        height, _ = density(peak.position + offset)
        if height > lowest:
            break
        offset /= 2
    return peak.position + offset


def definite(matrix: Array) -> Array:
    """Make a curvature symmetric, and read any negative eigenvalue as positive."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix + matrix.T, posinf=0, neginf=0) / 2)
    return (vectors * np.abs(values)) @ vectors.T
