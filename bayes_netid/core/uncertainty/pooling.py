"""One estimate from m imputations of a record, by Rubin's rules.

The estimate is the mean of the m estimates. Its covariance is the mean of their covariances, plus
(1 + 1/m) times the covariance between them. One typical imputation has been fitted in full, and
the others are found as departures from that fit.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.optimize import improve
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.uncertainty.laplace import Gaussian, LogPosterior, inverse_root, positive_root
from bayes_netid.core.uncertainty.power_sums import PowerSums, WeightedDraws


class Pooled(NamedTuple):
    """How the fits to the imputations differ from the fit to the typical one.

    Attributes
    ----------
    offsets : (m, n_leading)
        The differences of the leading coordinates.
    filters : (m, n_filters, length)
        The differences of the filters.
    excess : (n_theta, n_theta)
        A square root of what their mean covariance of θ exceeds the typical one's by.
    """

    offsets: Array
    filters: Array
    excess: Array

    @property
    def covariance(self) -> Array:
        """What the imputations add to the error covariance of the leading coordinates."""
        between = np.atleast_2d(np.cov(self.offsets.T)) * (1 + 1 / len(self.offsets))
        within = np.pad(self.excess @ self.excess.T, (0, len(between) - len(self.excess)))
        return between + within

    def joined(
        self, gaussian: Gaussian, point: Array, covariance: Array, weighted: WeightedDraws | None
    ) -> tuple[Array, Array, WeightedDraws | None]:
        """Return the pooled point, covariance and any weighted draws, from the typical fit's.

        The point moves to the mean of the imputations' estimates, and the covariance grows by
        `covariance`. If the model does not allow that mean, the point stays, and its squared
        distance from the mean is added too. The ``point`` has the usual coordinates, and the
        covariance those of the ``gaussian``.
        """
        problem = gaussian.mode.problem
        target = problem.target
        n = target.size
        shift = self.offsets.mean(axis=0)
        mean = gaussian.posterior.optimum.point[: len(shift)] + shift
        covariance = covariance + self.covariance
        is_allowed = problem.allows(mean[:n])
        if isinstance(target, PowerSums):
            mean[:n] = target.usual(mean[None, :n])[0]
            if weighted is not None:
                weighted = self._spread_out(weighted, target)
        if not (is_allowed and np.isfinite(mean).all()):
            return point, covariance + np.outer(shift, shift), weighted
        return np.concatenate([mean, point[len(mean) :]]), covariance, weighted

    def _spread_out(self, weighted: WeightedDraws, target: PowerSums) -> WeightedDraws:
        """Return a process's weighted draws with the error of the imputations added.

        Each draw is copied twice. A copy moves by the offset of a random imputation, and by a
        Gaussian error with the root ``excess``. The moves are made in power sums, and copies that
        the model then does not allow are dropped.
        """
        n = target.size
        rng = np.random.default_rng(0)
        draws = np.tile(weighted.times, (2, 1))
        draws[:, :n] = target.from_usual(target.from_times(draws[:, :n]))
        draws += rng.choice(self.offsets, len(draws))
        draws[:, :n] += rng.standard_normal((len(draws), n)) @ self.excess.T
        draws[:, :n] = target.times(target.usual(draws[:, :n]))
        is_allowed = np.isfinite(draws).all(axis=1)
        weights = np.tile(weighted.weights, 2)[is_allowed]
        return WeightedDraws(draws[is_allowed], weights / weights.sum())


class _Fit(NamedTuple):
    """One imputation's leading coordinates, its filters, and a square root of θ's covariance."""

    leading: Array
    filters: Array
    root: Array


def pooled(gaussian: Gaussian, imputations: Iterable[Problem]) -> Pooled | None:
    """Fit each imputation from the typical one's mode, and compare. None if there are none."""
    mode = gaussian.mode
    problem = mode.problem
    n = problem.n_theta

    def fit_from(start: Conditional) -> _Fit:
        """Climb one imputation's posterior, from its E-step at the typical one's mode."""
        posterior = LogPosterior(start, gaussian.posterior.prior)
        peak = posterior(improve(posterior, mode.point, problem.box, steps=10, tol=0.05))
        filters = start.mean().filters  # at the same point for all imputations
        root = inverse_root(peak.information[:n, :n])
        return _Fit(peak.point[: problem.n_leading], filters, root)

    fits = []
    for imputation in imputations:
        evidence = Evidence(replace(imputation, target=problem.target), ROUGH)
        fits.append(fit_from(evidence(mode.point)))
    if not fits:
        return None
    typical = fit_from(mode)

    # In the typical fit's standard errors, whose covariance is then the identity.
    roots = np.hstack([fit.root for fit in fits])
    relative = np.linalg.solve(typical.root, roots) if n else roots
    mean_covariance = relative @ relative.T / len(fits)
    return Pooled(
        offsets=np.array([fit.leading - typical.leading for fit in fits]),
        filters=np.array([fit.filters - typical.filters for fit in fits]),
        excess=typical.root @ positive_root(mean_covariance - np.eye(n)),
    )
