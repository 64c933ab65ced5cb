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
    """The lags at which residuals are correlated with a signal.

    Attributes
    ----------
    first
        The first lag whose correlation is significant, and over half of the highest.
    peak
        The lag of the highest correlation.
    coefficient
        The magnitude of the least-squares coefficient of that lag.
    """

    first: int
    peak: int
    coefficient: float


def late_lags(
    signals: Array, errors: Array, taken: Sequence[ArrayLike], depth: int, striking: float = 5.0
) -> dict[int, LateLag]:
    """Find the signals whose past is correlated with the errors at a lag that the model lacks.

    ``signals`` is (n_signals, n), and ``errors`` (n,) have unit variance. For signal k, the lags
    from 1 to ``depth`` are tested, except those in ``taken[k]``. The result has an entry under k if
    one of their correlations exceeds ``striking`` standard errors.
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
            found[k] = LateLag(first, peak=int(scores.argmax()), coefficient=highest / sizes[k])
    return found
