"""Sampling a problem that has several plausible versions: the posterior is an even mixture.

Each draw is made on a version that is picked afresh. The chain is first carried from the old
version's peak to the new one's, so that it stays where it was relative to the peak.
"""

from collections.abc import Iterable

import numpy as np

from bayes_netid.bayes.density import Density
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.problem import Problem

_STEPS, _TOLERANCE = 20, 0.02


class Imputations:
    """The evidence of each version, and its peak near the ``mode`` of the density's own problem.

    ``root`` is that of the covariance at that mode.
    """

    def __init__(
        self, density: Density, imputations: Iterable[Problem], mode: Array, root: Array
    ) -> None:
        self.density, self._own, self._mode = density, density.term.evidence, mode
        self._evidences = [Evidence(version, ROUGH) for version in imputations]
        self._peaks = [self._peak(evidence, mode, root) for evidence in self._evidences]
        self.reset()

    def __len__(self) -> int:
        return len(self._peaks)

    def reset(self) -> None:
        """Return to the density's own problem, on which a chain is tuned."""
        self.density.term.use(self._own)
        self._centre = self._mode

    def switch(self, position: Array, rng: np.random.Generator) -> Array:
        """Take up a version, and return the position that corresponds to this one there."""
        number, before = rng.integers(len(self)), self._centre
        self.density.term.use(self._evidences[number])
        self._centre = self._peaks[number]
        moved = position + self._centre - before
        return moved if np.isfinite(self.density(moved)[0]) else self._centre

    def _peak(self, evidence: Evidence, position: Array, root: Array) -> Array:
        """Take Newton steps with the mode's own curvature."""
        self.density.term.use(evidence)
        (value, gradient), size = self.density(position), 1.0
        for _ in range(_STEPS):
            if (white := gradient @ root) @ white < _TOLERANCE:
                break
            trial = position + size * root @ white
            if (there := self.density(trial))[0] > value:
                position, (value, gradient), size = trial, there, min(1.5 * size, 1)
            else:
                size /= 2
        return position
