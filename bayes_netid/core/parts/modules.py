"""The non-parametric modules: a filter with a Gaussian prior for each input but the target's."""

import math
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.declaration import Declaration, Range
from bayes_netid.core.parts.kernels import Kernel
from bayes_netid.core.parts.layout import Group

#: Its logit is about the logarithm of its time constant. Its prior and bounds follow the record.
SHARED_POLE = Declaration(
    "shared_pole",
    "p, in (0, 1), where the other inputs first pass through (1 − p) / (1 − p q⁻¹).",
    Range.FRACTION,
    prior=(0.0, 1.0),
    stride=1.0,
    default=None,
)

MODULE_POLES = replace(
    SHARED_POLE,
    name="module_poles",
    meaning="The same, where each non-parametric module has a pole of its own.",
    dims=("module",),
)

#: An automatic length starts at the first, and grows up to the second while the evidence gains. The
#: E-step's cost grows with the cube of the length, and slower modules get a pole instead.
FIRST_LENGTH, LAST_LENGTH = 50, 400
#: The logit of the fastest pole, 0.05. A filter can do all that a faster one would.
_FASTEST = -3.0
#: A module's own time constant may be ten times the record's length, to stand for an integrator.
_BEYOND = math.log(10)


class Poles(Enum):
    """Whether the inputs of the non-parametric modules first pass through a first-order lag.

    A slow module then needs only a short filter. Under a noise model without a filter, the modules
    would otherwise be finite responses.
    """

    NONE = "none"
    SHARED = "shared"
    OWN = "own"


@dataclass(frozen=True)
class Modules:
    """Filters of ``length`` lags under one family of kernels.

    Attributes
    ----------
    gains
        Pairs the places of inputs with their known static gains. Each is an exact observation of
        the filters, whose density is a factor of the marginal likelihood.
    poles
        Whether the modules have no pole in front of their filters, a shared one, or one each.
    """

    kernel: Kernel
    length: int
    gains: tuple[tuple[int, float], ...] = ()
    poles: Poles = Poles.NONE

    def n_poles(self, n_modules: int) -> int:
        """Return the number of poles in front of so many modules."""
        return {Poles.NONE: 0, Poles.SHARED: 1, Poles.OWN: n_modules}[self.poles]

    def pole_parameters(self, n_modules: int, longest: int) -> Group:
        """Return the poles as a `Group`: none, one scalar, or a vector over the modules."""
        length = n_modules if self.poles is Poles.OWN else None
        return Group(self.pole_declarations(longest), length)

    def pole_declarations(self, longest: int) -> tuple[Declaration, ...]:
        """Return any poles, whose prior spans the times from a sample to the longest segment.

        The prior and the bounds are of logit p, which is about the logarithm of the time constant.
        """
        if self.poles is Poles.NONE:
            return ()
        slowest = math.log(longest + 1)
        prior = (slowest / 2, slowest / 4)  # from zero to `slowest` in four standard deviations
        if self.poles is Poles.SHARED:
            return (replace(SHARED_POLE, prior=prior, bounds=(_FASTEST, slowest)),)
        return (replace(MODULE_POLES, prior=prior, bounds=(_FASTEST, slowest + _BEYOND)),)

    def pole_ladder(self, longest: int) -> Array:
        """Return the logits of poles to try as initial values, slowest first.

        Their time constants begin at about the length of the ``longest`` segment, and fall by a
        factor of e each, down to about one sample.
        """
        return np.arange(math.log(longest), 0, -1.0)

    def known_sums(self, n_filters: int, first_other: int) -> tuple[Array, Array]:
        """Return (V, g) for the constraints V s = g that known static gains put on the filters.

        s holds the sum of each filter's coefficients, which is M(1). A module's static gain is g =
        M_jk(1) / (1 − M_j(1)), so its constraint is g M_j(1) + M_jk(1) = g. ``first_other`` is the
        place of the first input that has a filter.
        """
        weights = np.zeros((len(self.gains), n_filters))
        for row, (place, gain) in zip(weights, self.gains, strict=True):
            row[0] = gain  # multiplies M_j(1)
            row[1 + place - first_other] = 1  # multiplies M_jk(1)
        return weights, np.array([gain for _, gain in self.gains], float)
