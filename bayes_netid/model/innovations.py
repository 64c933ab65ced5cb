"""Inputs that are derived, not measured: the innovations of nodes that share the output's noise.

Each is the prediction error of a non-parametric fit of its node. With it among the inputs, what is
left of the output's disturbance is independent of the other inputs again.

An innovation is a sum of FIR filters of the record's signals. Their coefficients are the *taps*
(n_innovations, n_signals, n_lags), which begin at lag 0.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_netid.choice.procedure import choose
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.arrays import Array, convolved, delayed, unit_impulse
from bayes_netid.core.parts.modules import FIRST_LENGTH
from bayes_netid.data.record import Record, Time, as_record
from bayes_netid.data.tables import Data
from bayes_netid.model.equation import Equation
from bayes_netid.model.limits import most_lags
from bayes_netid.model.segments import find_stretches
from bayes_netid.model.structure import Innovation, Structure
from bayes_netid.model.structure_parts import LevelSettings, StartSettings

#: An early prediction error beyond this many robust standard deviations is put down to the unknown
#: past. Gaussian noise goes so far less than once in a million samples, so true errors are kept.
_WILD = 5.0


def read_record(
    structure: Structure, data: Data, time: Time, *, with_output: bool = True
) -> Record:
    """Read the data into a record that has a row for each of the structure's signals.

    The rows of the derived inputs are zero, to be filled in by `with_innovations`. If
    ``with_output`` is false, the data need not hold the output, whose row is then NaN, nor the
    signals that only the innovations need, whose rows are then zero.
    """
    unread = set(structure.derived)
    if not with_output:
        unread |= {structure.output, *structure.auxiliary}
    record = as_record(data, [name for name in structure.signals if name not in unread], time)
    if not unread:
        return record
    places = [structure.signals.index(name) for name in record.names]
    experiments = []
    for experiment in record.experiments:
        values = np.zeros((len(structure.signals), experiment.values.shape[1]))
        values[0] = np.nan  # the output, unless it was read
        values[places] = experiment.values
        experiments.append(experiment._replace(values=values))
    return replace(record, names=structure.signals, experiments=tuple(experiments))


def placeholder_taps(structure: Structure) -> Array:
    """Return filters that make each innovation the first difference of its node, 1 − q⁻¹.

    They stand in until the real ones are fitted. The shape is (n_innovations, n_signals, 2).
    """
    taps = np.zeros((len(structure.innovations), len(structure.signals), 2))
    for k, innovation in enumerate(structure.innovations):
        taps[k, structure.signals.index(innovation.node)] = [1, -1]
    return taps


def fitted_taps(structure: Structure, record: Record, count: int) -> Array:
    """Fit the FIR filters that compute each innovation from the record's signals.

    The result is (1 + count, n_innovations, n_signals, n_lags): the posterior mean of the filters,
    and then ``count`` draws of their posterior.
    """
    rng = np.random.default_rng(0)
    fits = [
        _fit_innovation(structure, innovation, record, rng, count)
        for innovation in structure.innovations
    ]
    n_lags = max(fit.shape[2] for fit in fits)
    taps = np.zeros((1 + count, len(fits), len(record.names), n_lags))
    for k, fit in enumerate(fits):
        taps[:, k, :, : fit.shape[2]] = fit
    return taps


def with_innovations(structure: Structure, record: Record, taps: Array | None) -> Record:
    """Return the record with its derived rows filled in, by filtering the others with ``taps``."""
    if taps is None or not len(taps):
        return record
    end_of_inputs = 1 + len(structure.inputs)
    derived = slice(end_of_inputs - len(taps), end_of_inputs)
    stretches = find_stretches(record, 1)
    experiments = []
    for number, experiment in enumerate(record.experiments):
        values = experiment.values.copy()
        own_rows = [stretch.rows for stretch in stretches if stretch.experiment == number]
        pieces = [experiment.values[:, rows] for rows in own_rows]
        if structure.level.offset and pieces:
            means = np.hstack(pieces).mean(axis=1, keepdims=True)
            pieces = [piece - means for piece in pieces]
        for rows, piece in zip(own_rows, pieces, strict=True):
            values[derived, rows] = [_prediction_errors(own_taps, piece) for own_taps in taps]
        experiments.append(experiment._replace(values=values))
    return replace(record, experiments=tuple(experiments))


def _prediction_errors(taps: Array, signals: Array) -> Array:
    """Return one innovation in one stretch: the sum of the signals, each through its FIR filter.

    ``taps`` (n_signals, n_lags) holds the filters. In the first n_lags rows they lack past samples,
    which can give huge errors. Outliers among those rows are replaced by the median.
    """
    terms = [convolved(own, signal) for own, signal in zip(taps, signals, strict=True) if own.any()]
    errors = np.sum(terms, axis=0)
    median = np.median(errors)
    distances = np.abs(errors - median)
    limit = _WILD * 1.48 * np.median(distances)  # 1.48 median distances are a standard deviation
    lacks_past = np.arange(len(errors)) < taps.shape[1]
    return np.where(lacks_past & (distances > limit), median, errors)


def _fit_innovation(
    structure: Structure,
    innovation: Innovation,
    record: Record,
    rng: np.random.Generator,
    count: int,
) -> Array:
    """Fit a node's predictor, and return its best and drawn taps (1 + count, n_signals, n_lags).

    With the node w, its excitation r, its inputs w_k and their delays d_k, the prediction error is

        ε = (1 − q⁻¹ M) (w − r) − Σ_k q^−d_k M_k w_k.
    """
    predictor = Structure(
        output=innovation.node,
        inputs=innovation.inputs,
        delays=innovation.delays,
        excitation=innovation.excitation,
        start=StartSettings(transient=structure.start.transient, centred=True),
        level=LevelSettings(offset=structure.level.offset),
    )
    places = [record.names.index(name) for name in predictor.signals]
    equation = Equation.build(predictor, _selected_signals(record, places), FIRST_LENGTH)
    choice = choose(equation.problem, Unstated(length=True), most_lags(equation.problem))
    posterior = choice.optimum.at
    best = posterior.mean().filters
    drawn = posterior.draw(rng, np.zeros((count, 0))).filters  # there is no θ to vary
    filters = np.vstack([[best], drawn]) * equation.units.filters[:, None]
    filters = np.pad(filters, [(0, 0), (0, 0), (0, 1)])  # room for a delay of one sample

    n_lags = filters.shape[2]
    taps = np.zeros((len(filters), len(record.names), n_lags))
    on_node = unit_impulse(n_lags) - delayed(filters[:, 0], 1)
    taps[:, places[0]] = on_node
    if innovation.excitation is not None:
        taps[:, places[-1]] = -on_node
    for k, delay in enumerate(innovation.delays, start=1):
        taps[:, places[k]] -= delayed(filters[:, k], delay)
    return taps


def _selected_signals(record: Record, places: Sequence[int]) -> Record:
    """Return a record of only the signals at these places."""
    experiments = tuple(e._replace(values=e.values[places]) for e in record.experiments)
    return Record(tuple(record.names[k] for k in places), experiments, record.dt)
