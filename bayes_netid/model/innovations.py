"""Inputs that are derived, not measured: the innovations of nodes that share the output's noise.

Each is the prediction error of a non-parametric fit of its node. With it among the inputs, what is
left of the output's disturbance is independent of the other inputs again.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_netid.choice.procedure import choose
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.arrays import Array, convolved, delayed
from bayes_netid.core.parts.modules import FIRST_LENGTH
from bayes_netid.data.record import Record, Time, as_record
from bayes_netid.data.tables import Data
from bayes_netid.model.equation import Equation
from bayes_netid.model.limits import most_lags
from bayes_netid.model.segments import find_stretches
from bayes_netid.model.structure import Innovation, Structure

_WILD = 5.0  # robust standard deviations


def read_record(
    structure: Structure, data: Data, time: Time, *, with_output: bool = True
) -> Record:
    """Return a row for each of the structure's signals, with zeros for the derived ones.

    Without the output, that row is NaN and what serves the innovations alone is zero too.
    """
    unread = {
        *structure.derived,
        *(() if with_output else (structure.output, *structure.auxiliary)),
    }
    record = as_record(data, [name for name in structure.signals if name not in unread], time)
    if not unread:
        return record
    experiments = []
    for experiment in record.experiments:
        values = np.zeros((len(structure.signals), experiment.values.shape[1]))
        values[0] = np.nan
        values[[structure.signals.index(name) for name in record.names]] = experiment.values
        experiments.append(experiment._replace(values=values))
    return replace(record, names=structure.signals, experiments=tuple(experiments))


def placeholders(structure: Structure) -> Array:
    """Return taps that will do until they are fitted: each node's steps."""
    taps = np.zeros((len(structure.innovations), len(structure.signals), 2))
    for own, innovation in zip(taps, structure.innovations, strict=True):
        own[structure.signals.index(innovation.node)] = 1, -1
    return taps


def fitted_taps(structure: Structure, record: Record, count: int) -> Array:
    """Return the best taps, then ``count`` draws: (1 + count, n_innovations, n_signals, lags)."""
    rng = np.random.default_rng(0)
    found = [
        _fit(structure, innovation, record, rng, count) for innovation in structure.innovations
    ]
    taps = np.zeros((1 + count, len(found), len(record.names), max(t.shape[2] for t in found)))
    for k, own in enumerate(found):
        taps[:, k, :, : own.shape[2]] = own
    return taps


def with_innovations(structure: Structure, record: Record, taps: Array | None) -> Record:
    """Fill in the derived rows, by filtering the others with these taps."""
    if taps is None or not len(taps):
        return record
    first, stretches, experiments = (
        len(structure.inputs) + 1 - len(taps),
        find_stretches(record, 1),
        [],
    )
    for number, experiment in enumerate(record.experiments):
        values, own = experiment.values.copy(), [rows for e, rows in stretches if e == number]
        centres = np.hstack([values[:, rows] for rows in own] or [values]).mean(
            axis=1, keepdims=True
        )
        for rows in own:
            signals = experiment.values[:, rows] - centres * structure.offset
            values[first : first + len(taps), rows] = [_filtered(t, signals) for t in taps]
        experiments.append(experiment._replace(values=values))
    return replace(record, experiments=tuple(experiments))


def _filtered(taps: Array, signals: Array) -> Array:
    errors = np.sum(
        [convolved(t, x) for t, x in zip(taps, signals, strict=True) if t.any()], axis=0
    )
    # The first rows lack their past, which can swamp them.
    centre, head = np.median(errors), errors[: taps.shape[1]]
    head[np.abs(head - centre) > _WILD * 1.48 * np.median(np.abs(errors - centre))] = centre
    return errors


def _fit(
    structure: Structure,
    innovation: Innovation,
    record: Record,
    rng: np.random.Generator,
    count: int,
) -> Array:
    node, excitation, inputs, delays = innovation
    own = Structure(
        node, inputs, delays, None, 0, 0, excitation, "tc", "output-error",
        structure.transient, structure.offset, centred_on_start=True,
    )  # fmt: skip
    rows = [record.names.index(name) for name in own.signals]
    equation = Equation.build(own, _with_rows(record, rows), FIRST_LENGTH)
    most = most_lags(equation.problem)
    at = choose(equation.problem, Unstated(length=True), most).optimum.at
    filters = np.vstack([[at.mean().filters], at.draw(rng, np.zeros((count, 0))).filters])
    filters = np.pad(filters * equation.units.filters[:, None], [(0, 0), (0, 0), (0, 1)])
    taps = np.zeros((len(filters), len(record.names), filters.shape[2]))
    taps[:, rows[0]] = np.eye(1, filters.shape[2]) - delayed(filters[:, 0], 1)
    if excitation is not None:
        taps[:, rows[-1]] = -taps[:, rows[0]]
    for k, delay in enumerate(delays, 1):
        taps[:, rows[k]] -= delayed(filters[:, k], delay)
    return taps


def _with_rows(record: Record, rows: Sequence[int]) -> Record:
    experiments = tuple(e._replace(values=e.values[rows]) for e in record.experiments)
    return Record(tuple(record.names[k] for k in rows), experiments, record.dt)
