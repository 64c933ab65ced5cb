"""Drift: a part of the output that wanders or trends, and that the inputs do not account for."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.segment import Segment

_BLOCKS = 20
#: Von Neumann's ratio of the block means, their squared steps over their variance, is about 2 for
#: a disturbance that forgets within a block, and about 0.3 for a random walk.
_SLOW, _WANDERING, _TREND = 1.2, 0.7, 0.25
_MATERIAL = 0.1  # of the output's spread


def drift(segments: Sequence[Segment], errors: Sequence[Array]) -> float:
    """Return the standard deviation of the drift in a free run's errors, or zero if none shows.

    The core's units make it a share of the fitted output's spread.
    """
    sizes = [0.0]
    for means in _block_means(segments, errors):
        in_errors, in_output = means.std(axis=1)
        error_steps, output_steps = np.mean(np.diff(means) ** 2, axis=1)
        # Under a trend, the fit has already handed much of any drift to an input that trends too.
        limit = _SLOW if output_steps < _TREND * in_output**2 else _WANDERING
        is_slow = error_steps < limit * in_errors**2
        # Where feedback holds the output, an integrator's free run wanders and the record does not.
        if is_slow and _MATERIAL < in_errors < 2 * in_output:
            sizes.append(in_errors)
    return float(max(sizes))


def _block_means(segments: Sequence[Segment], errors: Sequence[Array]) -> Iterator[Array]:
    """Yield the means (2, n_blocks) of the errors and of the output, for each long experiment."""
    for number in {segment.experiment for segment in segments}:
        pairs = [
            [e, s.output] for s, e in zip(segments, errors, strict=True) if s.experiment == number
        ]
        rows = np.hstack(pairs)
        rows = rows[:, np.isfinite(rows[0])]
        if (width := rows.shape[1] // _BLOCKS) >= 2:
            yield rows[:, -width * _BLOCKS :].reshape(2, _BLOCKS, width).mean(axis=2)
