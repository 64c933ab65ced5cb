"""The mode of the evidence times the priors, for `MISO.sample` and for `MISO.fit` with priors.

A user's priors may bring variables and transforms of their own, so the climb is over PyMC's
*position* and not over the core's *point*. It is the core's quasi-Newton ascent, with the E-step's
information carried over to the position by the chain rule. `peaks.climb`, which must measure the
curvature of any model by differences, reaches the same modes with ten to twenty times the E-steps.
"""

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
from bayes_netid.core.search.multistart import HIGHER
from bayes_netid.core.uncertainty.laplace import inverse_root

#: Of a finite difference in a position, whose entries are of about unit size.
_STEP = 1e-3


class NoDensityError(ValueError):
    """The priors or the model rule out the position from which a climb was to begin."""


class Local(NamedTuple):
    """The log prior and the core's point as local functions of the position.

    Attributes
    ----------
    value, gradient, curvature
        The log prior, its derivative, and minus its second derivative made positive definite.
    point, slopes, bends
        The point, its derivative (n_point, n_position), and its second derivative along each entry
        of the position.
    """

    value: float
    gradient: Array
    curvature: Array
    point: Array
    slopes: Array
    bends: Array

    def whole_curvature(self, evidence_gradient: Array) -> Array:
        """Add the curvature that the transforms give the evidence, which dominates at a bound."""
        return self.curvature + np.diag(np.abs(evidence_gradient @ self.bends))


@dataclass(frozen=True)
class Mode:
    """The ``position`` at the end of a climb, its ``height``, and the same as an ``optimum``."""

    position: Array
    height: float
    information: Array
    optimum: Optimum


def local(density: Density, position: Array, *, defaults: bool) -> Local:
    """Expand the user's priors around a position, and the default ones too if ``defaults``."""
    size = len(position)

    def gradient_and_point(position: Array) -> Array:
        _, gradient = density.replaced(position)
        return np.concatenate([gradient, density.point(position)])

    steps = _STEP * np.eye(size)
    here = gradient_and_point(position)
    ahead = np.array([gradient_and_point(position + step) for step in steps])
    behind = np.array([gradient_and_point(position - step) for step in steps])
    hessian, slopes = np.split((ahead - behind).T / (2 * _STEP), [size])
    bends = (ahead + behind - 2 * here).T[size:] / _STEP**2

    value, gradient = density.replaced(position)
    curvature, point = definite(-hessian), here[size:]
    if defaults:
        prior = density.term.prior
        value = value + prior.log_density(point)
        gradient = gradient + prior.gradient(point) @ slopes
        curvature += slopes.T @ prior.precision @ slopes
    return Local(value, gradient, curvature, point, slopes, bends)


def climb_from(density: Density, position: Array, effort: Effort, *, defaults: bool) -> Mode:
    """Climb the evidence times the user's priors, and times the default ones if ``defaults``."""
    problem, size = density.equation.problem, len(position)
    e_steps: dict[bytes, Conditional] = {}  # by the position

    def probe(position: Array) -> Probe:
        """Return the log evidence plus the log prior, with their derivatives by the position."""
        prior = local(density, position, defaults=defaults)
        if not np.isfinite(prior.value + prior.gradient.sum()) or not problem.supports(prior.point):
            return Probe(position, -np.inf, np.zeros(size), np.eye(size))
        at = e_steps[position.tobytes()] = density.term.evidence(prior.point)
        information = prior.slopes.T @ at.information @ prior.slopes
        information += prior.whole_curvature(at.gradient)
        gradient = at.gradient @ prior.slopes + prior.gradient
        return Probe(position, at.value + prior.value, gradient, information)

    first = probe(position)
    if not np.isfinite(first.value):
        raise NoDensityError(
            "The posterior density is zero or undefined at the start. Check that the priors keep "
            "variances and scales positive, and decays between 0 and 1."
        )
    path: list[Iterate] = []
    for step in ascend(probe, first, _box_of(density, size)):
        at = e_steps[step.at.point.tobytes()]
        path.append(Iterate("quasi-newton" if path else "start", at.point, at.value))
        if step.promise < effort.tol or len(path) > effort.max_iter:
            break
    had_steps_left = len(path) <= effort.max_iter
    converged = step.promise < effort.tol or (step.promise < ROUGH and had_steps_left)
    optimum = Optimum(at, tuple(path), converged, stalled=had_steps_left and not converged)
    return Mode(step.at.point, step.at.value, step.at.information, optimum)


def _box_of(density: Density, size: int) -> Box:
    """Return the core's bounds for the entries of a position that are coordinates of its point."""
    problem = density.equation.problem
    box = Box(np.full(size, -np.inf), np.full(size, np.inf), np.full(size, np.inf))
    plain = np.flatnonzero(density.kept >= problem.n_theta)  # θ is standardized
    own = problem.box.part(density.kept[plain])
    box.lower[plain], box.upper[plain], box.stride[plain] = own.lower, own.upper, own.stride
    return box


@np.errstate(all="ignore")
def highest(density: Density, optimum: Optimum, effort: Effort, *, defaults: bool) -> Mode:
    """Return the highest mode that is reached from the evidence's ``optimum``.

    If θ is among `Density.priors`, the climb also starts from the optimum's rivals and from that
    prior's centre. A start that the priors rule out is skipped, unless they rule out every one.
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
    best = max(modes, key=lambda mode: mode.height)
    return best if best.height > modes[0].height + HIGHER else modes[0]


@np.errstate(all="ignore")
def peaks_around(density: Density, first: Mode, optimum: Optimum) -> list[Peak]:
    """Return a mode, and those that the evidence's rivals and the target's neighbours lead to."""
    target = density.equation.problem.target

    def peak_above(start: Array) -> Peak:
        """Climb from a start, and return the mode with its Laplace approximation."""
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
    """Return the position whose point is nearest to this one, by a few Gauss–Newton steps.

    Nearness counts θ in its standard errors, σ̄², and the parameters that keep their default prior.
    """
    n_theta = density.equation.problem.n_theta
    weights = np.zeros(len(point))
    weights[density.kept] = 1
    weights[density.equation.problem.slices.log_noise] = 1
    metric = np.diag(weights)
    metric[:n_theta, :n_theta] = np.linalg.inv(density.start.root)

    position = density.initial.data
    for _ in range(4):
        here = local(density, position, defaults=True)
        if not np.isfinite(here.slopes).all():
            break
        missed = metric @ (point - here.point)
        step, *_ = np.linalg.lstsq(metric @ here.slopes, missed, rcond=1e-9)
        log_prior, _ = density.replaced(position + step)
        before = np.linalg.norm(missed)
        after = np.linalg.norm(metric @ (point - density.point(position + step)))
        if not (np.isfinite(log_prior) and after < before and before > 1e-6):
            break
        position = position + step
    return position


def _prior_mode(density: Density, position: Array) -> Array:
    """Return one Newton step towards the replaced priors' own mode, where they have one."""
    here = local(density, position, defaults=False)
    ridge = 1e-4 * np.eye(len(position))
    return position + np.linalg.solve(here.curvature + ridge, here.gradient)
