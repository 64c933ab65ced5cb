"""Finding the samples that a sensor or a logger got wrong.

A logger's plain codes are removed first. Then each pass picks out suspects by their shape, tests
them in `trial`, and removes those that are faulty, until a pass finds none.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.parts.multirate import between_readings
from bayes_netid.sensors.autoregression import fit_autoregression, with_dead_times
from bayes_netid.sensors.filling import filled
from bayes_netid.sensors.gaps import interpolated, is_multirate, spans
from bayes_netid.sensors.spikes import suspected_spikes
from bayes_netid.sensors.stack import Columns, Piece, Stack
from bayes_netid.sensors.suspects import FAINT, FaultKind, Suspects, plain_codes, repeated_values
from bayes_netid.sensors.trial import faults_among

#: The highest order of the autoregression. A higher one predicts a little better, but then each
#: suspect spoils more rows.
_DEPTH = 8
#: One fault can hide the next, so the search is repeated. This only bounds its time.
_MOST_PASSES = 8
#: The probability that a record of sound Gaussian signals is searched for spikes in earnest. It is
#: small because every fit pays for that search, and most records have no spike.
_FALSE_ALARM = 1e-4
#: The standard errors from which a sample is a suspect, in a record that is searched in earnest.
#: About one sound sample in 40,000 lies so far out, and the trial has to clear those.
_SUSPECT_FROM = 4.2
#: The standard errors by which a spike must still stand out once all spikes are corrected. It is
#: lower than the last, so that a true spike near that limit is not lost by chance.
_CONFIRMED_FROM = 3.5


class Fault(NamedTuple):
    """The samples of one signal in one experiment that have this kind of fault."""

    experiment: int
    signal: int
    kind: FaultKind
    rows: Indices


def find_faults(experiments: Sequence[Array], usual: Array | None = None) -> tuple[Fault, ...]:
    """Return the faults in each experiment's signals (n_signals, n), whose first is the output.

    ``usual`` holds other samples of the same signals, such as those of an earlier fit. They show
    each signal's range, so that a code stands out even in an experiment of a few rows.
    """
    search = _Search(experiments)
    search.remove_plain_codes(usual)
    if is_multirate([values[0] for values in search.cleaned]):
        search.remove_faulty_readings()
    else:
        for _ in range(_MOST_PASSES):
            has_found_more = search.remove_tested_faults()
            if not has_found_more:
                break
        search.withdraw_misplaced_spikes()
    return search.faults()


def without_faults(experiments: Sequence[Array], faults: Sequence[Fault]) -> list[Array]:
    """Return copies of the experiments' signals in which the faulty samples are missing."""
    cleaned = [values.copy() for values in experiments]
    for fault in faults:
        cleaned[fault.experiment][fault.signal, fault.rows] = np.nan
    return cleaned


class _Search:
    """The faults that have been found so far.

    Attributes
    ----------
    measured, cleaned
        Each experiment's signals as they were given, and with NaN for those faults.
    """

    def __init__(self, experiments: Sequence[Array]) -> None:
        self.measured = experiments
        self.cleaned = list(experiments)  # an experiment is copied when it gets its first fault
        self._found: dict[tuple[int, int, FaultKind], Indices] = {}  # by the fields of `Fault`

    def faults(self) -> tuple[Fault, ...]:
        """Return the faults, ordered by signal, by kind and by experiment."""
        faults = [
            Fault(experiment, signal, kind, rows)
            for (experiment, signal, kind), rows in self._found.items()
        ]
        faults.sort(key=lambda fault: (fault.signal, fault.kind.value, fault.experiment))
        return tuple(faults)

    def remove_plain_codes(self, usual: Array | None) -> None:
        """Remove the logger's codes, such as −9999, that are plain without a test.

        ``usual`` holds other samples of the same signals, or is None. A value that stands out among
        those counts as a code too.
        """
        for experiment, values in enumerate(self.measured):
            for k, signal in enumerate(values):
                is_code = plain_codes(signal)
                if usual is not None:
                    stands_out = plain_codes(np.append(signal, usual[k]))[: len(signal)]
                    # A value that most rows have is a new operating point.
                    if stands_out.sum() < np.isfinite(signal).sum() / 2:
                        is_code |= stands_out
                self._remove(Fault(experiment, k, FaultKind.CODE, np.flatnonzero(is_code)))

    def remove_faulty_readings(self) -> None:
        """Remove the faults of an output that is only read now and then.

        The readings make a short record of their own, with a row for each. The inputs have been
        condensed to fit it, so only the faults that it shows in the output count.
        """
        read_rows = [np.flatnonzero(np.isfinite(values[0])) for values in self.cleaned]
        if not any(len(rows) for rows in read_rows):
            return
        short_record = [
            between_readings(values[0], interpolated(values[1:])) for values in self.cleaned
        ]
        for fault in find_faults(short_record):
            if fault.signal == 0:
                rows_in_record = read_rows[fault.experiment][fault.rows]
                self._remove(fault._replace(rows=rows_in_record))

    def remove_tested_faults(self) -> bool:
        """Make one pass of tests, remove the faults that it finds, and return whether it found any.

        Repeated values are tested first, and spikes only if none of those is faulty.
        """
        record = _StackedRecord.of(self.cleaned)
        if record is None:
            return False
        known_spiky = {spikes.signal for spikes in self._spikes()}
        groups = record.faulty_repeats() or record.faulty_spikes(known_spiky)
        for group in groups:
            for fault in record.as_faults(group):
                self._remove(fault)
        return bool(groups)

    def withdraw_misplaced_spikes(self) -> None:
        """Take back the spikes that no longer stand out once all of them are treated as missing.

        Before a true spike is found, it can make sound samples look faulty, such as those of an
        output that did not respond to it.
        """
        if not self._spikes():
            return
        record = _StackedRecord.of(self.cleaned)
        if record is None:
            return
        expected, standard_errors = record.conditional_means()
        for experiment, k, kind, rows in self._spikes():
            distances = np.abs(self.measured[experiment][k, rows] - expected[experiment][k, rows])
            # In a gap the distance is NaN, so a spike there is kept.
            is_ordinary = distances < _CONFIRMED_FROM * standard_errors[k]
            if is_ordinary.all():
                del self._found[experiment, k, kind]
            else:
                self._found[experiment, k, kind] = rows[~is_ordinary]

    def _spikes(self) -> list[Fault]:
        return [fault for fault in self.faults() if fault.kind is FaultKind.SPIKE]

    def _remove(self, fault: Fault) -> None:
        """Note a fault, and make its samples missing. One without rows is ignored."""
        experiment, signal, kind, rows = fault
        if not len(rows):
            return
        earlier_rows = self._found.get((experiment, signal, kind), rows)
        self._found[experiment, signal, kind] = np.union1d(earlier_rows, rows)
        if self.cleaned[experiment] is self.measured[experiment]:
            self.cleaned[experiment] = self.measured[experiment].copy()
        self.cleaned[experiment][signal, rows] = np.nan


class _StackedRecord:
    """The stretches between the gaps of some experiments in one `Stack`, for one pass of tests.

    Attributes
    ----------
    origins
        For each stretch, the number of its experiment and its rows there.
    depth
        The order of the autoregression.
    """

    def __init__(self, experiments: list[Array], origins: list[tuple[int, slice]]) -> None:
        self.experiments = experiments
        self.origins = origins
        self._pieces = [Piece(experiments[number][:, rows], number) for number, rows in origins]
        self.stack = Stack(self._pieces)
        self.depth = self.stack.depth(_DEPTH)

    @classmethod
    def of(cls, experiments: list[Array]) -> Self | None:
        """Stack the experiments, or return None if they are too short for an autoregression."""
        origins = [
            (number, rows) for number, values in enumerate(experiments) for rows in spans(values)
        ]
        if not origins:
            return None
        record = cls(experiments, origins)
        return record if record.depth > 0 else None

    def faulty_repeats(self) -> list[Suspects]:
        """Return the repeated values that the trial finds to be codes, frozen or clipped."""
        # The stack's own values are shifted and scaled, which would hide a zero.
        unscaled = np.full(self.stack.values.shape, np.nan)
        for stretch, piece in zip(self.stack.cut(unscaled), self._pieces, strict=True):
            stretch[:] = piece.values
        suspects = list(repeated_values(unscaled))
        if not suspects:
            return []

        columns = self._columns
        n_in_output = sum(len(group.rows) for group in suspects if group.signal == 0)
        if n_in_output > 0.3 * len(self.stack.ages):
            # So many suspects leave few rows with a long past that is free of them.
            columns = columns.with_depth(signal=0, depth=2)
        return faults_among(self.stack, columns, self._completed, suspects, known_faulty=set())

    def faulty_spikes(self, known_spiky: set[int]) -> list[Suspects]:
        """Return the spikes that the trial confirms, given the signals known to have some."""
        if not known_spiky and not self._may_have_spikes():
            return []
        model = fit_autoregression(self.stack, self._columns, self._completed)
        suspects = suspected_spikes(self.stack, model, self._completed, _SUSPECT_FROM)
        return faults_among(self.stack, self._columns, self._completed, suspects, known_spiky)

    def as_faults(self, group: Suspects) -> Iterator[Fault]:
        """Translate a group's rows in the stack to those of the experiments, stretch by stretch."""
        is_faulty = np.zeros(len(self.stack.ages), bool)
        is_faulty[group.rows] = True
        for (number, rows), marks in zip(self.origins, self.stack.cut(is_faulty), strict=True):
            yield Fault(number, group.signal, group.kind, rows.start + np.flatnonzero(marks))

    def conditional_means(self) -> tuple[list[Array], Array]:
        """Return the experiments with each hole at its mean, and the standard error of such a mean.

        There is one standard error for each signal. Both are in the data's units, and gaps are NaN.
        """
        stack = self.stack
        model = fit_autoregression(stack, self._columns, self._completed)
        stretches = stack.in_units(filled(stack, model, self._completed, stack.missing))
        means = [np.full(values.shape, np.nan) for values in self.experiments]
        for (number, rows), stretch in zip(self.origins, stretches, strict=True):
            means[number][:, rows] = stretch
        standard_errors = np.maximum(model.interpolation_errors, FAINT) * stack.scales
        return means, standard_errors

    def _may_have_spikes(self) -> bool:
        """Whether a quick model of low order finds any spike that is beyond chance.

        The limit is a quantile of Student's t, with the probability `_FALSE_ALARM` divided among
        both tails of all the samples.
        """
        stack = self.stack
        n_signals = len(stack.values)
        freedom = max(np.count_nonzero(stack.is_recorded) - n_signals * (self.depth + 1), 4)
        limit = -float(stdtrit(freedom, _FALSE_ALARM / (2 * stack.values.size)))
        columns = Columns.with_output_last(n_signals, min(self.depth, _DEPTH // 2))
        model = fit_autoregression(stack, columns, stack.values)
        return bool(suspected_spikes(stack, model, stack.values, limit))

    @cached_property
    def _columns(self) -> Columns:
        """The columns of the full model, with the lags around any dead times."""
        columns = Columns.with_output_last(len(self.stack.values), self.depth)
        return with_dead_times(self.stack, columns)

    @cached_property
    def _completed(self) -> Array:
        """The stack's values, with the missing ones drawn from the full model.

        The first model is fitted to straight lines across the holes, so with holes it is fitted and
        drawn from three times. The seed is fixed, so that the same data give the same faults.
        """
        stack = self.stack
        rng = np.random.default_rng(0)
        values = stack.values
        for _ in range(3 if stack.holes.any() else 1):
            model = fit_autoregression(stack, self._columns, values)
            values = filled(stack, model, values, stack.missing, rng)
        return values
