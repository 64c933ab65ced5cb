"""The noise of a step test, where a free noise filter can be mistaken for the response."""

from dataclasses import replace

import numpy as np

from bayes_netid.choice.simulation import fit_without_filter, own_run
from bayes_netid.choice.steps import is_stepped
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.kernels import Kernel
from bayes_netid.core.search.climb import SIGNIFICANT, Optimum
from bayes_netid.core.search.multistart import output_error_fit

_QUIETER = 0.1  # the share of the slowest noise that a filter must take off to matter
_WORSE = 3.0  # the ratio of two free runs' errors
_MATERIAL = 0.05  # an error, relative to the output's spread


def free_run_fit(optimum: Optimum) -> Optimum | None:
    """Return the fit under white noise, if the noise filter does the work of a stepped target.

    A target that is a little too simple leaves smooth errors. The filter can predict those at any
    size, and then nothing holds the gain. The plant was in equilibrium, so no such noise is there.
    """
    problem, firsts = optimum.problem, optimum.problem.first_segments
    is_step_test = any(is_stepped(firsts[k], 0) for k in problem.resting)
    if not (is_step_test and problem.target and problem.noise.has_filter):
        return None
    if (error := _free_run_error(optimum)) < _MATERIAL:
        return None
    white = replace(problem, noise=problem.noise.for_simulation())
    plain = fit_without_filter(white, optimum.at.coordinates.theta)
    return plain if error > _WORSE * _free_run_error(plain) else None


def without_spurious_filter(optimum: Optimum, kernel: Kernel) -> Optimum | None:
    """Return the fit under white noise and this kernel, if the noise filter only mirrors the fit.

    A step excites the lowest frequencies alone, and θ at its peak takes the noise out of those. The
    filter can then gain evidence by finding none there, which makes θ look far surer than it is.
    With θ integrated out, such a filter must win clearly.
    """
    problem, at = optimum.problem, optimum.at
    if not (problem.resting and problem.target and problem.noise.has_filter):
        return None
    if at.mean().filters[0].sum() > -_QUIETER:
        return None
    problem = problem.with_modules(kernel=kernel)
    if not (plain := output_error_fit(problem, [at.coordinates.theta])):
        return None
    point = plain.at.point.copy()
    point[problem.layout.kernels[0]] = kernel.guess(1e-3 / problem.n_samples, 0.5)
    white = Evidence(problem, ROUGH)(point)
    if _integrated(at) > _integrated(white) + SIGNIFICANT:
        return None
    return replace(plain, at=white)


def _free_run_error(optimum: Optimum) -> float:
    errors = own_run(optimum).errors
    return np.inf if errors is None else float(np.sqrt(np.nanmean(np.hstack(errors) ** 2)))


def _integrated(at: Conditional) -> float:
    """Return the log evidence with θ integrated out by Laplace's method, less a constant."""
    information = at.moving_information + np.eye(len(at.problem.moving))
    return at.value - float(np.linalg.slogdet(information)[1]) / 2
