"""One node's equation: its data, and the parts that its model is composed of."""

import copy
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from bayes_netid.core.arrays import Array, Indices, delayed
from bayes_netid.core.optimize import Box
from bayes_netid.core.parts.bounds import Limits
from bayes_netid.core.parts.curve import N_WEIGHTS, WEIGHTS, Curve, passed_through
from bayes_netid.core.parts.declaration import Declaration
from bayes_netid.core.parts.kernels import Kernel
from bayes_netid.core.parts.layout import Coordinates, Group, Layout
from bayes_netid.core.parts.level import OFFSET_SPREAD, Level
from bayes_netid.core.parts.modules import Modules, Poles
from bayes_netid.core.parts.noise import NOISE_FLOOR, NoiseModel
from bayes_netid.core.parts.segment import Segment
from bayes_netid.core.parts.start import REST_LEVEL, Start
from bayes_netid.core.parts.target import Target
from bayes_netid.core.parts.whitening import NoWhitening, Whitening
from bayes_netid.core.systems.poles import is_stable

#: A record over twice this long is first searched on this many samples. They are enough to find the
#: structure, and the whole record then only refines the estimate.
PILOT_SAMPLES = 20_000

#: Central differences of this size give the whitening's slopes to about ten digits.
WHITENING_STEP = 1e-5

#: Products of a few parameters would overflow if their logarithms or logits were this large.
OVERFLOWING = 150.0

#: No coordinate of θ comes near this for signals of unit size, unless a sampler has gone astray.
_HUGE = 1e9


class Coefficients(NamedTuple):
    """The unknowns that enter linearly, which the marginal likelihood integrates out.

    Any leading axes count draws.

    Attributes
    ----------
    filters : (..., n_filters, length)
        The paper's m: the impulse responses of M_j and of each M_jk.
    states : (..., n_segments, n_states)
        Each segment's initial state.
    offsets : (..., n_offsets)
        For each experiment in turn, its offset and then the weights of its trend and cycles.
    """

    filters: Array
    states: Array
    offsets: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """The equation of one node, with its signals scaled to unit size.

    Each part declares its own parameters. A *point* is the vector of all their coordinates, which
    `split` takes apart and `join` puts together.

    Attributes
    ----------
    segments
        The data, in unbroken runs of samples.
    delays
        Each input's delay in samples. If there is a target, its input comes first.
    target, modules
        The parametric module B/F, and the non-parametric ones.
    noise, start, level
        The models of the disturbance, of the initial conditions, and of the offset and the trend.
    output_error
        Whether the equation is divided by the target's denominator. The paper's is not.
    n_resting
        The number of experiments that begin in equilibrium.
    curves
        The static nonlinearities in front of some inputs.
    limits
        Any bounds of the user's, within which the search keeps.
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
    limits: Limits | None = None

    # The samples

    @cached_property
    def readings(self) -> list[Indices]:
        """The rows in which each segment has an output: all, unless the output is multirate."""
        return [np.flatnonzero(np.isfinite(segment.output)) for segment in self.segments]

    @cached_property
    def sizes(self) -> list[int]:
        """The number of the output's readings in each segment."""
        return [len(rows) for rows in self.readings]

    @cached_property
    def n_samples(self) -> int:
        """The paper's N: the number of the output's readings."""
        return sum(self.sizes)

    @cached_property
    def n_rows(self) -> int:
        """The number of rows in all segments, which exceeds N if the output is multirate."""
        return sum(len(segment.output) for segment in self.segments)

    @cached_property
    def longest(self) -> int:
        """The number of rows in the longest segment."""
        return max(len(segment.output) for segment in self.segments)

    @cached_property
    def aligned(self) -> tuple[Segment, ...]:
        """The segments with each input shifted by its delay, and with zeros between readings."""
        return tuple(
            replace(
                segment,
                output=self.noise.without_gaps(segment.output),
                inputs=np.array(list(map(delayed, segment.inputs, self.delays))),
            )
            for segment in self.segments
        )

    @cached_property
    def bends(self) -> list[list[Array]]:
        """For each segment and each curve, the spline basis (n_weights, n) at the input's samples.

        The input behind its curve is the input itself plus the curve's weights times this array.
        """

        def bends_of(segment: Segment, curve: Curve) -> Array:
            """Return what each weight of a curve adds to its input, less what it adds at zero."""
            assert segment.origins is not None
            from_zero = np.append(0, segment.inputs[curve.place])
            rows = curve.bends(from_zero + segment.origins[curve.place])
            return np.ascontiguousarray(rows[:, 1:] - rows[:, :1])  # so that zero stays zero

        return [[bends_of(segment, curve) for curve in self.curves] for segment in self.segments]

    @property
    def first_segments(self) -> dict[int, Segment]:
        """The first segment of each experiment, by the experiment's number."""
        return {segment.experiment: segment for segment in reversed(self.segments)}

    @property
    def resting(self) -> frozenset[int]:
        """The experiments that begin in equilibrium."""
        return frozenset(s.experiment for s in self.segments if s.rest is not None)

    @property
    def is_long(self) -> bool:
        """Whether the record is so long that the search begins on a part of it, the `pilot`."""
        return self.n_samples > 2 * PILOT_SAMPLES and not self.noise.is_multirate

    @property
    def pilot(self) -> Self:
        """The problem on which the search begins: this one, or a part of a very long record.

        The record is cut into pieces of `PILOT_SAMPLES` rows. Those in which the first input has
        the most energy are kept, until they have that many rows together.
        """
        if not self.is_long:
            return self
        pieces = []
        for segment in self.segments:
            # A model that starts from rest can only take the beginning of a segment.
            starts = range(0, len(segment.output), PILOT_SAMPLES) if self.start.is_mid_run else [0]
            pieces += [segment.cut(start, start + PILOT_SAMPLES) for start in starts]
        pieces.sort(key=lambda piece: -piece.inputs[0].var() * len(piece.output))
        totals = np.cumsum([len(piece.output) for piece in pieces])
        n_needed = np.searchsorted(totals, PILOT_SAMPLES) + 1
        return self.with_segments(pieces[:n_needed])

    # The regression

    @cached_property
    def nb(self) -> int:
        """The number of coefficients in the target's B."""
        return self.target.nb

    @cached_property
    def nf(self) -> int:
        """The number of coefficients in the target's F, after the leading one."""
        return self.target.nf

    @cached_property
    def kernel(self) -> Kernel:
        """The family of the filters' prior covariances."""
        return self.modules.kernel

    @cached_property
    def length(self) -> int:
        """The paper's l: the number of lags in each filter."""
        return self.modules.length

    @cached_property
    def first_other(self) -> int:
        """The place of the first input whose module is non-parametric."""
        return 1 if self.target else 0

    @cached_property
    def n_filters(self) -> int:
        """The number of filters: the noise filter M_j, and an M_jk for each non-target input."""
        return 1 + len(self.delays) - self.first_other

    @cached_property
    def active_filters(self) -> range:
        """The numbers of the estimated filters. Filter 0 is M_j, which some noise models lack."""
        return range(0 if self.noise.has_filter else 1, self.n_filters)

    @cached_property
    def in_use(self) -> Array:
        """A mask (n_filters, 1) to multiply the filters by: 1 for the `active_filters`, else 0."""
        weights = np.zeros((self.n_filters, 1))
        weights[self.active_filters] = 1
        return weights

    @cached_property
    def n_states(self) -> int:
        """The number of unknown initial values in each segment."""
        return self.n_joint_states + self.n_own_states

    @cached_property
    def n_joint_states(self) -> int:
        """The number of a segment's unknown initial values for F's poles and any shared pole.

        Their regressors are successive lags of one signal, the impulse response of those poles. The
        target's poles count only in the output-error form.
        """
        order = self.nf if self.output_error else 0
        if self.modules.poles is Poles.SHARED:
            order += 1
        return self.start.n_states(order)

    @cached_property
    def n_own_states(self) -> int:
        """The number of a segment's unknown initial values whose regressors are separate signals.

        Those are one for each module's own pole, and one for any constant in the rows before
        `first_state`.
        """
        has_level = self.start.has_lead_level(self.first_state)
        return self.n_pole_states + 1 if has_level else self.n_pole_states

    @cached_property
    def n_pole_states(self) -> int:
        """The number of a segment's unknown initial values for the modules' own poles."""
        return self.start.n_states(self.n_poles) if self.modules.poles is Poles.OWN else 0

    @cached_property
    def n_poles(self) -> int:
        """The number of poles in front of the non-parametric modules."""
        return self.modules.n_poles(self.n_filters - 1)

    @cached_property
    def first_input(self) -> int:
        """The row of the first non-parametric input among the filtered `Signals`.

        Before it come two rows, the output less the target's part and the impulse response for the
        `n_joint_states`, and then a row for each of the `n_own_states`.
        """
        return 2 + self.n_own_states

    @cached_property
    def n_delayed(self) -> int:
        """The number of rows in the filtered `Signals` up to and including the last input's.

        Their lags are the regressors. The rows of the offset, the trend and the cycles follow them.
        """
        return self.first_input + self.n_filters - 1

    @cached_property
    def n_experiments(self) -> int:
        """The number of experiments, each of which has one or more segments."""
        return 1 + max(segment.experiment for segment in self.segments)

    @cached_property
    def n_offsets(self) -> int:
        """The number of weights in the levels of all experiments."""
        return self.n_experiments * self.level.width

    @cached_property
    def level_terms(self) -> list[Array]:
        """The columns (n_terms, n) of the trend and the cycles in each segment."""
        return [self.level.columns(s.time, len(s.output)) for s in self.segments]

    def offset_column(self, time: Any, xp: ModuleType = np) -> Any:
        """Return the offset's regressor in the rows ``time`` of a segment. Usually it is just one.

        The exception is a target with a double integrator, in the output-error form. The output's
        own offset is then a part of the initial state, and what is left is an offset of the input.
        In the equation, which is divided by F̃, that builds up as the step response of F̃'s two
        slow poles. With a multirate output it builds up as a parabola.
        """
        if self.target.n_integrators < 2 or not self.output_error:
            return 1.0
        if self.noise.is_multirate:
            return (time / self.longest) ** 2
        decayed = time * self.margin / 2  # `stable_twin` moves a pole at 1 to exp(−margin / 2)
        return 1 - (1 + decayed) * xp.exp(-decayed)

    def offset_spreads(self, points: Array) -> Array:
        """Return the prior standard deviations (..., n_offsets) of the level's weights.

        Each experiment has its offset first, and then its trend and cycles. ``points`` has the
        coordinates along its last axis.
        """
        leading = points.shape[:-1]
        spreads = np.full((*leading, self.n_experiments, self.level.width), OFFSET_SPREAD)
        if self.level.terms:
            spreads[..., 1:] = self.level.spreads(points[..., None, self.slices.level])
        return spreads.reshape(*leading, self.n_offsets)

    @cached_property
    def known_sums(self) -> tuple[Array, Array]:
        """(V, g) for the constraints V s = g that known static gains put on the filters' sums s."""
        return self.modules.known_sums(self.n_filters, self.first_other)

    @property
    def is_papers(self) -> bool:
        """Whether this is the paper's own form, at rest and without an offset."""
        return not (self.output_error or self.start.is_mid_run or self.level.has_offset)

    @cached_property
    def is_divided(self) -> bool:
        """Whether the equation is divided by F̃, which is F with its unstable roots mirrored."""
        return self.output_error and self.nf > 0

    @cached_property
    def is_linear(self) -> bool:
        """Whether the filtered signals are affine in θ and in any levels at rest.

        The model must also have no parameter besides those, σ̄² and the hyperparameters: no pole in
        front of a module, no curve, and none of the noise model's own.
        """
        if not self.target.is_affine:
            return False
        if self.nf and (self.output_error or self.resting):  # F divides, or multiplies a level
            return False
        return self.n_leading == self.n_theta + 1 + self.n_resting  # the one is log σ̄²

    @cached_property
    def margin(self) -> float:
        """The distance from the unit circle, as |log modulus|, within which a pole counts as on it.

        Such a pole falls by less than e⁴ over the longest segment. `stable_twin` moves it inwards.
        """
        return min(0.02, 4 / self.longest)

    def stays_bounded(self, theta: Array) -> bool:
        """Whether no mode of the target grows by a factor of e within the longest segment.

        Unlike a test of stability, this lets an integrator pass.
        """
        _, f = self.target.polynomials(theta)
        # This multiplies every root of F by exp(−1 / longest).
        return is_stable(f * np.exp(-np.arange(len(f)) / self.longest))

    @cached_property
    def first_state(self) -> int:
        """The row of a segment from which its unknown past acts as a free response of the poles.

        Inputs from before the record reach the output through B until the row delay + nb − 2. The
        nf initial values of the free response can stand for the last nf of those rows.
        """
        delay = self.delays[0]
        if not self.target and self.start.has_lead_level(max(self.delays) - 1):
            delay = max(self.delays)  # no input is first among those without a target
        first = max(delay + self.nb - 1 - self.nf, 0)
        # If the rows before it have a level of their own, M_j still sees that in the next row.
        return first + 1 if self.start.has_lead_level(first) else first

    @property
    def lead(self) -> int:
        """The last row in which an input from before the record still arrives after its delay."""
        through_b = self.delays[0] + self.nb - 2
        through_any_delay = max(self.delays) - 1
        return max(through_b, through_any_delay, 0)

    @cached_property
    def ages(self) -> tuple[Array, ...]:
        """For each segment, the age of the start-up transient in each reading that it reaches.

        The age is the number of rows for which the transient has decayed. A segment that begins at
        rest has no transient, and gets an empty array.
        """
        by_row = self.start.ages(self.lead, self.length)
        ages = []
        for segment, rows in zip(self.segments, self.readings, strict=True):
            n_reached = rows.searchsorted(len(by_row)) if segment.rest is None else 0
            ages.append(by_row[rows[:n_reached]])
        return tuple(ages)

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
        if not self.is_whitened:
            return NoWhitening()
        coordinates = self.split(point)
        return Whitening(self.noise.bands(self._gaps, coordinates.log_noise, coordinates.noise))

    def nearby_whitenings(self, point: Array) -> Iterator[tuple[int, Whitening, Whitening]]:
        """Yield (place, ahead, behind) for each coordinate on which the `whitening` depends.

        ``ahead`` and ``behind`` are the whitenings with that coordinate moved by ±
        `WHITENING_STEP`. They give central differences, so that a noise model needs no derivatives
        of its own.
        """
        places = self.layout.noise.tolist()
        if self.noise.sensor_variance:  # the bands hold its ratio to σ̄²
            places.insert(0, self.slices.log_noise)
        for place in places:
            step = np.zeros(len(point))
            step[place] = WHITENING_STEP
            yield place, self.whitening(point + step), self.whitening(point - step)

    @cached_property
    def _gaps(self) -> Array:
        """The number of rows from each reading to the one before; infinite if there is none."""
        return np.concatenate([np.diff(rows, prepend=-np.inf) for rows in self.readings])

    # The parameters

    @cached_property
    def _groups(self) -> dict[str, Group]:
        """The parameters of each part, under the names of the fields of `Coordinates`."""
        spacing = self.n_rows / self.n_samples  # the mean number of rows per reading
        return {
            "theta": self.target.parameters,
            "log_noise": Group((self.noise.variance,)),
            "pole": self.modules.pole_parameters(self.n_filters - 1, self.longest),
            "rest": Group((REST_LEVEL,), self.n_resting) if self.n_resting else Group(),
            "curves": Group((WEIGHTS,), N_WEIGHTS * len(self.curves)) if self.curves else Group(),
            "noise": Group(self.noise.declarations(spacing, self.longest)),
            "kernels": Group(self.kernel.declarations, self.n_filters),
            "start": Group(self.start.declarations(self.length, self.longest)),
            "level": Group(self.level.declarations),
        }

    @cached_property
    def _arrangement(self) -> Layout:
        return Layout(self._groups)

    def __getstate__(self) -> dict[str, Any]:
        # Declarations hold functions, which pickle refuses. They are made again when needed.
        return {name: value for name, value in vars(self).items() if name != "_groups"}

    @property
    def declarations(self) -> tuple[Declaration, ...]:
        """The parameters of this model, in their order in a point."""
        return tuple(declared for group in self._groups.values() for declared in group.declarations)

    @property
    def places(self) -> dict[str, Indices]:
        """Where each parameter lies in a point, by its name and in the shape of its dimensions."""
        return self._arrangement.places

    @cached_property
    def slices(self) -> Any:
        """`Coordinates` that hold each part's slice of a point, and the index of log σ̄²."""
        return self._arrangement.slices

    @cached_property
    def layout(self) -> Any:
        """`Coordinates` that hold each part's indices into a point, in the shape of that part."""
        return self.split(np.arange(self._arrangement.size))

    def split(self, point: Array) -> Coordinates:
        """Return the parts of a point by name. The arrays are views into it."""
        return self._arrangement.split(point)

    def join(self, **parts: ArrayLike) -> Array:
        """Put a point together from fields of `Coordinates`.

        What is left out or too short is filled up from `usual`. What is too long is cut to size, so
        that a caller need not know which parameters this model has.
        """
        point = self.usual.copy()
        for name, given in parts.items():
            places = np.ravel(getattr(self.layout, name))
            values = np.ravel(given)
            n = min(len(places), len(values))
            point[places[:n]] = values[:n]
        return point

    @cached_property
    def n_theta(self) -> int:
        """The number of the target's coordinates, which come first in a point."""
        return self.target.size

    @property
    def n_leading(self) -> int:
        """The number of coordinates before the kernels' hyperparameters in a point.

        They are θ, log σ̄², the modules' poles, the levels at rest, the curves' weights and the
        noise model's own parameters.
        """
        return self.slices.kernels.start

    @cached_property
    def moving(self) -> Indices:
        """The indices of the coordinates on which the filtered signals depend.

        They are θ, the modules' poles, the levels at rest and the curves' weights.
        """
        layout = self.layout
        return np.concatenate([layout.theta, layout.pole, layout.rest, layout.curves])

    @property
    def shape_names(self) -> list[str]:
        """The names of any shared pole and of the noise model's own parameters."""
        own = self._groups["pole"].declarations + self._groups["noise"].declarations
        return [declared.name for declared in own if not declared.dims]

    def laid_out(self, figures: Callable[[Declaration], Sequence[Any]]) -> Array:
        """Collect some numbers from every parameter's declaration, each in the layout of a point.

        ``figures`` picks the numbers, and the result (n_figures, n_coordinates) has a row for each.
        So ``laid_out(lambda declared: declared.bounds)`` gives all the lower and all the upper
        bounds.
        """
        by_name = {declared.name: figures(declared) for declared in self.declarations}
        n_figures = len(next(iter(by_name.values())))
        points = np.empty((n_figures, self._arrangement.size))
        for name, values in by_name.items():
            for point, value in zip(points, values, strict=True):
                point[self.places[name]] = value
        return points

    @cached_property
    def usual(self) -> Array:
        """The point at the centres of the declared priors."""
        centres, _ = self.laid_out(lambda declared: declared.prior)
        return centres

    @cached_property
    def box(self) -> Box:
        """The bounds and the step limits within which the marginal likelihood is maximized.

        They include the user's limits. Hyperparameters without any effect are held fixed: those of
        M_j under a noise model that has no filter, and those of a start-up transient that reaches
        no row.
        """
        lower, upper, stride = self.laid_out(lambda declared: (*declared.bounds, declared.stride))
        box = Box(lower, upper, stride)
        if not self.noise.has_filter:
            box = box.pinned(self.layout.kernels[0], self.switched_off)
        if not len(self.all_ages):
            box = box.pinned(self.layout.start, self.usual[self.layout.start])
        return box if self.limits is None else self.limits.narrow(box)

    @property
    def switched_off(self) -> Array:
        """Kernel hyperparameters with a negligible variance, for a filter that is not estimated."""
        return self.kernel.guess(variance=NOISE_FLOOR**2, decay=0.5)

    def allows(self, theta: Array) -> bool:
        """Whether the noise model goes with this target. Only M_j can absorb unstable poles."""
        return self.noise.allows(self.target, theta)

    def supports(self, point: Array) -> bool:
        """Whether the evidence can be evaluated at a point.

        It cannot if a coordinate is large enough to overflow, or if the noise model does not allow
        θ.
        """
        theta, others = point[: self.n_theta], point[self.n_theta :]
        is_tame = np.abs(others).max() < OVERFLOWING and np.abs(theta).max(initial=0) < _HUGE
        return bool(is_tame and self.target.is_possible(theta) and self.allows(theta))

    def poles(self, points: Array) -> Array:
        """Return each non-parametric module's pole, or zero, for points along the last axis."""
        poles = np.zeros((*points.shape[:-1], self.n_filters - 1))
        if self.n_poles:
            poles[:] = expit(points[..., self.slices.pole])
        return poles

    def curve_cost(self, point: Array) -> float:
        """Return the penalty for the inputs' curves, which is subtracted from the log evidence.

        It is ‖z‖²/2 from the standard normal prior of their weights z, plus each curve's Occam
        penalty.
        """
        weights = point[self.slices.curves]
        return float(weights @ weights / 2 + sum(curve.price for curve in self.curves))

    # Related problems

    def with_segments(self, segments: Sequence[Segment]) -> Self:
        """Return the same model of other data, with the experiments numbered anew."""
        present = sorted({segment.experiment for segment in segments})
        numbered = (replace(s, experiment=present.index(s.experiment)) for s in segments)
        return replace(self, segments=tuple(numbered))

    def with_trend(self, trend: str) -> Self:
        """Return the problem with this trend of the output.

        With an integrator in the target, the factor F/F̃ turns a ramp of the output into a decay.
        """
        is_filtered = self.target.integrator and not self.noise.is_multirate
        # `stable_twin` moves a pole at 1 to exp(−margin / 2), which gives the rate of that decay.
        leak = self.margin / 2 if is_filtered else 0.0
        level = replace(self.level, trend=trend, leak=leak)
        return self if level == self.level else replace(self, level=level)

    def rested(self, experiments: Collection[int]) -> Self:
        """Return the problem in which these experiments begin in equilibrium.

        The core takes every signal to have been zero before a segment, so it gets them less
        their first values.
        """
        first_segments = self.first_segments
        segments = []
        for segment in self.segments:
            if segment.experiment in experiments:
                first = first_segments[segment.experiment]
                rest = first.inputs[:, 0] if segment is first else None
                number = sorted(experiments).index(segment.experiment)
                segment = replace(segment, rest=rest, rest_number=number)
                segment = segment.less(first.first_values)
            segments.append(segment)
        return replace(self, segments=tuple(segments), n_resting=len(experiments))

    def in_mid_run(self) -> Self:
        """Return the problem in which no experiment begins in equilibrium."""
        if not self.n_resting:
            return self
        segments = (replace(segment, rest=None, rest_number=None) for segment in self.segments)
        return replace(self, segments=tuple(segments), n_resting=0)

    def behind_curves(self, weights: Array) -> Self:
        """Return the problem without curves, whose inputs have been passed through them instead.

        ``weights`` holds those of all the curves, end to end.
        """
        segments = (passed_through(self.curves, weights, segment) for segment in self.segments)
        return replace(self, segments=tuple(segments), curves=())

    def with_changes(self, changes: Array) -> Self:
        """Return the problem with ``changes`` (1 + n_inputs, n_rows) added to its signals.

        The first row of ``changes`` is the output's, and the segments lie end to end along the
        columns.
        """
        ends = np.cumsum([len(segment.output) for segment in self.segments])
        by_segment = np.split(changes, ends[:-1], axis=1)
        segments = tuple(
            replace(segment, output=segment.output + own[0], inputs=segment.inputs + own[1:])
            for segment, own in zip(self.segments, by_segment, strict=True)
        )
        # A sampler calls this for each gradient. So the copy keeps the cached properties, except
        # for the two that depend on the signals' values.
        changed = copy.copy(self)
        vars(changed).pop("aligned", None)
        vars(changed).pop("bends", None)
        vars(changed)["segments"] = segments
        return changed

    def with_modules(self, **changes: Any) -> Self:
        """Return the same problem with another kernel, length or other field of its `Modules`."""
        return replace(self, modules=replace(self.modules, **changes))

    def with_delay(self, k: int, delay: int) -> Self:
        """Return the same problem with another delay for input k."""
        return replace(self, delays=(*self.delays[:k], delay, *self.delays[k + 1 :]))
