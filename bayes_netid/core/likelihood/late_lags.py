"""Looking for a response behind a dead time, in the residuals of a regression that lacks it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.lagged import cross_correlations

#: Dead times are looked for up to a third of the longest segment, and up to this many samples.
LONGEST_DELAY = 1000


class LateLag(NamedTuple):
    """The ``first`` lag that stands out, the ``peak``, and the coefficient that lag would get."""

    first: int
    peak: int
    coefficient: float


def late_lags(
    signals: Array, errors: Array, taken: Sequence[ArrayLike], depth: int, striking: float = 5.0
) -> dict[int, LateLag]:
    """Return, by signal, where errors of unit variance follow it at a lag that is not ``taken``.

    That takes a correlation of ``striking`` standard errors, at a lag of at most ``depth``.
    """
    sizes = np.linalg.norm(signals, axis=1) + 1e-300
    all_scores = np.abs(cross_correlations(signals, errors, depth)) / sizes[:, None]
    found = {}
    for k, scores in enumerate(all_scores):
        scores[0] = 0
        scores[np.isin(np.arange(depth + 1), taken[k])] = 0
        highest = scores.max()
        if highest > striking:
            first = int(np.argmax(scores > max(striking, highest / 2)))
            found[k] = LateLag(first, int(scores.argmax()), highest / sizes[k])
    return found
