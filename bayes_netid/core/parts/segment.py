"""The data of an equation: unbroken runs of samples, at unit size."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_netid.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Segment:
    """An unbroken run of samples: ``output`` (n,) and ``inputs`` (n_inputs, n), target first.

    Attributes
    ----------
    rest
        The inputs before it, if the plant was in equilibrium then. In a `Problem` they are zero.
    time
        When it begins, in samples from the start of its experiment.
    rest_number
        The place of its experiment among those that begin at rest.
    origins
        What has been taken off each input. Only a curve needs to know.
    """

    output: Array
    inputs: Array
    experiment: int
    rest: Array | None = None
    time: float = 0.0
    rest_number: int | None = None
    origins: Array | None = None

    @property
    def signals(self) -> Array:
        """An array (1 + n_inputs, n) of the output and then the inputs."""
        return np.vstack([self.output, self.inputs])

    @property
    def times(self) -> Array:
        """The time of each row, in samples from the start of the experiment."""
        return self.time + np.arange(len(self.output))

    def cut(self, start: int, stop: int) -> Self:
        """Return the rows from ``start`` up to ``stop``."""
        output, inputs = self.output[start:stop], self.inputs[:, start:stop]
        rest = None if start else self.rest
        return replace(self, output=output, inputs=inputs, rest=rest, time=self.time + start)

    def less(self, centres: Array) -> Self:
        """Return the segment with a constant taken off each of the `signals`."""
        output, inputs = self.output - centres[0], self.inputs - centres[1:, None]
        rest = None if self.rest is None else self.rest - centres[1:]
        origins = None if self.origins is None else self.origins + centres[1:]
        return replace(self, output=output, inputs=inputs, rest=rest, origins=origins)

    @property
    def first_values(self) -> Array:
        """The first value that each of the `signals` has."""
        return np.append(self.output[np.isfinite(self.output)][:1], self.inputs[:, 0])
