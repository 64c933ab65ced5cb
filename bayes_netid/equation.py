"""A structure applied to a record: the bridge between the user's units and the core's."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import expit

from bayes_netid.core.arrays import Array, is_smooth
from bayes_netid.core.kernels import KERNELS
from bayes_netid.core.problem import Problem, Segment
from bayes_netid.data.record import Record, runs
from bayes_netid.limits import check_size
from bayes_netid.parameters import Parameters, as_dict
from bayes_netid.structure import Structure

#: A shorter stretch between gaps is all transient, and is left out of a fit.
SHORTEST_SEGMENT = 8

_TINY = 1e-300


class Stretch(NamedTuple):
    """Where a segment lies in the record."""

    experiment: int
    rows: slice


@dataclass(frozen=True, eq=False)
class Equation:
    """One node's equation with its data.

    The core sees each signal less a centre and divided by its ``scales`` (1 + n_inputs,), which
    makes every result independent of the units. The centres are the ``means`` (n_experiments,
    1 + n_inputs), or a smooth signal's first sample; without an offset, both are zero.
    """

    structure: Structure
    record: Record
    stretches: tuple[Stretch, ...]
    means: Array
    scales: Array
    problem: Problem

    @classmethod
    def build(cls, structure: Structure, record: Record, length: int) -> Self:
        """Cut the record at its gaps, check that it can carry the model, and scale it."""
        stretches = find_stretches(record, SHORTEST_SEGMENT)
        _check_samples(structure, record, stretches)
        centres = np.zeros((len(record.experiments), 1 + len(structure.inputs)))
        means = centres.copy()
        squares, count = np.zeros(centres.shape[1]), 0
        for number in sorted({stretch.experiment for stretch in stretches}):
            own = [s for s in stretches if s.experiment == number]
            values = np.hstack([node_signals(structure, record, stretch) for stretch in own])
            if structure.offset:
                centres[number] = means[number] = values.mean(axis=1)
            varies = np.ptp(values, axis=1) > 1e-14 * np.abs(values[:, 0])
            squares += varies * ((values - centres[number, :, None]) ** 2).sum(axis=1)
            count += values.shape[1]
            if structure.held_start and structure.transient and structure.offset:
                longest = max(own, key=lambda stretch: stretch.rows.stop - stretch.rows.start)
                centres[number] = _resting_point(
                    node_signals(structure, record, longest), centres[number]
                )
        for name, size in zip(structure.signals, squares, strict=False):
            if not size:
                raise ValueError(
                    f"Signal {name!r} is constant, so it says nothing of any dynamics."
                )
        scales = np.sqrt(squares / count)
        problem = scaled_problem(structure, record, stretches, centres, scales, length)
        check_size(problem)
        return cls(structure, record, stretches, means, scales, problem)

    def like(self, problem: Problem) -> Self:
        """Return the equation of the same record, with the choices that a problem holds."""
        return replace(self, structure=self.structure.like(problem), problem=problem)

    @property
    def dt(self) -> float:
        """The sampling interval; one if the data have no time."""
        return self.record.dt or 1.0

    @cached_property
    def theta_units(self) -> Array:
        """What multiplies the core's θ to give the user's."""
        gain = self.scales[0] / self.scales[1]
        return np.array([gain] * self.structure.nb + [1.0] * self.structure.nf)

    @cached_property
    def filter_units(self) -> Array:
        """What multiplies each of the core's filters to give the user's."""
        return self.scales[0] / np.delete(self.scales, [1] if self.structure.nb else [])

    @property
    def log_jacobian(self) -> float:
        """What to add to the core's log density to get that of the output in its own units."""
        return -self.problem.n_samples * math.log(self.scales[0])

    def observed(self) -> Array:
        """Return the output in the samples that are used, end to end."""
        experiments = self.record.experiments
        return np.concatenate([experiments[e].values[0, rows] for e, rows in self.stretches])

    def to_parameters(self, point: Array) -> Parameters:
        """Turn the core's point into the user's parameters."""
        theta, log_noise, kernels, start_up = self.problem.split(point)
        decay = expit(kernels[:, 1])
        first_lag = np.exp(kernels[:, 0]) * self.filter_units**2
        transient = (math.exp(start_up[0]), expit(start_up[1])) if len(start_up) else ()
        return Parameters(
            theta * self.theta_units,
            first_lag / decay**self.problem.kernel.decay_power,
            decay,
            math.exp(log_noise) * self.scales[0] ** 2,
            np.tanh(kernels[:, 2] / 2) if kernels.shape[1] > 2 else None,
            *transient,
        )

    def to_point(self, parameters: Parameters) -> Array:
        """Turn the user's parameters into the core's point."""
        self._check_shapes(parameters)
        values = as_dict(parameters)
        for name in ("kernel_scale", "kernel_decay"):  # zero is allowed, and has no logarithm
            values[name] = np.maximum(values[name], _TINY)
        return self.pack(values, np)

    def pack(self, values: Mapping[str, Any], xp: ModuleType) -> Any:
        """Do `to_point` on the fields of `Parameters`, with NumPy or with PyTensor as ``xp``."""

        def logit(p: Any) -> Any:
            return xp.log(p) - xp.log1p(-p)

        problem, decay = self.problem, values["kernel_decay"]
        log_scale = xp.log(values["kernel_scale"]) - 2 * np.log(self.filter_units)
        kernels = [log_scale + problem.kernel.decay_power * xp.log(decay), logit(decay)]
        if problem.kernel.n_hyper > 2:
            kernels.append(2 * xp.arctanh(values["kernel_correlation"]))
        parts = [values["theta"] / self.theta_units] if problem.n_theta else []
        parts.append(xp.stack([xp.log(values["noise_variance"]) - 2 * math.log(self.scales[0])]))
        parts.append(xp.stack(kernels, axis=1).ravel())
        if problem.transient:
            start_up = xp.log(values["transient_scale"]), logit(values["transient_decay"])
            parts.append(xp.stack(start_up))
        return xp.concatenate(parts)

    def _check_shapes(self, parameters: Parameters) -> None:
        if not isinstance(parameters, Parameters):
            raise TypeError(f"Expected Parameters, not {type(parameters).__name__}.")
        structure = self.structure
        if (parameters.kernel_correlation is None) == (structure.kernel == "dc"):
            raise ValueError("kernel_correlation goes with kernel='dc', and only with that kernel.")
        for name in ("theta", "kernel_scale", "kernel_decay", "kernel_correlation"):
            labels = structure.coefficients if name == "theta" else list(structure.filters)
            if (values := getattr(parameters, name)) is not None and len(values) != len(labels):
                raise ValueError(
                    f"{name} has {len(values)} entries, but needs one each for {labels}."
                )


def find_stretches(record: Record, shortest: int) -> tuple[Stretch, ...]:
    """Return the runs of at least ``shortest`` samples in which no signal is missing."""
    return tuple(
        Stretch(number, rows)
        for number, experiment in enumerate(record.experiments)
        for rows in runs(np.isfinite(experiment.values).all(axis=0))
        if rows.stop - rows.start >= shortest
    )


def node_signals(structure: Structure, record: Record, stretch: Stretch) -> Array:
    """Return y = w_j − r_j and the inputs in one stretch, as a new array."""
    values = record.experiments[stretch.experiment].values[:, stretch.rows]
    signals = values[: 1 + len(structure.inputs)].copy()
    if structure.excitation is not None:
        signals[0] -= values[-1]
    return signals


def scaled_problem(
    structure: Structure,
    record: Record,
    stretches: tuple[Stretch, ...],
    centres: Array,
    scales: Array,
    length: int,
) -> Problem:
    """Hand a record to the core."""
    present = sorted({stretch.experiment for stretch in stretches})
    segments = []
    for stretch in stretches:
        signals = node_signals(structure, record, stretch)
        signals -= centres[stretch.experiment, :, None]
        signals /= scales[:, None]
        segments.append(Segment(signals[0], signals[1:], present.index(stretch.experiment)))
    return Problem(
        segments=tuple(segments),
        delays=structure.delays,
        nb=structure.nb,
        nf=structure.nf,
        length=length,
        kernel=KERNELS[structure.kernel],
        output_error=structure.form == "output-error",
        transient=structure.transient,
        offset=structure.offset,
        white_noise=structure.white_noise,
        shared_pole=structure.shared_pole,
    )


def _resting_point(signals: Array, means: Array) -> Array:
    """Return where the signals were before the record: smooth ones near their first sample.

    The core takes them to have been at their centres. A smooth signal that jumped there from its
    mean would act as a step that never happened, and tell of fast dynamics that it never excited.
    """
    smooth = np.array(list(map(is_smooth, signals)))
    return np.where(smooth & smooth[0] & smooth[1:].any(), signals[:, 0], means)


def _check_samples(structure: Structure, record: Record, stretches: tuple[Stretch, ...]) -> None:
    unknowns = structure.nb + structure.nf + 2 * len(structure.filters) + 1
    needed, delay = max(2 * unknowns, 15), max(structure.delays)
    usable = sum(max(rows.stop - rows.start - delay, 0) for _, rows in stretches)
    if usable < needed:
        raise ValueError(
            f"Too few samples: this model needs at least {needed}, and {usable} of the "
            f"{record.n_rows} are usable. A sample counts after the delay of {delay}, in a run of "
            f"at least {SHORTEST_SEGMENT} with no signal missing."
        )
