"""Metropolis moves between the posterior's modes, which no trajectory crosses.

A dead time has a mode for each of several whole samples, and other targets may have rival optima.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from bayes_netid.bayes.peaks import LogDensity, Peak
from bayes_netid.core.arrays import Array
from bayes_netid.core.uncertainty.laplace import square_root


class Jumps:
    """A Metropolis–Hastings move from one mode of the posterior to another.

    Mode k has the Laplace approximation c_k + R_k z, with z standard normal. A position near mode i
    is written as its z, and the proposal is the position with the same z near another mode j.
    """

    def __init__(self, density: LogDensity, peaks: Sequence[Peak]) -> None:
        self._density = density
        self._centres = np.array([peak.position for peak in peaks])
        self._roots = np.array([_cholesky_factor(peak.root) for peak in peaks])
        self._inverses = np.linalg.inv(self._roots)
        _, self._log_volumes = np.linalg.slogdet(self._roots)
        self._log_masses = np.array([peak.height for peak in peaks]) + self._log_volumes

    def __call__(self, position: Array, rng: np.random.Generator) -> Array:
        """Propose a jump, and return the proposal if it is accepted or else the position.

        The move keeps the posterior invariant, however poor the Laplace approximations are.
        """
        if len(self._centres) < 2:
            return position
        here, standard = self._nearest(position)
        chances = self._chances(here)
        there = rng.choice(len(chances), p=chances)
        proposal = self._centres[there] + self._roots[there] @ standard
        nearest_to_proposal, _ = self._nearest(proposal)
        if nearest_to_proposal != there:  # there would be no way back
            return position
        height, _ = self._density(position)
        proposed_height, _ = self._density(proposal)
        log_odds = -height + proposed_height
        log_odds += self._log_volumes[there] - self._log_volumes[here]  # the map's Jacobian
        log_odds += np.log(self._chances(there)[here] / chances[there])
        return proposal if np.log(rng.random()) < log_odds else position

    def dispersed(self, position: Array, rng: np.random.Generator) -> Array:
        """Move to a mode that is drawn by its mass, or return the position if it is already there.

        Chains that start so disagree if the moves between modes fail, and R-hat shows that.
        """
        here, _ = self._nearest(position)
        there = rng.choice(len(self._centres), p=softmax(self._log_masses))
        return position if there == here else self._centres[there]

    def _chances(self, here: int) -> Array:
        """Return the probability with which each other mode is proposed from this one."""
        log_weights = self._log_masses / 2  # since Laplace's method gives the masses only roughly
        log_weights[here] = -np.inf
        return softmax(log_weights)

    def _nearest(self, position: Array) -> tuple[int, Array]:
        """Return the number of the mode at the least Mahalanobis distance, and the position's z."""
        standard = np.einsum("kij,kj->ki", self._inverses, position - self._centres)
        nearest = int(np.square(standard).sum(axis=1).argmin())
        return nearest, standard[nearest]


def _cholesky_factor(root: Array) -> Array:
    """Return the Cholesky factor of root · rootᵀ. It is unique, so like modes get like axes."""
    lower = square_root(root)
    return lower * np.sign(lower.diagonal())
