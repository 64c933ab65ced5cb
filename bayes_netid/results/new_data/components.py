"""The fitted trend and cycles, carried to another record by its clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.simulation.components import fitted_amplitudes
from bayes_netid.core.threads import single_threaded
from bayes_netid.data.elapsed import elapsed
from bayes_netid.data.record import Record
from bayes_netid.model.equation import Equation
from bayes_netid.model.segments import Stretch, experiment_numbers
from bayes_netid.results.new_data.matching import Compared

#: Times that are plain numbers, and lie more than so many lengths of the fitted record away from
#: its start, are taken to be of another clock.
_FARTHEST = 100


class Place(NamedTuple):
    """Where a new experiment begins in the time of a fitted one.

    ``experiment`` counts among those that the fit used, and the new one begins ``offset`` samples
    after its start.
    """

    experiment: int
    offset: float


@dataclass(frozen=True, eq=False)
class Components:
    """The trend and the cycles of an equation, at one of the core's points."""

    equation: Equation
    point: Array

    def along(self, record: Record, stretches: Sequence[Stretch]) -> list[Array]:
        """Return the trend plus the cycles on each stretch, in the core's units.

        A stretch whose time is unknown gets zeros.
        """
        level = self.equation.problem.level
        places = self.places(record) if level.terms else [None] * len(record.experiments)
        sums = []
        for number, rows in stretches:
            times = np.arange(rows.stop - rows.start, dtype=float)
            place = places[number]
            if place is None:
                sums.append(np.zeros_like(times))
                continue
            times += place.offset + elapsed(record.experiments[number], rows.start)
            sums.append((self.amplitudes[place.experiment] @ level.waves(times)).real)
        return sums

    def places(self, record: Record) -> list[Place | None]:
        """Return when each experiment of a record begins in the fitted time; None if unknown."""
        pairs = zip(self._compared(record), self.same_starts(record), strict=True)
        return [
            self._by_clock(new) if same_start is None else Place(same_start, offset=0.0)
            for new, same_start in pairs
        ]

    def same_starts(self, record: Record) -> list[int | None]:
        """Return for each experiment of a record the fitted one that starts when it does, or None.

        If several do, and both records have equally many experiments, it is the one with the same
        number.
        """
        starts: list[int | None] = []
        is_as_many = len(record.experiments) == len(self._fitted)
        for number, new in enumerate(self._compared(record)):
            same = self._starting_with(new)
            if len(same) == 1:
                starts.append(same[0])
            elif is_as_many and number in same:
                starts.append(number)
            else:
                starts.append(None)
        return starts

    def _starting_with(self, new: Compared) -> list[int]:
        """Return the fitted experiments that may have begun at the moment when this one does."""
        same = [k for k, old in enumerate(self._fitted) if old.starts_with(new)]
        if new.has_readings:  # the output tells apart experiments with the same inputs
            with_same_output = [k for k in same if self._fitted[k].has_the_output_of(new)]
            return with_same_output or same
        if not same and self.equation.problem.level.terms:
            # Other inputs at exactly the fitted times still have the fitted trend and cycles.
            return [k for k, old in enumerate(self._fitted) if old.has_the_times_of(new)]
        return same

    def _by_clock(self, experiment: Compared) -> Place | None:
        """Return an experiment's start relative to the nearest fitted one, from their time stamps.

        Dates can always be compared. Other times can only if one experiment was fitted, since
        several each count from their own zero. Even then, a time that equals the fitted start or
        lies very far from it is taken to be of another clock. Without a match the result is None.
        """
        candidates = []
        for k, fitted in enumerate(self._fitted):
            old, new = fitted.clocks(experiment)
            offset = (new.times[0] - old.times[0]) / old.step
            length = (old.times[-1] - old.times[0]) / old.step
            has_dates = old.kind == "M"
            is_plausible = 0.5 <= abs(offset) < _FARTHEST * length  # from half a sample on
            is_same_clock = len(self._fitted) == 1 and is_plausible
            if old.kind == new.kind and (has_dates or is_same_clock):
                distance = max(-offset, offset - length, 0)  # zero within the fitted experiment
                candidates.append((distance, Place(k, offset)))
        if not candidates:
            return None
        _, nearest = min(candidates)
        return nearest

    def _compared(self, record: Record) -> list[Compared]:
        """Wrap each experiment of a record in a `Compared`, to match it with others."""
        n_inputs = len(self.equation.structure.inputs)
        return [Compared(experiment, n_inputs) for experiment in record.experiments]

    @cached_property
    def _fitted(self) -> list[Compared]:
        """The experiments that the fit used."""
        measured = self._compared(self.equation.measured)
        return [measured[k] for k in experiment_numbers(self.equation.stretches)]

    @property
    def last_trend(self) -> float:
        """The trend at the last fitted sample, in the core's units."""
        level = self.equation.problem.level
        last = self.equation.problem.segments[-1]
        trend_terms = [k for k, term in enumerate(level.terms) if not term.period]
        if not trend_terms:
            return 0.0
        waves = level.waves(last.times[-1:])[trend_terms, 0]
        return float((self.amplitudes[last.experiment, trend_terms] @ waves).real)

    @cached_property
    def amplitudes(self) -> Array:
        """The estimated complex amplitudes (n_experiments, n_terms), in the core's units.

        The trend plus the cycles of experiment k is Re(amplitudes[k] @ level.waves(times)).
        """
        with single_threaded():
            e_step = Evidence(self.equation.problem, ROUGH, slopes=False)(self.point)
            return fitted_amplitudes(e_step)
