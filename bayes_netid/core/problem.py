"""One node's equation as numbers, and the layout of its parameter vector."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bayes_netid.core.arrays import Array, delayed
from bayes_netid.core.kernels import LOGIT_RANGE, STRIDE, Kernel
from bayes_netid.core.optimize import Box

#: Prior standard deviations, in units of the output's, of the two sets of linear unknowns.
#: The offset's is flat for every practical purpose.
STATE_SPREAD = 3.0
OFFSET_SPREAD = 100.0

#: Noise below this, relative to the output's variance, is rounding error.
NOISE_FLOOR = 1e-20


class Segment(NamedTuple):
    """An unbroken run of samples: ``output`` (n,) and ``inputs`` (n_inputs, n), target first."""

    output: Array
    inputs: Array
    experiment: int


class Parts(NamedTuple):
    """Views into a point: θ, log σ̄², kernels (n_filters, n_hyper), transient (2,) or (0,)."""

    theta: Array
    log_noise: float
    kernels: Array
    transient: Array


class Coefficients(NamedTuple):
    """The unknowns that enter linearly, which the evidence integrates out.

    Shapes, after any leading axes of draws: ``filters`` (n_filters, length), ``states``
    (n_segments, n_states), ``offsets`` (n_offsets,).
    """

    filters: Array
    states: Array
    offsets: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """Signals scaled to unit size, with the structure of their model.

    ``nb = 0`` means that there is no parametric target. A *point* is the vector of `Parts`, in
    which every coordinate is unconstrained.
    """

    segments: tuple[Segment, ...]
    delays: tuple[int, ...]
    nb: int
    nf: int
    length: int
    kernel: Kernel
    output_error: bool
    transient: bool
    offset: bool

    @cached_property
    def n_samples(self) -> int:
        return sum(len(segment.output) for segment in self.segments)

    @cached_property
    def longest(self) -> int:
        return max(len(segment.output) for segment in self.segments)

    @property
    def n_theta(self) -> int:
        return self.nb + self.nf

    @property
    def n_filters(self) -> int:
        """The output's filter, and one for each input but the target."""
        return len(self.delays) + (self.nb == 0)

    @property
    def n_states(self) -> int:
        """Free initial values of the target, per segment. Without 1/F̃ there is no state."""
        return self.nf if self.transient and self.output_error else 0

    @cached_property
    def n_offsets(self) -> int:
        return 1 + max(segment.experiment for segment in self.segments) if self.offset else 0

    @property
    def is_linear(self) -> bool:
        """Whether the regression is affine in θ."""
        return not self.output_error or self.nf == 0

    @cached_property
    def margin(self) -> float:
        """How near the unit circle a pole must be for the record not to see it decay."""
        return min(0.02, 4 / self.longest)

    @cached_property
    def aligned(self) -> tuple[Segment, ...]:
        """The segments with each input shifted by its delay."""
        return tuple(
            segment._replace(
                inputs=np.array(
                    [delayed(x, d) for x, d in zip(segment.inputs, self.delays, strict=True)]
                )
            )
            for segment in self.segments
        )

    @property
    def first_state(self) -> int:
        """When the target's free response begins: once the last unseen input has left B."""
        return max(self.delays[0] + self.nb - 1 - self.nf, 0)

    @property
    def lead(self) -> int:
        """The last row that a delayed input from before the record can reach directly."""
        return max(self.delays[0] + self.nb - 2, max(self.delays) - 1, 0)

    @cached_property
    def ages(self) -> tuple[Array, ...]:
        """For the first rows of each segment, how long the start-up transient has decayed."""
        if not self.transient:
            return (np.empty(0),) * len(self.segments)
        ages = np.maximum(np.arange(-self.lead, 2.0 * max(self.length, 25)), 0)
        return tuple(ages[: len(segment.output)] for segment in self.segments)

    @cached_property
    def box(self) -> Box:
        """The range in which the evidence is maximized."""
        kernel = self.kernel.box()
        # A transient that never decays would be one more noise variance.
        slowest = math.log(max(min(self.length, self.longest / 2), 25) / 4 - 1)

        def spread(theta: float, noise: float, hyper: Array, transient: list[float]) -> Array:
            hypers = np.tile(hyper, (self.n_filters, 1))
            return self.join(np.full(self.n_theta, theta), noise, hypers, np.array(transient))

        return Box(
            spread(-np.inf, math.log(NOISE_FLOOR), kernel.lower, [-12, LOGIT_RANGE[0]]),
            spread(np.inf, 30, kernel.upper, [60, slowest]),
            spread(np.inf, 2 * STRIDE, kernel.stride, [STRIDE, STRIDE]),
        )

    @cached_property
    def hyperprior(self) -> tuple[Array, Array]:
        """Means and standard deviations of a weak Gaussian prior on a point; flat in θ and σ̄²."""
        means, spreads = (np.tile(part, (self.n_filters, 1)) for part in self.kernel.prior())
        return (
            self.join(np.zeros(self.n_theta), 0, means, np.array([0.0, 0.0])),
            self.join(np.full(self.n_theta, np.inf), np.inf, spreads, np.array([4.0, 1.0])),
        )

    def split(self, point: Array) -> Parts:
        """Take a point apart."""
        start = self.n_theta + 1
        stop = start + self.n_filters * self.kernel.n_hyper
        kernels = point[start:stop].reshape(self.n_filters, -1)
        return Parts(point[: start - 1], point[start - 1], kernels, point[stop:])

    def join(self, theta: Array, log_noise: float, kernels: Array, transient: Array) -> Array:
        """Put a point together; ``transient`` is left out if the model has none."""
        return np.concatenate(
            [theta, [log_noise], kernels.ravel(), transient[: 2 * self.transient]]
        )

    def with_length(self, length: int) -> Self:
        """Return the same problem with filters of another length."""
        return replace(self, length=length)
