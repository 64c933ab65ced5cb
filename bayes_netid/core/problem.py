"""One node's equation as numbers, and the layout of its parameter vector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array, delayed
from bayes_netid.core.kernels import LOGIT_RANGE, STRIDE, Kernel
from bayes_netid.core.optimize import Box

#: Prior standard deviations, in units of the output's, of the two sets of linear unknowns.
#: The offset's is flat for every practical purpose.
STATE_SPREAD = 3.0
OFFSET_SPREAD = 100.0

#: Noise below this, relative to the output's variance, is rounding error.
NOISE_FLOOR = 1e-20

#: A record over twice this long is searched and scanned on this many samples.
PILOT_SAMPLES = 20_000

_FAR_SCALE = 3.5  # standard deviations of the hyperprior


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

    ``white_noise`` switches the output's filter off and keeps the target stable, so that the
    residual is the free run's error. The other modules would then be finite responses, so their
    inputs may first pass through a lag with a ``shared_pole``.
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
    white_noise: bool = False
    shared_pole: float = 0.0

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
        """Free initial values for each segment: those of 1/F̃, and that of the shared pole."""
        return self.transient * (self.nf * self.output_error + (self.shared_pole > 0))

    @cached_property
    def n_offsets(self) -> int:
        return 1 + max(segment.experiment for segment in self.segments) if self.offset else 0

    @property
    def is_papers(self) -> bool:
        """Whether this is the paper's own form, at rest and without an offset."""
        return not (self.output_error or self.transient or self.offset)

    @property
    def is_linear(self) -> bool:
        """Whether the regression is affine in θ."""
        return not self.output_error or self.nf == 0

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the output changes so little from sample to sample that a module may be slow."""
        outputs = [segment.output - segment.output.mean() for segment in self.segments]
        return bool(sum(y[1:] @ y[:-1] for y in outputs) > 0.7 * sum(y @ y for y in outputs))

    @cached_property
    def margin(self) -> float:
        """How near the unit circle a pole must be for the record not to see it decay."""
        return min(0.02, 4 / self.longest)

    @cached_property
    def aligned(self) -> tuple[Segment, ...]:
        """The segments with each input shifted by its delay, and lagged by the shared pole."""
        segments, first = [], int(self.nb > 0)
        for segment in self.segments:
            inputs = np.array(list(map(delayed, segment.inputs, self.delays)))
            if pole := self.shared_pole:
                inputs[first:] = lfilter([1 - pole], [1, -pole], inputs[first:])
            segments.append(segment._replace(inputs=inputs))
        return tuple(segments)

    @property
    def pilot(self) -> Self:
        """The problem itself or, if its record is very long, the liveliest part of that."""
        if self.n_samples <= 2 * PILOT_SAMPLES:
            return self
        # Without a transient only the start of a segment is at rest.
        pieces = [
            Segment(output[a : a + PILOT_SAMPLES], inputs[:, a : a + PILOT_SAMPLES], experiment)
            for output, inputs, experiment in self.segments
            for a in range(0, len(output) if self.transient else 1, PILOT_SAMPLES)
        ]
        pieces.sort(key=lambda piece: -piece.inputs[0].var() * len(piece.output))
        enough = np.searchsorted(np.cumsum([len(piece.output) for piece in pieces]), PILOT_SAMPLES)
        return self.with_segments(pieces[: enough + 1])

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

        lower = spread(-np.inf, math.log(NOISE_FLOOR), kernel.lower, [-12, LOGIT_RANGE[0]])
        upper = spread(np.inf, 30, kernel.upper, [70, slowest])
        if self.white_noise:
            self.split(lower).kernels[0] = self.split(upper).kernels[0] = self._switched_off
        return Box(lower, upper, spread(np.inf, 2 * STRIDE, kernel.stride, [STRIDE, STRIDE]))

    @property
    def _switched_off(self) -> Array:
        return self.kernel.guess(NOISE_FLOOR**2, 0.5)

    def hyperprior(self, optimum: Array) -> tuple[Array, Array]:
        """Return means and standard deviations of a weak Gaussian prior, flat in θ and σ̄².

        It suits signals of ordinary conditioning. Where the evidence's ``optimum`` needs a far
        larger scale, the prior of that kernel or transient is centred there instead.
        """
        means, spreads = (np.tile(part, (self.n_filters, 1)) for part in self.kernel.prior())
        mean = self.join(np.zeros(self.n_theta), 0, means, np.array([0.0, 0.0]))
        spread = self.join(np.full(self.n_theta, np.inf), np.inf, spreads, np.array([4.0, 1.0]))
        groups = (
            [*parts.kernels, parts.transient] for parts in map(self.split, (mean, spread, optimum))
        )
        for centre, width, found in zip(*groups, strict=True):
            if len(centre) and found[0] > centre[0] + _FAR_SCALE * width[0]:
                centre[:] = found
        if self.white_noise:
            self.split(mean).kernels[0] = self._switched_off
        return mean, spread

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

    def with_segments(self, segments: Sequence[Segment]) -> Self:
        """Return the same model of other data, with the experiments numbered anew."""
        present = sorted({segment.experiment for segment in segments})
        numbered = (s._replace(experiment=present.index(s.experiment)) for s in segments)
        return replace(self, segments=tuple(numbered))

    def with_length(self, length: int) -> Self:
        """Return the same problem with filters of another length."""
        return replace(self, length=length)
