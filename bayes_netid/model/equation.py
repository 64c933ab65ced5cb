"""A structure applied to a record: the bridge between the user's units and the core's."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.declaration import Declaration, Units
from bayes_netid.core.parts.level import NO_TREND
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.segment import Segment
from bayes_netid.core.simulation import transfer_functions
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.core.uncertainty.laplace import square_root
from bayes_netid.data.elapsed import elapsed
from bayes_netid.data.record import Record
from bayes_netid.model import packing
from bayes_netid.model.limits import check_size
from bayes_netid.model.parameters import Parameters
from bayes_netid.model.scaling import scaling, with_knots
from bayes_netid.model.segments import (
    Stretch,
    check_samples,
    experiment_numbers,
    node_signals,
    usable_stretches,
)
from bayes_netid.model.structure import Structure
from bayes_netid.sensors.faults import Fault
from bayes_netid.sensors.gaps import SHORTEST_SEGMENT

#: Whole numbers below this are exact in single precision, in which a trace may hold a checksum.
_EXACT_IN_SINGLE_PRECISION = 2**24


@dataclass(frozen=True, eq=False)
class Equation:
    """One node's equation with its data. It converts between the user's units and the core's.

    Attributes
    ----------
    structure
        The model, as it was stated or chosen.
    record
        What is fitted: the ``measured`` record with its holes imputed, its sensor noise taken off,
        and without its ``faults`` if they are to be removed.
    stretches
        Where each of the problem's segments lies in the record.
    centres, means, scales
        The `Scaling` of the signals.
    problem
        The same model and data as the core sees them: without names, and at unit size.
    measured, faults
        The record as the user gave it, and the faulty samples that were found in it.
    taps : (n_innovations, n_signals, n_lags)
        The filters that make the derived inputs, if there are any. See `innovations`.
    """

    structure: Structure
    record: Record
    stretches: tuple[Stretch, ...]
    centres: Array
    means: Array
    scales: Array
    problem: Problem
    measured: Record
    faults: tuple[Fault, ...] = ()
    taps: Array | None = None

    @classmethod
    def build(cls, structure: Structure, record: Record, length: int) -> Self:
        """Cut the record at its gaps, check that it can carry the model, and scale it.

        ``length`` is the number of lags in each non-parametric filter.
        """
        stretches = usable_stretches(structure, record, SHORTEST_SEGMENT)
        check_samples(structure, record, stretches)
        if structure.start.at_rest:
            structure = structure.with_start(resting=tuple(experiment_numbers(stretches)))
        centres, means, scales = scaling(structure, record, stretches)
        structure = with_knots(structure, record, stretches)
        problem = scaled_problem(structure, record, stretches, centres, scales, length)
        check_size(problem)
        return cls(structure, record, stretches, centres, means, scales, problem, measured=record)

    def imputed(self, record: Record, taps: Array | None) -> Self:
        """Return the equation built anew on an imputation of the same measured record."""
        if record is self.record:
            return self
        built = self.build(self.structure, record, self.problem.length)
        return replace(built, measured=self.measured, faults=self.faults, taps=taps)

    def segments_of(self, record: Record) -> tuple[Segment, ...]:
        """Return the segments of another imputation, cut and scaled just as this one's are."""
        return _scaled_segments(self.structure, record, self.stretches, self.centres, self.scales)

    def like(self, problem: Problem) -> Self:
        """Return the equation of the same record for a problem that the search has chosen.

        The structure takes over the problem's orders, delays and other choices. The centres are
        found anew if the problem has other experiments begin at rest.
        """
        numbers = experiment_numbers(self.stretches)
        resting = tuple(numbers[k] for k in sorted(problem.resting))
        structure = self.structure.like(problem).with_start(resting=resting)
        centres = self.centres
        if resting != self.structure.start.resting:
            centres = scaling(structure, self.record, self.stretches).centres
        return replace(self, structure=structure, centres=centres, problem=problem)

    @property
    def dt(self) -> float:
        """The sampling interval; one if the data have no time."""
        return self.record.dt or 1.0

    @cached_property
    def units(self) -> Units:
        """The factors from the core's units to the user's, for the output, gains and time."""
        gains = self.scales[0] / self.scales  # from each signal to the output, which is signal 0
        # Signal 1 is the first input. If that is the target's, it has no filter.
        filters = np.delete(gains, 1) if self.problem.target else gains
        return Units(output=self.scales[0], gain=gains[1], filters=filters, time=self.dt)

    @property
    def log_jacobian(self) -> float:
        """What to add to the core's log density to get that of the output in its own units."""
        return -self.problem.n_samples * math.log(self.scales[0])

    @cached_property
    def checksum(self) -> float:
        """A hash of the signals and the structure, to tell if a trace is of this equation."""
        problem = self.problem
        parameters = (list(problem.places), problem.noise.has_filter, sorted(problem.resting))
        timing = (float(self.dt), problem.target.hold)
        text = repr((parameters, timing, self.earlier_checksum))
        return float(zlib.crc32(text.encode()) % _EXACT_IN_SINGLE_PRECISION)

    @cached_property
    def earlier_checksum(self) -> float:
        """A hash of the measured signals and the main parts of the structure.

        Traces that earlier releases saved hold this one, so it must not change. `checksum` builds
        on it.
        """
        problem = self.problem
        parametric = self.structure.parametric
        shape = (problem.target.names, problem.delays, problem.kernel.name, parametric.form)
        known = (self.structure.gains, parametric.integrator)
        total = zlib.crc32(repr((shape, known)).encode())
        if problem.level.terms:
            total = zlib.crc32(repr((problem.level.trend, problem.level.periods)).encode(), total)
        if problem.curves:
            total = zlib.crc32(repr([curve.place for curve in problem.curves]).encode(), total)
        for experiment in self.measured.experiments:
            total = zlib.crc32(np.nan_to_num(experiment.values).astype("<f8").tobytes(), total)
        return float(total % _EXACT_IN_SINGLE_PRECISION)

    def observed(self) -> Array:
        """Return the output in the samples that are used, end to end."""
        experiments = self.record.experiments
        pieces = [experiments[number].values[0, rows] for number, rows in self.stretches]
        output = np.concatenate(pieces)
        return output[np.isfinite(output)]

    def to_values(self, points: Array) -> dict[str, Any]:
        """Return the user's values by name, θ included, for points along the last axis."""
        return packing.unpacked(self.problem, self.units, points)

    def to_points(self, values: Mapping[str, Any]) -> Array:
        """Return the core's points, along the last axis, for the user's values by name."""
        return packing.packed(self.problem, self.units, values)

    def to_parameters(self, point: Array) -> Parameters:
        """Turn the core's point into the user's parameters."""
        return packing.parameters_of(self.to_values(point))

    def to_point(self, parameters: Parameters) -> Array:
        """Turn the user's parameters into the core's point, if they suit this model."""
        values = packing.values_of(parameters, self.problem, self.structure)
        with np.errstate(all="ignore"):  # a θ that gives NaN is refused below
            point = self.to_points(values)
        packing.check_theta(parameters.theta, self.user_theta(point), self.problem.target.names)
        return point

    def user_theta(self, coordinates: Array) -> Array:
        """Turn the core's θ, along the last axis, into the user's."""
        return packing.user_theta(self.problem, self.units, coordinates)

    def core_theta(self, theta: Array) -> Array:
        """Turn the user's θ, along the last axis, into the core's."""
        return packing.core_theta(self.problem, self.units, theta)

    def theta_slopes(self, coordinates: Array) -> Array:
        """Return the Jacobian of the user's θ by the core's, with a row for each of the user's.

        It takes a complex step, f'(x) = Im f(x + ih) / h, which has no cancellation error.
        """
        steps = 1e-30j * np.eye(len(coordinates))
        return self.user_theta(coordinates + steps).imag.T * 1e30

    @cached_property
    def is_stated(self) -> Array:
        """For each entry of the user's θ, whether a known gain or an integrator fixes it.

        Such an entry depends on no coordinate, so its row of the Jacobian is zero at any point.
        """
        arbitrary_coordinates = np.linspace(0.1, 1, self.problem.n_theta)
        slopes = self.theta_slopes(arbitrary_coordinates)
        return np.abs(slopes).sum(axis=1) == 0

    def theta_of(self, values: Mapping[str, Array]) -> Array:
        """Return the user's θ, given values or draws of the declared parameters by name."""
        if not self.problem.target:
            shape_of_draws = np.shape(values["noise_variance"])
            return np.empty((*shape_of_draws, 0))
        return self.problem.target.theta(values, self.units)

    def value_root(self, declared: Declaration, point: Array, root: Array) -> Array:
        """Return a square root of the covariance of one of the target's parameters, in its units.

        ``root`` is a square root of the covariance of the core's θ. The parameter's rows of it are
        multiplied by the derivative of the user's value by the coordinate at ``point``. That
        derivative takes a complex step, f'(x) = Im f(x + ih) / h.
        """
        places = self.problem.places[declared.name]
        slopes = declared.value(point[places] + 1e-30j, {}, self.units).imag * 1e30
        return square_root(np.reshape(slopes, (-1, 1)) * root[places.ravel()])

    def module(self, points: Array, filters: Array, k: int) -> Transfers:
        """Return the module from input k in the user's units, once for each draw.

        ``points`` (n_draws, n) are the core's, and ``filters`` (n_draws, n_filters, length) are in
        the user's units.
        """
        scaled = filters / self.units.filters[:, None]
        module = transfer_functions.module(self.problem, points, scaled, k)
        return module.times(self.scales[0] / self.scales[k + 1])


def scaled_problem(
    structure: Structure,
    record: Record,
    stretches: tuple[Stretch, ...],
    centres: Array,
    scales: Array,
    length: int,
) -> Problem:
    """Return the core's problem for a record, given its `Scaling` and the filters' length."""
    segments = _scaled_segments(structure, record, stretches, centres, scales)
    # The known static gains of the non-parametric modules, between the scaled signals.
    module_gains = tuple(
        (k, gain * scales[k + 1] / scales[0])
        for k, gain in structure.gains
        if structure.inputs[k] != structure.target
    )
    span = max((segment.time + len(segment.output) for segment in segments), default=1.0)
    problem = Problem(
        segments=segments,
        delays=structure.delays,
        target=structure.core_target(gain_unit=float(scales[0] / scales[1])),
        modules=structure.modules.to_core(length, module_gains),
        noise=structure.noise.to_core(
            structure.sensors, output_scale=scales[0], has_curves=bool(structure.curves)
        ),
        start=structure.start.to_core(),
        level=structure.level.to_core(record.dt or 1.0, span),
        output_error=structure.parametric.form == "output-error",
        n_resting=len(structure.start.resting),
        curves=tuple(curve.scaled(1 / scales[1 + curve.place]) for curve in structure.curves),
    )
    return problem.with_trend(structure.level.trend or NO_TREND)


def _scaled_segments(
    structure: Structure,
    record: Record,
    stretches: tuple[Stretch, ...],
    centres: Array,
    scales: Array,
) -> tuple[Segment, ...]:
    """Return a segment for each stretch, with each signal less its centre and over its scale."""
    numbers = experiment_numbers(stretches)
    resting = structure.start.resting
    begun = set()
    segments = []
    for stretch in stretches:
        number = stretch.experiment
        signals = node_signals(structure, record, stretch)
        signals -= centres[number, :, None]
        signals /= scales[:, None]
        begins_at_rest = number in resting and number not in begun  # only the first stretch can
        begun.add(number)
        segment = Segment(
            output=signals[0],
            inputs=signals[1:],
            experiment=numbers.index(number),
            rest=np.zeros(len(structure.inputs)) if begins_at_rest else None,
            time=elapsed(record.experiments[number], stretch.rows.start),
            rest_number=resting.index(number) if number in resting else None,
            origins=(centres[number] / scales)[1:],
        )
        segments.append(segment)
    return tuple(segments)
