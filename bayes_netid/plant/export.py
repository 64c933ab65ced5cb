"""A fitted plant in the forms that controllers take."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.state_space import (
    Modes,
    StateSpace,
    behind_lags,
    continuous_row,
    distinct_modes,
    side_by_side,
    summed,
)
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.core.threads import single_threaded
from bayes_netid.network.description import Edge
from bayes_netid.plant.low_order import low_order
from bayes_netid.plant.runs import PlantRuns
from bayes_netid.results import export
from bayes_netid.support.errors import check_choice, check_count, check_flag, warn

if TYPE_CHECKING:
    import control


Levels: TypeAlias = Mapping[str, float] | None


class Exports(PlantRuns):
    """The methods of a `PlantFit` that hand it to other tools."""

    def to_control(
        self,
        *,
        order: int = 10,
        continuous: bool = False,
        pade: int | None = None,
        time_unit: str | None = None,
        operating_point: Levels = None,
    ) -> control.StateSpace:
        """Return the plant as one python-control system, with the signals' names.

        Its signals are departures from the `operating_point`. Parametric modules are exact. The
        non-parametric ones into an output share as few states as keep them inside their bands;
        their static gains and any unstable or integrating modes are kept. Dead times are exact, in
        a delay line for each output.

        Parameters
        ----------
        order
            The most states, besides the delay line, for the non-parametric modules of an output.
            Only modes that do not decay can take it beyond that.
        continuous, pade, time_unit
            As for `EmpiricalBayes.to_control`. Only parametric modules have a continuous form.
        operating_point
            By input, the levels at which any curves are linearized. An input that is left out
            keeps its curve's mean slope.

        Warns
        -----
        IdentificationWarning
            If an output that failed is left out, or if ``order`` takes a module outside its band.
        """
        most = check_count("order", order, 1)
        self._check_exportable()
        slopes = self._slopes(operating_point)
        if check_flag("continuous", continuous):
            return self._continuous(
                None if pade is None else check_count("pade", pade, 0), time_unit, slopes
            )
        dt = export.sampling_interval(self._any._equation.record, time_unit)
        with single_threaded():
            reduced = {
                y: low_order(self._results[None, y], us, most)
                for y, us in self._non_parametric.items()
            }
        return self._discrete(self._estimates, 0, reduced, dt, slopes)

    def draw_plants(
        self, n: int = 100, *, time_unit: str | None = None, operating_point: Levels = None
    ) -> list[control.StateSpace]:
        """Return ``n`` plants from the posterior, as systems with the signals of `to_control`.

        They are not reduced, since a study of robustness needs the detail that reduction drops.
        They are spread evenly over the draws in ``idata``, and are the same at every call.
        """
        self._check_exportable()
        dt = export.sampling_interval(self._any._equation.record, time_unit)
        if check_count("n", n, 1) > (total := int(np.prod(self._shape))):
            raise ValueError(f"This result has {total} draws, so n cannot be {n}.")
        rows = np.arange(n) * total // n
        slopes = self._slopes(operating_point, rows)
        return [
            self._discrete(self._module_draws, row, {}, dt, slopes[:, :, k, None])
            for k, row in enumerate(rows.tolist())
        ]

    def step_response(self, n: int | None = None) -> pd.DataFrame:
        """Return the step-response coefficients by time, with a column for each (input, output).

        They are samples 0..n−1 of the response to a unit step at time zero, by default until every
        module has settled.
        """
        n = self._horizon if n is None else check_count("n", n, 1)
        columns = pd.MultiIndex.from_product([self.inputs, self.outputs], names=["input", "output"])
        table = pd.DataFrame(0.0, self._any._times(n), columns)
        for pair in self._layout.pairs:
            table[pair] = self[pair].step_response(n) if pair in self else np.nan
        return table

    def operating_point(self, levels: Levels = None) -> pd.Series:
        """Return these ``levels`` of inputs, the others' means, and where the outputs settle.

        Any trend counts as it stood at the end of the record. An output that integrates is NaN.
        """
        levels = dict(self._checked_levels(levels))
        for model in self._predictors.values():
            levels = (
                dict(zip(model._equation.structure.inputs, model._replay.centre[1:], strict=True))
                | levels
            )
        for y, model in self._models.items():
            inputs = [levels[u] for u in model._equation.structure.inputs]
            levels[y] = model._replay.steady_output(np.array(inputs))
        return pd.Series(levels, name="operating_point").reindex([*self.inputs, *self.outputs])

    def _checked_levels(self, levels: Levels) -> Mapping[str, float]:
        given = {} if levels is None else dict(levels)
        for name in given:
            check_choice("A name in the operating point", name, [*self.inputs, *self.outputs])
        return {name: level for name, level in given.items() if name in self.inputs}

    def _slopes(self, levels: Levels, rows: Array | None = None) -> Array:
        """Return the curves' slopes (n_outputs, n_inputs, n_rows), of the estimate or of draws."""
        given = self._checked_levels(levels)
        slopes = np.ones((len(self.outputs), len(self.inputs), 1 if rows is None else len(rows)))
        for u, y in self:
            if u in given and u in (result := self._result((u, y)))._curves:
                own = None if rows is None else self._rows[self._fit_of((u, y))][rows]
                points = result._point if own is None else result._draws.points[own]
                slopes[self.outputs.index(y), self.inputs.index(u)] = result._slopes(
                    u, given[u], points
                )
        return slopes

    @property
    def _horizon(self) -> int:
        return max(module.horizon() for module in self._estimates.values())

    @cached_property
    def _non_parametric(self) -> dict[str, list[str]]:
        """The inputs of such modules, for each whole output that has any."""
        found = {
            y: [u for u in self._layout.into(y) if (u, y) not in self._outcomes]
            for y in self._whole_outputs
        }
        return {y: inputs for y, inputs in found.items() if inputs}

    def _check_exportable(self) -> None:
        if failed := [y for y in self.outputs if y not in self._whole_outputs]:
            names = ", ".join(map(str, failed))
            warn(f"The system leaves out {names}, since {self._first_failure}")

    def _discrete(
        self,
        modules: Mapping[Edge, Transfers],
        row: int,
        reduced: Mapping[str, Modes],
        dt: float,
        slopes: Array,
    ) -> Any:
        """Realize one row of the modules, with any ``reduced`` non-parametric ones by output."""
        systems, states, n = [], [], len(self.inputs)
        for y in self._whole_outputs:
            own = {
                self.inputs.index(u): modules[u, y].rows([row]).trimmed().fraction()
                for u in self._layout.into(y)
            }
            places = [self.inputs.index(u) for u in self._non_parametric.get(y, ())]
            parts = distinct_modes({k: own[k] for k in own if k not in places}, n)
            if y in reduced:
                (head, a, b, c), spread = reduced[y], np.eye(n)[places]
                parts.append(Modes(head @ spread, a, b @ spread, c))
            elif places:
                result, drawn = self._results[None, y], self._rows[None, y][row]
                poles = {k: result._plausible_poles(self.inputs[k])[drawn] for k in places}
                parts.append(behind_lags({k: own[k] for k in places}, poles, n))
            systems.append(summed(parts, n).times(slopes[self.outputs.index(y), :, 0]))
            count = sum(len(part.a) for part in parts)
            states += _numbered(y, count) + _numbered(f"{y}_delay", len(systems[-1].a) - count)
        return export.state_space(
            side_by_side(systems), dt, self.inputs, self._whole_outputs, states
        )

    def _continuous(self, pade: int | None, time_unit: str | None, slopes: Array) -> Any:
        """Realize the modules with time in samples, which conditions them well, and rescale."""
        record, systems, states = self._any._equation.record, [], []
        dt = self.dt / export.length_of(time_unit, record)
        for y in self._whole_outputs:
            fits = {self.inputs.index(u): (self._result((u, y)), u) for u in self._layout.into(y)}
            own = {
                k: export.in_samples(fit._equation, fit.theta, u, pade)
                for k, (fit, u) in fits.items()
            }
            a, b, c, d = continuous_row(own, len(self.inputs))
            systems.append(
                StateSpace(a / dt, b / dt, c, d).times(slopes[self.outputs.index(y), :, 0])
            )
            states += _numbered(y, len(a))
        return export.state_space(
            side_by_side(systems), 0, self.inputs, self._whole_outputs, states
        )


def _numbered(name: str, count: int) -> list[str]:
    return [f"{name}_{k + 1}" for k in range(count)]
