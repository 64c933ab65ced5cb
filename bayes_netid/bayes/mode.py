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
        """Return the prior's ``curvature``, plus what the transforms add to that of the evidence.

        The point is a nonlinear function of the position, so the chain rule has a second term: the
        evidence's gradient times the ``bends``. Near a bound that term dominates.
        """
        return self.curvature + np.diag(np.abs(evidence_gradient @ self.bends))


@dataclass(frozen=True)
class Mode:
    """The end of a climb of the evidence times the priors.

    Attributes
    ----------
    position, height
        Where it ended, and the log evidence plus the log prior there.
    information
        The approximate negative Hessian of that sum, by the position.
    optimum
        The same end in the core's terms: the E-step at its point, and the path that led there.
    """

    position: Array
    height: float
    information: Array
    optimum: Optimum


def local(density: Density, position: Array, *, defaults: bool) -> Local:
    """Expand the log prior and the core's point to second order around a position.

    The log prior is that of `Density.priors`, whose curvature comes from central differences. With
    ``defaults``, the default priors of the other parameters are added.
    """
    size = len(position)

    def gradient_and_point(position: Array) -> Array:
        _, gradient = density.replaced(position)
        return np.concatenate([gradient, density.point(position)])

    steps = _STEP * np.eye(size)
    here = gradient_and_point(position)
    ahead = np.array([gradient_and_point(position + step) for step in steps])
    behind = np.array([gradient_and_point(position - step) for step in steps])
    first_differences = (ahead - behind).T / (2 * _STEP)
    second_differences = (ahead + behind - 2 * here).T
    of_gradient = slice(size)
    of_point = slice(size, None)
    hessian = first_differences[of_gradient]
    slopes = first_differences[of_point]
    bends = second_differences[of_point] / _STEP**2

    value, gradient = density.replaced(position)
    curvature = definite(-hessian)
    point = here[of_point]
    if defaults:
        prior = density.term.prior
        value = value + prior.log_density(point)
        gradient = gradient + prior.gradient(point) @ slopes
        curvature += slopes.T @ prior.precision @ slopes
    return Local(value, gradient, curvature, point, slopes, bends)


def climb_from(density: Density, position: Array, effort: Effort, *, defaults: bool) -> Mode:
    """Climb the evidence times the user's priors, and times the default ones if ``defaults``."""
    problem = density.equation.problem
    size = len(position)
    e_steps: dict[bytes, Conditional] = {}  # by the position

    def probe(position: Array) -> Probe:
        """Return the log evidence plus the log prior, with their derivatives by the position."""
        prior = local(density, position, defaults=defaults)
        if not np.isfinite(prior.value + prior.gradient.sum()) or not problem.supports(prior.point):
            return Probe(position, -np.inf, np.zeros(size), np.eye(size))
        at = density.term.evidence(prior.point)
        e_steps[position.tobytes()] = at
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
    """Return the bounds and the longest steps for a climb over a position of this size.

    An entry that is a plain coordinate of the core's point gets the core's. The others are free.
    """
    problem = density.equation.problem
    box = Box(np.full(size, -np.inf), np.full(size, np.inf), np.full(size, np.inf))
    plain = np.flatnonzero(density.kept >= problem.n_theta)  # θ is standardized
    own = problem.box.part(density.kept[plain])
    box.lower[plain] = own.lower
    box.upper[plain] = own.upper
    box.stride[plain] = own.stride
    return box


@np.errstate(all="ignore")
def highest(density: Density, optimum: Optimum, effort: Effort, *, defaults: bool) -> Mode:
    """Return the highest mode that is reached from the evidence's ``optimum``.

    If θ is among `Density.priors`, the climb also starts from the optimum's rivals and from that
    prior's centre. A start that the priors rule out is skipped, unless they rule out every one.
    """
    first_start = position_of(density, density.start.point if defaults else optimum.at.point)
    starts = [first_start]
    problem = density.equation.problem
    if any(declared.name in density.priors for declared in problem.target.declarations):
        starts += [position_of(density, rival.point) for rival in optimum.rivals]
        starts += [_prior_mode(density, first_start), density.initial.data]
    modes = []
    errors = []
    for start in starts:
        try:
            modes.append(climb_from(density, start, effort, defaults=defaults))
        except NoDensityError as error:
            errors.append(error)
    if not modes:
        raise errors[0]
    first = modes[0]  # which stays unless another is noticeably higher
    best = max(modes, key=lambda mode: mode.height)
    return best if best.height > first.height + HIGHER else first


@np.errstate(all="ignore")
def peaks_around(density: Density, first: Mode, optimum: Optimum) -> list[Peak]:
    """Return the posterior's distinct modes with their Laplace approximations, highest first.

    ``first`` is a mode that is known. Others are sought from the rivals of the evidence's
    ``optimum``, and from the target's neighbours of each mode, such as the next dead times.
    """
    target = density.equation.problem.target

    def peak_above(start: Array) -> Peak:
        """Climb from a start, and return the mode with its Laplace approximation."""
        effort = FULL._replace(max_iter=QUICK.max_iter)
        is_first = start is first.position
        mode = first if is_first else climb_from(density, start, effort, defaults=True)
        rough_root = inverse_root(mode.information + FLATTEST * np.eye(len(start)))
        root = covariance_root(density, mode.position, rough_root)
        height, _ = density(mode.position)
        return Peak(mode.position, height, root)

    def neighbours(position: Array) -> list[Array]:
        """Return the position with θ moved to each of the starts that the target suggests."""
        theta, others = np.split(density.point(position), [target.size])
        return [position_of(density, np.append(near, others)) for near in target.neighbours(theta)]

    starts = [first.position, *(position_of(density, rival.point) for rival in optimum.rivals)]
    return distinct_peaks(density, starts, peak_above, neighbours)


def position_of(density: Density, point: Array) -> Array:
    """Invert `Density.point` as nearly as the priors allow, by a few Gauss–Newton steps.

    The error that is minimized counts θ in its standard errors, log σ̄², and the parameters that
    keep their default prior. It ignores any other parameter with a prior of the user's.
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
        is_better = np.isfinite(log_prior) and after < before
        has_arrived = before <= 1e-6
        if has_arrived or not is_better:
            break
        position = position + step
    return position


def _prior_mode(density: Density, position: Array) -> Array:
    """Return the position after one Newton step towards the mode of the user's priors alone."""
    here = local(density, position, defaults=False)
    ridge = 1e-4 * np.eye(len(position))  # since those priors are flat in the other parameters
    return position + np.linalg.solve(here.curvature + ridge, here.gradient)
