"""A fitted equation, run on a record: predictions, free runs, forecasts and residual tests.

The arguments are those of the methods of `Estimate` that have the same names.
"""

from typing import Any

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.core.simulation.components import amplitudes
from bayes_netid.core.threads import single_threaded
from bayes_netid.data.elapsed import elapsed
from bayes_netid.data.record import Record, Time
from bayes_netid.data.tables import Data, is_several
from bayes_netid.model.equation import Equation
from bayes_netid.model.segments import experiment_numbers
from bayes_netid.results.bands import band_in_blocks, blocks
from bayes_netid.results.curves import check_ranges
from bayes_netid.results.dimensions import pooled_offsets
from bayes_netid.results.fitted import FittedEquation
from bayes_netid.results.new_data import forecasting, validation
from bayes_netid.results.new_data.replay import Replay, Signals, as_series
from bayes_netid.results.new_data.validation import Validation
from bayes_netid.results.other_shapes import ShapeDraws
from bayes_netid.support.errors import check_count, check_probability, warn

#: About so many draws stand for the model's uncertainty wherever each needs a run of its own.
#: More would make the limits steadier, and take longer in proportion.
_DRAWS = 200


def predict(
    model: Replay, data: Data | None, horizon: int, time: Time | None, signals: Signals = None
) -> Any:
    """Return the predictions ``horizon`` samples ahead, on the rows of the data."""
    _check_horizon(model, horizon)
    record = _read(model, data, time, signals)
    with single_threaded():
        return _on_users_rows(model, data, record, model.predict(record, horizon))


def simulate(
    model: Replay, data: Data | None, time: Time | None, initial: int, signals: Signals = None
) -> Any:
    """Return the free run on the rows of the data. It sees only the first ``initial`` outputs."""
    if check_count("initial", initial, 0) > 0 and not model.equation.structure.start.transient:
        raise ValueError("initial has no use: with transient=False the model starts at rest.")
    record = _read(model, data, time, signals, with_output=initial > 0)
    divergent = model.divergent_input(record)
    if divergent is not None:
        warn(f"The module from {divergent!r} is unstable, so the free run diverges. Use predict.")
    with_output = record if initial else model.with_any_output(record, data, time)
    _warn_if_undated(model, with_output)
    with np.errstate(over="ignore", invalid="ignore"):
        return _on_users_rows(model, data, record, model.simulate(record, initial, with_output))


def forecast(
    fit: FittedEquation,
    data: Data,
    horizon: int,
    prob: float,
    time: Time | None,
    signals: Signals = None,
) -> pd.DataFrame:
    """Return a forecast of ``horizon`` samples, with limits that hold the model's uncertainty."""
    check_count("horizon", horizon, 1)
    drawn_models = _drawn_models(fit, fit.draws_by_shape)
    record = fit.replay.read(data, time, signals)
    check_ranges(fit.replay, record)
    changes = _drawn_signal_changes(fit, record, signals)
    with single_threaded():
        return forecasting.forecast(
            fit.replay, drawn_models, record, horizon, check_probability(prob), changes
        )


def validate(
    fit: FittedEquation,
    model: Replay,
    data: Data | None,
    lags: int,
    level: float,
    horizon: int | None,
    time: Time | None,
    signals: Signals = None,
) -> Validation:
    """Test the residuals of ``model``, allowing for the uncertainty in the draws of ``fit``.

    The model is the fit's own ``replay``, or one whose free runs use a plant's modules.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.05, not {level!r}.")
    if horizon is not None:
        _check_horizon(model, horizon)
    chosen_shape = ShapeDraws(fit.equation, fit.draws.points, fit.draws.filters)
    drawn_models = _drawn_models(fit, [chosen_shape])
    record = _read(model, data, time, signals)
    _warn_if_undated(model, record)
    with single_threaded():
        lags = check_count("lags", lags, 1)
        return validation.validate(model, drawn_models, record, lags, level, horizon)


def components(fit: FittedEquation, prob: float) -> Any:
    """Return the trend and the cycles with their limits: a table, or one for each experiment.

    Each is the real part of a sum of terms, and a term is a complex amplitude times a wave.
    """
    equation = fit.equation
    level = equation.problem.level
    if not level.terms:
        raise ValueError("This model has no trend and no cycle. Give MISO a trend or a period.")
    all_amplitudes = _estimated_and_drawn_amplitudes(fit)
    names = _component_names(equation)

    tables = []
    for k, number in enumerate(experiment_numbers(equation.stretches)):
        experiment = equation.measured.experiments[number]
        all_waves = level.waves(elapsed(experiment, experiment.ticks))
        bands = {}
        for name in dict.fromkeys(names.tolist()):
            is_own_term = names == name
            weights = all_amplitudes[:, k, is_own_term]  # the estimate, and then the draws
            waves = all_waves[is_own_term]
            if name == "trend":
                waves = waves - waves.mean(axis=1, keepdims=True)
            estimate = (weights[0] @ waves).real
            row_blocks = blocks(waves.shape[1], len(weights))
            draws = ((weights[1:] @ waves[:, rows]).real for rows in row_blocks)
            bands[name] = band_in_blocks(estimate, draws, prob, experiment.index)
        tables.append(pd.concat(bands, axis=1))
    return tables if len(equation.measured.experiments) > 1 else tables[0]


def thinned(fit: FittedEquation) -> slice:
    """Return the slice that keeps a few hundred of a fit's draws, evenly spaced."""
    return slice(None, None, max(len(fit.draws.points) // _DRAWS, 1))


def _estimated_and_drawn_amplitudes(fit: FittedEquation) -> np.ndarray:
    """Return the amplitudes (1 + n_draws, n_experiments, n_terms) in the output's units.

    The first row is the estimate.
    """
    problem = fit.equation.problem
    units = fit.equation.units
    kept = thinned(fit)
    points = fit.draws.points[kept]
    filters = fit.draws.filters[kept] / units.filters[:, None]
    offsets = pooled_offsets(problem, fit.draws.points, fit.posterior)[kept]
    with single_threaded():
        drawn = [amplitudes(problem, *draw) for draw in zip(points, filters, offsets, strict=True)]
    return units.output * np.array([fit.replay.components.amplitudes, *drawn])


def _component_names(equation: Equation) -> np.ndarray:
    """Return for each term of the level "trend" or "cycle"; several cycles add their periods."""
    level = equation.problem.level
    if len(level.periods) > 1:
        cycles = {period: f"cycle {period * equation.dt:g}" for period in level.periods}
    else:
        cycles = dict.fromkeys(level.periods, "cycle")
    return np.array([cycles.get(term.period, "trend") for term in level.terms])


def _check_horizon(model: Replay, horizon: int) -> None:
    """Refuse a horizon that is no count of samples, or that the model cannot predict over."""
    is_multistep = check_count("horizon", horizon, 1) > 1
    if is_multistep and model.equation.structure.innovations:
        raise ValueError(
            "With a shared disturbance the inputs carry the output's own noise, so they cannot be "
            "taken as known over a horizon. Use horizon=1, or simulate."
        )


def _read(
    model: Replay,
    data: Data | None,
    time: Time | None,
    signals: Signals,
    *,
    with_output: bool = True,
) -> Record:
    """Read the user's data, and warn of outliers and of inputs outside their curves' ranges."""
    record = model.read(data, time, signals, with_output=with_output)
    with single_threaded():
        model.warns_of_faults(record)
    if model.equation.structure.curves:
        check_ranges(model, model.cleaned(record))
    return record


def _warn_if_undated(model: Replay, record: Record) -> None:
    """Warn if the trend or a cycle cannot be carried over, since a record's start is unknown."""
    terms = model.equation.problem.level.terms
    kinds = dict.fromkeys("cycle" if term.period else "trend" for term in terms)
    if kinds and None in model.components.places(record):
        warn(
            f"The free run leaves the {' and the '.join(kinds)} out, since nothing says when "
            "this record began. Give it dates or times on the clock of the fitted one, or keep "
            "its row numbers. For a what-if, change the inputs in a copy of the fitted table."
        )


def _drawn_models(fit: FittedEquation, shapes: list[ShapeDraws]) -> list[Replay]:
    """Return a `Replay` for each of a few hundred draws, spread evenly over those in ``shapes``."""
    draws = [
        (shape.equation, point, filters)
        for shape in shapes
        for point, filters in zip(shape.points, shape.filters, strict=True)
    ]
    return [Replay(equation, point, filters) for equation, point, filters in draws[thinned(fit)]]


def _drawn_signal_changes(
    fit: FittedEquation, record: Record, signals: Signals
) -> dict[int, Array]:
    """Return how far each `thinned` draw of the user's ``signals`` lies from their mean.

    ``signals`` has the values of any PyMC expressions that replace measured signals. The result
    maps the number of each such signal (0 for the output) to an array (n_thinned, n_rows).
    """
    n_draws = len(fit.draws.points)
    changes = {}
    for place, values in fit.replay.expressions(record, signals).items():
        if len(values) not in (1, n_draws):
            raise ValueError(
                f"signals must hold one set of values, or all {n_draws} draws, not {len(values)}."
            )
        deviations = np.broadcast_to(values - values.mean(axis=0), (n_draws, values.shape[1]))
        changes[place] = deviations[thinned(fit)]
    return changes


def _on_users_rows(model: Replay, data: Data | None, record: Record, runs: list[Array]) -> Any:
    """Return the run of each experiment as the data came: in one Series, or in a list of them."""
    series = as_series(record, runs, model.equation.structure.output)
    if is_several(data):
        return series
    if all(isinstance(run.index, pd.MultiIndex) for run in series):  # experiments of one table
        whole = pd.concat(series)
        if data is not None and whole.index.is_unique:
            return whole.reindex(data.index)
        return whole
    return series if len(series) > 1 else series[0]
