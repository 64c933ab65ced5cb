"""A fitted plant, run on a record.

Predictions and forecasts need a noise model. So an output that has several fits takes them from
the one that predicts best, in which its other modules are non-parametric. Free runs use the
plant's own modules. An output that failed is NaN.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_netid.data.record import Time
from bayes_netid.data.tables import Data
from bayes_netid.plant.fitted import FittedPlant
from bayes_netid.results.new_data import runs
from bayes_netid.results.new_data.validation import Validation, with_tests_of
from bayes_netid.results.wording.report import Report


class PlantValidation(Mapping[str, Validation]):
    """The `Validation` of each output."""

    def __init__(self, by_output: Mapping[str, Validation]) -> None:
        self._by_output = dict(by_output)

    @property
    def ok(self) -> bool:
        """Whether every output passed."""
        return all(validation.ok for validation in self.values())

    def table(self) -> pd.DataFrame:
        """Return ``prediction_fit``, ``simulation_fit`` and ``ok`` by output.

        If any output has a ``horizon`` and a ``horizon_fit``, those follow.
        """
        columns = ["prediction_fit", "simulation_fit", "ok"]
        if any(validation.horizon is not None for validation in self.values()):
            columns += ["horizon", "horizon_fit"]
        rows = [[getattr(validation, name) for name in columns] for validation in self.values()]
        return pd.DataFrame(rows, pd.Index(list(self), name="output"), columns)

    def __getitem__(self, output: str) -> Validation:
        return self._by_output[output]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_output)

    def __len__(self) -> int:
        return len(self._by_output)

    def _report(self) -> Report:
        passed = [y for y, validation in self.items() if validation.ok]
        verdicts = [(str(y), validation.verdict) for y, validation in self.items()]
        return Report(f"{len(passed)} of {len(self)} outputs passed", verdicts, self.table())

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report().html()


def predict(plant: FittedPlant, data: Data | None, horizon: int, time: Time | None) -> Any:
    """Return the predictions ``horizon`` samples ahead, with a column for each output."""
    predictions = {
        y: runs.predict(plant.fits[key].replay, data, horizon, time)
        for y, key in plant.predictors.items()
    }
    return _side_by_side(plant, predictions)


def simulate(plant: FittedPlant, data: Data | None, time: Time | None, initial: int) -> Any:
    """Return the free runs, with a column for each output."""
    free_runs = {y: runs.simulate(model, data, time, initial) for y, model in plant.models.items()}
    return _side_by_side(plant, free_runs)


def forecast(
    plant: FittedPlant, data: Data, horizon: int, prob: float, time: Time | None
) -> pd.DataFrame:
    """Return the forecasts and their limits, with a group of columns for each output."""
    bands = {
        y: runs.forecast(plant.fits[key], data, horizon, prob, time)
        for y, key in plant.predictors.items()
    }
    blank = next(iter(bands.values())) * np.nan  # stands in for an output that failed
    return pd.concat({y: bands.get(y, blank) for y in plant.layout.outputs}, axis=1)


def validate(
    plant: FittedPlant,
    data: Data | None,
    lags: int,
    level: float,
    horizon: int | None,
    time: Time | None,
) -> PlantValidation:
    """Return the residual tests of each output none of whose modules failed.

    They are those of the output's fit in ``plant.predictors``. But if an input's module comes from
    another fit, the test of correlation with that input is taken from there.
    """
    by_output = {}
    for y, model in plant.models.items():
        predictor = plant.fits[plant.predictors[y]]
        whole = runs.validate(predictor, model, data, lags, level, horizon, time)
        by_input = {}
        for u in plant.layout.into(y):
            fit = plant.fit_of((u, y))
            if fit is not predictor:
                by_input[u] = runs.validate(fit, fit.replay, data, lags, level, horizon, time)
        by_output[y] = with_tests_of(whole, by_input)
    return PlantValidation(by_output)


def _side_by_side(plant: FittedPlant, by_output: Mapping[str, Any]) -> Any:
    """Join each output's Series into one table, or their lists into a table for each experiment."""

    def table(columns: Mapping[str, pd.Series]) -> pd.DataFrame:
        return pd.concat(columns, axis=1).reindex(columns=list(plant.layout.outputs))

    first = next(iter(by_output.values()))
    if not isinstance(first, list):
        return table(by_output)
    return [table({y: series[k] for y, series in by_output.items()}) for k in range(len(first))]
