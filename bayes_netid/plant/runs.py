"""A fitted plant, run on a record."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_netid.data.record import Time
from bayes_netid.data.tables import Data
from bayes_netid.plant.fitted import Modules
from bayes_netid.results.estimate import Estimate
from bayes_netid.results.new_data.validation import Validation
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
        """Return ``prediction_fit``, ``simulation_fit`` and ``ok`` by output."""
        columns = "prediction_fit", "simulation_fit", "ok"
        rows = [[getattr(validation, name) for name in columns] for validation in self.values()]
        return pd.DataFrame(rows, pd.Index(list(self), name="output"), columns)

    def __getitem__(self, output: str) -> Validation:
        return self._by_output[output]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_output)

    def __len__(self) -> int:
        return len(self._by_output)

    def _report(self) -> Report:
        title = f"{sum(v.ok for v in self.values())} of {len(self)} outputs passed"
        return Report(title, [(str(y), v.verdict) for y, v in self.items()], self.table())

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report().html()


class PlantRuns(Modules):
    """The methods of a `PlantFit` that take data, with the arguments of an `Estimate`'s.

    Predictions and forecasts need a noise model. So an output that has several fits takes them
    from the one that predicts best, in which its other modules are non-parametric. An output that
    failed is NaN.
    """

    def predict(self, data: Data | None = None, *, time: Time | None = None) -> Any:
        """Predict one step ahead: a DataFrame of the outputs, or a list for several experiments."""
        return self._joined(
            {y: fit.predict(data, time=time) for y, fit in self._predictors.items()}
        )

    def simulate(
        self, data: Data | None = None, *, time: Time | None = None, initial: int = 0
    ) -> Any:
        """Run the plant's modules freely on the inputs. The result is as that of `predict`."""
        models = self._models.items()
        return self._joined(
            {y: fit.simulate(data, time=time, initial=initial) for y, fit in models}
        )

    def forecast(
        self, data: Data, horizon: int, *, prob: float = 0.9, time: Time | None = None
    ) -> pd.DataFrame:
        """Forecast from given future inputs, with a group of columns for each output."""
        fits = self._predictors.items()
        bands = {y: fit.forecast(data, horizon, prob=prob, time=time) for y, fit in fits}
        blank = next(iter(bands.values())) * np.nan
        return pd.concat({y: bands.get(y, blank) for y in self.outputs}, axis=1)

    def validate(
        self,
        data: Data | None = None,
        *,
        lags: int = 20,
        level: float = 0.05,
        time: Time | None = None,
    ) -> PlantValidation:
        """Test each output's residuals, and each module in its own fit.

        ``level`` is how often a correct model may fail, for each output.
        """
        found = {}
        for y, model in self._models.items():
            whole, by_input = model.validate(data, lags=lags, level=level, time=time), {}
            for u in self._layout.into(y):
                if (own := self._result((u, y))) is not self._predictors[y]:
                    by_input[u] = own.validate(data, lags=lags, level=level, time=time)
            found[y] = whole._with_tests_of(by_input)
        return PlantValidation(found)

    @cached_property
    def _models(self) -> dict[str, Estimate]:
        """For each whole output its predictor, running with the plant's own modules."""
        models = {}
        for y in self._whole_outputs:
            models[y], inputs = self._predictors[y], self._layout.into(y)
            if any(self._result((u, y)) is not models[y] for u in inputs):
                models[y] = models[y]._running_with({u: self._estimates[u, y] for u in inputs})
        return models

    def _joined(self, runs: Mapping[str, Any]) -> Any:
        if isinstance(next(iter(runs.values())), list):
            return [
                self._joined(dict(zip(runs, own, strict=True)))
                for own in zip(*runs.values(), strict=True)
            ]
        return pd.concat(runs, axis=1).reindex(columns=self.outputs)
