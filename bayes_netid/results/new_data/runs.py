"""A result's model, run on a record."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.core.simulation.components import amplitudes
from bayes_netid.core.threads import single_threaded
from bayes_netid.data.record import Record, Time
from bayes_netid.data.tables import Data, is_several
from bayes_netid.data.time.elapsed import elapsed
from bayes_netid.model.segments import experiment_numbers
from bayes_netid.results.bands import band_in_blocks, blocks
from bayes_netid.results.curves import Curves
from bayes_netid.results.dimensions import pooled_offsets
from bayes_netid.results.new_data.forecasting import forecast
from bayes_netid.results.new_data.replay import Replay, Signals, as_series
from bayes_netid.results.new_data.validation import Validation, validate
from bayes_netid.results.other_shapes import ShapeDraws
from bayes_netid.support.errors import check_count, check_probability, warn

_DRAWS = 200  # that stand for the model's uncertainty


class Runs(Curves):
    """The methods of an `Estimate` that take data.

    Their ``time`` is that of `MISO`. If it is left out, what was stated for the fit holds.

    If the model had expressions in ``to_pymc(signals=...)``, new data need their values in
    ``signals`` too: for each name, one for each row, or draws of those on the leading axes.
    """

    def predict(
        self, data: Data | None = None, *, time: Time | None = None, signals: Signals = None
    ) -> Any:
        """Predict each output sample one step ahead, from the measured past of every signal.

        This looks good for any model of a smooth signal; `simulate` is the harder test.

        Returns
        -------
        Series, or a list of them for a list of experiments
            On the rows of ``data``, the fitted record by default. NaN where a signal is missing.
        """
        record = self._read(data, time, signals)
        with single_threaded():
            return self._per_table(data, record, self._replay.predict(record))

    def simulate(
        self,
        data: Data | None = None,
        *,
        time: Time | None = None,
        initial: int = 0,
        signals: Signals = None,
    ) -> Any:
        """Run the model freely on the inputs, around the fitted operating point.

        The fitted trend and cycles are added by the record's clock, or by the numbers of its rows.
        Beyond the fitted record a ramp or a warm-up goes on. A random walk stays where it ended.

        Parameters
        ----------
        initial
            How many of the first measured outputs give the initial state, at the start and after
            each gap in the inputs. With none, the run starts as the fitted record did if the data
            repeat, continue or vary that, and otherwise in equilibrium. An output in ``data`` then
            serves only to recognize the fitted record.

        Returns
        -------
        As `predict` does.
        """
        if check_count("initial", initial, 0) and not self._equation.structure.transient:
            raise ValueError("initial has no use: with transient=False the model starts at rest.")
        record = self._read(data, time, signals, with_output=initial > 0)
        if (name := self._replay.divergent_input(record)) is not None:
            warn(f"The module from {name!r} is unstable, so the free run diverges. Use predict.")
        with_output = record if initial else self._replay.with_any_output(record, data, time)
        self._check_placed(with_output)
        with np.errstate(over="ignore", invalid="ignore"):
            return self._per_table(
                data, record, self._replay.simulate(record, initial, with_output)
            )

    def forecast(
        self,
        data: Data,
        horizon: int,
        *,
        prob: float = 0.9,
        time: Time | None = None,
        signals: Signals = None,
    ) -> pd.DataFrame:
        """Forecast the output from its measured past and from given future inputs.

        The band holds the noise and the model's uncertainty. The inputs are taken as they are
        given: if feedback will make them follow the noise, it is wider than it need be.

        Parameters
        ----------
        data
            The measured rows, followed by rows with the future inputs and an empty output. If
            fewer than ``horizon`` are empty, the last ``horizon`` rows are forecast, and their
            outputs are not looked at.
        horizon
            The number of samples to forecast.
        signals
            The values of any expressions on the rows of ``data``. Give one set for each of the
            posterior's draws, in their order, and the band holds their uncertainty too.

        Returns
        -------
        DataFrame
            The ``estimate``, ``lower`` and ``upper`` limit, on those rows of ``data``.
        """
        check_count("horizon", horizon, 1)
        draws, record = self._replays(self._draws_by_shape), self._replay.read(data, time, signals)
        self._check_ranges(record)
        count, changes = len(self._draws.points), {}
        for k, values in self._replay.expressions(record, signals).items():
            if len(values) not in (1, count):
                raise ValueError(
                    f"signals must hold one set of values, or all {count} draws, not {len(values)}."
                )
            changes[k] = np.broadcast_to(values - values.mean(axis=0), (count, values.shape[1]))[
                :: self._thinning
            ]
        with single_threaded():
            return forecast(self._replay, draws, record, horizon, check_probability(prob), changes)

    def validate(
        self,
        data: Data | None = None,
        *,
        lags: int = 20,
        level: float = 0.05,
        time: Time | None = None,
        signals: Signals = None,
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
        chosen = ShapeDraws(self._equation, *self._draws[:2])
        draws, record = self._replays([chosen]), self._read(data, time, signals)
        self._check_placed(record)
        with single_threaded():
            return validate(self._replay, draws, record, check_count("lags", lags, 1), level)

    def components(self, *, prob: float = 0.9) -> Any:
        """Return the trend and the cycles that were found in the output, with their bands.

        Returns
        -------
        DataFrame, or a list of them for several experiments
            On the rows of the fitted record, with a group of columns for the ``"trend"`` and for
            the ``"cycle"``: ``estimate``, ``lower`` and ``upper``. Several cycles have their
            periods in their names. They are in the output's units, and about zero.
        """
        equation, problem, level = (
            self._equation,
            self._equation.problem,
            self._equation.problem.level,
        )
        if not level.terms:
            raise ValueError("This model has no trend and no cycle. Give MISO a trend or a period.")
        points, filters = self._draws.points, self._draws.filters / equation.units.filters[:, None]
        every = slice(None, None, self._thinning)
        offsets = pooled_offsets(problem, points, self._groups["posterior"])
        with single_threaded():
            drawn = list(
                map(partial(amplitudes, problem), points[every], filters[every], offsets[every])
            )
        factors = equation.units.output * np.array([self._replay.components.amplitudes, *drawn])
        names = {p: "cycle" + f" {p * self.dt:g}" * (len(level.periods) > 1) for p in level.periods}
        groups = np.array([names.get(term.period, "trend") for term in level.terms])

        tables = []
        for k, number in enumerate(experiment_numbers(equation.stretches)):
            experiment = equation.measured.experiments[number]
            waves = level.waves(elapsed(experiment, experiment.ticks))
            bands = {}
            for name in dict.fromkeys(groups.tolist()):
                weights, own = factors[:, k, groups == name], waves[groups == name]
                if name == "trend":
                    own = own - own.mean(axis=1, keepdims=True)
                rows = blocks(own.shape[1], len(weights))
                draws = ((weights[1:] @ own[:, block]).real for block in rows)
                bands[name] = band_in_blocks((weights[0] @ own).real, draws, prob, experiment.index)
            tables.append(pd.concat(bands, axis=1))
        return tables if len(equation.measured.experiments) > 1 else tables[0]

    def _read(
        self, data: Data | None, time: Time | None, signals: Signals, *, with_output: bool = True
    ) -> Record:
        record = self._replay.read(data, time, signals, with_output=with_output)
        with single_threaded():
            self._replay.warns_of_faults(record)
        self._check_ranges(
            self._replay.cleaned(record) if self._equation.structure.curves else record
        )
        return record

    @property
    def _thinning(self) -> int:
        return max(len(self._draws.points) // _DRAWS, 1)

    def _check_placed(self, record: Record) -> None:
        """Warn if the trend or a cycle cannot be carried over to a record."""
        terms = self._equation.problem.level.terms
        kinds = dict.fromkeys("cycle" if term.period else "trend" for term in terms)
        if kinds and None in self._replay.components.places(record):
            warn(
                f"The free run leaves the {' and the '.join(kinds)} out, since nothing says when "
                "this record began. Give it dates or times on the clock of the fitted one, or keep "
                "its row numbers. For a what-if, change the inputs in a copy of the fitted table."
            )

    def _replays(self, shapes: list[ShapeDraws]) -> list[Replay]:
        draws = [(own, *draw) for own, x, m in shapes for draw in zip(x, m, strict=True)]
        return [Replay(*draw) for draw in draws[:: self._thinning]]

    def _per_table(self, data: Data | None, record: Record, runs: list[Array]) -> Any:
        series = as_series(record, runs, self._equation.structure.output)
        if not is_several(data) and all(isinstance(s.index, pd.MultiIndex) for s in series):
            whole = pd.concat(series)  # the runs of one table
            return (
                whole.reindex(data.index) if data is not None and whole.index.is_unique else whole
            )
        return series if is_several(data) or len(series) > 1 else series[0]
