"""Multiple imputation: from a record with faults, holes and sensor noise to complete records.

A *hole* is a short run of missing samples, which is filled in. At a longer *gap* the record is
split. Each way of filling the holes and of taking off the sensor noise is an *imputation*, and the
differences between the fits to several of them show how much the record leaves unknown.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_netid.choice.feedthrough import Feedthrough, judge_feedthrough
from bayes_netid.choice.onsets import scan_onsets
from bayes_netid.core.arrays import Array, runs
from bayes_netid.core.parts.multirate import Multirate
from bayes_netid.core.parts.noise import ALL_SIGNALS
from bayes_netid.data.record import Record
from bayes_netid.model.equation import Equation
from bayes_netid.model.innovations import placeholder_taps, with_innovations
from bayes_netid.model.statement import is_papers_model
from bayes_netid.model.structure import Structure
from bayes_netid.sensors import gaps, holes
from bayes_netid.sensors.faults import Fault, find_faults, without_faults
from bayes_netid.sensors.noise import Denoiser
from bayes_netid.sensors.resolution import resolution, resolution_if_stuck
from bayes_netid.sensors.stack import Piece, Stack
from bayes_netid.sensors.suspects import FaultKind

#: The number of imputations. Each costs a refit, and more of them measure their scatter better.
IMPUTATIONS = 20
#: Their number if under 1% of the rows have a hole, so that their scatter adds little to an error.
_FEW_IMPUTATIONS = 8
#: A record with at most this many holes, and this many rows for each, is split at them instead.
#: That is exact and needs no refits, but each further segment loses some rows to its unknown start.
_FEW_HOLES = 3
_ROWS_PER_SPLIT = 100
#: The largest value that a signal may have. Sums of squares must stay below the largest float.
_LARGEST = 1e150


def stated_equation(
    structure: Structure, measured: Record, length: int, *, chooses_noise: bool
) -> Equation:
    """Look for faults, check the record, and build the equation with filters of this length.

    The holes are bridged by straight lines, since imputing them is slow and can wait for a fit.
    ``chooses_noise`` says that the user has stated no noise model.
    """
    faults = faults_of(structure, measured)
    record = cleaned(structure, measured, faults)
    _check_magnitudes(record)
    if structure.sensors.gaps == "auto" and gaps.is_multirate(_outputs(record)):
        if chooses_noise:
            structure = structure.with_noise(name=Multirate.name)
            structure = structure.with_modules(shared_pole=structure.has_modules)
        _check_multirate(structure)
    _check_innovations(structure)
    if not is_papers_model(structure):
        structure = structure.with_sensors(resolution=_output_resolution(structure, record, faults))

    bridged = Imputation(structure, record).bridged
    complete = with_innovations(structure, bridged, placeholder_taps(structure))
    equation = Equation.build(structure, complete, length)
    _check_sensor_noise(structure, record)
    return replace(equation, measured=measured, faults=faults)


def _check_magnitudes(record: Record) -> None:
    """Refuse values so large that their squares would overflow."""
    for k, name in enumerate(record.names):
        if any((np.abs(values[k]) > _LARGEST).any() for values in _values(record)):
            raise ValueError(
                f"Signal {name!r} has values beyond {_LARGEST:g}. If they are a logger's code for "
                "a missing sample, use outliers='remove'."
            )


def _check_multirate(structure: Structure) -> None:
    """Refuse a model that needs the output's past, given that the output is mostly missing."""
    if structure.parametric.form != "output-error":
        culprit = "the equation-error form"
    elif not structure.noise.model.is_multirate:
        culprit = f"{structure.noise.name} noise"
    else:
        return
    raise ValueError(
        f"The output {structure.output!r} is missing in most rows, and {culprit} needs its "
        "past. Use the default."
    )


def _check_innovations(structure: Structure) -> None:
    """Refuse a shared disturbance together with a multirate output or with sensor noise."""
    is_multirate = structure.noise.model.is_multirate
    if structure.innovations and (is_multirate or structure.sensors.noise):
        cause = "a multirate output" if is_multirate else "sensor_noise"
        raise ValueError(
            f"A shared disturbance cannot be allowed for together with {cause}. Use MISO itself "
            "to fit without regard to the disturbance, at the risk of bias."
        )


def _check_sensor_noise(structure: Structure, record: Record) -> None:
    """Refuse sensor noise that is said to be as large as its whole signal."""
    for k, size in structure.sensors.noise:
        spread = np.nanstd(np.hstack(_values(record))[k])
        if size >= spread:
            raise ValueError(
                f"The sensor_noise of {record.names[k]!r}, {size:g}, is no less than the signal's "
                f"own standard deviation, {spread:.3g}. Give a standard deviation, in its units."
            )


def _output_resolution(structure: Structure, record: Record, faults: Sequence[Fault]) -> float:
    """Return the output's quantization step, which sets the floor of its noise; zero for none.

    An output that is clipped or frozen in most rows counts as quantized too, unless those rows are
    removed. Its step is the one whose rounding error equals the noise in the rows that move.
    """
    n_stuck = 0
    if structure.sensors.outliers != "remove":
        for fault in faults:
            is_in_output = fault.signal == 0
            if is_in_output and fault.kind in (FaultKind.CLIPPED, FaultKind.FROZEN):
                n_stuck += len(fault.rows)
    outputs = _outputs(record)
    return max(resolution(outputs), resolution_if_stuck(outputs, n_stuck))


def faults_of(
    structure: Structure, record: Record, usual: Array | None = None
) -> tuple[Fault, ...]:
    """Return a record's faults. With ``outliers="keep"``, none are looked for.

    ``usual`` holds other samples of the same signals, beside which a logger's code stands out.
    """
    if structure.sensors.outliers == "keep":
        return ()
    return find_faults(_values(record), usual)


def cleaned(structure: Structure, record: Record, faults: Sequence[Fault]) -> Record:
    """Return the record with its faulty samples missing, if ``outliers="remove"`` asks for that."""
    if not faults or structure.sensors.outliers != "remove":
        return record
    return with_values(record, without_faults(_values(record), faults))


def with_bridged_inputs(structure: Structure, record: Record) -> Record:
    """Draw straight lines across the inputs' holes, for a free run. The output stays as it is."""
    # An imputation leaves a multirate output alone, so the output is declared to be one.
    without_output = structure.with_noise(name=Multirate.name).with_sensors(noise=())
    return Imputation(without_output, record).bridged


@dataclass(frozen=True, eq=False)
class _Stretches:
    """The stretches between a record's gaps, in the form that the imputation works on.

    Only the ``signals`` take part. A stretch may have holes of up to ``longest_hole`` samples, or
    of the usual limit if that is None.
    """

    record: Record
    signals: slice
    longest_hole: int | None

    @cached_property
    def places(self) -> list[tuple[int, slice]]:
        """Each stretch's experiment and rows."""
        places = []
        for number, values in enumerate(_values(self.record)):
            spans = gaps.spans(values[self.signals], self.longest_hole)
            places += [(number, rows) for rows in spans]
        return places

    @cached_property
    def pieces(self) -> list[Piece]:
        """The signals in each stretch, with NaN in the holes."""
        values = _values(self.record)
        return [Piece(values[number][self.signals, rows], number) for number, rows in self.places]

    @cached_property
    def stack(self) -> Stack:
        """The pieces end to end, at unit size."""
        return Stack(self.pieces)

    def record_with(self, pieces: list[Array]) -> Record:
        """Return the record with these signals in place of its pieces."""
        values = [own.copy() for own in _values(self.record)]
        for (number, rows), piece in zip(self.places, pieces, strict=True):
            values[number][self.signals, rows] = piece
        return with_values(self.record, values)


class Imputation:
    """The imputations of one record: its holes filled in, and its sensor noise taken off.

    A multirate output takes no part. Each hole in an input then gets its conditional mean, and the
    error of that counts as noise. The draws have fixed seeds, so the same data give the same
    result. A record with very few holes is left to be split at them, unless ``may_split`` is false.
    """

    def __init__(self, structure: Structure, record: Record, *, may_split: bool = True) -> None:
        self.structure = structure
        self.record = record
        self._signals = structure.noise.model.complete_signals
        self._has_output = self._signals == ALL_SIGNALS

        stated = dict(structure.sensors.noise)
        noise = np.array([stated.get(k, 0.0) for k in range(len(record.names))])
        self._noise = noise[self._signals]  # the standard deviation of each sensor's
        self._has_noise = bool(self._noise.any())

        self._stretches = _Stretches(record, self._signals, longest_hole=None)
        self.has_holes = structure.sensors.gaps == "auto" and self._should_fill_holes(may_split)
        if not self.has_holes:
            self._stretches = _Stretches(record, self._signals, longest_hole=0)

    def _should_fill_holes(self, may_split: bool) -> bool:
        """Whether there are too many holes to split at, and enough samples to infer them from."""
        if not any(np.isnan(values[self._signals]).any() for values in _values(self.record)):
            return False
        incomplete = [np.isnan(piece.values).any(axis=0) for piece in self._stretches.pieces]
        n_holes = sum(len(runs(rows)) for rows in incomplete)
        n_rows = sum(rows.size for rows in incomplete)
        most_splits = 0
        if may_split and self.structure.start.transient and self._has_output:
            most_splits = min(_FEW_HOLES, n_rows // _ROWS_PER_SPLIT)
        if n_holes <= most_splits:
            return False
        # The holes are inferred by an autoregression, of the highest order that the record carries.
        order = self._stretches.stack.depth(holes.DEPTH, holes.ROOM)
        return order > 1

    @property
    def bridged(self) -> Record:
        """The record with straight lines across its holes."""
        if not self.has_holes:
            return self.record
        lines = [gaps.interpolated(piece.values) for piece in self._stretches.pieces]
        return self._stretches.record_with(lines)

    @cached_property
    def typical(self) -> Record:
        """The one imputation on which the structure is chosen and the evidence is reported."""
        if self._has_noise:
            return self._as_record(self._denoiser(self._typical_values))
        if self.has_holes:
            return self._as_record(self._typical_values)
        return self.record

    @property
    def is_uncertain(self) -> bool:
        """Whether there are other `imputations` than the typical one."""
        return self._draws_holes or self._has_noise

    def imputations(self) -> Iterator[Record]:
        """Yield records that are as plausible as the `typical` one; none if that is certain."""
        if not self.is_uncertain:
            return
        rng = np.random.default_rng(1)
        for number in range(self._n_imputations):
            if self._draws_holes:
                values = self._filled_with(self._completions.drawn[number])
            else:
                values = self._typical_values
            if self._has_noise:
                values = self._denoiser(values, rng)
            yield self._as_record(values)

    def overstated(self) -> dict[str, float]:
        """Return the signals whose stated sensor noise is more than their data allow.

        Each name maps to the largest standard deviation that the noise of that signal can have.
        """
        if not self._has_noise:
            return {}
        names = self.record.names[self._signals]
        limits = {}
        for name, size, excess in zip(names, self._noise, self._denoiser.excess, strict=True):
            if excess > 1:  # the stated variance over the largest possible one
                limits[name] = size / excess**0.5
        return limits

    @property
    def _draws_holes(self) -> bool:
        """Whether the imputations differ in their holes."""
        return self.has_holes and self._has_output

    @cached_property
    def _n_imputations(self) -> int:
        """How many imputations to pool. Few will do if under 1% of the rows have holes."""
        if self._has_noise or self.structure.innovations:
            return IMPUTATIONS
        share_with_holes = self._stretches.stack.holes.any(axis=0).mean()
        return _FEW_IMPUTATIONS if share_with_holes < 0.01 else IMPUTATIONS

    @cached_property
    def _completions(self) -> holes.Completions:
        """The values that the Gibbs sampler draws for the holes."""
        rng = np.random.default_rng(0)
        stack = self._stretches.stack
        return holes.completions(stack, self._n_imputations, rng, has_output=self._has_output)

    @cached_property
    def _typical_values(self) -> Array:
        """The signals of the `typical` imputation at unit size, with any sensor noise."""
        if not self.has_holes:
            return self._stretches.stack.values
        if self._has_output:
            return self._filled_with(self._completions.typical)
        return self._filled_with(self._completions.mean)

    def _filled_with(self, fillings: Array) -> Array:
        """Return the signals at unit size, with the ``fillings`` (n_holes,) in their holes."""
        stack = self._stretches.stack
        values = stack.values.copy()
        values[stack.holes] = fillings
        return values

    @cached_property
    def _denoiser(self) -> Denoiser:
        """The filter that takes the sensor noise off the stack's values."""
        can_fit_order_one = self._stretches.places and self._stretches.stack.depth(1) > 0
        if not can_fit_order_one:
            raise ValueError(
                "Too few samples to tell the signals from their sensor_noise: that takes about "
                "ten for each signal, with none missing."
            )
        stack = self._stretches.stack
        spreads = self._noise / stack.scales
        return Denoiser(
            stack, self._typical_values, spreads, self._leading(), has_output=self._has_output
        )

    def _leading(self) -> list[int]:
        """Return the places in the record of the signals that act on the output within one sample.

        Those are any excitation, and each input that has a delay of zero or in which the data show
        a direct feedthrough of the plant.
        """
        if not self._has_output:
            return []
        structure = self.structure
        without_holes = self._as_record(self._typical_values)
        problem = Equation.build(structure, without_holes, length=1).problem
        feedthrough = judge_feedthrough(problem, scan_onsets(problem).onsets)
        leading = []
        if structure.excitation is not None:
            leading.append(1 + len(structure.inputs))
        for k, delay in enumerate(structure.delays):
            if delay == 0 or feedthrough.get(k) is Feedthrough.PLANT:
                leading.append(1 + k)
        return leading

    def _as_record(self, values: Array) -> Record:
        """Return the record for ``values``, which hold its stretches end to end and at unit size.

        The result is in the user's units. Samples that were measured without noise are copied from
        the original, so that scaling changes no digit.
        """
        pieces = self._stretches.stack.in_units(values)
        is_noiseless = (self._noise == 0)[:, None]
        for new, old in zip(pieces, self._stretches.pieces, strict=True):
            np.copyto(new, old.values, where=np.isfinite(old.values) & is_noiseless)
        return self._stretches.record_with(pieces)


def _values(record: Record) -> list[Array]:
    """Return the signals (n_signals, n) of each experiment."""
    return [experiment.values for experiment in record.experiments]


def _outputs(record: Record) -> list[Array]:
    """Return the output of each experiment."""
    return [experiment.values[0] for experiment in record.experiments]


def with_values(record: Record, signals: list[Array]) -> Record:
    """Return the record with other signals, given as an array for each experiment."""
    pairs = zip(record.experiments, signals, strict=True)
    experiments = tuple(experiment._replace(values=values) for experiment, values in pairs)
    return replace(record, experiments=experiments)
