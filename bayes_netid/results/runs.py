"""A result's model, run on a record."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.threads import single_threaded
from bayes_netid.data.record import Data, Record, Time, is_several
from bayes_netid.results.fitted import Fitted
from bayes_netid.results.replay import as_series
from bayes_netid.results.validation import Validation, validate
from bayes_netid.support.errors import check_count, warn

_VALIDATION_DRAWS = 200


class Runs(Fitted):
    """The methods of an `Estimate` that take data."""

    def predict(self, data: Data | None = None, *, time: Time = True) -> Any:
        """Predict each output sample one step ahead, from the measured past of every signal.

        This looks good for any model of a smooth signal; `simulate` is the harder test.

        Returns
        -------
        Series, or a list of them for a list of experiments
            On the rows of ``data``, the fitted record by default. NaN where a signal is missing.
        """
        record = self._replay.read(data, time)
        return self._per_table(data, record, self._replay.predict(record))

    def simulate(self, data: Data | None = None, *, time: Time = True, initial: int = 0) -> Any:
        """Run the model freely on the inputs, around the fitted operating point.

        Parameters
        ----------
        initial
            How many of the first measured outputs give the initial state, at the start and after
            each gap in the inputs. With none, the run never sees the output in ``data``. It then
            starts as the fitted record did, if the inputs repeat or continue that, and otherwise
            in equilibrium.

        Returns
        -------
        As `predict` does.
        """
        if check_count("initial", initial, 0) and not self._equation.structure.transient:
            raise ValueError("initial has no use: with transient=False the model starts at rest.")
        record = self._replay.read(data, time, with_output=initial > 0)
        if (name := self._replay.divergent_input(record)) is not None:
            warn(f"The module from {name!r} is unstable, so the free run diverges. Use predict.")
        with np.errstate(over="ignore", invalid="ignore"):
            return self._per_table(data, record, self._replay.simulate(record, initial))

    def validate(
        self, data: Data | None = None, *, lags: int = 20, level: float = 0.05, time: Time = True
    ) -> Validation:
        """Test the residuals on ``data``, the fitted record by default.

        Parameters
        ----------
        lags
            How far back the correlations are tested.
        level
            How often a correct model may fail.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.05, not {level!r}.")
        thetas, filters, _ = self._draws()
        chosen = range(0, len(thetas), max(len(thetas) // _VALIDATION_DRAWS, 1))
        draws = [replace(self._replay, theta=thetas[k], filters=filters[k]) for k in chosen]
        record = self._replay.read(data, time)
        with single_threaded():
            return validate(self._replay, draws, record, check_count("lags", lags, 1), level)

    def _per_table(self, data: Data | None, record: Record, runs: list[Array]) -> Any:
        series = as_series(record, runs, self._equation.structure.output)
        return series if is_several(data) or len(series) > 1 else series[0]
