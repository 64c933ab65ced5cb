"""Forecasts with bands, from a record whose last rows have inputs alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array, runs
from bayes_netid.core.parts.problem import PILOT_SAMPLES, Problem
from bayes_netid.core.simulation.forecast import ahead, mixture_quantile
from bayes_netid.data.record import Record
from bayes_netid.model.imputation import Imputation, with_values
from bayes_netid.results.new_data.replay import Replay
from bayes_netid.sensors.gaps import interpolated
from bayes_netid.support.errors import warn
from bayes_netid.support.memory import check_memory

_LAST, _LEAP = 4, 6.0  # readings, and standard deviations
_COPIES = 8  # of the draws' means, on the way to their quantiles


def forecast(
    model: Replay,
    draws: Sequence[Replay],
    record: Record,
    horizon: int,
    prob: float,
    changes: Mapping[int, Array],
) -> pd.DataFrame:
    """Do the work of `Estimate.forecast`; ``draws`` describe the model's uncertainty.

    ``changes`` has, by a signal's place, what each draw adds to it in the user's rows.
    """
    if len(record.experiments) > 1:
        raise ValueError("A forecast continues one experiment: pass its table, not a list.")
    if model.equation.structure.innovations:
        raise ValueError(
            "With a shared disturbance the future inputs carry the output's own noise, so they "
            "cannot be taken as given. Use simulate, or the fitted network's."
        )
    (experiment,), structure, asked = record.experiments, model.equation.structure, horizon
    origin = _origin(record, horizon)
    values = experiment.values[:, : origin + horizon].copy()
    values[0, origin:] = np.nan
    has_warned = model.warns_of_faults(with_values(record, [values]))
    values = _cleaned(model, with_values(record, [values]), origin)
    if not structure.is_multirate and np.isfinite(values[0]).any():
        # Where the last readings are missing, the forecast begins before them.
        origin = int(np.flatnonzero(np.isfinite(values[0]))[-1]) + 1
        horizon = values.shape[1] - origin
    past = with_values(record, [values[:, :origin]])
    # A split at a recent hole would throw away the past that the forecast needs.
    values[:, :origin] = Imputation(structure, past, may_split=False).typical.experiments[0].values
    _check_origin(record.names, values, origin, is_multirate=bool(structure.is_multirate))
    guess = values[0, origin:] = values[0, np.flatnonzero(np.isfinite(values[0, :origin]))[-1]]
    first = runs(np.isfinite(values[bool(structure.is_multirate) :]).all(axis=0))[-1].start
    if structure.transient and not structure.is_multirate:
        first = max(first, origin - PILOT_SAMPLES)
    problem = model.problem_of(with_values(record, [values[:, first:]]))
    if structure.outliers != "keep" and not has_warned:
        _check_last_readings(model, problem, horizon)
    # Each draw's moments are held, and a multirate forecast has a pulse for each of its samples.
    per_sample = _COPIES * (len(draws) + (horizon if problem.is_whitened else 0))
    check_memory(8.0 * per_sample * horizon, "This forecast", "the horizon")
    scale = model.equation.units.output

    def changed(number: int) -> Problem:
        added = np.zeros((1 + len(structure.inputs), experiment.values.shape[1]))
        for k, rows in changes.items():
            added[k, experiment.ticks] = np.nan_to_num(rows[number]) / model.equation.scales[k]
        added[0, origin:] = 0
        return problem.with_changes(added[:, first : origin + horizon]) if changes else problem

    def moments(replay: Replay, problem: Problem) -> tuple[Array, Array]:
        own = replay.equation.problem  # its target may be of another shape
        mean, variance = ahead(
            replace(problem, target=own.target, delays=own.delays), *replay.scaled, horizon
        )
        return guess + scale * mean, scale**2 * variance

    with np.errstate(over="ignore", invalid="ignore"):
        means, variances = map(
            np.array, zip(*map(moments, draws, map(changed, range(len(draws)))), strict=True)
        )
        lower, upper = (mixture_quantile(means, variances, (1 + s * prob) / 2) for s in (-1, 1))
        columns = {"estimate": moments(model, problem)[0], "lower": lower, "upper": upper}
    rows = slice(start := first_row(record, asked), start + asked)
    return pd.DataFrame({k: x[-asked:] for k, x in columns.items()}, experiment.index[rows])


def first_row(record: Record, horizon: int) -> int:
    """Return the first of the user's rows that is forecast."""
    return int(np.searchsorted(record.experiments[0].ticks, _origin(record, horizon)))


def _origin(record: Record, horizon: int) -> int:
    """Return the first sample to forecast."""
    values, output = record.experiments[0].values, record.names[0]
    n, measured = values.shape[1], np.flatnonzero(np.isfinite(values[0]))
    if horizon >= n:
        raise ValueError(
            f"The data have {n} rows, so horizon={horizon} leaves no past. Give the measured rows, "
            f"followed by the future inputs with {output!r} left empty."
        )
    return min(int(measured[-1]) + 1, n - horizon)


def _cleaned(model: Replay, record: Record, origin: int) -> Array:
    """Return the values without their outliers, if the fit removed its own.

    Future inputs that are removed get straight lines, as in a free run.
    """
    given, values = (own.experiments[0].values for own in (record, model.cleaned(record)))
    is_removed = np.isnan(values) & np.isfinite(given)
    is_removed[0] = is_removed[:, : origin - 1] = False
    return np.where(is_removed, interpolated(values), values)


def _check_last_readings(model: Replay, problem: Problem, horizon: int) -> None:
    """Warn if the past ends in a leap. Only later readings could tell a spike from a true one."""
    output = model.equation.structure.output
    errors, inflation = model.innovations(problem)
    sizes = (np.abs(errors) / (model.noise_size * np.sqrt(inflation)))[:-horizon]
    if sizes[-_LAST:].max() > max(_LEAP, 2 * np.quantile(np.append(sizes[:-_LAST], 0), 0.99)):
        warn(
            f"One of the last {_LAST} readings of {output!r} lies "
            f"{sizes[-_LAST:].max():.0f} standard deviations from its prediction, and the forecast "
            "follows it. If it is a fault of the sensor, set it to NaN."
        )


def _check_origin(names: Sequence[str], values: Array, origin: int, *, is_multirate: bool) -> None:
    if np.isnan(values[0, 0 if is_multirate else origin - 1 : origin]).all():
        raise ValueError(
            f"A forecast starts from a measured {names[0]!r}, and row {origin - 1} has none."
        )
    for name, signal in zip(names[1:], values[1:, origin - 1 :], strict=True):
        if (missing := np.flatnonzero(np.isnan(signal))).size:
            raise ValueError(
                f"A forecast needs the inputs throughout, and {name!r} is missing in row "
                f"{origin - 1 + missing[0]}."
            )
