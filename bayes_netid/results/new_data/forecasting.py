"""Forecasts with bands, from a record whose last rows have inputs alone."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array, runs
from bayes_netid.core.parts.noise import ALL_SIGNALS
from bayes_netid.core.parts.problem import PILOT_SAMPLES, Problem
from bayes_netid.core.simulation.forecast import ahead, mixture_quantile
from bayes_netid.data.record import Record
from bayes_netid.model.imputation import Imputation, with_values
from bayes_netid.results.new_data.replay import Replay
from bayes_netid.sensors.gaps import interpolated
from bayes_netid.support.errors import warn
from bayes_netid.support.memory import check_memory

#: So many of the last readings are checked for a leap.
_LAST = 4
#: A leap is a prediction error of so many standard deviations, which Gaussian noise all but never
#: reaches.
_LEAP = 6.0
#: The copies of the draws' means that are held on the way to their quantiles.
_COPIES = 8


def forecast(
    model: Replay,
    draws: Sequence[Replay],
    record: Record,
    horizon: int,
    prob: float,
    changes: Mapping[int, Array],
) -> pd.DataFrame:
    """Return the ``estimate``, ``lower`` and ``upper`` limit of the next ``horizon`` outputs.

    The estimate is the forecast of ``model``. Each of the ``draws`` forecasts a Gaussian, and the
    limits are quantiles of their mixture.

    ``changes`` is empty unless the user's PyMC expressions replace signals. It then maps the number
    of such a signal (0 for the output) to what each draw adds to it, as (n_draws, n_rows).
    """
    if len(record.experiments) > 1:
        raise ValueError("A forecast continues one experiment: pass its table, not a list.")
    if model.equation.structure.innovations:
        raise ValueError(
            "With a shared disturbance the future inputs carry the output's own noise, so they "
            "cannot be taken as given. Use simulate, or the fitted network's."
        )
    (experiment,) = record.experiments
    structure = model.equation.structure
    origin = _origin(record, horizon)
    values = experiment.values[:, : origin + horizon].copy()
    values[0, origin:] = np.nan
    known = with_values(record, [values])  # the past, and the future inputs
    has_warned = model.warns_of_faults(known)
    window = _window(model, known, origin)
    in_window = with_values(record, [window.values[:, window.first :]])
    # The draws may be of several structures, and each of those has a problem of its own.
    by_equation = {replay.equation: replay for replay in (*draws, model)}
    problems = {equation: own.problem_of(in_window) for equation, own in by_equation.items()}
    problem = problems[model.equation]
    n_ahead = window.values.shape[1] - window.origin
    if structure.sensors.outliers != "keep" and not has_warned:
        _check_last_readings(model, problem, n_ahead)
    # Each draw's moments are held, and a multirate forecast has a pulse for each of its samples.
    n_pulses = n_ahead if problem.is_whitened else 0
    n_bytes = 8.0 * _COPIES * (len(draws) + n_pulses) * n_ahead  # eight to a float
    check_memory(n_bytes, "This forecast", "the horizon")

    def problem_of_draw(number: int) -> Problem:
        """Return a draw's problem, with its values of the user's expressions if there are any."""
        problem = problems[draws[number].equation]
        if not changes:
            return problem
        added = np.zeros((1 + len(structure.inputs), experiment.values.shape[1]))
        for k, rows in changes.items():
            added[k, experiment.ticks] = np.nan_to_num(rows[number]) / model.equation.scales[k]
        added[0, window.origin :] = 0  # the future output is unknown in every draw
        return problem.with_changes(added[:, window.first : window.origin + n_ahead])

    def moments(replay: Replay, problem: Problem) -> tuple[Array, Array]:
        """Return the mean and the variance of one model's forecast, in the user's units."""
        mean, variance = ahead(problem, *replay.scaled, n_ahead)
        scale = model.equation.units.output
        return window.last_reading + scale * mean, scale**2 * variance

    with np.errstate(over="ignore", invalid="ignore"):
        drawn = [moments(draw, problem_of_draw(number)) for number, draw in enumerate(draws)]
        means = np.array([mean for mean, _ in drawn])
        variances = np.array([variance for _, variance in drawn])
        estimate, _ = moments(model, problem)
        lower = mixture_quantile(means, variances, (1 - prob) / 2)
        upper = mixture_quantile(means, variances, (1 + prob) / 2)
    start = first_row(record, horizon)
    columns = {
        "estimate": estimate[-horizon:],
        "lower": lower[-horizon:],
        "upper": upper[-horizon:],
    }
    return pd.DataFrame(columns, experiment.index[start : start + horizon])


class _Window(NamedTuple):
    """The signals that a forecast runs on.

    Attributes
    ----------
    values : (n_signals, n)
        The signals with their holes filled. From ``origin`` on, the output is ``last_reading``.
    first
        The first sample of the past that is used.
    origin
        The first sample that is forecast.
    last_reading
        The last output that was measured.
    """

    values: Array
    first: int
    origin: int
    last_reading: float


def _window(model: Replay, record: Record, origin: int) -> _Window:
    """Return the complete signals that a forecast from sample ``origin`` on runs on.

    The record has no output from there on. The holes in its past are imputed, and the window begins
    after the last one that is left. If the noise model needs every reading and the last ones are
    missing, the origin moves back to just after the last that is there.
    """
    structure = model.equation.structure
    complete_signals = structure.noise.model.complete_signals
    needs_every_reading = complete_signals == ALL_SIGNALS
    values = _cleaned(model, record, origin)
    if needs_every_reading and np.isfinite(values[0]).any():
        origin = int(np.flatnonzero(np.isfinite(values[0]))[-1]) + 1
    past = with_values(record, [values[:, :origin]])
    # A split at a recent hole would throw away the past that the forecast needs.
    (imputed_past,) = Imputation(structure, past, may_split=False).typical.experiments
    values[:, :origin] = imputed_past.values
    _check_origin(record.names, values, origin)

    readings = values[0, :origin]
    last_reading = readings[np.isfinite(readings)][-1]
    values[0, origin:] = last_reading
    is_complete = np.isfinite(values[complete_signals]).all(axis=0)
    first = runs(is_complete)[-1].start
    if structure.start.transient and needs_every_reading:
        # The initial state is estimated, so a very long past can be cut short.
        first = max(first, origin - PILOT_SAMPLES)
    return _Window(values, first, origin, last_reading)


def first_row(record: Record, horizon: int) -> int:
    """Return the first of the user's rows that is forecast."""
    return int(np.searchsorted(record.experiments[0].ticks, _origin(record, horizon)))


def _origin(record: Record, horizon: int) -> int:
    """Return the first sample to forecast, which is the one after the last measured output.

    If fewer than ``horizon`` samples follow that, it is the first of the last ``horizon`` samples.
    """
    output = record.experiments[0].values[0]
    n = len(output)
    if horizon >= n:
        raise ValueError(
            f"The data have {n} rows, so horizon={horizon} leaves no past. Give the measured rows, "
            f"followed by the future inputs with {record.names[0]!r} left empty."
        )
    last_measured = int(np.flatnonzero(np.isfinite(output))[-1])
    return min(last_measured + 1, n - horizon)


def _cleaned(model: Replay, record: Record, origin: int) -> Array:
    """Return the signals (n_signals, n) with NaN for their outliers, if the fit removed its own.

    An outlier in an input from sample ``origin`` − 1 on is interpolated linearly instead.
    """
    given = record.experiments[0].values
    values = model.cleaned(record).experiments[0].values
    is_removed = np.isnan(values) & np.isfinite(given)
    is_removed[0] = False  # the output stays missing
    is_removed[:, : origin - 1] = False  # and the past is imputed later
    return np.where(is_removed, interpolated(values), values)


def _check_last_readings(model: Replay, problem: Problem, n_ahead: int) -> None:
    """Warn if one of the last measured outputs lies far from its one-step prediction.

    The forecast follows such a reading, and only later ones could tell whether it is a fault. The
    last ``n_ahead`` samples of the problem are the future, and are not looked at.
    """
    output = model.equation.structure.output
    errors, inflation = model.innovations(problem)
    deviations = model.noise_size * np.sqrt(inflation)
    sizes = (np.abs(errors) / deviations)[:-n_ahead]
    latest = sizes[-_LAST:].max()
    usual = np.quantile(np.append(sizes[:-_LAST], 0), 0.99)  # the noise may have heavy tails
    if latest > max(_LEAP, 2 * usual):
        warn(
            f"One of the last {_LAST} readings of {output!r} lies "
            f"{latest:.0f} standard deviations from its prediction, and the forecast "
            "follows it. If it is a fault of the sensor, set it to NaN."
        )


def _check_origin(names: Sequence[str], values: Array, origin: int) -> None:
    """Refuse a forecast that has no reading to start from, or that lacks a future input."""
    if np.isnan(values[0, :origin]).all():
        raise ValueError(
            f"A forecast starts from a measured {names[0]!r}, and row {origin - 1} has none."
        )
    for name, signal in zip(names[1:], values[1:, origin - 1 :], strict=True):
        missing = np.flatnonzero(np.isnan(signal))
        if missing.size:
            raise ValueError(
                f"A forecast needs the inputs throughout, and {name!r} is missing in row "
                f"{origin - 1 + missing[0]}."
            )
