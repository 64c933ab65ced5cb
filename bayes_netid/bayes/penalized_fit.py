"""Empirical Bayes under priors of the user's own."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_netid.bayes.density import Density
from bayes_netid.bayes.mode import highest, local
from bayes_netid.bayes.user_priors import Priors, checked_priors
from bayes_netid.core.search.climb import Effort, Optimum
from bayes_netid.core.uncertainty.prior import Prior, Quadratic, hyperprior
from bayes_netid.fitting import analysis
from bayes_netid.model.equation import Equation

_NEGLIGIBLE = 1e-8  # a precision or a variance, in units of the evidence's own


def for_fit(priors: Priors, equation: Equation) -> analysis.Priors | None:
    """Return the user's priors as `Analysis.fit` takes them."""
    if not checked_priors(priors, equation):
        return None
    return analysis.Priors(tuple(priors), partial(_penalized_optimum, priors=priors))


def _penalized_optimum(
    equation: Equation, optimum: Optimum, effort: Effort, *, priors: Priors
) -> tuple[Optimum, Prior]:
    """Move to the peak of the evidence times the replaced priors.

    Returns that, and the prior for its error bars: the replaced ones as a Gaussian around the peak,
    beside the usual hyperprior.
    """
    density = Density(equation, optimum, priors, for_sampling=False)
    mode = highest(density, optimum, effort, defaults=False)
    found = replace(mode.optimum, path=(*optimum.path, *mode.optimum.path[1:]))

    at, here = found.at, local(density, mode.position, defaults=False)
    prior = hyperprior(equation.problem, optimum.at.point)
    replaced = density.term.others
    prior.spread[replaced] = np.inf
    # Variables that the priors brought in are integrated out by way of the covariance.
    sizes = np.sqrt(at.information.diagonal()[replaced] + 1)
    slopes = sizes[:, None] * here.slopes[replaced, len(density.kept) :]
    own = here.whole_curvature(at.gradient)[len(density.kept) :, len(density.kept) :]
    covariance = slopes @ np.linalg.solve(own + _NEGLIGIBLE * np.eye(len(own)), slopes.T)
    precision, gradient = np.zeros_like(at.information), np.zeros_like(at.point)
    inverse = np.linalg.inv(covariance + _NEGLIGIBLE * np.eye(len(sizes)))
    precision[np.ix_(replaced, replaced)] = inverse * np.outer(sizes, sizes)
    gradient[replaced] = -at.gradient[replaced]
    return found, replace(prior, quadratic=Quadratic(at.point, gradient, precision))
