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
    """It maps a position from the Laplace approximation of the nearest mode to that of another."""

    def __init__(self, density: LogDensity, peaks: Sequence[Peak]) -> None:
        self._density = density
        self._centres = np.array([peak.position for peak in peaks])
        self._roots = np.array([_cholesky_factor(peak.root) for peak in peaks])
        self._inverses = np.linalg.inv(self._roots)
        _, self._log_volumes = np.linalg.slogdet(self._roots)
        self._log_masses = [peak.height for peak in peaks] + self._log_volumes

    def __call__(self, position: Array, rng: np.random.Generator) -> Array:
        """Make one move, which leaves the posterior as it is whatever the modes are."""
        if len(self._centres) < 2:
            return position
        here, standard = self._nearest(position)
        chances = self._chances(here)
        there = rng.choice(len(chances), p=chances)
        proposal = self._centres[there] + self._roots[there] @ standard
        if self._nearest(proposal)[0] != there:  # there would be no way back
            return position
        log_odds = -self._density(position)[0] + self._density(proposal)[0]
        log_odds += self._log_volumes[there] - self._log_volumes[here]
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
        """Return the mode that a position is fewest standard errors from, and those errors."""
        standard = np.einsum("kij,kj->ki", self._inverses, position - self._centres)
        nearest = int(np.square(standard).sum(axis=1).argmin())
        return nearest, standard[nearest]


def _cholesky_factor(root: Array) -> Array:
    """Return the triangular root with a positive diagonal, so that like modes have like axes."""
    lower = square_root(root)
    return lower * np.sign(lower.diagonal())
