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
    """A Markov chain for each imputation of the record, all moved by one sampler.

    The sampler is tuned on the imputation that the ``density`` was made with, whose posterior has
    its peak at ``mode``. ``problems`` has the other imputations, and may be empty.
    """

    def __init__(self, density: Density, problems: Iterable[Problem], mode: Array) -> None:
        self._density = density
        self._own = density.term.evidence
        self._mode = mode
        self._evidences = [Evidence(problem, ROUGH) for problem in problems]
        self._modes = [self._mode_of(evidence) for evidence in self._evidences]
        density.term.use(self._own)

    def __len__(self) -> int:
        return len(self._evidences)

    def begin_chain(self, n_draws: int, rng: np.random.Generator) -> None:
        """Reset everything for a new chain of the trace, and make its ``schedule``.

        That holds the number of each draw's imputation: all imputations in a random order and in
        stretches of equal length, and then all again in the same order.
        """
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
        """Advance the chain of imputation ``number``, and return its position and the statistics.

        On its first turn, a chain starts where the tuning ended, shifted by the difference between
        the two modes, and discards a few draws. ``current`` is the sampler's last position, which
        is the end of the tuning on the first call.
        """
        if self._density.term.evidence is not self._evidences[number]:
            self._density.term.use(self._evidences[number])
        if self._end_of_tuning is None:
            self._end_of_tuning = current
        state = self._states.get(number)
        if state is None:
            state = self._end_of_tuning - self._mode + self._modes[number]
            height, _ = self._density(state)
            if not np.isfinite(height):
                state = self._modes[number]
            for _ in range(_WARM_UP):
                state, _ = transition(state)
        self._states[number], statistics = transition(state)
        return self._states[number], statistics

    def _mode_of(self, evidence: Evidence) -> Array:
        """Switch the density to one imputation's evidence, and return the position of its mode."""
        self._density.term.use(evidence)
        return climb_from(self._density, self._mode, GLANCE, defaults=True).position
