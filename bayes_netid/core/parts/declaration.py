"""What the package needs to know of a parameter. Each is declared once, beside its mathematics.

The core holds a parameter as a *coordinate*: free of units, and unconstrained. `Parameters`, the
search's bounds, the PyMC variable with its prior, and the labels in ArviZ all follow from here.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array

#: The longest step of the search in a logarithm or a logit: a factor of twelve. A longer one could
#: land on a plateau of the evidence, where a kernel has vanished.
STRIDE = 2.5

#: A prior gives way where the evidence peaks this many standard deviations outside it. Draws of the
#: prior go so far once in a few thousand times.
FAR = 3.5


class Range(Enum):
    """The values that a parameter can take, with their map onto the real line.

    ``xp`` is NumPy, or PyTensor's ``tensor``.
    """

    REAL = (-math.inf, math.inf)
    POSITIVE = (0, math.inf)
    FRACTION = (0, 1)
    CORRELATION = (-1, 1)

    def free(self, value: Any, xp: ModuleType = np) -> Any:
        """Map a value in this range onto the real line: by the identity, a logarithm or a logit."""
        low, high = self.value
        if self is Range.REAL:
            return value
        if self is Range.POSITIVE:
            return xp.log(value)
        return xp.log((value - low) / (high - value))

    def natural(self, free: Any, xp: ModuleType = np) -> Any:
        """Map any real number into this range. It is the inverse of `free`."""
        low, high = self.value
        if self is Range.REAL:
            return free
        if self is Range.POSITIVE:
            return xp.exp(free)
        return low + (high - low) / (1 + xp.exp(-free))


class Units(NamedTuple):
    """The scales that take the core's values to the user's units.

    They are those of the output, of the target's gain, of each filter's coefficients and of time.
    """

    output: float
    gain: float
    filters: Array
    time: float


@dataclass(frozen=True)
class Declaration:
    """One parameter of the evidence.

    Attributes
    ----------
    name, meaning
        As the user sees them.
    range
        Its values, and with that the transform to its coordinate.
    prior
        The mean and standard deviation of the coordinate's default prior, which is Gaussian.
    bounds, stride
        Where the search keeps the coordinate, and the longest step that it takes there.
    dims
        The names of its dimensions.
    unit
        What multiplies the core's value to give the user's.
    times
        Another parameter and a power of it, where the data fix that product better than this one
        alone. The coordinate is then the product's.
    follows
        Earlier parameters of the same shape, each with the weight by which its coordinate adds to
        the prior's mean.
    default
        Its value in a `Parameters` that leaves it out; ``...`` if it must be given.
    may_vanish
        Whether a user may give zero, at the end of its range.
    in_evidence
        Whether its prior is a part of the evidence, as that of the filters is. Empirical Bayes
        then feels it too, and the user cannot replace it.
    """

    name: str
    meaning: str
    range: Range
    prior: tuple[Any, Any]
    bounds: tuple[float, float] = Range.REAL.value
    stride: float = STRIDE
    dims: tuple[str, ...] = ()
    unit: Callable[[Units], Any] = lambda units: 1.0
    times: tuple[str, int] | None = None
    follows: tuple[tuple[str, float], ...] = ()
    default: Any = ...
    may_vanish: bool = False
    in_evidence: bool = False

    def coordinate(self, values: Mapping[str, Any], units: Units, xp: ModuleType = np) -> Any:
        """Return this parameter's unconstrained coordinate, from the user's ``values`` by name.

        The value is divided by its unit and mapped onto the real line, and any `shift` is added.
        """
        scaled = values[self.name] / self.unit(units)
        return self.range.free(scaled, xp) + self.shift(values, xp)

    def value(
        self, coordinate: Any, others: Mapping[str, Any], units: Units, xp: ModuleType = np
    ) -> Any:
        """Return the parameter in the user's units. It is the inverse of `coordinate`.

        ``others`` must hold the value of the parameter that ``times`` names, if there is one.
        """
        return self.unit(units) * self.range.natural(coordinate - self.shift(others, xp), xp)

    def shift(self, values: Mapping[str, Any], xp: ModuleType) -> Any:
        """Return power · log(other) if ``times`` is (other, power), and zero if it is None.

        Added to this parameter's logarithm, it gives the logarithm of value · other^power.
        """
        if not self.times:
            return 0.0
        other, power = self.times
        return power * xp.log(values[other])
