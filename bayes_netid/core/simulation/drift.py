"""Drift: a part of the output that wanders or trends, and that the inputs do not account for."""

from collections.abc import Sequence

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.segment import Segment

#: An experiment is averaged in this many blocks. More blocks steady the ratio below, but each must
#: outlast the memory of an ordinary disturbance.
_N_BLOCKS = 20
#: Von Neumann's ratio of the block means, their squared steps over their variance, is about 2 for
#: a disturbance that forgets within a block, and about 0.3 for a random walk. Errors wander if
#: their ratio is below the first limit, or below the second where the output itself trends. The
#: output trends if its own ratio is below the third.
_WANDERING, _WANDERING_UNDER_A_TREND, _TRENDING = 0.7, 1.2, 0.25
#: Drift below this share of the output's spread is too small to be worth a report.
_LEAST_DRIFT = 0.1


def drift(segments: Sequence[Segment], errors: Sequence[Array]) -> float:
    """Return the standard deviation of the drift in a free run's errors, or zero if none shows.

    ``errors`` has an array for each segment, with NaN for the rows to leave out. The result is the
    largest of any experiment. The core's units make it a share of the fitted output's spread.
    """
    largest = 0.0
    for experiment in {segment.experiment for segment in segments}:
        own = [k for k, segment in enumerate(segments) if segment.experiment == experiment]
        own_errors = np.concatenate([errors[k] for k in own])
        output = np.concatenate([segments[k].output for k in own])
        is_used = np.isfinite(own_errors)
        largest = max(largest, _experiment_drift(own_errors[is_used], output[is_used]))
    return largest


def _experiment_drift(errors: Array, output: Array) -> float:
    """Return the standard deviation of the errors' block means if they wander, and else zero."""
    width = len(errors) // _N_BLOCKS
    if width < 2:
        return 0.0
    blocks = np.array([errors, output])[:, -width * _N_BLOCKS :].reshape(2, _N_BLOCKS, width)
    means = blocks.mean(axis=2)
    error_spread, output_spread = means.std(axis=1)
    error_steps, output_steps = np.mean(np.diff(means) ** 2, axis=1)

    # Under a trend, the fit has already handed much of any drift to an input that trends too.
    output_trends = output_steps < _TRENDING * output_spread**2
    limit = _WANDERING_UNDER_A_TREND if output_trends else _WANDERING
    errors_wander = error_steps < limit * error_spread**2
    # Where feedback holds the output, an integrator's free run wanders and the record does not.
    shows_in_output = error_spread < 2 * output_spread
    if errors_wander and shows_in_output and error_spread > _LEAST_DRIFT:
        return float(error_spread)
    return 0.0
