"""Finding the samples that a sensor or a logger got wrong."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.parts.multirate import between_readings
from bayes_netid.sensors import repeats, spikes
from bayes_netid.sensors.autoregression import Autoregression, with_dead_times
from bayes_netid.sensors.filling import filled
from bayes_netid.sensors.gaps import interpolated, is_multirate, spans
from bayes_netid.sensors.repeats import Kind
from bayes_netid.sensors.stack import Columns, Piece, Stack

_DEPTH, _FIRST_DEPTH = 8, 4  # lags
_SWEEPS, _PASSES = 3, 4


class Fault(NamedTuple):
    """The samples of one signal in one experiment that have this kind of fault."""

    experiment: int
    signal: int
    kind: Kind
    rows: Indices


def find_faults(experiments: Sequence[Array], usual: Array | None = None) -> tuple[Fault, ...]:
    """Search each experiment's signals (n_signals, n), whose first is the output.

    ``usual`` holds other samples of those signals, beside which a code shows even in a few rows.
    """
    search = _Search(experiments)
    search.add_plain_codes(usual)
    if not is_multirate([values[0] for values in search.experiments]):
        # Each kind of fault can hide the other, and one flat fault can hide the next.
        for number in range(_PASSES):
            if not search.add_others(with_spikes=not number):
                break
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
        self._found: dict[tuple[int, int, Kind], list[Indices]] = {}

    def faults(self) -> tuple[Fault, ...]:
        keys = sorted(self._found, key=lambda key: (key[1], key[2].value, key[0]))
        return tuple(Fault(*key, np.unique(np.concatenate(self._found[key]))) for key in keys)

    def add(self, number: int, signal: int, kind: Kind, rows: Indices) -> None:
        if len(rows):
            self._found.setdefault((number, signal, kind), []).append(rows)
            if self.experiments[number] is self.measured[number]:
                self.experiments[number] = self.measured[number].copy()
            self.experiments[number][signal, rows] = np.nan

    def add_plain_codes(self, usual: Array | None) -> None:
        for number, values in enumerate(self.measured):
            for k, signal in enumerate(values):
                is_code = repeats.plain_codes(signal)
                if usual is not None:
                    beside = repeats.plain_codes(np.append(signal, usual[k]))[: len(signal)]
                    # A value that most rows have is a new operating point.
                    is_code |= beside & (2 * beside.sum() < np.isfinite(signal).sum())
                self.add(number, k, Kind.CODE, np.flatnonzero(is_code))

    def add_others(self, *, with_spikes: bool) -> bool:
        """Look for flat faults and then for spikes; return whether there were any."""
        if not (look := _Look.at(self.experiments)):
            return False
        if found := list(look.repeats()):
            for repeat in found:
                self._add_marked(look, *repeat)
            look, with_spikes = _Look.at(self.experiments), True
        if not (with_spikes and look) or (marks := look.spikes()) is None:
            return bool(found)
        for k, rows in enumerate(marks):
            is_zero = look.signals[k] == 0
            self._add_marked(look, k, rows & is_zero, Kind.CODE)
            self._add_marked(look, k, rows & ~is_zero, Kind.SPIKE)
        return bool(found or marks.any())

    def _add_marked(self, look: "_Look", signal: int, marks: Array, kind: Kind) -> None:
        for (number, rows), own in zip(look.places, look.stack.cut(marks), strict=True):
            self.add(number, signal, kind, rows.start + np.flatnonzero(own))


class _Look:
    """The stretches at these ``places``. Most records need no more than its first, cheap tests."""

    def __init__(self, places: list[tuple[int, slice]], pieces: list[Piece]) -> None:
        self.places, self.stack = places, Stack(pieces)
        self.signals = np.full(self.stack.values.shape, np.nan)
        for part, piece in zip(self.stack.cut(self.signals), pieces, strict=True):
            part[:] = piece.values
        self._order, self._rng = [*range(1, len(self.signals)), 0], np.random.default_rng(0)
        self._depth, self._has_repeats = self.stack.depth(_DEPTH), False

    @classmethod
    def at(cls, experiments: list[Array]) -> "_Look | None":
        places = [(k, rows) for k, values in enumerate(experiments) for rows in spans(values)]
        look = places and cls(places, [Piece(experiments[k][:, rows], k) for k, rows in places])
        return look if look and look._depth else None

    def repeats(self) -> Iterator[repeats.Repeat]:
        if suspects := list(repeats.suspects(self.signals)):
            self._has_repeats = True
            yield from repeats.faulty(self.stack, *self._completed(), suspects)

    def spikes(self) -> Array | None:
        first = Columns.of(self._order, min(self._depth, _FIRST_DEPTH))
        if not (self._has_repeats or spikes.has_suspects(self.stack, first)):
            return None
        return spikes.find_spikes(self.stack, *self._completed(), self._rng)

    def _completed(self) -> tuple[Columns, Array]:
        """Return the columns of a full model, and the values with what is missing drawn from it."""
        stack, values = self.stack, self.stack.values
        columns = with_dead_times(stack, Columns.of(self._order, self._depth), values)
        for _ in range(_SWEEPS if stack.holes.any() else 1):
            model = Autoregression.fitted(columns, stack.moments(columns, values))
            values = filled(stack, model, values, stack.missing, self._rng)
        return columns, values
