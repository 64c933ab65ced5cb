"""The paper's Algorithm 1: one EM iteration."""

import math
from collections.abc import Iterator
from dataclasses import astuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.core.likelihood.regression import Regression
from bayes_netid.core.likelihood.rows import Rows
from bayes_netid.core.optimize import improve

_HALVINGS = 12


def em_iterates(evidence: Evidence, start: Array) -> Iterator[Conditional]:
    """Yield the E-step at ``start`` and after each iteration, without end."""
    here = evidence(start)
    while True:
        yield here
        here = evidence(em_update(evidence, here))


def em_update(evidence: Evidence, here: Conditional, *, shapes: bool = True) -> Array:
    """Return the point after one M-step, where the evidence is no lower.

    For the paper's model these are Theorems 1 to 3. Where no closed form exists (θ in the
    output-error form, the transient, kernels other than ``"tc"``) the step raises the expected
    log likelihood without maximizing it, which makes a generalized EM iteration. So does
    ``shapes=False``, which saves the search for each kernel's decay and moves only its scale.

    A shared pole and the parameters of a noise model or of the level have no M-step. With
    ``shapes`` they then take a step on the evidence itself, as in Liu and Rubin's ECME algorithm.
    """
    problem, parts = here.problem, here.coordinates
    kernels = parts.kernels.copy()
    for k, hyper in list(enumerate(kernels))[not problem.noise.has_filter :]:
        if shapes:
            hyper[:] = problem.kernel.update(hyper, here.white_moment(k))
        else:
            hyper[0] += math.log(here.white_moment(k).diagonal().mean())
    theta, regression, misfit = _update_theta(evidence, here)

    # Theorem 3; `precision` holds the old 1/σ̄².
    noise = math.exp(parts.log_noise) * misfit / problem.n_samples
    noise = max(noise, problem.noise.floor)
    if problem.noise.sensor_variance:  # σ̄² is then no common factor of the variances
        noise = math.exp(parts.log_noise)

    box = problem.box
    about = parts.start, regression.ages, here.expected_squares(regression.head) / noise
    if not shapes:
        return problem.join(
            theta, math.log(noise), kernels, problem.start.lowered(*about), *parts[4:]
        )
    start = problem.start.update(*about, box.part(problem.layout.start))
    point = problem.join(theta, math.log(noise), kernels, start, *parts[4:])
    if not len(free := np.concatenate(problem.layout[4:])):
        return point
    fixed = np.delete(np.arange(len(point)), free)
    return improve(evidence, point, box.pinned(fixed, point[fixed]), steps=1)


def _update_theta(evidence: Evidence, here: Conditional) -> tuple[Array, Regression, float]:
    """Apply Theorem 2, and return θ with the regression and its expected misfit there."""
    problem, regression, theta = here.problem, here.regression, here.coordinates.theta

    def misfit(rows: Regression) -> float:
        return rows.expected_misfit(here.weights, here.precision_of(rows))

    before = misfit(regression)
    if not (n := problem.n_theta):
        return theta, regression, before

    curvature = regression.curvature(here.weights, here.precision)[:n, :n]
    if not (curvature.diagonal() >= 0).all():  # an exact fit has left only rounding errors
        return theta, regression, before
    size = np.sqrt(curvature.diagonal()) + 1e-300
    gradient = here.gradient[: problem.n_theta]
    step = np.linalg.lstsq(curvature / size / size[:, None], gradient / size, rcond=None)[0] / size
    if problem.is_linear and isinstance(regression, Rows) and problem.allows(theta + step):
        return theta + step, (moved := regression.shifted(step)), misfit(moved)

    # Otherwise that was a Gauss–Newton step, so bound it, check it and shorten it.
    lower, upper, stride = (part[: len(theta)] for part in astuple(problem.box))
    step /= max(np.abs(step / stride).max(), 1)
    step = np.clip(step, np.minimum(lower - theta, 0), np.maximum(upper - theta, 0))
    trial = here.point.copy()
    for _ in range(_HALVINGS):
        trial[: problem.n_theta] = theta + step
        there = evidence.regression(trial, regression.lengths)
        if (after := misfit(there)) <= before and problem.allows(theta + step):
            return theta + step, there, after
        step = step / 2
    return theta, regression, before
