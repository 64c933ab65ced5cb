"""The non-parametric modules: a filter with a Gaussian prior for each input but the target's."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.declaration import Declaration, Range
from bayes_netid.core.parts.kernels import Kernel

#: Its logit is about the logarithm of its time constant. Its prior and bounds follow the record.
SHARED_POLE = Declaration(
    "shared_pole",
    "p, in (0, 1), where the other inputs first pass through (1 − p) / (1 − p q⁻¹).",
    Range.FRACTION,
    prior=(0.0, 1.0),
    stride=1.0,
    default=None,
)

_FASTEST = -3.0  # a logit


@dataclass(frozen=True)
class Modules:
    """Filters of ``length`` lags under one family of kernels.

    Attributes
    ----------
    gains
        Pairs the places of inputs with their known static gains. Each is an exact observation of
        the filters, whose density is a factor of the marginal likelihood.
    has_pole
        Whether the inputs first pass through a lag with a shared pole. Under a noise model without
        a filter, the modules would otherwise be finite responses.
    """

    kernel: Kernel
    length: int
    gains: tuple[tuple[int, float], ...] = ()
    has_pole: bool = False

    def pole_declarations(self, longest: int) -> tuple[Declaration, ...]:
        """Return any shared pole, with a time constant between a sample and the longest segment."""
        slowest = math.log(longest + 1)
        pole = replace(SHARED_POLE, prior=(slowest / 2, slowest / 4), bounds=(_FASTEST, slowest))
        return (pole,) * self.has_pole

    def pole_ladder(self, longest: int) -> Array:
        """Return initial values of that pole's coordinate, a row for each."""
        return np.arange(math.log(longest), 0, -1.0)[:, None]

    def known_sums(self, n_filters: int, has_target: bool) -> tuple[Array, Array]:
        """Return (V, g) such that the ``gains`` say: V times each filter's sum over its lags is g.

        A module's static gain is M_jk(1) / (1 − M_j(1)).
        """
        weights = np.zeros((len(self.gains), n_filters))
        for row, (k, gain) in zip(weights, self.gains, strict=True):
            row[[0, k + (not has_target)]] = gain, 1
        return weights, weights[:, 0].copy()
