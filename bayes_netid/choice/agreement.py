"""Whether a parametric target agrees with the non-parametric fit of the same module."""

from typing import NamedTuple

import numpy as np

from bayes_netid.choice.guide import Guide
from bayes_netid.choice.structure_search import Search
from bayes_netid.core.search.climb import Optimum

_STANDARD_ERRORS = 3.0  # the half width of the band
_MATERIAL = 0.1  # of the peak gain


class Disagreement(NamedTuple):
    """How far a target lies outside the ``guide``'s band, as a share of the peak gain."""

    size: float
    guide: Guide


def disagreement(search: Search, optimum: Optimum) -> Disagreement | None:
    """Return a material disagreement, if the non-parametric fit has the higher score."""
    if search.guides is None or search.guides.best.fit.score < search.best.score:
        return None
    guide, problem = search.guides.best, optimum.problem
    module = problem.target.transfers(optimum.at.coordinates.theta[None], problem.delays[0])
    free, fitted = guide.response, guide.response.of(module)
    if problem.target.integrator:
        free, fitted = free.differenced(), fitted.differenced()
    outside = np.abs(fitted.values - free.values) - _STANDARD_ERRORS * free.errors
    size = float(outside.max() / (free.peak + 1e-300))
    return Disagreement(size, guide) if size > _MATERIAL else None
