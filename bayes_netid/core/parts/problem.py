"""One node's equation as numbers, and the layout of its parameter vector."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array, Indices, delayed
from bayes_netid.core.optimize import Box
from bayes_netid.core.parts import kernels, noise
from bayes_netid.core.parts import start as transient
from bayes_netid.core.parts.declaration import Declaration
from bayes_netid.core.parts.kernels import Kernel
from bayes_netid.core.parts.multirate import Colour, Readings
from bayes_netid.core.parts.target import Target

#: Every parameter that a problem can have, besides its target's.
DECLARATIONS = (*kernels.DECLARATIONS, noise.VARIANCE, *transient.DECLARATIONS)

#: Prior standard deviations, in units of the output's, of the two sets of linear unknowns.
#: The offset's is flat for every practical purpose.
STATE_SPREAD = 3.0
OFFSET_SPREAD = 100.0

#: A record over twice this long is searched and scanned on this many samples.
PILOT_SAMPLES = 20_000


class Segment(NamedTuple):
    """An unbroken run of samples: ``output`` (n,) and ``inputs`` (n_inputs, n), target first."""

    output: Array
    inputs: Array
    experiment: int


class Coordinates(NamedTuple):
    """Views into a point: θ, log σ̄², kernels (n_filters, n_hyper), and the transient's, if any."""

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

    A *point* is the vector of `Coordinates`: the coordinates of all the `declarations`.

    ``white_noise`` switches the output's filter off and keeps the target stable, so that the
    residual is the free run's error. The other modules would then be finite responses, so their
    inputs may first pass through a lag with a ``shared_pole``.

    ``gains`` pairs the places of non-parametric inputs with their known static gains. Each is an
    exact observation of the filters, whose density is a factor of the evidence.

    With a ``colour`` the output is *rare*: it is NaN between its `readings`, which are then the
    only samples. Such a problem has ``white_noise`` too, and that noise is given this colour.
    """

    segments: tuple[Segment, ...]
    delays: tuple[int, ...]
    target: Target
    length: int
    kernel: Kernel
    output_error: bool
    transient: bool
    offset: bool
    white_noise: bool = False
    shared_pole: float = 0.0
    gains: tuple[tuple[int, float], ...] = ()
    colour: Colour | None = None

    @cached_property
    def readings(self) -> Readings | None:
        return self.colour and Readings([s.output for s in self.segments], self.colour)

    @cached_property
    def sizes(self) -> list[int]:
        """The number of samples in each segment."""
        if self.readings:
            return list(map(len, self.readings.rows))
        return [len(segment.output) for segment in self.segments]

    @cached_property
    def n_samples(self) -> int:
        return sum(self.sizes)

    @property
    def ignores_colour(self) -> bool:
        """Whether the noise is taken as white, whatever it is."""
        return self.white_noise and not self.colour

    @cached_property
    def longest(self) -> int:
        return max(len(segment.output) for segment in self.segments)

    @property
    def nb(self) -> int:
        """The number of coefficients in the target's B."""
        return self.target.nb

    @property
    def nf(self) -> int:
        """The number of coefficients in its F, after the leading one."""
        return self.target.nf

    @cached_property
    def n_theta(self) -> int:
        return self.target.size

    @property
    def n_filters(self) -> int:
        """The output's filter, and one for each input but the target."""
        return len(self.delays) + (not self.target)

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
    def is_divided(self) -> bool:
        """Whether the equation is divided by F̃."""
        return self.output_error and self.nf > 0

    @property
    def is_linear(self) -> bool:
        """Whether the regression is affine in θ."""
        return self.target.is_affine and not self.is_divided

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
        segments, first = [], int(bool(self.target))
        for segment in self.segments:
            inputs = np.array(list(map(delayed, segment.inputs, self.delays)))
            if pole := self.shared_pole:
                inputs[first:] = lfilter([1 - pole], [1, -pole], inputs[first:])
            output = np.nan_to_num(segment.output) if self.colour else segment.output
            segments.append(Segment(output, inputs, segment.experiment))
        return tuple(segments)

    @cached_property
    def known_sums(self) -> tuple[Array, Array]:
        """(V, g) such that the ``gains`` say: V times each filter's sum over its lags is g.

        A module's static gain is M_jk(1) / (1 − M_j(1)).
        """
        weights = np.zeros((len(self.gains), self.n_filters))
        for row, (k, gain) in zip(weights, self.gains, strict=True):
            row[[0, k + (not self.target)]] = gain, 1
        return weights, weights[:, 0].copy()

    @property
    def is_long(self) -> bool:
        """Whether the search begins on a `pilot`."""
        return self.n_samples > 2 * PILOT_SAMPLES and not self.colour

    @property
    def pilot(self) -> Self:
        """The problem itself or, if its record is very long, the liveliest part of that."""
        if not self.is_long:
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
        if self.readings:
            return tuple(ages[rows[rows < len(ages)]] for rows in self.readings.rows)
        return tuple(ages[: len(segment.output)] for segment in self.segments)

    @property
    def declarations(self) -> tuple[Declaration, ...]:
        """The parameters of this model."""
        start_up = transient.declarations(max(min(self.length, self.longest / 2), 25))
        return (
            *self.target.declarations,
            noise.VARIANCE,
            *self.kernel.declarations,
            *(start_up if self.transient else ()),
        )

    @cached_property
    def places(self) -> dict[str, Indices]:
        """Where each parameter lies in a point, in the shape of its dimensions."""
        size = self.n_theta + 1 + self.n_filters * self.kernel.n_hyper + len(self._usual_start_up)
        theta, log_noise, hypers, start_up = self.split(np.arange(size))
        is_vector = any(declared.dims for declared in self.target.declarations)
        places = [*([theta] if is_vector else theta), log_noise, *hypers.T, *start_up]
        return {d.name: np.asarray(p) for d, p in zip(self.declarations, places, strict=True)}

    def laid_out(self, figures: Callable[[Declaration], Sequence[Any]]) -> Array:
        """Return a point for each of the ``figures`` that a declaration has."""
        by_name = {declared.name: figures(declared) for declared in self.declarations}
        size = sum(places.size for places in self.places.values())
        points = np.empty((len(by_name[noise.VARIANCE.name]), size))
        for name, values in by_name.items():
            for point, value in zip(points, values, strict=True):
                point[self.places[name]] = value
        return points

    @cached_property
    def box(self) -> Box:
        """The range in which the evidence is maximized."""
        lower, upper, stride = self.laid_out(lambda declared: (*declared.bounds, declared.stride))
        if self.white_noise:
            self.split(lower).kernels[0] = self.split(upper).kernels[0] = self.switched_off
        return Box(lower, upper, stride)

    @property
    def switched_off(self) -> Array:
        """The hyperparameters of a filter that is as good as zero."""
        return self.kernel.guess(noise.NOISE_FLOOR**2, 0.5)

    @cached_property
    def _usual_start_up(self) -> Array:
        return np.array([declared.prior[0] for declared in transient.DECLARATIONS * self.transient])

    def split(self, point: Array) -> Coordinates:
        """Take a point apart."""
        start = self.n_theta + 1
        stop = start + self.n_filters * self.kernel.n_hyper
        kernels = point[start:stop].reshape(self.n_filters, -1)
        return Coordinates(point[: start - 1], point[start - 1], kernels, point[stop:])

    def join(self, theta: Array, log_noise: float, kernels: Array, transient: Array) -> Array:
        """Put a point together; ``transient`` is cut or filled up to what the model has."""
        usual = self._usual_start_up
        start_up = transient[: len(usual)], usual[len(transient) :]
        return np.concatenate([theta, [log_noise], kernels.ravel(), *start_up])

    def with_segments(self, segments: Sequence[Segment]) -> Self:
        """Return the same model of other data, with the experiments numbered anew."""
        present = sorted({segment.experiment for segment in segments})
        numbered = (s._replace(experiment=present.index(s.experiment)) for s in segments)
        return replace(self, segments=tuple(numbered))

    def with_length(self, length: int) -> Self:
        """Return the same problem with filters of another length."""
        return replace(self, length=length)
