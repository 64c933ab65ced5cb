"""The peak of the evidence times the priors, and the curvature there."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_netid.bayes.density import Density
from bayes_netid.bayes.peaks import FLATTEST, Peak, covariance_root, definite, distinct_peaks
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH
from bayes_netid.core.optimize import Box, Probe, ascend
from bayes_netid.core.search.climb import FULL, QUICK, Effort, Iterate, Optimum
from bayes_netid.core.uncertainty.laplace import inverse_root

_STEP = 1e-3  # of a position, whose entries are of about unit size


class NoDensityError(ValueError):
    """The priors or the model rule out the position from which a climb was to begin."""


class Local(NamedTuple):
    """The log prior around a position, and the point with its derivative by the position."""

    value: float
    gradient: Array
    curvature: Array
    point: Array
    slopes: Array
    bends: Array  # the point's second derivative along each entry of the position

    def whole_curvature(self, pull: Array) -> Array:
        """Add what a transform makes of the evidence's ``pull``, which dominates at a bound."""
        return self.curvature + np.diag(np.abs(pull @ self.bends))


@dataclass(frozen=True)
class Mode:
    """The ``position`` at the end of a climb, its ``height``, and the same as an ``optimum``."""

    position: Array
    height: float
    information: Array
    optimum: Optimum


def local(density: Density, position: Array, *, defaults: bool) -> Local:
    """Expand the log prior, with the default priors or with the replaced ones alone."""

    def parts(position: Array) -> Array:
        return np.concatenate([density.replaced(position)[1], density.point(position)])

    here, size = parts(position), len(position)
    ahead, behind = (
        np.array([parts(position + s * step) for step in np.eye(size)]) for s in (_STEP, -_STEP)
    )
    slopes, bends = (
        (ahead - behind).T / (2 * _STEP),
        (ahead + behind - 2 * here).T[size:] / _STEP**2,
    )
    value, gradient, point = density.replaced(position)[0], here[:size], here[size:]
    curvature, slopes = definite(-slopes[:size]), slopes[size:]
    if defaults:
        prior = density.term.prior
        value, gradient = (
            value + prior.log_density(point),
            gradient + prior.gradient(point) @ slopes,
        )
        curvature += slopes.T @ prior.precision @ slopes
    return Local(value, gradient, curvature, point, slopes, bends)


def climb_from(density: Density, position: Array, effort: Effort, *, defaults: bool) -> Mode:
    """Climb the evidence times the priors, with or without the ``defaults`` among them."""
    problem, size = density.equation.problem, len(position)
    evidence, visited = density.term.evidence, dict[bytes, Conditional]()

    def probe(position: Array) -> Probe:
        prior = local(density, position, defaults=defaults)
        if not np.isfinite(prior.value + prior.gradient.sum()) or not problem.supports(prior.point):
            return Probe(position, -np.inf, np.zeros(size), np.eye(size))
        at = visited[position.tobytes()] = evidence(prior.point)
        information = prior.slopes.T @ at.information @ prior.slopes
        information += prior.whole_curvature(at.gradient)
        gradient = at.gradient @ prior.slopes + prior.gradient
        return Probe(position, at.value + prior.value, gradient, information)

    bounds = np.array([[-np.inf], [np.inf], [np.inf]]).repeat(size, axis=1)
    plain = np.flatnonzero(density.kept >= problem.n_theta)
    box = problem.box
    bounds[:, plain] = np.array([box.lower, box.upper, box.stride])[:, density.kept[plain]]
    if not np.isfinite((first := probe(position)).value):
        raise NoDensityError(
            "The posterior density is zero or undefined at the start. Check that the priors keep "
            "variances and scales positive, and decays between 0 and 1."
        )
    path: list[Iterate] = []
    for step in ascend(probe, first, Box(*bounds)):
        at = visited[step.at.point.tobytes()]
        path.append(Iterate("quasi-newton" if path else "start", at.point, at.value))
        if step.promise < effort.tol or len(path) > effort.max_iter:
            break
    converged = step.promise < effort.tol or (step.promise < ROUGH and len(path) <= effort.max_iter)
    stalled = not converged and len(path) <= effort.max_iter
    optimum = Optimum(at, tuple(path), converged, stalled=stalled)
    return Mode(step.at.point, step.at.value, step.at.information, optimum)


@np.errstate(all="ignore")
def highest(density: Density, optimum: Optimum, effort: Effort, *, defaults: bool) -> Mode:
    """Return the best peak above the evidence's ``optimum``, its rivals and the priors' own.

    A start that the priors rule out is skipped, unless they rule out every one.
    """
    starts = [position_of(density, density.start.point if defaults else optimum.at.point)]
    problem = density.equation.problem
    if any(declared.name in density.priors for declared in problem.target.declarations):
        starts += [position_of(density, rival.point) for rival in optimum.rivals]
        starts += [_prior_mode(density, starts[0]), density.initial.data]
    modes, errors = [], []
    for start in starts:
        try:
            modes.append(climb_from(density, start, effort, defaults=defaults))
        except NoDensityError as error:
            errors.append(error)
    if not modes:
        raise errors[0]
    return max(modes, key=lambda mode: mode.height + 0.1 * (mode is modes[0]))


@np.errstate(all="ignore")
def peaks_around(density: Density, first: Mode, optimum: Optimum) -> list[Peak]:
    """Return a mode, and those that the evidence's rivals and the target's neighbours lead to."""
    target = density.equation.problem.target

    def peak_above(start: Array) -> Peak:
        effort = FULL._replace(max_iter=QUICK.max_iter)
        is_first = start is first.position
        mode = first if is_first else climb_from(density, start, effort, defaults=True)
        rough_root = inverse_root(mode.information + FLATTEST * np.eye(len(start)))
        root = covariance_root(density, mode.position, rough_root)
        return Peak(mode.position, density(mode.position)[0], root)

    def neighbours(position: Array) -> list[Array]:
        theta, others = np.split(density.point(position), [target.size])
        return [position_of(density, np.append(near, others)) for near in target.neighbours(theta)]

    starts = [first.position, *(position_of(density, rival.point) for rival in optimum.rivals)]
    return distinct_peaks(density, starts, peak_above, neighbours)


def position_of(density: Density, point: Array) -> Array:
    """Return the position that comes nearest to a point, in θ and σ̄² and the kept coordinates."""
    position, n = density.initial.data, density.equation.problem.n_theta
    weights = np.zeros(len(point))
    weights[density.kept] = weights[n] = 1
    metric = np.diag(weights)
    metric[:n, :n] = np.linalg.inv(density.start.root)
    for _ in range(4):
        here = local(density, position, defaults=True)
        if not np.isfinite(here.slopes).all():
            break
        step = np.linalg.lstsq(metric @ here.slopes, metric @ (point - here.point), rcond=1e-9)[0]
        there = density.replaced(position + step)[0], density.point(position + step)
        before, after = (np.linalg.norm(metric @ (point - p)) for p in (here.point, there[1]))
        if not (np.isfinite(there[0]) and after < before and before > 1e-6):
            break
        position = position + step
    return position


def _prior_mode(density: Density, position: Array) -> Array:
    """Return one Newton step towards the replaced priors' own mode, where they have one."""
    here = local(density, position, defaults=False)
    ridge = 1e-4 * np.eye(len(position))
    return position + np.linalg.solve(here.curvature + ridge, here.gradient)
