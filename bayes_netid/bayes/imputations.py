"""Multiple imputation: the posterior of an imputed record is an even mixture over its imputations.

Each imputation has a Markov chain of its own, which never sees another's state. The chains take
turns to make the draws, so that any stretch of the trace holds them all.
"""

from collections.abc import Callable, Iterable

import numpy as np

from bayes_netid.bayes.density import Density
from bayes_netid.bayes.mode import climb_from
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import GLANCE

_WARM_UP = 5  # draws that each imputation's chain discards, after the tuning that they all share


class Imputations:
    """The chains of one run, whose sampler is tuned on the density's own record and ``mode``."""

    def __init__(self, density: Density, problems: Iterable[Problem], mode: Array) -> None:
        self._density, self._own, self._mode = density, density.term.evidence, mode
        self._evidences = [Evidence(problem, ROUGH) for problem in problems]
        self._modes = [self._mode_of(evidence) for evidence in self._evidences]
        self.reset()

    def __len__(self) -> int:
        return len(self._evidences)

    def reset(self) -> None:
        """Forget the chains, and return to the density's own record."""
        for evidence in (self._own, *self._evidences):  # so that a seed repeats a chain exactly
            evidence.forget()
        self._density.term.use(self._own)
        self._tuned: Array | None = None
        self._states: dict[int, Array] = {}

    def advance(self, number: int, tuned: Array, transition: Callable[[Array], Array]) -> Array:
        """Draw once on an imputation. A new chain starts as far from its mode as ``tuned`` is."""
        self._density.term.use(self._evidences[number])
        if self._tuned is None:
            self._tuned = tuned
        if (state := self._states.get(number)) is None:
            state = self._tuned - self._mode + self._modes[number]
            if not np.isfinite(self._density(state)[0]):
                state = self._modes[number]
            for _ in range(_WARM_UP):
                state = transition(state)
        self._states[number] = transition(state)
        return self._states[number]

    def _mode_of(self, evidence: Evidence) -> Array:
        self._density.term.use(evidence)
        return climb_from(self._density, self._mode, GLANCE, defaults=True).position
