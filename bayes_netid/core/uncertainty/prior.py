"""The default prior of a point: weak, Gaussian in the coordinates, and silent on stability."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.declaration import FAR
from bayes_netid.core.parts.problem import Problem


class Quadratic(NamedTuple):
    """The log density gradient · d − dᵀ precision d / 2, where d = point − centre."""

    centre: Array
    gradient: Array
    precision: Array


@dataclass(frozen=True)
class Prior:
    """A Gaussian prior of a point.

    Attributes
    ----------
    mean, spread : (n_point,)
        The entries of ``links @ point`` are independent, with these means and standard deviations.
        An infinite spread makes the prior flat.
    links : (n_point, n_point)
        The identity, less the weights by which a coordinate's mean follows earlier coordinates.
    quadratic
        A further term of the log density, such as an approximation of the user's own priors.
    """

    mean: Array
    spread: Array
    links: Array
    quadratic: Quadratic | None = None

    @property
    def precision(self) -> Array:
        """The negative Hessian of `log_density`."""
        precision = self.links.T @ (self.links * self.spread[:, None] ** -2)
        return precision + self.quadratic.precision if self.quadratic else precision

    def log_density(self, point: Array) -> float:
        """Return the log density, less its constant."""
        value = -(((self.links @ point - self.mean) / self.spread) ** 2).sum() / 2
        if self.quadratic:
            offset = point - self.quadratic.centre
            value += (self.quadratic.gradient - self.quadratic.precision @ offset / 2) @ offset
        return float(value)

    def gradient(self, point: Array) -> Array:
        """Return the derivative of `log_density`."""
        gradient = (self.mean - self.links @ point) / self.spread**2 @ self.links
        if self.quadratic:
            offset = point - self.quadratic.centre
            return gradient + self.quadratic.gradient - self.quadratic.precision @ offset
        return gradient


def default_prior(problem: Problem, optimum: Array) -> Prior:
    """Return the declared priors, which suit signals of ordinary conditioning.

    Where the evidence's ``optimum`` needs a far larger scale, the prior of that kernel or transient
    is centred there instead, and that of the target is widened.
    """
    mean, spread = problem.laid_out(lambda declared: declared.prior)
    # These are views, so that changes to them reach `mean` and `spread`.
    means = problem.split(mean)
    spreads = problem.split(spread)
    fitted = problem.split(optimum)

    for k in range(problem.n_filters):
        _recentre_if_far(means.kernels[k], spreads.kernels[k], fitted.kernels[k])
    if len(fitted.start):
        _recentre_if_far(means.start, spreads.start, fitted.start)
        # A step in the first row leaves a transient that is both large and over at once. A chain
        # that lost it would hand that step to the noise filter.
        z_scores = (fitted.start - means.start) / spreads.start
        z_scale, z_decay = z_scores[:2]
        if z_scale > FAR / 2 and z_decay < -FAR:
            means.start[:] = fitted.start
            spreads.start[:] = 1
    if not problem.noise.has_filter:
        means.kernels[0] = problem.switched_off
    spreads.theta[:] = problem.target.widened(spreads.theta, fitted.theta)

    links = np.eye(len(mean))
    for declared in problem.declarations:
        places = problem.places[declared.name]
        if declared.in_evidence:  # it must not count twice
            spread[places] = np.inf
        for earlier, weight in declared.follows:
            links[places, problem.places[earlier]] = -weight
    return Prior(mean, spread, links)


def _recentre_if_far(mean: Array, spread: Array, fitted: Array) -> None:
    """Move a prior's ``mean`` to the fitted values, in place, if their scale is far above it.

    All three hold the hyperparameters of one kernel or of the transient, with the log scale first.
    """
    if fitted[0] > mean[0] + FAR * spread[0]:
        mean[:] = fitted


def sampler_prior(problem: Problem, optimum: Array, replaced: Quadratic | None) -> Prior:
    """Return the prior that the sampler uses, as a Gaussian.

    It is the `default_prior`, except where the user has given priors. Those coordinates lose their
    default, and get ``replaced``, a quadratic approximation of the user's log density.
    """
    prior = default_prior(problem, optimum)
    if replaced:
        prior.spread[replaced.precision.diagonal() > 0] = np.inf
    return replace(prior, quadratic=replaced)


def hyperprior(problem: Problem, optimum: Array) -> Prior:
    """Return the `default_prior`, made flat in θ and σ̄²."""
    prior = default_prior(problem, optimum)
    prior.spread[: problem.n_theta + 1] = np.inf
    return prior
