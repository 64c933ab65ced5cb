"""From a record as it was measured to complete ones, whose differences show what is unknown."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayes_netid.choice.feedthrough import Feedthrough, judge_feedthrough
from bayes_netid.choice.onsets import scan_onsets
from bayes_netid.core.arrays import Array, runs
from bayes_netid.core.parts.multirate import Multirate
from bayes_netid.data.record import Record
from bayes_netid.model.equation import Equation
from bayes_netid.model.innovations import placeholders, with_innovations
from bayes_netid.model.statement import is_papers_model
from bayes_netid.model.structure import Structure
from bayes_netid.sensors import holes
from bayes_netid.sensors.faults import Fault, find_faults, without_faults
from bayes_netid.sensors.gaps import interpolated, is_multirate, spans
from bayes_netid.sensors.noise import Denoiser
from bayes_netid.sensors.resolution import resolution, resolution_if_stuck
from bayes_netid.sensors.stack import Piece, Stack
from bayes_netid.sensors.suspects import FaultKind

#: The completions of a record, and of one in which fewer than one row in a hundred has a hole.
IMPUTATIONS, _FEW_IMPUTATIONS = 20, 8
_FEW_HOLES, _ROWS_PER_SPLIT = 3, 100
_LARGEST = 1e150  # its square must be a number


def stated_equation(
    structure: Structure, measured: Record, length: int, *, chooses_noise: bool
) -> Equation:
    """Look for faults, and state the equation with straight lines across the holes."""
    faults = faults_of(structure, measured)
    record = cleaned(structure, measured, faults)
    for name, *signals in zip(record.names, *_values(record), strict=True):
        if any((np.abs(signal) > _LARGEST).any() for signal in signals):
            raise ValueError(
                f"Signal {name!r} has values beyond {_LARGEST:g}. If they are a logger's code for "
                "a missing sample, use outliers='remove'."
            )
    if structure.gaps == "auto" and is_multirate([values[0] for values in _values(record)]):
        if chooses_noise:
            has_others = len(structure.filters) > 1
            structure = replace(structure, noise=Multirate.name, shared_pole=has_others)
        if structure.form != "output-error" or not structure.is_multirate:
            needs = (
                f"{structure.noise} noise"
                if structure.form == "output-error"
                else "the equation-error form"
            )
            raise ValueError(
                f"The output {structure.output!r} is missing in most rows, and {needs} needs its "
                "past. Use the default."
            )
    if structure.innovations and (structure.is_multirate or structure.sensor_noise):
        cause = "a multirate output" if structure.is_multirate else "sensor_noise"
        raise ValueError(
            f"A shared disturbance cannot be allowed for together with {cause}. Use MISO itself "
            "to fit without regard to the disturbance, at the risk of bias."
        )
    if not is_papers_model(structure):
        structure = replace(structure, resolution=_output_resolution(structure, record, faults))
    bridged = Imputation(structure, record).bridged
    equation = Equation.build(
        structure, with_innovations(structure, bridged, placeholders(structure)), length
    )
    for k, size in structure.sensor_noise:
        if size >= (spread := np.nanstd(np.hstack(_values(record))[k])):
            raise ValueError(
                f"The sensor_noise of {record.names[k]!r}, {size:g}, is no less than the signal's "
                f"own standard deviation, {spread:.3g}. Give a standard deviation, in its units."
            )
    return replace(equation, measured=measured, faults=faults)


def _output_resolution(structure: Structure, record: Record, faults: Sequence[Fault]) -> float:
    outputs = [values[0] for values in _values(record)]
    left_in = () if structure.outliers == "remove" else faults
    stuck = [
        f for f in left_in if f.signal == 0 and f.kind in (FaultKind.CLIPPED, FaultKind.FROZEN)
    ]
    n_stuck = sum(len(fault.rows) for fault in stuck)
    return max(resolution(outputs), resolution_if_stuck(outputs, n_stuck))


def faults_of(
    structure: Structure, record: Record, usual: Array | None = None
) -> tuple[Fault, ...]:
    """Return a record's faults, unless they are to be kept unseen."""
    return () if structure.outliers == "keep" else find_faults(_values(record), usual)


def cleaned(structure: Structure, record: Record, faults: Sequence[Fault]) -> Record:
    """Return the record less its faults, if those are to be removed."""
    if not faults or structure.outliers != "remove":
        return record
    return with_values(record, without_faults(_values(record), faults))


def with_bridged_inputs(structure: Structure, record: Record) -> Record:
    """Draw straight lines across the inputs' holes, for a free run."""
    return Imputation(replace(structure, noise=Multirate.name, sensor_noise=()), record).bridged


class Imputation:
    """A record's holes and sensor noise, and what can be made of them.

    A multirate output takes no part. Each hole then gets its mean, and the rest counts as noise.
    The draws have fixed seeds, so the same data give the same result. Unless it ``may_split``, even
    a single hole is filled.
    """

    def __init__(self, structure: Structure, record: Record, *, may_split: bool = True) -> None:
        self.structure, self.record, self._first = structure, record, int(structure.is_multirate)
        noise = [dict(structure.sensor_noise).get(k, 0.0) for k in range(len(record.names))]
        self._noise = np.array(noise[self._first :])
        self._places: list[tuple[int, slice]] = []
        self.has_holes = structure.gaps == "auto" and self._find_holes(may_split)
        if not self.has_holes and self._noise.any():
            self._cut(longest=0)

    def _cut(self, longest: int | None = None) -> None:
        signals = enumerate(values[self._first :] for values in _values(self.record))
        self._places = [(k, rows) for k, values in signals for rows in spans(values, longest)]
        vars(self).pop("_stack", None)

    def _find_holes(self, may_split: bool) -> bool:
        """Return whether there are holes to infer. Splitting at a very few is exact, and cheap."""
        if not any(np.isnan(values[self._first :]).any() for values in _values(self.record)):
            return False
        self._cut()
        masks = [np.isnan(piece.values).any(axis=0) for piece in self._pieces]
        few = min(_FEW_HOLES, sum(mask.size for mask in masks) // _ROWS_PER_SPLIT)
        may_split = may_split and self.structure.transient and not self._first
        has_many = sum(len(runs(mask)) for mask in masks) > few * may_split
        return has_many and self._stack.depth(holes.DEPTH, holes.ROOM) > 1

    @property
    def bridged(self) -> Record:
        """The record with straight lines across its holes."""
        if not self.has_holes:
            return self.record
        return self._with_stretches([interpolated(piece.values) for piece in self._pieces])

    @cached_property
    def typical(self) -> Record:
        """One complete record, without its sensor noise as far as that is known."""
        if not (self.has_holes or self._noise.any()):
            return self.record
        return self._as_record(
            self._denoiser(self._typical) if self._noise.any() else self._typical
        )

    @property
    def is_uncertain(self) -> bool:
        """Whether there are other `imputations`."""
        return (self.has_holes and not self._first) or bool(self._noise.any())

    def imputations(self) -> Iterator[Record]:
        """Yield records that are as plausible as the `typical` one; none if it is certain."""
        is_drawn = self.has_holes and not self._first
        rng = np.random.default_rng(1)
        for number in range(self._count if self.is_uncertain else 0):
            values = self._completed(self._completions.drawn[number]) if is_drawn else self._typical
            yield self._as_record(self._denoiser(values, rng) if self._noise.any() else values)

    def overstated(self) -> dict[str, float]:
        """Return the most sensor noise that each signal can hold, where more was stated."""
        if not self._noise.any():
            return {}
        triples = zip(
            self.record.names[self._first :], self._noise, self._denoiser.excess, strict=True
        )
        return {name: size / excess**0.5 for name, size, excess in triples if excess > 1}

    @property
    def _pieces(self) -> list[Piece]:
        signals = _values(self.record)
        return [Piece(signals[k][self._first :, rows], k) for k, rows in self._places]

    @cached_property
    def _stack(self) -> Stack:
        return Stack(self._pieces)

    @cached_property
    def _count(self) -> int:
        has_others = self._noise.any() or self.structure.innovations
        is_little = not has_others and self._stack.holes.any(axis=0).mean() < 0.01
        return _FEW_IMPUTATIONS if is_little else IMPUTATIONS

    @cached_property
    def _completions(self) -> holes.Completions:
        rng = np.random.default_rng(0)
        return holes.completions(self._stack, self._count, rng, has_output=not self._first)

    @cached_property
    def _typical(self) -> Array:
        if not self.has_holes:
            return self._stack.values
        return self._completed(self._completions.mean if self._first else self._completions.typical)

    def _completed(self, fillings: Array) -> Array:
        values = self._stack.values.copy()
        values[self._stack.holes] = fillings
        return values

    @cached_property
    def _denoiser(self) -> Denoiser:
        if not (self._places and self._stack.depth(1)):
            raise ValueError(
                "Too few samples to tell the signals from their sensor_noise: that takes about "
                "ten for each signal, with none missing."
            )
        spreads, has_output = self._noise / self._stack.scales, not self._first
        return Denoiser(self._stack, self._typical, spreads, self._leading(), has_output=has_output)

    def _leading(self) -> list[int]:
        """Return the signals that act on the output within the sample."""
        if self._first:
            return []
        structure = self.structure
        problem = Equation.build(structure, self._as_record(self._typical), 1).problem
        feedthrough = judge_feedthrough(problem, scan_onsets(problem).onsets)
        leading = [
            k + 1
            for k, delay in enumerate(structure.delays)
            if not delay or feedthrough.get(k) is Feedthrough.PLANT
        ]
        return [len(structure.inputs) + 1] * (structure.excitation is not None) + leading

    def _as_record(self, values: Array) -> Record:
        """Return the record with the tape's values in it; those that stay keep their last digit."""
        stretches = self._stack.in_units(values)
        for new, (old, _) in zip(stretches, self._pieces, strict=True):
            np.copyto(new, old, where=np.isfinite(old) & (self._noise == 0)[:, None])
        return self._with_stretches(stretches)

    def _with_stretches(self, stretches: list[Array]) -> Record:
        signals = [values.copy() for values in _values(self.record)]
        for (k, rows), stretch in zip(self._places, stretches, strict=True):
            signals[k][self._first :, rows] = stretch
        return with_values(self.record, signals)


def _values(record: Record) -> list[Array]:
    return [experiment.values for experiment in record.experiments]


def with_values(record: Record, signals: list[Array]) -> Record:
    """Return the record with other signals, an array for each experiment."""
    pairs = zip(record.experiments, signals, strict=True)
    return replace(record, experiments=tuple(e._replace(values=values) for e, values in pairs))
