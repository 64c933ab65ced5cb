"""The posterior near an estimate that the user's bounds confine."""

from dataclasses import replace

import numpy as np

from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.parts.bounds import Limits
from bayes_netid.core.uncertainty.laplace import inverse_root
from bayes_netid.core.uncertainty.prior import Prior, Quadratic, hyperprior


def with_limits(prior: Prior | None, at: Conditional, limits: Limits) -> Prior:
    """Return the prior under which Laplace's Gaussian, cut off at the limits, is the posterior.

    On a limit the log posterior has a slope g, and falls inwards about as exp(−|g| d) does. So that
    coordinate gets the slope −g, which makes the estimate a peak, and the precision g²/2: half of
    such a Gaussian has about the same mean and 95% quantile. A range that is narrower than a
    standard error gets the precision 1 / width², so that most draws fall inside it.
    """
    prior = prior or hyperprior(at.problem, at.point)
    slopes = (at.gradient + prior.gradient(at.point))[limits.places]
    presses_outwards = limits.sides(at.point) * slopes > 0
    slopes = np.where(presses_outwards, slopes, 0)

    information = (at.information + prior.precision)[limits.places, limits.places]
    variances = (inverse_root(information) ** 2).sum(axis=1)
    widths = limits.upper - limits.lower
    of_narrow_ranges = np.maximum(widths**-2 - 1 / variances, 0)  # the precision that is lacking

    to_the_whole_point = (0, len(at.point) - len(slopes))
    gradient = np.pad(-slopes, to_the_whole_point)
    precision = np.diag(np.pad(slopes**2 / 2 + of_narrow_ranges, to_the_whole_point))
    if prior.quadratic:  # the user's priors, expanded around this point
        of_priors = prior.quadratic
        gradient += of_priors.gradient - of_priors.precision @ (at.point - of_priors.centre)
        precision += of_priors.precision
    return replace(prior, quadratic=Quadratic(at.point, gradient, precision))
