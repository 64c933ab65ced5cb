"""Empirical Bayes under priors of the user's own."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_netid.bayes.density import Density
from bayes_netid.bayes.mode import Mode, highest, local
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

    prior = hyperprior(equation.problem, optimum.at.point)
    prior.spread[density.term.others] = np.inf
    return found, replace(prior, quadratic=_gaussian_prior(density, mode))


def _gaussian_prior(density: Density, mode: Mode) -> Quadratic:
    """Approximate the user's priors at the mode by a Gaussian in the core's point.

    Their covariance in the position is carried to the point by the slopes, which integrates out any
    further variables that the priors have brought. The coordinates are scaled by the evidence's
    standard errors meanwhile, so that the ridge `_NEGLIGIBLE` is small for every one of them.
    """
    at = mode.optimum.at
    here = local(density, mode.position, defaults=False)
    places = density.term.others  # of the parameters with the user's priors, in the point
    own = slice(len(density.kept), None)  # of their variables, in the position

    sizes = np.sqrt(at.information.diagonal()[places] + 1)
    slopes = sizes[:, None] * here.slopes[places, own]
    curvature = here.whole_curvature(at.gradient)[own, own]
    ridged = curvature + _NEGLIGIBLE * np.eye(len(curvature))
    covariance = slopes @ np.linalg.solve(ridged, slopes.T)
    inverse = np.linalg.inv(covariance + _NEGLIGIBLE * np.eye(len(places)))

    precision = np.zeros_like(at.information)
    precision[np.ix_(places, places)] = inverse * np.outer(sizes, sizes)
    gradient = np.zeros_like(at.point)
    gradient[places] = -at.gradient[places]  # at the mode the two gradients cancel
    return Quadratic(at.point, gradient, precision)
