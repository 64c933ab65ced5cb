"""The noise of a step test, where a free noise filter can be mistaken for the response."""

from dataclasses import replace

import numpy as np

from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.search.climb import SIGNIFICANT, Optimum
from bayes_netid.core.search.multistart import Start, highest_around, search

_QUIETER = 0.1  # the share of the slowest noise that a filter must take off to matter


def without_spurious_filter(optimum: Optimum) -> Optimum | None:
    """Return the fit under white noise, if the noise filter only mirrors the fit.

    A step excites the lowest frequencies alone, and θ at its peak takes the noise out of those. The
    filter can then gain evidence by finding none there, which makes θ look far surer than it is.
    With θ integrated out, such a filter must win clearly.
    """
    problem, at = optimum.problem, optimum.at
    if not (problem.resting and problem.target and problem.noise.has_filter):
        return None
    if at.mean().filters[0].sum() > -_QUIETER:
        return None
    white_noise = replace(problem, noise=problem.noise.for_simulation())
    plain = search(white_noise, [Start(at.point)])
    if plain is None:
        return None
    plain = highest_around(plain)
    problem = replace(problem, delays=plain.problem.delays)
    point = plain.at.point.copy()
    point[problem.layout.kernels[0]] = problem.kernel.guess(1e-3 / problem.n_samples, 0.5)
    white = Evidence(problem, ROUGH)(point)
    if _integrated(at) > _integrated(white) + SIGNIFICANT:
        return None
    return replace(plain, at=white)


def _integrated(at: Conditional) -> float:
    """Return the log evidence with θ integrated out by Laplace's method, less a constant."""
    information = at.moving_information + np.eye(len(at.problem.moving))
    return at.value - float(np.linalg.slogdet(information)[1]) / 2
