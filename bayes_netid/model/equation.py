"""A structure applied to a record: the bridge between the user's units and the core's."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.curve import CURVE_FLOOR
from bayes_netid.core.parts.declaration import Declaration, Units
from bayes_netid.core.parts.kernels import KERNELS
from bayes_netid.core.parts.level import NO_TREND, Level
from bayes_netid.core.parts.modules import Modules
from bayes_netid.core.parts.noise import NOISE_FLOOR
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.segment import Segment
from bayes_netid.core.parts.start import MidRun, Start
from bayes_netid.core.simulation import transfer_functions
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.core.uncertainty.laplace import square_root
from bayes_netid.data.record import Record
from bayes_netid.data.time.elapsed import elapsed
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

_EXACT_IN_SINGLE_PRECISION = 2**24  # whole numbers below this


@dataclass(frozen=True, eq=False)
class Equation:
    """One node's equation with its data, and with the fields of their `Scaling`.

    The ``record`` is what is fitted: the ``measured`` one with its holes imputed, its sensor noise
    taken off, and without its ``faults`` if they are to be removed. The ``taps`` (n_innovations,
    n_signals, lags) make its derived inputs.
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
        """Cut the record at its gaps, check that it can carry the model, and scale it."""
        stretches = usable_stretches(structure, record, SHORTEST_SEGMENT)
        check_samples(structure, record, stretches)
        if structure.at_rest:
            structure = replace(structure, resting=tuple(experiment_numbers(stretches)))
        centres, means, scales = scaling(structure, record, stretches)
        structure = with_knots(structure, record, stretches)
        problem = scaled_problem(structure, record, stretches, centres, scales, length)
        check_size(problem)
        return cls(structure, record, stretches, centres, means, scales, problem, record)

    def imputed(self, record: Record, taps: Array | None) -> Self:
        """Return the equation of a better guess at the same samples."""
        if record is self.record:
            return self
        built = self.build(self.structure, record, self.problem.length)
        return replace(built, measured=self.measured, faults=self.faults, taps=taps)

    def segments_of(self, record: Record) -> tuple[Segment, ...]:
        """Cut and scale another imputation of the record alike."""
        about = self.stretches, self.centres, self.scales, self.problem.length
        return scaled_problem(self.structure, record, *about).segments

    def like(self, problem: Problem) -> Self:
        """Return the equation of the same record, with the choices that a problem holds."""
        numbers = experiment_numbers(self.stretches)
        resting = tuple(numbers[k] for k in sorted(problem.resting))
        structure, centres = replace(self.structure.like(problem), resting=resting), self.centres
        if resting != self.structure.resting:
            centres = scaling(structure, self.record, self.stretches).centres
        return replace(self, structure=structure, centres=centres, problem=problem)

    @property
    def dt(self) -> float:
        """The sampling interval; one if the data have no time."""
        return self.record.dt or 1.0

    @cached_property
    def units(self) -> Units:
        """What the core's unit sizes are to the user."""
        gains = self.scales[0] / self.scales
        return Units(
            self.scales[0], gains[1], np.delete(gains, [1] if self.problem.target else []), self.dt
        )

    @property
    def log_jacobian(self) -> float:
        """What to add to the core's log density to get that of the output in its own units."""
        return -self.problem.n_samples * math.log(self.scales[0])

    @cached_property
    def checksum(self) -> float:
        """A number that tells this equation's signals and structure from another's."""
        problem = self.problem
        parameters = list(problem.places), problem.noise.has_filter, sorted(problem.resting)
        text = repr((parameters, float(self.dt), self.earlier_checksum))
        return float(zlib.crc32(text.encode()) % _EXACT_IN_SINGLE_PRECISION)

    @cached_property
    def earlier_checksum(self) -> float:
        """The `checksum` in the traces of earlier releases, which covers less of the structure."""
        problem = self.problem
        shape = problem.target.names, problem.delays, problem.kernel.name, self.structure.form
        known = self.structure.gains, self.structure.integrator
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
        output = np.concatenate([experiments[e].values[0, rows] for e, rows in self.stretches])
        return output[np.isfinite(output)]

    def to_values(self, points: Array) -> dict[str, Any]:
        """Return the user's values by name, θ included, for points along the last axis."""
        return packing.unpacked(self.problem, self.units, points)

    def to_points(self, values: Mapping[str, Any]) -> Array:
        """Undo `to_values`."""
        return packing.packed(self.problem, self.units, values)

    def to_parameters(self, point: Array) -> Parameters:
        """Turn the core's point into the user's parameters."""
        return packing.parameters_of(self.to_values(point))

    def to_point(self, parameters: Parameters) -> Array:
        """Turn the user's parameters into the core's point."""
        values = packing.values_of(parameters, self.problem, self.structure)
        with np.errstate(all="ignore"):
            point = self.to_points(values)
        packing.check_theta(parameters.theta, self.user_theta(point), self.problem.target.names)
        return point

    def user_theta(self, coordinates: Array) -> Array:
        """Turn the core's θ, along the last axis, into the user's."""
        return packing.user_theta(self.problem, self.units, coordinates)

    def core_theta(self, theta: Array) -> Array:
        """Undo `user_theta`."""
        return packing.core_theta(self.problem, self.units, theta)

    def theta_slopes(self, coordinates: Array) -> Array:
        """Return the derivative of `user_theta`, by a complex step."""
        steps = 1e-30j * np.eye(len(coordinates))
        return self.user_theta(coordinates + steps).imag.T * 1e30

    @cached_property
    def is_stated(self) -> Array:
        """Which entries of θ a known gain or an integrator fixes outright."""
        slopes = self.theta_slopes(np.linspace(0.1, 1, self.problem.n_theta))
        return np.abs(slopes).sum(axis=1) == 0

    def theta_of(self, values: Mapping[str, Array]) -> Array:
        """Return θ for values, or draws, of the declared parameters."""
        target = self.problem.target
        return (
            target.theta(values, self.units)
            if target
            else np.empty((*np.shape(values["noise_variance"]), 0))
        )

    def value_root(self, declared: Declaration, point: Array, root: Array) -> Array:
        """Turn a root of the covariance of the core's θ into one for a parameter of the target."""
        places = self.problem.places[declared.name]
        slopes = declared.value(point[places] + 1e-30j, {}, self.units).imag * 1e30
        return square_root(np.reshape(slopes, (-1, 1)) * root[places.ravel()])

    def module(self, points: Array, filters: Array, k: int) -> Transfers:
        """Return the module from input k in the user's units, for rows of points and filters."""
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
    """Hand a record to the core."""
    present, segments = experiment_numbers(stretches), []
    resting = set(structure.resting)
    for stretch in stretches:
        signals = node_signals(structure, record, stretch)
        signals -= centres[stretch.experiment, :, None]
        signals /= scales[:, None]
        rest = np.zeros(len(structure.inputs)) if stretch.experiment in resting else None
        resting.discard(stretch.experiment)
        time = elapsed(record.experiments[stretch.experiment], stretch.rows.start)
        number = stretch.experiment
        place = structure.resting.index(number) if number in structure.resting else None
        about = present.index(number), rest, time, place, (centres[number] / scales)[1:]
        segments.append(Segment(signals[0], signals[1:], *about))
    gains = tuple(
        (k, gain * scales[k + 1] / scales[0])
        for k, gain in structure.gains
        if k or structure.target is None
    )
    # The noise filter of a complete output takes its sensor's noise along with the rest.
    sensor_spread = dict(structure.sensor_noise).get(0, 0.0) / scales[0] * structure.is_multirate
    rounding = (structure.resolution / scales[0]) ** 2 / 12
    floor = CURVE_FLOOR if structure.curves else NOISE_FLOOR
    periods = tuple(period / (record.dt or 1.0) for period in structure.periods)
    span = max((segment.time + len(segment.output) for segment in segments), default=1.0)
    problem = Problem(
        segments=tuple(segments),
        delays=structure.delays,
        target=structure.parametric(float(scales[0] / scales[1])),
        modules=Modules(KERNELS[structure.kernel], length, gains, structure.poles),
        noise=structure.noise_model(sensor_spread**2, max(rounding - sensor_spread**2, floor)),
        start=MidRun(structure.lead_level) if structure.transient else Start(),
        level=Level(structure.offset, periods=periods, span=span),
        output_error=structure.form == "output-error",
        n_resting=len(structure.resting),
        curves=tuple(curve.scaled(1 / scales[1 + curve.place]) for curve in structure.curves),
    )
    return problem.with_trend(structure.trend or NO_TREND)
