"""Finding the samples that a sensor or a logger got wrong."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.parts.multirate import between_readings
from bayes_netid.sensors.autoregression import Autoregression, with_dead_times
from bayes_netid.sensors.filling import filled
from bayes_netid.sensors.gaps import interpolated, is_multirate, spans
from bayes_netid.sensors.spikes import suspected_spikes
from bayes_netid.sensors.stack import Columns, Piece, Stack
from bayes_netid.sensors.suspects import FAINT, FaultKind, Suspects, plain_codes, repeated_values
from bayes_netid.sensors.trial import faults_among

_DEPTH, _FIRST_DEPTH, _LEAST_DEPTH = 8, 4, 2  # lags
_SWEEPS, _PASSES = 3, 8
_CHANCE = 1e-4  # that a record of Gaussian signals has a first suspected spike
_COMMON = 0.3  # a share of the rows
_STILL_OUT = 3.5  # standard errors, which a spike must keep once all are corrected
_FURTHER = 4.2  # standard errors: any other suspect, in a record that has one


class Fault(NamedTuple):
    """The samples of one signal in one experiment that have this kind of fault."""

    experiment: int
    signal: int
    kind: FaultKind
    rows: Indices


def find_faults(experiments: Sequence[Array], usual: Array | None = None) -> tuple[Fault, ...]:
    """Search each experiment's signals (n_signals, n), whose first is the output.

    ``usual`` holds other samples of those signals, beside which a code shows even in a few rows.
    """
    search = _Search(experiments)
    search.add_plain_codes(usual)
    if not is_multirate([values[0] for values in search.experiments]):
        for _ in range(_PASSES):  # one fault can hide the next
            if not search.add_others():
                break
        search.drop_misplaced_spikes()
        return search.faults()
    # The readings make a short record of their own, in which only they can be judged.
    readings = [np.flatnonzero(np.isfinite(values[0])) for values in search.experiments]
    coarse = [between_readings(v[0], interpolated(v[1:])) for v in search.experiments]
    for number, signal, kind, rows in find_faults(coarse) if sum(map(len, readings)) else ():
        if signal == 0:
            search.add(number, 0, kind, readings[number][rows])
    return search.faults()


def without_faults(experiments: Sequence[Array], faults: Sequence[Fault]) -> list[Array]:
    """Return copies in which the faulty samples are missing."""
    cleaned = [values.copy() for values in experiments]
    for number, signal, _, rows in faults:
        cleaned[number][signal, rows] = np.nan
    return cleaned


class _Search:
    """The ``experiments``, from which each fault is removed once it has been found."""

    def __init__(self, experiments: Sequence[Array]) -> None:
        self.measured, self.experiments = experiments, list(experiments)
        self._found: dict[tuple[int, int, FaultKind], list[Indices]] = {}

    def faults(self) -> tuple[Fault, ...]:
        keys = sorted(self._found, key=lambda key: (key[1], key[2].value, key[0]))
        return tuple(Fault(*key, np.unique(np.concatenate(self._found[key]))) for key in keys)

    def add(self, number: int, signal: int, kind: FaultKind, rows: Indices) -> None:
        if len(rows):
            self._found.setdefault((number, signal, kind), []).append(rows)
            if self.experiments[number] is self.measured[number]:
                self.experiments[number] = self.measured[number].copy()
            self.experiments[number][signal, rows] = np.nan

    def add_plain_codes(self, usual: Array | None) -> None:
        for number, values in enumerate(self.measured):
            for k, signal in enumerate(values):
                is_code = plain_codes(signal)
                if usual is not None:
                    beside = plain_codes(np.append(signal, usual[k]))[: len(signal)]
                    # A value that most rows have is a new operating point.
                    is_code |= beside & (2 * beside.sum() < np.isfinite(signal).sum())
                self.add(number, k, FaultKind.CODE, np.flatnonzero(is_code))

    def add_others(self) -> bool:
        """Try the repeated values or, if those are sound, the spikes. Say if any were faults."""
        stretches = _Stretches.at(self.experiments)
        if stretches is None:
            return False
        has_spikes = np.zeros(len(stretches.signals), bool)
        has_spikes[[signal for _, signal, kind in self._found if kind is FaultKind.SPIKE]] = True
        faults = stretches.repeats() or stretches.spikes(has_spikes)
        for fault in faults:
            marks = np.zeros_like(stretches.stack.ages, bool)
            marks[fault.rows] = True
            for (number, rows), own in zip(
                stretches.places, stretches.stack.cut(marks), strict=True
            ):
                self.add(number, fault.signal, fault.kind, rows.start + np.flatnonzero(own))
        return bool(faults)

    def drop_misplaced_spikes(self) -> None:
        """Keep only those spikes that still stand out, now that all of them are missing.

        Until it is found, a spike can put the blame on the samples that it should have moved.
        """
        keys = [(number, k, kind) for number, k, kind in self._found if kind is FaultKind.SPIKE]
        stretches = _Stretches.at(self.experiments) if keys else None
        if stretches is None:
            return
        expected = [np.full(values.shape, np.nan) for values in self.experiments]
        means, errors = stretches.conditional_means()
        for (number, stretch), own in zip(stretches.places, means, strict=True):
            expected[number][:, stretch] = own
        for number, k, kind in keys:
            rows = np.concatenate(self._found.pop((number, k, kind)))
            distances = np.abs(self.measured[number][k, rows] - expected[number][k, rows])
            is_ordinary = distances < _STILL_OUT * errors[k]  # never in a gap, where they are NaN
            if not is_ordinary.all():
                self._found[number, k, kind] = [rows[~is_ordinary]]


class _Stretches:
    """The stretches between a record's gaps, at these ``places``, with their tests."""

    def __init__(self, places: list[tuple[int, slice]], pieces: list[Piece]) -> None:
        self.places, self.stack = places, Stack(pieces)
        self.signals = np.full(self.stack.values.shape, np.nan)
        for part, piece in zip(self.stack.cut(self.signals), pieces, strict=True):
            part[:] = piece.values
        self._order = [*range(1, len(self.signals)), 0]
        self._depth = self.stack.depth(_DEPTH)

    @classmethod
    def at(cls, experiments: list[Array]) -> "_Stretches | None":
        """Return those of the experiments, if they are long enough for an autoregression."""
        places = [(k, rows) for k, values in enumerate(experiments) for rows in spans(values)]
        if not places:
            return None
        stretches = cls(places, [Piece(experiments[k][:, rows], k) for k, rows in places])
        return stretches if stretches._depth else None

    def repeats(self) -> list[Suspects]:
        """Return the codes, and the frozen and clipped stretches."""
        suspects = list(repeated_values(self.signals))
        if not suspects:
            return []
        (columns, values), is_known = self._completed, np.zeros(len(self.signals), bool)
        n_in_output = sum(len(group.rows) for group in suspects if group.signal == 0)
        if n_in_output > _COMMON * values.shape[1]:  # few rows have a long past without them
            columns = columns.with_depth(0, _LEAST_DEPTH)
        return faults_among(self.stack, columns, values, suspects, is_known)

    def spikes(self, has_spikes: Array) -> list[Suspects]:
        """Return the spikes, given the signals that are known to have some."""
        stack, is_measured = self.stack, ~self.stack.missing
        freedom = max(np.count_nonzero(stack.ages >= 0) - len(stack.values) * (self._depth + 1), 4)
        first = -float(stdtrit(freedom, _CHANCE / (2 * stack.values.size)))
        if not has_spikes.any():
            columns = Columns.of(self._order, min(self._depth, _FIRST_DEPTH))
            model = Autoregression.fitted(columns, stack.moments(columns, stack.values))
            if not suspected_spikes(stack, model, stack.values, is_measured, first):
                return []
        columns, values = self._completed
        model = Autoregression.fitted(columns, stack.moments(columns, values))
        suspects = suspected_spikes(stack, model, values, is_measured, _FURTHER)
        return faults_among(stack, columns, values, suspects, has_spikes)

    def conditional_means(self) -> tuple[list[Array], Array]:
        """Return each stretch with its holes at their means, and each signal's error in one."""
        stack, (columns, values) = self.stack, self._completed
        model = Autoregression.fitted(columns, stack.moments(columns, values))
        errors = np.maximum(model.interpolation_errors, FAINT) * stack.scales
        return stack.in_units(filled(stack, model, values, stack.missing)), errors

    @cached_property
    def _completed(self) -> tuple[Columns, Array]:
        """The columns of a full model, and the values with what is missing drawn from it."""
        stack, values, rng = self.stack, self.stack.values, np.random.default_rng(0)
        columns = with_dead_times(stack, Columns.of(self._order, self._depth), values)
        for _ in range(_SWEEPS if stack.holes.any() else 1):
            model = Autoregression.fitted(columns, stack.moments(columns, values))
            values = filled(stack, model, values, stack.missing, rng)
        return columns, values
