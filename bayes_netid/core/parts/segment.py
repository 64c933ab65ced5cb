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
        The inputs' constant values before it, if the plant was in equilibrium then, and otherwise
        None. The segments of a `Problem` are centred so that those values are zero.
    time
        When it begins, in samples from the start of its experiment.
    rest_number
        The place of its experiment among those that begin at rest.
    origins
        The constant that centring has subtracted from each input. A curve adds it back.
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
        """Return the segment of the rows from ``start`` up to ``stop``.

        It begins at rest only if this one does and ``start`` is zero.
        """
        output = self.output[start:stop]
        inputs = self.inputs[:, start:stop]
        rest = None if start else self.rest
        return replace(self, output=output, inputs=inputs, rest=rest, time=self.time + start)

    def less(self, centres: Array) -> Self:
        """Return the segment with ``centres`` (1 + n_inputs,) subtracted from its `signals`."""
        of_output, of_inputs = centres[0], centres[1:]
        output = self.output - of_output
        inputs = self.inputs - of_inputs[:, None]
        rest = None if self.rest is None else self.rest - of_inputs
        origins = None if self.origins is None else self.origins + of_inputs
        return replace(self, output=output, inputs=inputs, rest=rest, origins=origins)

    @property
    def first_values(self) -> Array:
        """The output's first reading, followed by each input's first sample."""
        return np.append(self.output[np.isfinite(self.output)][:1], self.inputs[:, 0])
