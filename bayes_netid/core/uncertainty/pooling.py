"""One estimate from several imputations of a record, by Rubin's rules."""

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

_STEPS, _TOLERANCE = 10, 0.05


class Pooled(NamedTuple):
    """By imputation: how far its peak's leading coordinates lie, and how its filters differ.

    ``excess`` is a root of what their own errors of θ exceed the problem's by, on average.
    """

    offsets: Array
    filters: Array
    excess: Array

    @property
    def covariance(self) -> Array:
        """What the imputations add to the error covariance."""
        between = np.atleast_2d(np.cov(self.offsets.T)) * (1 + 1 / len(self.offsets))
        return between + np.pad(self.excess @ self.excess.T, (0, len(between) - len(self.excess)))

    def joined(
        self, gaussian: Gaussian, point: Array, covariance: Array, weighted: WeightedDraws | None
    ) -> tuple[Array, Array, WeightedDraws | None]:
        """Move one record's estimate to the imputations' mean, and add their variance.

        The ``point`` has the usual coordinates, and the rest those of the ``gaussian``.
        """
        target, shift = gaussian.mode.problem.target, self.offsets.mean(axis=0)
        moved, n = gaussian.posterior.optimum.point[: len(shift)] + shift, target.size
        covariance = covariance + self.covariance
        is_allowed = gaussian.mode.problem.allows(moved[:n])
        if isinstance(target, PowerSums):
            moved[:n] = target.usual(moved[None, :n])[0]
            weighted = weighted and self._spread_out(weighted, target)
        if not (is_allowed and np.isfinite(moved).all()):
            return point, covariance + np.outer(shift, shift), weighted
        return np.concatenate([moved, point[len(moved) :]]), covariance, weighted

    def _spread_out(self, weighted: WeightedDraws, target: PowerSums) -> WeightedDraws:
        """Move each of a process's draws by the offsets of some imputations."""
        n, rng, drawn = target.size, np.random.default_rng(0), np.tile(weighted.times, (2, 1))
        drawn[:, :n] = target.of(target.from_times(drawn[:, :n]))
        drawn += rng.choice(self.offsets, len(drawn))
        drawn[:, :n] += rng.standard_normal((len(drawn), n)) @ self.excess.T
        drawn[:, :n] = target.times(target.usual(drawn[:, :n]))
        kept = np.isfinite(drawn).all(axis=1)
        weights = np.tile(weighted.weights, 2)[kept]
        return WeightedDraws(drawn[kept], weights / weights.sum())


def pooled(gaussian: Gaussian, imputations: Iterable[Problem]) -> Pooled | None:
    """Climb from the mode of one record's approximation to that of each imputation, if any."""
    mode, prior = gaussian.mode, gaussian.posterior.prior
    problem, n = mode.problem, mode.problem.n_theta

    def peak(at: Conditional) -> tuple[Array, Array, Array]:
        posterior = LogPosterior(at, prior)
        found = posterior(improve(posterior, mode.point, problem.box, _STEPS, _TOLERANCE))
        return (
            found.point[: problem.n_leading],
            at.mean().filters,
            inverse_root(found.information[:n, :n]),
        )

    evidences = (Evidence(replace(other, target=problem.target), ROUGH) for other in imputations)
    if not (found := [peak(evidence(mode.point)) for evidence in evidences]):
        return None
    (peaks, filters, roots), (own_peak, own_filters, root) = zip(*found, strict=True), peak(mode)
    errors = np.linalg.solve(root, np.hstack(roots)) if n else root
    excess = root @ positive_root(errors @ errors.T / len(found) - np.eye(n))
    return Pooled(peaks - own_peak, filters - own_filters, excess)
