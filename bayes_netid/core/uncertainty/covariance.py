"""The error covariance of θ: Laplace's, checked against the evidence and widened where it fails.

With weakly determined orders θ lies on a curved ridge, and the Gaussian at the peak is far too
narrow. Two evaluations on the Gaussian's longest axis show that. The ridge is then followed both
ways, by maximizing over everything but the distance along that axis.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.optimize import Probe, improve
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.uncertainty.laplace import Gaussian
from bayes_netid.core.uncertainty.sandwich import moving_excess

#: The end of a Gaussian's 90% interval, in standard errors.
_Z_90 = 1.645
#: A ridge is looked for only if the Gaussian's longest axis is this many times its shortest, with
#: each entry of θ in its own standard errors. A lower limit spends more E-steps on ordinary fits.
_ELONGATED = 12.0
#: The standard errors out to which the Gaussian must hold: a little beyond the usual intervals.
_REACH = 2.5
#: The distances along the axis at which a ridge is measured, in standard errors. Each costs a
#: climb, so they grow by a factor of 1.5 to 2.
_STATIONS = (1.5, 3.0, 5.0, 8.0, 13.0, 20.0)
#: The precision of the penalty that holds a climb at its station, to a tenth of a standard error.
_STIFFNESS = 100.0


class Uncertainty(NamedTuple):
    """The errors of an estimate.

    Attributes
    ----------
    covariance : (n_leading, n_leading)
        That of the leading coordinates.
    widening
        The factor by which a ridge stretched its longest axis; one if there is no ridge.
    sandwich : (n_leading, n_leading)
        The part of the covariance that is owed to correlated residuals.
    """

    covariance: Array
    widening: float
    sandwich: Array


def degrees_of_freedom(problem: Problem) -> int:
    """Return the degrees of freedom of θ's errors, which follow Student's t as σ̄² is estimated."""
    return max(problem.n_samples - problem.n_theta - problem.n_experiments, 3)


def uncertainty(
    gaussian: Gaussian, between_structures: Array | None = None, *, ridges: bool = True
) -> Uncertainty:
    """Return the error covariance at the optimum that a Laplace approximation belongs to.

    It is the sum of the Gaussian's covariance, widened for Student's t, and of whichever of these
    apply: the stretch along a ridge, the covariance of θ ``between_structures``, and the
    sandwich's for correlated residuals. Without ``ridges`` the check for a ridge is left out.
    """
    optimum = gaussian.posterior.optimum
    problem = optimum.problem
    n = problem.n_theta
    root = gaussian.root[: problem.n_leading]
    # Student's t, as the Gaussian with the same 90% interval.
    covariance = root @ root.T * (stdtrit(degrees_of_freedom(problem), 0.95) / _Z_90) ** 2

    widening = 1.0
    if n and ridges:
        axis, widening = _longest_axis_and_widening(gaussian)
        covariance += (widening**2 - 1) * np.outer(axis, axis)

    between = np.zeros_like(covariance)
    if between_structures is not None:
        between[:n, :n] = between_structures
    sandwich = np.zeros_like(covariance)
    sandwich[np.ix_(problem.moving, problem.moving)] = moving_excess(optimum)

    # Those two are errors of the evidence's peak. Under a further prior of precision P, the
    # estimate follows that peak only by the share I − covariance · P.
    quadratic = gaussian.posterior.prior.quadratic
    if quadratic and n:
        share = np.eye(problem.n_leading)
        share[:n, :n] -= root[:n] @ root[:n].T @ quadratic.precision[:n, :n]
        between = share @ between @ share.T
        sandwich = share @ sandwich @ share.T
    return Uncertainty(covariance + between + sandwich, widening, sandwich)


def _longest_axis_and_widening(gaussian: Gaussian) -> tuple[Array, float]:
    """Return one standard error along the longest axis (n_leading,), and how far to stretch it.

    A point on the ridge lies some standard errors from the mode, and the log posterior has fallen
    there as a Gaussian's does at some smaller distance. The stretch is the largest such ratio.
    """
    problem = gaussian.mode.problem
    n = problem.n_theta
    root = gaussian.root[: problem.n_leading]
    standard_errors = np.linalg.norm(root[:n], axis=1)
    _, lengths, directions = np.linalg.svd(root[:n] / standard_errors[:, None], full_matrices=False)
    axis = gaussian.root @ directions[0]

    is_round = lengths[0] < _ELONGATED * lengths[-1]
    has_no_ridge = gaussian.is_peak and (is_round or _falls_as_a_gaussian(gaussian, axis))
    widening = 1.0
    if not has_no_ridge:
        # ruler · (point − mode) is how many times `axis` a point lies from the mode.
        ruler = np.pad(np.linalg.solve(root.T, directions[0]), (0, len(axis) - len(root)))
        for side in (1, -1):
            for point, gaussian_distance in _follow_ridge(gaussian, side * axis, side * ruler):
                distances = np.abs(point - gaussian.mode.point)[:n] / standard_errors
                # A point that has hardly fallen counts as the end of a 90% interval.
                widening = max(widening, distances.max() / max(gaussian_distance, _Z_90))
    return axis[: problem.n_leading], widening


def _falls_as_a_gaussian(gaussian: Gaussian, axis: Array) -> bool:
    """Whether the log posterior falls by about a Gaussian's z²/2 on both sides, at z = `_REACH`."""
    mode = gaussian.mode
    prior = gaussian.posterior.prior
    evidence = Evidence(mode.problem, ROUGH, slopes=False)
    top = mode.value + prior.log_density(mode.point)
    for side in (1, -1):
        point = mode.problem.box.clip(mode.point + side * _REACH * axis)
        fall = top - evidence(point).value - prior.log_density(point)
        gaussian_fall = _REACH**2 / 2
        if not 0.7 < fall / gaussian_fall < 1.6:
            return False
    return True


def _follow_ridge(gaussian: Gaussian, axis: Array, ruler: Array) -> Iterator[tuple[Array, float]]:
    """Yield the highest point at each of the `_STATIONS`, until the ridge has fallen far enough.

    With each point comes √(2 · fall), the distance at which a Gaussian's log density has fallen as
    far. ruler · (point − mode) measures how many times ``axis`` a point lies from the mode.
    """
    posterior = gaussian.posterior
    mode = gaussian.mode
    box = mode.problem.box
    top = mode.value + posterior.prior.log_density(mode.point)

    def held_at(station: float, point: Array) -> Probe:
        """Return the log posterior, less a penalty that holds the point at this distance."""
        free = posterior(point)
        miss = float(ruler @ (point - mode.point)) - station
        return Probe(
            point,
            value=free.value - _STIFFNESS * miss**2 / 2,
            gradient=free.gradient - _STIFFNESS * miss * ruler,
            information=free.information + _STIFFNESS * np.outer(ruler, ruler),
        )

    last_point = mode.point
    last_station = 0.0
    heading = axis
    for station in _STATIONS:
        start = box.clip(last_point + (station - last_station) * heading)
        if not math.isfinite(posterior(start).value):
            return
        point = improve(partial(held_at, station), start, box, steps=6, tol=0.1)
        gaussian_distance = math.sqrt(2 * max(top - posterior(point).value, 0))
        posterior.forget()
        yield point, gaussian_distance
        if gaussian_distance > _REACH:
            return
        heading = (point - last_point) / (station - last_station)
        last_point = point
        last_station = station
