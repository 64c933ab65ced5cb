"""Cutting a record at its gaps."""

from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.data.record import Record, runs
from bayes_netid.model.structure import Structure

#: A shorter stretch between gaps is all transient, and is left out of a fit.
SHORTEST_SEGMENT = 8


class Stretch(NamedTuple):
    """Where a segment lies in the record."""

    experiment: int
    rows: slice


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


def check_samples(structure: Structure, record: Record, stretches: tuple[Stretch, ...]) -> None:
    """Refuse a record that is too short for its model."""
    unknowns = structure.nb + structure.nf + 2 * len(structure.filters) + 1
    needed, delay = max(2 * unknowns, 15), max(structure.delays)
    usable = sum(max(rows.stop - rows.start - delay, 0) for _, rows in stretches)
    if usable < needed:
        raise ValueError(
            f"Too few samples: this model needs at least {needed}, and {usable} of the "
            f"{record.n_rows} are usable. A sample counts after the delay of {delay}, in a run of "
            f"at least {SHORTEST_SEGMENT} with no signal missing."
        )
