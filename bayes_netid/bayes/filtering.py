"""Linear filters in PyTensor. A polynomial is a vector in rising powers of the delay q⁻¹.

Every filter starts from rest, and runs along the last axis of its signal.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_netid.bayes.primitives import ONE, LogPoles, linear_filter
from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.problem import Problem


def times(polynomial: Any, signal: Any, delay: Any = 0) -> Any:
    """Return q^−delay · P(q) · signal. The delay is a whole number, and may be a variable."""
    if isinstance(delay, pt.TensorVariable):
        source = pt.arange(signal.shape[-1]) - delay
        signal = pt.where(source >= 0, signal[..., pt.maximum(source, 0)], 0.0)
    elif delay:
        polynomial = pt.concatenate([np.zeros(delay), polynomial])
    return linear_filter(polynomial, ONE, signal)


def over(polynomial: Any, signal: Any) -> Any:
    """Return signal / P(q)."""
    return linear_filter(ONE, polynomial, signal)


def product(first: Any, second: Any) -> Any:
    """Return the product of two polynomials."""
    return times(first, pt.concatenate([second, pt.zeros_like(first)[1:]]))


def first_order(pole: Any) -> Any:
    """Return the polynomial 1 − p q⁻¹."""
    return pt.stack([pt.ones_like(pole), -pole])


def is_stable(monic: Any, order: int) -> Any:
    """Whether all roots of 1 + f1 q⁻¹ + ... lie inside the unit circle."""
    log_radii, _ = LogPoles(order, floor=-1.0)(monic)  # any negative floor would do
    return (log_radii < 0).all()


def stable_twin(monic: Any, order: int, margin: float) -> Any:
    """Return F̃, which is F with its unstable roots mirrored in the unit circle.

    Mirroring takes s = log |root| to −|s|. Within ``margin`` of the circle a parabola rounds off
    that kink, as in `core.systems.poles.stable_twin`. Where all roots lie further in, F̃ = F.
    """
    log_radii, angles = LogPoles(order, floor=-margin)(monic)
    rounded = -(log_radii**2 + margin**2) / (2 * margin)
    mirrored = pt.where(log_radii > margin, -log_radii, rounded)

    # As a power series, log(F̃/F) = Σ d_k q^−k / k. Here d_k is the sum of the k-th powers of the
    # roots, less that of their mirror images.
    k = np.arange(order + 1.0)
    moved = pt.exp(k[:, None] * log_radii) - pt.exp(k[:, None] * mirrored)
    d = (moved * pt.cos(k[:, None] * angles)).sum(axis=1)

    # The series r = F̃/F then obeys Newton's identities, k r_k = Σ d_j r_(k−j), with r_0 = 1.
    lags = np.subtract.outer(np.arange(order + 1), np.arange(order + 1))
    recursion = np.diag(np.maximum(k, 1)) - pt.where(lags > 0, d[np.maximum(lags, 0)], 0.0)
    ratio = pt.linalg.solve_triangular(recursion, np.eye(order + 1)[0], lower=True)
    return times(ratio, monic)


class Segments:
    """Converts between a signal with its segments end to end, and an array with a row for each.

    That array is (n_segments, longest). A shorter segment is padded at its end, which a causal
    filter never looks at. A record of one segment may have any length: that of the signal ``like``.

    Attributes
    ----------
    time : (longest,)
        The samples since the segment began.
    is_mid_run : (n_segments, 1)
        Whether the segment begins in an unknown state.
    experiments : (n_segments,)
        The experiment that each segment belongs to.
    """

    def __init__(self, problem: Problem, like: Any) -> None:
        self._problem = problem
        self._is_whole = len(problem.segments) == 1 and not problem.noise.is_multirate
        self.time = pt.arange(like.shape[0] if self._is_whole else problem.longest)
        self.is_mid_run = np.array([[segment.rest is None] for segment in problem.segments])
        self.experiments = np.array([segment.experiment for segment in problem.segments])

    def side_by_side(self, signal: Any) -> Any:
        """Cut a signal into a row for each segment. A short one repeats its last sample."""
        if self._is_whole:
            return signal[None, :]
        lengths = np.array([len(segment.output) for segment in self._problem.segments])
        starts = np.cumsum(lengths) - lengths
        rows = np.minimum(np.arange(self._problem.longest), lengths[:, None] - 1)
        return signal[starts[:, None] + rows]

    def samples(self, rows: Any) -> Any:
        """From an array with a row for each segment, return the entries at the output's readings.

        They come as one vector, with the segments end to end.
        """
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
