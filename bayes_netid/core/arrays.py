"""Array types and the small signal operations that the whole package shares."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

#: Double-precision values. NumPy's annotations lose that dtype too often to spell it out.
Array: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

_SMOOTH = 0.8  # the correlation of neighbouring samples


def delayed(signal: Array, lag: int) -> Array:
    """Shift the last axis by ``lag`` samples, filling with zeros."""
    shifted = np.zeros_like(signal)
    if lag < signal.shape[-1]:
        shifted[..., lag:] = signal[..., : signal.shape[-1] - lag]
    return shifted


def convolved(polynomial: Array, signal: Array) -> Array:
    """Apply a polynomial in q⁻¹ to a signal that starts at rest."""
    return np.convolve(signal, polynomial)[: len(signal)]


def is_smooth(signal: Array, centre: float | None = None) -> bool:
    """Whether neighbouring samples have a correlation ρ above `_SMOOTH`.

    It is taken about the mean, or about a given ``centre``. The sum of the squared steps is about 2
    (1 − ρ) times that of the squared offsets from there.
    """
    steps = np.diff(signal)
    offsets = signal - (signal.mean() if centre is None else centre)
    return bool(steps @ steps < 2 * (1 - _SMOOTH) * (offsets @ offsets))


def autocorrelation(pieces: Sequence[Array], lag: int) -> float:
    """Return the correlation at a lag of a signal in pieces, each of them about its own mean."""
    centred = [piece - piece.mean() for piece in pieces]
    lagged_products = sum(x[lag:] @ x[:-lag] for x in centred)
    squares = sum(x @ x for x in centred)
    return float(lagged_products / (squares + 1e-300))


def runs(present: Any) -> list[slice]:
    """Return the stretches in which a mask is true."""
    edges = np.flatnonzero(np.diff(present, prepend=False, append=False)).tolist()
    starts, stops = edges[::2], edges[1::2]
    return [slice(start, stop) for start, stop in zip(starts, stops, strict=True)]


def unit_impulse(n: int) -> Array:
    """Return (1, 0, ..., 0) of length ``n``."""
    return np.eye(1, n)[0]


def moves_in_steps(signal: Array) -> bool:
    """Whether a signal is nearly constant between a few jumps, as a noisy reading of steps is.

    Its median change from one sample to the next must be at most a twentieth of the largest.
    """
    steps = np.abs(np.diff(signal))
    return bool(steps.any() and np.median(steps) <= steps.max() / 20)


def shortened(weights: Array) -> Array:
    """Return a filter without its last lags, where they are below a billionth of its largest."""
    last = np.flatnonzero(np.abs(weights) >= 1e-9 * np.abs(weights).max())[-1]
    return weights[: last + 1]
