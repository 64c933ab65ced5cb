"""The default prior of a point: weak, Gaussian in the coordinates, and silent on stability."""

from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.declaration import FAR
from bayes_netid.core.problem import Problem


class Prior(NamedTuple):
    """The mean and the standard deviation of each coordinate."""

    mean: Array
    spread: Array

    def log_density(self, point: Array) -> float:
        """Return the log density, less its constant."""
        return -float((((point - self.mean) / self.spread) ** 2).sum()) / 2


def default_prior(problem: Problem, optimum: Array) -> Prior:
    """Return the declared priors, which suit signals of ordinary conditioning.

    Where the evidence's ``optimum`` needs a far larger scale, the prior of that kernel or transient
    is centred there instead, and that of the target is widened.
    """
    mean, spread = problem.laid_out(lambda declared: declared.prior)
    centres, widths, found = map(problem.split, (mean, spread, optimum))
    groups = ([*parts.kernels, parts.transient] for parts in (centres, widths, found))
    for centre, width, peak in zip(*groups, strict=True):
        if len(centre) and peak[0] > centre[0] + FAR * width[0]:
            centre[:] = peak
    if problem.white_noise:
        centres.kernels[0] = problem.switched_off
    widths.theta[:] = problem.target.widened(widths.theta, found.theta)
    return Prior(mean, spread)


def hyperprior(problem: Problem, optimum: Array) -> Prior:
    """Return the `default_prior`, made flat in θ and σ̄²."""
    prior = default_prior(problem, optimum)
    prior.spread[: problem.n_theta + 1] = np.inf
    return prior
