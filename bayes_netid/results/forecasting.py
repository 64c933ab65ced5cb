"""Forecasts with bands, from a record whose last rows have inputs alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.core.forecast import ahead, mixture_quantile
from bayes_netid.core.problem import PILOT_SAMPLES
from bayes_netid.data.record import Record, runs
from bayes_netid.results.replay import Replay


def forecast(
    model: Replay, draws: Sequence[Replay], record: Record, horizon: int, prob: float
) -> pd.DataFrame:
    """Do the work of `Estimate.forecast`; ``draws`` describe the model's uncertainty."""
    if len(record.experiments) > 1:
        raise ValueError("A forecast continues one experiment: pass its table, not a list.")
    (experiment,) = record.experiments
    origin = _origin(record, horizon)
    values = experiment.values[:, : origin + horizon].copy()
    guess = values[0, origin:] = values[0, origin - 1]
    first = runs(np.isfinite(values).all(axis=0))[-1].start
    if model.equation.structure.transient:
        first = max(first, origin - PILOT_SAMPLES)
    recent = experiment._replace(values=values[:, first:])
    problem = model.problem_of(replace(record, experiments=(recent,)))
    scale = model.equation.units.output

    def moments(replay: Replay) -> tuple[Array, Array]:
        mean, variance = ahead(problem, *replay.scaled, replay.noise_variance / scale**2, horizon)
        return guess + scale * mean, scale**2 * variance

    with np.errstate(over="ignore", invalid="ignore"):
        means, variances = map(np.array, zip(*map(moments, draws), strict=True))
        lower, upper = (mixture_quantile(means, variances, (1 + s * prob) / 2) for s in (-1, 1))
        columns = {"estimate": moments(model)[0], "lower": lower, "upper": upper}
    rows = slice(start := first_row(record, horizon), start + horizon)
    return pd.DataFrame(columns, experiment.index[rows])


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
    origin = min(int(measured[-1]) + 1, n - horizon)
    if np.isnan(values[0, origin - 1]):
        raise ValueError(
            f"A forecast starts from a measured {output!r}, and row {origin - 1} has none."
        )
    for name, signal in zip(
        record.names[1:], values[1:, origin - 1 : origin + horizon], strict=True
    ):
        if (missing := np.flatnonzero(np.isnan(signal))).size:
            raise ValueError(
                f"A forecast needs the inputs throughout, and {name!r} is missing in row "
                f"{origin - 1 + missing[0]}."
            )
    return origin
