"""Multiple imputation: the posterior of an imputed record is an even mixture over its imputations.

Each imputation has a Markov chain of its own, which never sees another's state. One chain of the
trace holds them all in unbroken stretches, so that their autocorrelation can be seen. It goes
through them twice, since R-hat compares its halves.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from bayes_netid.bayes.density import Density
from bayes_netid.bayes.mode import climb_from
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import GLANCE

_WARM_UP = 5  # draws that each imputation's chain discards, after the tuning that they all share

#: From a position to the next one, and the sampler's statistics.
Transition = Callable[[Array], tuple[Array, Any]]


class Imputations:
    """The chains of one run, whose sampler is tuned on the density's own record and ``mode``."""

    def __init__(self, density: Density, problems: Iterable[Problem], mode: Array) -> None:
        self._density, self._own, self._mode = density, density.term.evidence, mode
        self._evidences = [Evidence(problem, ROUGH) for problem in problems]
        self._modes = [self._mode_of(evidence) for evidence in self._evidences]
        density.term.use(self._own)

    def __len__(self) -> int:
        return len(self._evidences)

    def begin_chain(self, n_draws: int, rng: np.random.Generator) -> None:
        """Return to the density's own record, and make the ``schedule``: each draw's imputation."""
        for evidence in (self._own, *self._evidences):  # so that a seed repeats a chain exactly
            evidence.forget()
        self._density.term.use(self._own)
        self._end_of_tuning: Array | None = None
        self._states: dict[int, Array] = {}
        if self._evidences:
            one_round = rng.permutation(len(self))
            stretches = np.arange(n_draws) * 2 * len(self) // n_draws
            self.schedule: list[int] = np.tile(one_round, 2)[stretches].tolist()

    def advance(self, number: int, current: Array, transition: Transition) -> tuple[Array, Any]:
        """Draw on an imputation. A new chain starts where the tuning ended, moved to its mode."""
        if self._density.term.evidence is not self._evidences[number]:
            self._density.term.use(self._evidences[number])
        if self._end_of_tuning is None:
            self._end_of_tuning = current
        state = self._states.get(number)
        if state is None:
            state = self._end_of_tuning - self._mode + self._modes[number]
            if not np.isfinite(self._density(state)[0]):
                state = self._modes[number]
            for _ in range(_WARM_UP):
                state, _ = transition(state)
        self._states[number], statistics = transition(state)
        return self._states[number], statistics

    def _mode_of(self, evidence: Evidence) -> Array:
        self._density.term.use(evidence)
        return climb_from(self._density, self._mode, GLANCE, defaults=True).position
