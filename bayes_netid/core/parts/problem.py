"""One node's equation, composed of its parts, and the layout of its parameter vector."""

import copy
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from bayes_netid.core.arrays import Array, Indices, delayed
from bayes_netid.core.optimize import Box
from bayes_netid.core.parts.curve import N_WEIGHTS, WEIGHTS, Curve, passed_through
from bayes_netid.core.parts.declaration import Declaration
from bayes_netid.core.parts.kernels import Kernel
from bayes_netid.core.parts.level import OFFSET_SPREAD, Level
from bayes_netid.core.parts.modules import Modules, Poles
from bayes_netid.core.parts.noise import NOISE_FLOOR, VARIANCE, NoiseModel
from bayes_netid.core.parts.segment import Segment
from bayes_netid.core.parts.start import REST_LEVEL, Start
from bayes_netid.core.parts.target import Target
from bayes_netid.core.parts.whitening import Whitening
from bayes_netid.core.systems.poles import is_stable

#: A record over twice this long is searched and scanned on this many samples.
PILOT_SAMPLES = 20_000

#: Central differences of this size give the whitening's slopes to about ten digits.
WHITENING_STEP = 1e-5

#: A logarithm or a logit of this size overflows.
OVERFLOWING = 150.0

_HUGE = 1e9  # any coordinate


class Coordinates(NamedTuple):
    """Views into a point: θ, log σ̄², the kernels (n_filters, n_hyper), and the other parts'."""

    theta: Array
    log_noise: float
    kernels: Array
    start: Array
    pole: Array
    noise: Array
    rest: Array
    curves: Array
    level: Array


class Coefficients(NamedTuple):
    """The unknowns that enter linearly, which the marginal likelihood integrates out.

    Shapes, after any leading axes of draws: ``filters`` (n_filters, length), ``states``
    (n_segments, n_states), ``offsets`` (n_offsets,): for each experiment in turn, its offset and
    then the weights of the level's terms.
    """

    filters: Array
    states: Array
    offsets: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """Signals scaled to unit size, with the parts of their model.

    A *point* holds the coordinates of all the `declarations`. The first `n_leading` give the
    transfer functions and the noise: θ, log σ̄², the modules' poles, the levels of the ``n_resting``
    experiments that begin at rest, the weights of any ``curves``, and the noise model's own. The
    hyperparameters of the kernels, the start and the level follow.
    """

    segments: tuple[Segment, ...]
    delays: tuple[int, ...]
    target: Target
    modules: Modules
    noise: NoiseModel
    start: Start
    level: Level
    output_error: bool
    n_resting: int = 0
    curves: tuple[Curve, ...] = ()

    # The samples

    @cached_property
    def readings(self) -> list[Indices]:
        """The rows in which each segment has an output."""
        return [np.flatnonzero(np.isfinite(segment.output)) for segment in self.segments]

    @cached_property
    def sizes(self) -> list[int]:
        """The number of samples in each segment."""
        if self.noise.is_multirate:
            return list(map(len, self.readings))
        return [len(segment.output) for segment in self.segments]

    @cached_property
    def n_samples(self) -> int:
        return sum(self.sizes)

    @cached_property
    def longest(self) -> int:
        return max(len(segment.output) for segment in self.segments)

    @cached_property
    def aligned(self) -> tuple[Segment, ...]:
        """The segments with each input shifted by its delay, and with zeros between readings."""
        return tuple(
            replace(
                s,
                output=np.nan_to_num(s.output) if self.noise.is_multirate else s.output,
                inputs=np.array(list(map(delayed, s.inputs, self.delays))),
            )
            for s in self.segments
        )

    @cached_property
    def bends(self) -> list[list[Array]]:
        """For each segment and each curve, what every weight adds to the input."""

        def of(segment: Segment, curve: Curve) -> Array:
            assert segment.origins is not None
            rows = curve.bends(
                np.append(0, segment.inputs[curve.place]) + segment.origins[curve.place]
            )
            return np.ascontiguousarray(rows[:, 1:] - rows[:, :1])

        return [[of(segment, curve) for curve in self.curves] for segment in self.segments]

    @property
    def first_segments(self) -> dict[int, Segment]:
        """The first segment of each experiment."""
        return {segment.experiment: segment for segment in self.segments[::-1]}

    @property
    def resting(self) -> frozenset[int]:
        """The experiments that begin in equilibrium."""
        return frozenset(s.experiment for s in self.segments if s.rest is not None)

    @property
    def is_long(self) -> bool:
        """Whether the search begins on a `pilot`."""
        return self.n_samples > 2 * PILOT_SAMPLES and not self.noise.is_multirate

    @property
    def pilot(self) -> Self:
        """The problem itself or, if its record is very long, the best excited part of that."""
        if not self.is_long:
            return self
        # Only the start of a segment can be at rest.
        pieces = [
            s.cut(a, a + PILOT_SAMPLES)
            for s in self.segments
            for a in range(0, len(s.output) if self.start.is_mid_run else 1, PILOT_SAMPLES)
        ]
        pieces.sort(key=lambda piece: -piece.inputs[0].var() * len(piece.output))
        enough = np.searchsorted(np.cumsum([len(piece.output) for piece in pieces]), PILOT_SAMPLES)
        return self.with_segments(pieces[: enough + 1])

    # The regression

    @cached_property
    def nb(self) -> int:
        """The number of coefficients in the target's B."""
        return self.target.nb

    @cached_property
    def nf(self) -> int:
        """The number of coefficients in its F, after the leading one."""
        return self.target.nf

    @cached_property
    def kernel(self) -> Kernel:
        return self.modules.kernel

    @cached_property
    def length(self) -> int:
        return self.modules.length

    @cached_property
    def n_filters(self) -> int:
        """The output's filter, and one for each input but the target."""
        return len(self.delays) + (not self.target)

    @cached_property
    def in_use(self) -> Array:
        """A column of ones for the filters, with a zero for the output's if the noise has none."""
        return np.append(self.noise.has_filter, np.ones(self.n_filters - 1))[:, None]

    @cached_property
    def n_states(self) -> int:
        """The free initial values of each segment: the joint ones, and then the separate ones."""
        return self.n_joint_states + self.n_own_states

    @cached_property
    def n_joint_states(self) -> int:
        """The initial values of 1/F̃, and that of a shared pole."""
        order = self.nf if self.output_error else 0
        return self.start.n_states(order + 1 if self.modules.poles is Poles.SHARED else order)

    @cached_property
    def n_own_states(self) -> int:
        """The initial values with a signal each: those of `n_pole_states`, and any lead's level."""
        return self.n_pole_states + (1 if self.start.has_lead_level(self.first_state) else 0)

    @cached_property
    def n_pole_states(self) -> int:
        """The initial values of the modules' own poles."""
        return self.start.n_states(self.n_poles) if self.modules.poles is Poles.OWN else 0

    @cached_property
    def n_poles(self) -> int:
        """The number of poles in front of the non-parametric modules."""
        counts = {Poles.NONE: 0, Poles.SHARED: 1, Poles.OWN: self.n_filters - 1}
        return counts[self.modules.poles]

    @cached_property
    def first_input(self) -> int:
        """The row of the first non-parametric input among the filtered signals."""
        return 2 + self.n_own_states

    @cached_property
    def n_delayed(self) -> int:
        """The number of filtered signals before those of the level."""
        return self.first_input + self.n_filters - 1

    @cached_property
    def n_experiments(self) -> int:
        return 1 + max(segment.experiment for segment in self.segments)

    @cached_property
    def n_offsets(self) -> int:
        return self.n_experiments * self.level.width

    @cached_property
    def level_terms(self) -> list[Array]:
        """The columns of the trend and the cycles in each segment."""
        return [self.level.columns(s.time, len(s.output)) for s in self.segments]

    def offset_spreads(self, points: Array) -> Array:
        """Return the prior standard deviations of the ``offsets``, for points on the last axis."""
        leading = points.shape[:-1]
        spreads = np.full((*leading, self.n_experiments, self.level.width), OFFSET_SPREAD)
        if self.level.terms:
            spreads[..., 1:] = self.level.spreads(points[..., None, self.slices.level])
        return spreads.reshape(*leading, self.n_offsets)

    @cached_property
    def known_sums(self) -> tuple[Array, Array]:
        """See `Modules.known_sums`."""
        return self.modules.known_sums(self.n_filters, bool(self.target))

    @property
    def is_papers(self) -> bool:
        """Whether this is the paper's own form, at rest and without an offset."""
        return not (self.output_error or self.start.is_mid_run or self.level.has_offset)

    @cached_property
    def is_divided(self) -> bool:
        """Whether the equation is divided by F̃."""
        return self.output_error and self.nf > 0

    @cached_property
    def is_linear(self) -> bool:
        """Whether the regression is affine in θ and any rest levels, and moves with no more."""
        is_affine = self.target.is_affine and not (self.nf and (self.output_error or self.resting))
        return is_affine and self.n_leading == self.n_theta + 1 + self.n_resting

    @cached_property
    def margin(self) -> float:
        """How near the unit circle a pole must be for the record not to see it decay."""
        return min(0.02, 4 / self.longest)

    def stays_bounded(self, theta: Array) -> bool:
        """Whether no pole of the target grows e-fold in the record. An integrator's does not."""
        denominator = self.target.polynomials(theta)[1]
        return is_stable(denominator * np.exp(-np.arange(len(denominator)) / self.longest))

    def with_trend(self, trend: str) -> Self:
        """Return the problem with this trend, in the form that its target's filter gives it."""
        is_filtered = self.target.integrator and not self.noise.is_multirate
        leak = self.margin / 2 if is_filtered else 0.0  # see `stable_twin`
        level = replace(self.level, trend=trend, leak=leak)
        return self if level == self.level else replace(self, level=level)

    @cached_property
    def first_state(self) -> int:
        """When the target's free response begins: once the last unseen input has left B."""
        delay = self.delays[0]
        if not self.target and self.start.has_lead_level(max(self.delays) - 1):
            delay = max(self.delays)  # no input is first among those without a target
        first = max(delay + self.nb - 1 - self.nf, 0)
        # After a lead with its own level, the noise filter still sees that level in the next row.
        return first + 1 if self.start.has_lead_level(first) else first

    @property
    def lead(self) -> int:
        """The last row that a delayed input from before the record can reach directly."""
        return max(self.delays[0] + self.nb - 2, max(self.delays) - 1, 0)

    @cached_property
    def ages(self) -> tuple[Array, ...]:
        """For the first samples of each segment, how long any start-up transient has decayed."""
        ages = self.start.ages(self.lead, self.length)
        reached = (
            ages[rows[rows < len(ages)]] if self.noise.is_multirate else ages[: len(rows)]
            for rows in self.readings
        )
        pairs = zip(reached, self.segments, strict=True)
        return tuple(own if segment.rest is None else own[:0] for own, segment in pairs)

    @cached_property
    def all_ages(self) -> Array:
        """The `ages` of all segments, end to end."""
        return np.concatenate(self.ages)

    @cached_property
    def is_whitened(self) -> bool:
        """Whether the noise model has a covariance of its own, which `whitening` takes out."""
        return bool(self.noise.PARAMETERS)

    def whitening(self, point: Array) -> Whitening:
        """Return the map from the noise in all samples, end to end, to white noise."""
        coordinates = self.split(point)
        return Whitening(self.noise.bands(self._gaps, coordinates.log_noise, coordinates.noise))

    def nearby_whitenings(self, point: Array) -> Iterator[tuple[int, Whitening, Whitening]]:
        """Yield each place that moves the `whitening`, with the same a step ahead and behind.

        Differences of those spare a noise model any derivatives of its own.
        """
        by_variance = bool(self.noise.sensor_variance)
        for place in [self.n_theta] * by_variance + self.layout.noise.tolist():
            step = WHITENING_STEP * (np.arange(len(point)) == place)
            yield place, self.whitening(point + step), self.whitening(point - step)

    @cached_property
    def _gaps(self) -> Array:
        return np.concatenate([np.diff(rows, prepend=-np.inf) for rows in self.readings])

    # The parameters

    @cached_property
    def n_theta(self) -> int:
        return self.target.size

    @property
    def n_leading(self) -> int:
        return self.slices.noise.stop

    @cached_property
    def moving(self) -> Indices:
        """The places that move the filtered signals: θ, the modules' poles, rest levels, curves."""
        layout = self.layout
        return np.concatenate([layout.theta, layout.pole, layout.rest, layout.curves])

    def __getstate__(self) -> dict[str, Any]:
        # Declarations hold functions, which pickle refuses. They are made again when needed.
        return {name: value for name, value in vars(self).items() if name != "declarations"}

    @cached_property
    def declarations(self) -> tuple[Declaration, ...]:
        """The parameters of this model."""
        spacing = sum(len(segment.output) for segment in self.segments) / self.n_samples
        return (
            *self.target.declarations,
            self.noise.variance,
            *self.modules.pole_declarations(self.longest),
            *[REST_LEVEL] * bool(self.n_resting),
            *[WEIGHTS] * bool(self.curves),
            *self.noise.declarations(spacing, self.longest),
            *self.kernel.declarations,
            *self.start.declarations(self.length, self.longest),
            *self.level.declarations,
        )

    @cached_property
    def layout(self) -> Any:
        """`Coordinates` that hold the places in a point."""
        return self.split(np.arange(self.slices.level.stop))

    @cached_property
    def places(self) -> dict[str, Indices]:
        """Where each parameter lies in a point, in the shape of its dimensions."""
        theta, log_noise, kernels, start, pole, noise, rest, curves, level = self.layout
        is_vector = any(declared.dims for declared in self.target.declarations)
        poles = [pole] if self.modules.poles is Poles.OWN else pole
        places = [*([theta] if is_vector else theta), log_noise, *poles, *[rest] * bool(len(rest))]
        places += [*[curves] * bool(len(curves)), *noise, *kernels.T, *start, *level]
        return {d.name: np.asarray(p) for d, p in zip(self.declarations, places, strict=True)}

    @property
    def shape_names(self) -> list[str]:
        """The names of any shared pole and of the noise model's own parameters."""
        own = *self.modules.pole_declarations(self.longest), *self.noise.PARAMETERS
        return [declared.name for declared in own if not declared.dims]

    def laid_out(self, figures: Callable[[Declaration], Sequence[Any]]) -> Array:
        """Return a point for each of the ``figures`` that a declaration has."""
        points = np.empty((len(figures(VARIANCE)), self.slices.level.stop))
        for declared in self.declarations:
            for point, value in zip(points, figures(declared), strict=True):
                point[self.places[declared.name]] = value
        return points

    @cached_property
    def box(self) -> Box:
        """The range in which the marginal likelihood is maximized."""
        lower, upper, stride = self.laid_out(lambda declared: (*declared.bounds, declared.stride))
        if not self.noise.has_filter:
            self.split(lower).kernels[0] = self.split(upper).kernels[0] = self.switched_off
        if not any(map(len, self.ages)):
            lower[self.layout.start] = upper[self.layout.start] = self.usual[self.layout.start]
        return Box(lower, upper, stride)

    @property
    def switched_off(self) -> Array:
        """The hyperparameters that stand for a filter which is not `in_use`."""
        return self.kernel.guess(NOISE_FLOOR**2, 0.5)

    def allows(self, theta: Array) -> bool:
        """Whether the noise model goes with this target: without a filter it must be stable."""
        return self.noise.has_filter or self.target.is_stable(theta)

    def supports(self, point: Array) -> bool:
        """Whether a point has any density. One so far out that it would overflow has none."""
        theta, rest = point[: self.n_theta], np.abs(point[self.n_theta :])
        is_tame = rest.max() < OVERFLOWING and np.abs(theta).max(initial=0) < _HUGE
        return bool(is_tame and self.target.is_possible(theta) and self.allows(theta))

    def poles(self, points: Array) -> Array:
        """Return each non-parametric module's pole, or zero, for points along the last axis."""
        shape = (*points.shape[:-1], self.n_filters - 1)
        if not self.n_poles:
            return np.zeros(shape)
        return expit(points[..., self.slices.pole]) + np.zeros(shape)

    def curve_cost(self, point: Array) -> float:
        """Return what the prior of the curves' weights takes from the log evidence."""
        weights = point[self.slices.curves]
        return float(weights @ weights / 2 + sum(curve.price for curve in self.curves))

    def split(self, point: Array) -> Coordinates:
        """Take a point apart."""
        theta, log_noise, kernels, *others = self._parts_of(point)
        return Coordinates(theta, log_noise, kernels.reshape(self.n_filters, -1), *others)

    def join(
        self,
        theta: Array,
        log_noise: float,
        kernels: Array,
        start: ArrayLike = (),
        pole: ArrayLike = (),
        noise: ArrayLike = (),
        rest: ArrayLike = (),
        curves: ArrayLike = (),
        level: ArrayLike = (),
    ) -> Array:
        """Put a point together. The last six are cut to size, or filled up from their priors."""
        point = self.usual.copy()
        into = self.split(point)
        into.theta[:], point[self.n_theta], into.kernels[:] = theta, log_noise, kernels
        for view, given in zip(
            into[3:], map(np.asarray, (start, pole, noise, rest, curves, level)), strict=True
        ):
            view[: len(given)] = given[: len(view)]
        return point

    @cached_property
    def usual(self) -> Array:
        """The point at the centres of the declared priors."""
        return self.laid_out(lambda declared: declared.prior[:1])[0]

    @cached_property
    def _parts_of(self) -> Callable[[Array], Any]:
        return itemgetter(*self.slices)

    @cached_property
    def slices(self) -> Any:
        """`Coordinates` that hold slices, and the place of log σ̄²."""
        sizes = [self.n_theta, 1, self.n_poles, self.n_resting]
        sizes += [N_WEIGHTS * len(self.curves), len(self.noise.PARAMETERS)]
        sizes += [self.n_filters * self.kernel.n_hyper, len(self.start.PARAMETERS)]
        sizes += [len(self.level.declarations)]
        slices: list[Any] = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        theta, _, pole, rest, curves, noise, kernels, start, level = slices
        return Coordinates(theta, self.n_theta, kernels, start, pole, noise, rest, curves, level)

    # Kindred problems

    def with_segments(self, segments: Sequence[Segment]) -> Self:
        """Return the same model of other data, with the experiments numbered anew."""
        present = sorted({segment.experiment for segment in segments})
        numbered = (replace(s, experiment=present.index(s.experiment)) for s in segments)
        return replace(self, segments=tuple(numbered))

    def rested(self, experiments: Collection[int]) -> Self:
        """Return the problem in which these experiments begin in equilibrium.

        The core takes every signal to have been zero before a segment, so it gets them less
        their first values.
        """
        segments, firsts = [], self.first_segments
        for segment in self.segments:
            first = firsts[segment.experiment]
            if segment.experiment not in experiments:
                segments.append(segment)
            else:
                rest = first.inputs[:, 0] if segment is first else None
                number = sorted(experiments).index(segment.experiment)
                segments.append(
                    replace(segment, rest=rest, rest_number=number).less(first.first_values)
                )
        return replace(self, segments=tuple(segments), n_resting=len(experiments))

    def in_mid_run(self) -> Self:
        """Return the problem in which no experiment begins in equilibrium."""
        if not self.n_resting:
            return self
        segments = (replace(segment, rest=None, rest_number=None) for segment in self.segments)
        return replace(self, segments=tuple(segments), n_resting=0)

    def behind_curves(self, weights: Array) -> Self:
        """Return the linear problem whose inputs have passed through the curves."""
        segments = (passed_through(self.curves, weights, segment) for segment in self.segments)
        return replace(self, segments=tuple(segments), curves=())

    def with_changes(self, changes: Array) -> Self:
        """Add (1 + n_inputs, n) to the segments' signals, end to end."""
        parts = np.split(changes, np.cumsum([len(s.output) for s in self.segments])[:-1], axis=1)
        changed = copy.copy(self)  # which keeps all that does not depend on the signals
        vars(changed).pop("aligned", None)
        vars(changed).pop("bends", None)
        vars(changed)["segments"] = tuple(
            replace(s, output=s.output + own[0], inputs=s.inputs + own[1:])
            for s, own in zip(self.segments, parts, strict=True)
        )
        return changed

    def with_modules(self, **changes: Any) -> Self:
        """Return the same problem with another kernel, length or other field of its `Modules`."""
        return replace(self, modules=replace(self.modules, **changes))

    def with_delay(self, k: int, delay: int) -> Self:
        """Return the same problem with another delay for input k."""
        return replace(self, delays=(*self.delays[:k], delay, *self.delays[k + 1 :]))
