"""Cutting a record at its gaps into stretches, each of which becomes a segment of the core."""

from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array, runs
from bayes_netid.core.parts.noise import ALL_SIGNALS, INPUTS
from bayes_netid.data.record import Record
from bayes_netid.model.structure import Structure
from bayes_netid.sensors.gaps import SHORTEST_SEGMENT, is_sparse


class Stretch(NamedTuple):
    """Where a segment lies in the record: its experiment's number, and its rows in that."""

    experiment: int
    rows: slice


def experiment_numbers(stretches: tuple[Stretch, ...]) -> list[int]:
    """Return the sorted numbers of the record's experiments that have at least one stretch.

    The core's experiment k is entry k of this list.
    """
    return sorted({stretch.experiment for stretch in stretches})


def find_stretches(
    record: Record, shortest: int, signals: slice = ALL_SIGNALS
) -> tuple[Stretch, ...]:
    """Return the runs of at least ``shortest`` samples in which these signals are all present."""
    stretches = []
    for number, experiment in enumerate(record.experiments):
        is_complete = np.isfinite(experiment.values[signals]).all(axis=0)
        for rows in runs(is_complete):
            if rows.stop - rows.start >= shortest:
                stretches.append(Stretch(number, rows))
    return tuple(stretches)


def input_stretches(record: Record, shortest: int) -> tuple[Stretch, ...]:
    """Return the runs of at least ``shortest`` samples in which only the output may be missing."""
    return find_stretches(record, shortest, INPUTS)


def usable_stretches(structure: Structure, record: Record, shortest: int) -> tuple[Stretch, ...]:
    """Return the stretches to which this structure can be fitted.

    They have all the signals that its noise model needs, and end with a reading of the output.
    """
    stretches = []
    for number, rows in find_stretches(record, shortest, structure.noise.model.complete_signals):
        output = record.experiments[number].values[0, rows]
        readings = np.flatnonzero(np.isfinite(output))
        if readings.size:
            stop = rows.start + int(readings[-1]) + 1
            stretches.append(Stretch(number, slice(rows.start, stop)))
    return tuple(stretches)


def node_signals(structure: Structure, record: Record, stretch: Stretch) -> Array:
    """Return a new array (1 + n_inputs, n) of the output and the inputs in one stretch.

    The output is y = w_j − r_j: the node's signal less any excitation, which is the record's last
    row.
    """
    values = record.experiments[stretch.experiment].values[:, stretch.rows]
    signals = values[: 1 + len(structure.inputs)].copy()
    if structure.excitation is not None:
        signals[0] -= values[-1]
    return signals


def check_samples(structure: Structure, record: Record, stretches: tuple[Stretch, ...]) -> None:
    """Refuse a record with fewer than two samples for each parameter, or fewer than 15."""
    n_theta = structure.parametric.nb + structure.parametric.nf
    # θ, the scale and the decay of each filter's kernel, and the noise variance
    n_parameters = n_theta + 2 * len(structure.filters) + 1
    needed = max(2 * n_parameters, 15)
    delay = max(structure.delays)
    usable = 0
    for number, rows in stretches:
        output = record.experiments[number].values[0, rows]
        usable += np.isfinite(output[delay:]).sum()
    if usable < needed:
        raise ValueError(
            f"Too few samples: this model needs at least {needed}, and {usable} of the "
            f"{record.n_rows} are usable. A sample counts after the delay of {delay}, in a run of "
            f"at least {SHORTEST_SEGMENT} with no gap.{_advice_on_gaps(structure, record)}"
        )


def _advice_on_gaps(structure: Structure, record: Record) -> str:
    """Return a sentence on how to lose fewer rows to missing samples, or an empty string."""
    signals = np.hstack([experiment.values for experiment in record.experiments])
    for name, signal in zip(record.names[1:], signals[1:], strict=True):
        if is_sparse(signal):
            return (
                f" Input {name!r} is missing too often to be inferred: hold its value between "
                "samples if it is constant there, or keep only the rows that have it."
            )
    if structure.sensors.gaps == "split" and np.isnan(signals).any():
        return " With gaps='auto', short holes are inferred and the output may be multirate."
    return ""
