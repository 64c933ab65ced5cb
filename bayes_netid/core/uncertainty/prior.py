"""The default prior of a point: weak, Gaussian in the coordinates, and silent on stability."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.declaration import FAR
from bayes_netid.core.parts.problem import Problem


class Quadratic(NamedTuple):
    """A log density with this ``gradient`` and ``precision`` at its ``centre``."""

    centre: Array
    gradient: Array
    precision: Array


@dataclass(frozen=True)
class Prior:
    """The ``mean`` and the ``spread`` of ``links @ point``, and a ``quadratic`` for other priors.

    ``links`` is the identity, less the weights by which a coordinate follows earlier ones.
    """

    mean: Array
    spread: Array
    links: Array
    quadratic: Quadratic | None = None

    @property
    def precision(self) -> Array:
        own = self.links.T @ (self.links * self.spread[:, None] ** -2)
        return own + (self.quadratic.precision if self.quadratic else 0)

    def log_density(self, point: Array) -> float:
        """Return the log density, less its constant."""
        value = -(((self.links @ point - self.mean) / self.spread) ** 2).sum() / 2
        if quadratic := self.quadratic:
            offset = point - quadratic.centre
            value += (quadratic.gradient - quadratic.precision @ offset / 2) @ offset
        return float(value)

    def gradient(self, point: Array) -> Array:
        """Return the derivative of `log_density`."""
        own, quadratic = (
            (self.mean - self.links @ point) / self.spread**2 @ self.links,
            self.quadratic,
        )
        return (
            own + quadratic.gradient - quadratic.precision @ (point - quadratic.centre)
            if quadratic
            else own
        )


def default_prior(problem: Problem, optimum: Array) -> Prior:
    """Return the declared priors, which suit signals of ordinary conditioning.

    Where the evidence's ``optimum`` needs a far larger scale, the prior of that kernel or transient
    is centred there instead, and that of the target is widened.
    """
    mean, spread = problem.laid_out(lambda declared: declared.prior)
    centres, widths, found = map(problem.split, (mean, spread, optimum))
    groups = ([*parts.kernels, parts.start] for parts in (centres, widths, found))
    for centre, width, peak in zip(*groups, strict=True):
        if len(centre) and peak[0] > centre[0] + FAR * width[0]:
            centre[:] = peak
    # A step in the first row leaves a transient that is both large and over at once. A chain that
    # lost it would hand that step to the noise filter.
    outside = (found.start - centres.start) / widths.start
    if len(outside) and outside[0] > FAR / 2 and outside[1] < -FAR:
        centres.start[:], widths.start[:] = found.start, 1
    if not problem.noise.has_filter:
        centres.kernels[0] = problem.switched_off
    widths.theta[:] = problem.target.widened(widths.theta, found.theta)
    links = np.eye(len(mean))
    for declared in problem.declarations:
        if declared.in_evidence:
            spread[problem.places[declared.name]] = np.inf
        for name, weight in declared.follows:
            links[problem.places[declared.name], problem.places[name]] = -weight
    return Prior(mean, spread, links)


def sampler_prior(problem: Problem, optimum: Array, replaced: Quadratic | None) -> Prior:
    """Return the `default_prior`, with a quadratic for the priors that the user has replaced."""
    prior = default_prior(problem, optimum)
    if replaced:
        prior.spread[replaced.precision.diagonal() > 0] = np.inf
    return replace(prior, quadratic=replaced)


def hyperprior(problem: Problem, optimum: Array) -> Prior:
    """Return the `default_prior`, made flat in θ and σ̄²."""
    prior = default_prior(problem, optimum)
    prior.spread[: problem.n_theta + 1] = np.inf
    return prior
