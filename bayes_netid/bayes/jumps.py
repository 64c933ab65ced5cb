"""Metropolis moves between the posterior's modes, which no trajectory crosses.

A dead time has a mode for each of several whole samples, and other targets may have rival optima.
"""

from collections.abc import Sequence
from itertools import islice

import numpy as np
from scipy.special import softmax

from bayes_netid.bayes.density import Density
from bayes_netid.bayes.mode import Mode, climb_from, covariance_root, position_of
from bayes_netid.core.arrays import Array
from bayes_netid.core.search.climb import CLEAR, FULL, QUICK, Optimum

_MOST_MODES = 12
_DIP = 0.5  # in log density, half way between two modes


class Jumps:
    """It maps a position from the Laplace approximation of the nearest mode to that of another."""

    def __init__(self, density: Density, modes: Sequence[Mode]) -> None:
        self._density, self._centres = density, np.array([mode.position for mode in modes])
        if len(modes) > 1:
            roots = (covariance_root(density, mode) for mode in modes)
            self._roots = np.array([np.linalg.cholesky(root @ root.T) for root in roots])
            self._inverses = np.linalg.inv(self._roots)
            self._log_volumes = np.linalg.slogdet(self._roots)[1]
            # Flattened, since Laplace's method says only roughly how much a mode holds.
            self._weights = softmax(([mode.height for mode in modes] + self._log_volumes) / 2)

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
        odds = -self._density(position)[0] + self._density(proposal)[0]
        odds += self._log_volumes[there] - self._log_volumes[here]
        odds += np.log(self._chances(there)[here] / chances[there])
        return proposal if np.log(rng.random()) < odds else position

    def _chances(self, here: int) -> Array:
        weights = self._weights * (np.arange(len(self._weights)) != here)
        return weights / weights.sum()

    def _nearest(self, position: Array) -> tuple[int, Array]:
        """Return the mode that a position is fewest standard errors from, and those errors."""
        standard = np.einsum("kij,kj->ki", self._inverses, position - self._centres)
        return (nearest := int(np.square(standard).sum(axis=1).argmin())), standard[nearest]


@np.errstate(all="ignore")
def modes_around(density: Density, first: Mode, optimum: Optimum) -> list[Mode]:
    """Return a mode, and those that the evidence's rivals and the target's neighbours lead to."""
    target, modes = density.equation.problem.target, [first]

    def is_apart(one: Mode, other: Mode) -> bool:
        between = density((one.position + other.position) / 2)[0]
        return not between > min(density(mode.position)[0] for mode in (one, other)) - _DIP

    def visit(point: Array) -> None:
        if np.isfinite(density(position := position_of(density, point))[0]):
            found = climb_from(
                density, position, FULL._replace(max_iter=QUICK.max_iter), defaults=True
            )
            is_high = found.height > max(mode.height for mode in modes) - CLEAR
            if is_high and all(is_apart(found, mode) for mode in modes):
                modes.append(found)

    for rival in optimum.rivals:
        visit(rival.point)
    for mode in islice(modes, _MOST_MODES):  # the list grows meanwhile
        theta, others = np.split(mode.optimum.at.point, [target.size])
        for neighbour in target.neighbours(theta):
            visit(np.append(neighbour, others))
    return modes
