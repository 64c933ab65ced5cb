"""A smooth static curve in front of an input's module, as in a Hammerstein model.

It is the input itself plus a natural cubic spline that is zero at both ends of the input's range.
So the curve's mean slope over that range is one, the module's gain is the plant's mean slope, and
beyond the range the curve goes on as a line. Each weight changes the slope around one knot:

    curve(w) = w + spread · width · Σ_i z_i φ_i((w − first knot) / width)

Here z are the weights, which are standard normal a priori, and the φ_i are the `_basis` splines.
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

#: The weights of one curve. More follow sharper bends, and each is one more parameter to fit.
N_WEIGHTS = 16
#: The least noise, relative to the output's variance. No spline matches a real curve more closely,
#: and with less the prior between the recorded levels would be lost in rounding.
CURVE_FLOOR = 1e-9
#: The knots' places from 0 to 1: a fifth of an even spacing, and four fifths of Chebyshev's. They
#: are denser towards the ends, where a root is steep and an error would shift the whole curve.
_KNOT_PLACES = np.linspace(0, 0.2, N_WEIGHTS + 2) + 0.4 * (
    1 - np.cos(np.linspace(0, np.pi, N_WEIGHTS + 2))
)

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
    """The form of one input's curve. Its weights are a part of the point.

    Attributes
    ----------
    place
        The number of the input.
    knots
        The spline's knots, in the input's units. They include the ends of the range.
    spread
        The prior standard deviation of each change of slope. The data choose it.
    price
        The Occam penalty: what integrating the weights out subtracts from the log evidence at
        their best values, by Laplace's approximation.
    """

    place: int
    knots: tuple[float, ...] = ()
    spread: float = 0.3
    price: float = 0.0

    def scaled(self, factor: float) -> Self:
        """Return the same curve for an input that has been multiplied by ``factor``."""
        return self._replace(knots=tuple(factor * knot for knot in self.knots))

    def bends(self, values: Array) -> Array:
        """Return the curve's derivatives by its weights at these values of the input.

        The result is (n_weights, *values.shape). The curve is linear in its weights, so it is the
        values plus the weights times this.
        """
        splines = _basis(self.knots)(self._normalized(values))
        return np.moveaxis(splines, -1, 0) * (self.spread * self._width)

    def at(self, values: Array, weights: Array) -> Array:
        """Return the curve at these values of the input, for one set of weights."""
        basis = _basis(self.knots)
        spline = PPoly.construct_fast(basis.c @ weights, basis.x)
        return values + self.spread * self._width * spline(self._normalized(values))

    def slope(self, value: float, weights: Array) -> Array:
        """Return the derivative of the curve at one value, for weights along the last axis."""
        slopes = _basis(self.knots)(self._normalized(np.array(value)), nu=1)
        return 1 + self.spread * weights @ slopes

    def truncated_powers(self) -> tuple[Array, Array]:
        """Return the splines in the truncated power basis, as (a, C).

        A unit of weight w adds a[w] x + Σ_j C[j, w] max(x − knot_j, 0)³ to the curve at the input
        x, up to a constant. C holds the jumps of the cubic coefficient at the knots.
        """
        cubic, _, linear, _ = _basis(self.knots).c
        slopes_below_the_range = linear[0]
        jumps = np.diff(cubic, axis=0)
        return self.spread * slopes_below_the_range, self.spread * jumps / self._width**2

    @property
    def _width(self) -> float:
        return self.knots[-1] - self.knots[0]

    def _normalized(self, values: Array) -> Array:
        """Map the input's range onto [0, 1]."""
        return (values - self.knots[0]) / self._width


@lru_cache(maxsize=64)
def _basis(knots: tuple[float, ...]) -> PPoly:
    """Return the splines φ_i, one for each inner knot, with the knots' range mapped onto [0, 1].

    The second derivative of φ_i is a triangle of unit area between the knots on either side of
    knot i. So the slope of φ_i rises by one there, and is constant elsewhere. φ_i(0) = φ_i(1) = 0.
    """
    places = (np.array(knots) - knots[0]) / (knots[-1] - knots[0])
    breaks = np.concatenate([[-1], places, [2]])  # the outer pieces are straight, and extrapolate
    # Each triangle's height at each break, (n_breaks, n_weights), is zero but at its own knot.
    bases = places[2:] - places[:-2]
    heights = np.eye(len(breaks))[:, 2:-2] * 2 / bases
    slopes = np.diff(heights, axis=0) / np.diff(breaks)[:, None]
    triangles = np.array([slopes, heights[:-1]])  # the coefficients of each straight piece
    splines = PPoly(triangles, breaks).antiderivative(2)
    # Each is zero at 0 already. Subtract the line x φ(1), by its slope and value in each piece.
    at_one = splines(1.0)
    splines.c[-2] -= at_one
    splines.c[-1] -= breaks[:-1, None] * at_one
    return splines


def has_middle(values: Array) -> bool:
    """Whether an input takes any value between its extremes, without which no curve is visible.

    The value must lie over 5% of the range from both ends. A binary signal has none.
    """
    low, high = values.min(), values.max()
    to_nearest_end = np.minimum(values - low, high - values)
    return bool((to_nearest_end > 0.05 * (high - low)).any())


def knots_for(values: Array, places: Array = _KNOT_PLACES) -> Array:
    """Return the input's values at ``places`` from 0 to 1, to serve as knots.

    The place of a recorded level is the mean of its rank and of its position in the range, both
    from 0 to 1. So the knots cover the whole range, and are denser where the data are.
    """
    levels = np.unique(values)
    by_rank = np.linspace(0, 1, len(levels))
    by_range = (levels - levels[0]) / np.ptp(levels)
    return np.interp(places, (by_rank + by_range) / 2, levels)


def passed_through(curves: Sequence[Curve], weights: Array, segment: Segment) -> Segment:
    """Return a segment whose inputs have passed through their curves.

    ``weights`` holds those of all curves, end to end. A segment's input w has had its origin taken
    off, so it becomes curve(origin + w) − curve(origin), and a zero stays zero.
    """
    if not curves:
        return segment
    assert segment.origins is not None
    # Column 0 is the origin, column 1 any level at rest, and the samples follow.
    zeros = np.zeros(len(segment.inputs))
    rest = zeros if segment.rest is None else segment.rest
    inputs = np.column_stack([zeros, rest, segment.inputs])
    for curve, own_weights in zip(curves, weights.reshape(len(curves), -1), strict=True):
        bent = curve.at(inputs[curve.place] + segment.origins[curve.place], own_weights)
        inputs[curve.place] = bent - bent[0]
    bent_rest = None if segment.rest is None else inputs[:, 1]
    return replace(segment, inputs=inputs[:, 2:], rest=bent_rest)
