"""The prediction error's variance σ̄²."""

import math

from bayes_netid.core.parts.declaration import STRIDE, Declaration, Range

#: Noise below this, relative to the output's variance, is rounding error.
NOISE_FLOOR = 1e-20

VARIANCE = Declaration(
    "noise_variance",
    "σ̄², the variance of the one-step prediction error.",
    Range.POSITIVE,
    prior=(math.log(0.1), 6.0),
    bounds=(math.log(NOISE_FLOOR), 30.0),
    stride=2 * STRIDE,
    unit=lambda units: units.output**2,
)
