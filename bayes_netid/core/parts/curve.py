"""A smooth static curve in front of an input's module, as in a Hammerstein model.

It is the input itself plus a natural cubic spline that is zero at both ends of the input's range.
So the curve's mean slope over that range is one, the module's gain is the plant's mean slope, and
beyond the range the curve goes on as a line. Each weight changes the slope around one knot.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy.interpolate import PPoly

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.declaration import Declaration, Range
from bayes_netid.core.parts.segment import Segment

N_WEIGHTS = 16
#: The least noise, relative to the output's variance. No spline matches a real curve more closely,
#: and with less the prior between the recorded levels would be lost in rounding.
CURVE_FLOOR = 1e-9
#: Denser towards the ends, where a root is steep and an error would shift the whole curve.
_PLACES = np.linspace(0, 0.2, N_WEIGHTS + 2) + 0.4 * (
    1 - np.cos(np.linspace(0, np.pi, N_WEIGHTS + 2))
)
_MIDDLE = 0.05  # of the range, from either end

WEIGHTS = Declaration(
    "curve_weights",
    "The changes of slope along each input's curve, in standard deviations of their prior.",
    Range.REAL,
    prior=(0.0, 1.0),
    stride=np.inf,
    dims=("curve_weight",),
    default=None,
    in_evidence=True,
)


class Curve(NamedTuple):
    """The curve of the input at this ``place``.

    Attributes
    ----------
    knots
        They include the ends of the range.
    spread
        The prior standard deviation of each change of slope. The data choose it.
    price
        What integrating the weights out takes from the log evidence at their peak.
    """

    place: int
    knots: tuple[float, ...] = ()
    spread: float = 0.3
    price: float = 0.0

    def scaled(self, factor: float) -> Self:
        """Return the same curve of an input in other units."""
        return self._replace(knots=tuple(factor * knot for knot in self.knots))

    def bends(self, values: Array) -> Array:
        """Return what each weight adds to these values of the input, on a new first axis."""
        width, shares = self._shares(values)
        return np.moveaxis(self._spline(shares), -1, 0) * (self.spread * width)

    def at(self, values: Array, weights: Array) -> Array:
        """Return the curve at these values of the input."""
        (width, shares), spline = self._shares(values), self._spline
        bend = PPoly.construct_fast(spline.c @ weights, spline.x)
        return values + self.spread * width * bend(shares)

    def slope(self, value: float, weights: Array) -> Array:
        """Return the derivative of the curve, for weights along the last axis."""
        return 1 + self.spread * weights @ self._spline(self._shares(np.array(value))[1], 1)

    def truncated_powers(self) -> tuple[Array, Array]:
        """Return (a, C) such that weight w adds a[w] x + Σ_j C[j, w] max(x − knot_j, 0)³.

        That leaves out a constant.
        """
        cubic, _, linear, _ = self._spline.c
        width = self.knots[-1] - self.knots[0]
        return self.spread * linear[0], self.spread * np.diff(cubic, axis=0) / width**2

    def _shares(self, values: Array) -> tuple[float, Array]:
        width = self.knots[-1] - self.knots[0]
        return width, (values - self.knots[0]) / width

    @property
    def _spline(self) -> PPoly:
        return _bends(self.knots)


@lru_cache(maxsize=64)
def _bends(knots: tuple[float, ...]) -> PPoly:
    """Integrate a hat of unit area twice for each inner knot, over a range from zero to one."""
    inner = (np.array(knots) - knots[0]) / (knots[-1] - knots[0])
    breaks = np.concatenate([[-1], inner, [2]])
    heights = np.eye(len(breaks))[:, 2:-2] * 2 / (inner[2:] - inner[:-2])
    hats = np.array([np.diff(heights, axis=0) / np.diff(breaks)[:, None], heights[:-1]])
    spline = PPoly(hats, breaks).antiderivative(2)
    spline.c[-2:] -= np.array([np.ones(len(breaks) - 1), breaks[:-1]])[..., None] * spline(1.0)
    return spline


def has_middle(values: Array) -> bool:
    """Whether an input is ever well inside its range, which one of two levels is not."""
    low, high = values.min(), values.max()
    return bool((np.minimum(values - low, high - values) > _MIDDLE * (high - low)).any())


def knots_for(values: Array, places: Array = _PLACES) -> Array:
    """Return knots at ``places`` from 0 to 1, half by the range and half by the recorded levels."""
    levels = np.unique(values)
    shares = (np.linspace(0, 1, len(levels)) + (levels - levels[0]) / np.ptp(levels)) / 2
    return np.interp(places, shares, levels)


def passed_through(curves: Sequence[Curve], weights: Array, segment: Segment) -> Segment:
    """Return a segment with its inputs behind their curves. An input's zero stays zero."""
    if not curves:
        return segment
    assert segment.origins is not None
    zeros = np.zeros(len(segment.inputs))
    inputs = np.column_stack(
        [zeros, zeros if segment.rest is None else segment.rest, segment.inputs]
    )
    for curve, own in zip(curves, weights.reshape(len(curves), -1), strict=True):
        bent = curve.at(inputs[curve.place] + segment.origins[curve.place], own)
        inputs[curve.place] = bent - bent[0]
    return replace(
        segment, inputs=inputs[:, 2:], rest=None if segment.rest is None else inputs[:, 1]
    )
