"""Cutting a record at its gaps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array, runs
from bayes_netid.data.record import Record
from bayes_netid.model.structure import Structure
from bayes_netid.sensors.gaps import SHORTEST_SEGMENT, is_sparse


class Stretch(NamedTuple):
    """Where a segment lies in the record."""

    experiment: int
    rows: slice


def experiment_numbers(stretches: tuple[Stretch, ...]) -> list[int]:
    """Return the experiments that have a stretch. The core numbers them by their places here."""
    return sorted({stretch.experiment for stretch in stretches})


def find_stretches(record: Record, shortest: int) -> tuple[Stretch, ...]:
    """Return the runs of at least ``shortest`` samples in which no signal is missing."""
    return tuple(
        Stretch(number, rows)
        for number, experiment in enumerate(record.experiments)
        for rows in runs(np.isfinite(experiment.values).all(axis=0))
        if rows.stop - rows.start >= shortest
    )


def usable_stretches(structure: Structure, record: Record, shortest: int) -> tuple[Stretch, ...]:
    """Do `find_stretches`. A multirate output's need the inputs only, and end on a reading."""
    if not structure.is_multirate:
        return find_stretches(record, shortest)
    stretches = []
    for number, rows in input_stretches(record, shortest):
        if (read := np.flatnonzero(np.isfinite(record.experiments[number].values[0, rows]))).size:
            stretches.append(Stretch(number, slice(rows.start, rows.start + int(read[-1]) + 1)))
    return tuple(stretches)


def input_stretches(record: Record, shortest: int) -> tuple[Stretch, ...]:
    """Do `find_stretches` without regard to the output."""
    driving = tuple(e._replace(values=e.values[1:]) for e in record.experiments)
    return find_stretches(replace(record, experiments=driving), shortest)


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
    outputs = (record.experiments[number].values[0, rows][delay:] for number, rows in stretches)
    if (usable := sum(np.isfinite(output).sum() for output in outputs)) >= needed:
        return
    signals = np.hstack([experiment.values for experiment in record.experiments])
    cause = ""
    if sparse := [
        name for name, x in zip(record.names[1:], signals[1:], strict=True) if is_sparse(x)
    ]:
        cause = (
            f" Input {sparse[0]!r} is missing too often to be inferred: hold its value between "
            "samples if it is constant there, or keep only the rows that have it."
        )
    elif structure.gaps == "split" and np.isnan(signals).any():
        cause = " With gaps='auto', short holes are inferred and the output may be multirate."
    raise ValueError(
        f"Too few samples: this model needs at least {needed}, and {usable} of the "
        f"{record.n_rows} are usable. A sample counts after the delay of {delay}, in a run of "
        f"at least {SHORTEST_SEGMENT} with no gap.{cause}"
    )
