"""The paper's Algorithm 1: one EM iteration."""

import math
from collections.abc import Iterator
from dataclasses import astuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import Evidence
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
    theta, squares = _update_theta(evidence, here)

    # Theorem 3; `precision` holds the old 1/σ̄².
    noise = math.exp(parts.log_noise) * (squares @ here.precision) / problem.n_samples
    noise = max(noise, problem.noise.floor)
    if problem.noise.sensor_variance:  # σ̄² is then no common factor of the variances
        noise = math.exp(parts.log_noise)

    ages, box = here.regression.ages, problem.box
    about = parts.start, ages, squares[: len(ages)] / noise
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


def _update_theta(evidence: Evidence, here: Conditional) -> tuple[Array, Array]:
    """Apply Theorem 2, and return θ with the expected squared residuals of the rows there."""
    problem, regression, theta = here.problem, here.regression, here.coordinates.theta
    squares = here.expected_squares(regression.columns)
    if not problem.n_theta:
        return theta, squares

    slopes = regression.slopes[: problem.n_theta]
    moving = max(map(len, slopes))
    moment = here.weights[:moving] @ here.weights[:moving].T
    curvature = np.empty((problem.n_theta,) * 2)
    for a, slope in enumerate(slopes):
        pull = moment[:, : len(slope)] @ slope * here.precision
        curvature[a] = [np.vdot(pull[: len(other)], other) for other in slopes]
    size = np.sqrt(curvature.diagonal()) + 1e-300
    gradient = here.gradient[: problem.n_theta]
    step = np.linalg.lstsq(curvature / size / size[:, None], gradient / size, rcond=None)[0] / size
    if problem.is_linear and problem.allows(theta + step):
        return theta + step, here.expected_squares(regression.shifted(step).columns)

    # Otherwise that was a Gauss–Newton step, so bound it, check it and shorten it.
    lower, upper, stride = (part[: len(theta)] for part in astuple(problem.box))
    step /= max(np.abs(step / stride).max(), 1)
    step = np.clip(step, np.minimum(lower - theta, 0), np.maximum(upper - theta, 0))
    n_head, trial = len(regression.ages), here.point.copy()
    for _ in range(_HALVINGS):
        trial[: problem.n_theta] = theta + step
        moved = here.expected_squares(evidence.regression(trial, regression.lengths).columns)
        # Compression may leave another number of rows after the head; only their sum counts.
        pooled = np.zeros_like(squares)
        pooled[:n_head] = moved[:n_head]
        pooled[n_head : n_head + 1] = moved[n_head:].sum()
        if pooled @ here.precision <= squares @ here.precision and problem.allows(theta + step):
            return theta + step, pooled
        step = step / 2
    return theta, squares
