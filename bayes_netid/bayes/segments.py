"""The record's unbroken segments side by side, so that each is filtered from its own start."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.problem import Problem


class Segments:
    """Between a signal with its segments end to end, and an array (n_segments, longest) of it.

    A shorter segment is padded at its end, where a causal filter never looks. A record of one
    segment may have any length, which is that of the signal ``like``.

    Attributes
    ----------
    time : (longest,)
        The samples since the segment began.
    is_mid_run : (n_segments, 1)
        Whether the segment begins in an unknown state.
    experiments : (n_segments,)
        The experiment that each belongs to.
    """

    def __init__(self, problem: Problem, like: Any) -> None:
        self._problem = problem
        self._is_whole = len(problem.segments) == 1 and not problem.noise.is_multirate
        self.time = pt.arange(like.shape[0] if self._is_whole else problem.longest)
        self.is_mid_run = np.array([[segment.rest is None] for segment in problem.segments])
        self.experiments = np.array([segment.experiment for segment in problem.segments])

    def side_by_side(self, signal: Any) -> Any:
        """Return a signal with a row for each segment."""
        if self._is_whole:
            return signal[None, :]
        lengths = np.array([len(segment.output) for segment in self._problem.segments])
        starts = np.cumsum(lengths) - lengths
        rows = np.minimum(np.arange(self._problem.longest), lengths[:, None] - 1)
        return signal[starts[:, None] + rows]

    def samples(self, rows: Any) -> Any:
        """Return the entries of such an array at which the output was read, end to end."""
        if self._is_whole:
            return rows[0]
        readings = self._problem.readings
        segment = np.repeat(np.arange(len(readings)), self._problem.sizes)
        return rows[segment, np.concatenate(readings)]

    def padded(self, arrays: list[Array]) -> Array:
        """Stack an array for each segment, with zeros to fill up their last axis."""
        stacked = np.zeros((len(arrays), *arrays[0].shape[:-1], self._problem.longest))
        for row, values in zip(stacked, arrays, strict=True):
            row[..., : values.shape[-1]] = values
        return stacked
