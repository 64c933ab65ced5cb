"""The level of the output: where each experiment sits when its inputs are at their centres."""

from collections.abc import Sequence
from dataclasses import dataclass

from bayes_netid.core.parts.segment import Segment

#: An offset's prior standard deviation, in units of the output's: flat for every practical purpose.
OFFSET_SPREAD = 100.0


@dataclass(frozen=True)
class Level:
    """Zero as in the paper, or an unknown offset for each experiment, which is a column of ones."""

    has_offset: bool

    def n_columns(self, segments: Sequence[Segment]) -> int:
        """Return how many linear unknowns the level adds to the regression."""
        return 1 + max(segment.experiment for segment in segments) if self.has_offset else 0
