"""The error covariance of θ: Laplace's, checked against the evidence and widened where it fails.

With weakly determined orders θ lies on a curved ridge, and the Gaussian at the peak is far too
narrow. Two evaluations on the Gaussian's longest axis show that. The ridge is then followed both
ways, by maximizing over everything but the distance along that axis.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.optimize import Probe, improve
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.uncertainty.laplace import Gaussian
from bayes_netid.core.uncertainty.rounding import rounding_excess
from bayes_netid.core.uncertainty.sandwich import moving_excess

#: In standard errors: where the axis is probed, and where the ridge is looked at.
_PROBE, _STATIONS = 2.5, (1.5, 3.0, 5.0, 8.0, 13.0, 20.0)
_GAUSSIAN = (0.7, 1.6)  # the range of the probed fall, relative to a Gaussian's
_END = 2.5  # the ridge is left once it has fallen as a Gaussian does at this distance
_LEAST = 1.645  # a point that has fallen less counts as the end of a 90% interval
_STEPS = 6
_ELONGATED = 12.0  # the longest axis over the shortest, below which there is no ridge
_STIFFNESS = 100.0


class Uncertainty(NamedTuple):
    """The ``covariance`` of the leading coordinates, and by what factor a ridge widened it.

    ``rounding`` is the part of it that is owed to a coarse sensor.
    """

    covariance: Array
    widening: float
    rounding: Array


def degrees_of_freedom(problem: Problem) -> int:
    """Return those of Student's t, which the errors of θ follow since σ̄² is estimated."""
    return max(problem.n_samples - problem.n_theta - problem.n_experiments, 3)


def uncertainty(
    gaussian: Gaussian, between_structures: Array | None = None, *, ridges: bool = True
) -> Uncertainty:
    """Return the error covariance at the optimum that a Laplace approximation belongs to.

    It includes any covariance of θ ``between_structures``. Without ``ridges`` the check for a ridge
    is left to the caller.
    """
    optimum, quadratic = gaussian.posterior.optimum, gaussian.posterior.prior.quadratic
    n, leading = optimum.problem.n_theta, optimum.problem.n_leading
    root, widening = gaussian.root[:leading], 1.0
    # Student's t for an estimated σ̄², as the Gaussian with the same 90% interval.
    freedom = degrees_of_freedom(optimum.problem)
    covariance = root @ root.T * (stdtrit(freedom, 0.95) / _LEAST) ** 2
    if n:
        spreads = np.linalg.norm(root[:n], axis=1)
        _, lengths, (direction, *_) = np.linalg.svd(
            root[:n] / spreads[:, None], full_matrices=False
        )
        axis = gaussian.root @ direction
        is_round = lengths[0] < _ELONGATED * lengths[-1]
        if ridges and not (gaussian.is_peak and (is_round or _falls_as_a_gaussian(gaussian, axis))):
            gauge = np.linalg.solve(root.T, direction)  # measures the distance along the axis
            for side in (1, -1):
                for point, fall in _ridge(gaussian, side * axis, side * gauge):
                    reach = np.abs(point - gaussian.mode.point)[:n] / spreads
                    widening = max(widening, reach.max() / max(fall, _LEAST))
            covariance += (widening**2 - 1) * np.outer(axis[:leading], axis[:leading])
    further, moving = np.zeros_like(covariance), optimum.problem.moving
    if between_structures is not None:
        further[:n, :n] = between_structures
    if optimum.problem.noise.is_nominal and len(moving):
        further[np.ix_(moving, moving)] += moving_excess(optimum)
    rounding = np.zeros_like(covariance)
    if len(moving) and not optimum.problem.noise.is_nominal:
        rounding[np.ix_(moving, moving)] = rounding_excess(optimum)
    if quadratic and n:  # these are errors of the evidence, which has only its share
        share = np.eye(leading)
        share[:n, :n] -= root[:n] @ root[:n].T @ quadratic.precision[:n, :n]
        further, rounding = (share @ part @ share.T for part in (further, rounding))
    return Uncertainty(covariance + further + rounding, widening, rounding)


def _falls_as_a_gaussian(gaussian: Gaussian, axis: Array) -> bool:
    posterior, mode = gaussian.posterior, gaussian.mode
    evidence = Evidence(mode.problem, ROUGH, slopes=False)
    top = mode.value + posterior.prior.log_density(mode.point)
    for side in (1, -1):
        point = mode.problem.box.clip(mode.point + side * _PROBE * axis)
        fall = top - evidence(point).value - posterior.prior.log_density(point)
        if not _GAUSSIAN[0] < fall / (_PROBE**2 / 2) < _GAUSSIAN[1]:
            return False
    return True


def _ridge(gaussian: Gaussian, axis: Array, gauge: Array) -> Iterator[tuple[Array, float]]:
    """Yield points on one side of the ridge, each with the Gaussian distance that falls as far."""
    posterior, mode = gaussian.posterior, gaussian.mode
    gauge, box = np.pad(gauge, (0, len(axis) - len(gauge))), mode.problem.box
    top = mode.value + posterior.prior.log_density(mode.point)
    point, heading, reached = mode.point, axis, 0.0
    for station in _STATIONS:

        def constrained(trial: Array, station: float = station) -> Probe:
            free, off = posterior(trial), float(gauge @ (trial - mode.point)) - station
            gradient = free.gradient - _STIFFNESS * off * gauge
            information = free.information + _STIFFNESS * np.outer(gauge, gauge)
            return Probe(trial, free.value - _STIFFNESS * off**2 / 2, gradient, information)

        start = box.clip(point + (station - reached) * heading)
        if not math.isfinite(posterior(start).value):
            return
        found = improve(constrained, start, box, _STEPS, tol=0.1)
        fall = math.sqrt(2 * max(top - posterior(found).value, 0))
        posterior.visited.clear()
        yield found, fall
        if fall > _END:
            return
        point, heading, reached = found, (found - point) / (station - reached), station
