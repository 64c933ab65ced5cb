"""The result that the user of a `MIMO` receives.

It holds a `FittedPlant`, and its methods only call the functions on that record. The rest of the
package gets the record from `plant_of`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from bayes_netid.data.record import Time
from bayes_netid.data.tables import Data
from bayes_netid.network.description import Edge
from bayes_netid.network.outcomes import results_of, save_outcomes, saved_outcomes
from bayes_netid.plant import export, gains, runs
from bayes_netid.plant.export import Levels
from bayes_netid.plant.fitted import FittedPlant
from bayes_netid.plant.runs import PlantValidation
from bayes_netid.plant.statement import Layout
from bayes_netid.plant.summary import (
    labelled_matrix,
    plant_idata,
    plant_notes,
    plant_table,
    summarize,
)
from bayes_netid.results.estimate import Estimate, as_result
from bayes_netid.results.export import check_beside_noise
from bayes_netid.results.wording.report import Summary
from bayes_netid.support import compat
from bayes_netid.support.errors import check_choice, check_flag

if TYPE_CHECKING:
    import control

#: What a file calls this kind of result.
KIND = "plant"


class PlantFit(Mapping[Edge, Estimate]):
    """A plant with its uncertainty, by empirical Bayes or by the full posterior.

    ``result[input, output]`` is one module's own `EmpiricalBayes` or `Posterior`. The errors of
    different outputs are taken as independent.
    """

    def __init__(self, plant: FittedPlant) -> None:
        self._plant = plant

    # The modules

    @property
    def inputs(self) -> list[str]:
        """The names of the inputs."""
        return list(self._plant.layout.inputs)

    @property
    def outputs(self) -> list[str]:
        """The names of the outputs."""
        return list(self._plant.layout.outputs)

    @property
    def dt(self) -> float:
        """The sampling interval."""
        return self._plant.first_fit.equation.dt

    @property
    def errors(self) -> dict[Edge, str]:
        """The error message of each module whose fit failed, by (input, output)."""
        return self._plant.errors

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that came with the fits, each after the name of its output or modules."""
        return plant_notes(self._plant)

    def __getitem__(self, pair: Edge) -> Estimate:
        """Return the result of one (input, output) module, or say why there is none."""
        plant = self._plant
        try:
            u, y = plant.layout.pair(pair, "a plant's result")
        except ValueError as error:
            raise KeyError(str(error)) from None
        if (u, y) in plant.errors:
            raise KeyError(f"The module {u} → {y} failed: {plant.errors[u, y]}")
        if (u, y) not in plant.pairs:
            raise KeyError(f"The module {u} → {y} is absent.")
        if (u, y) in plant.outcomes:
            return results_of(plant.outcomes)[u, y]
        return as_result(plant.fits[None, y], default_input=u)

    def __iter__(self) -> Iterator[Edge]:
        return iter(self._plant.pairs)

    def __len__(self) -> int:
        return len(self._plant.pairs)

    # The steady state

    def static_gain(self) -> pd.DataFrame:
        """Return the gains at frequency zero, of outputs by inputs.

        An absent module has zero, an integrating one infinity, and one that failed NaN.
        """
        plant = self._plant
        return labelled_matrix(plant.layout, gains.static_gains(plant.layout, plant.modules)[0])

    def relative_gain(self) -> pd.DataFrame:
        """Return the relative gain array, K ∘ (K⁻¹)ᵀ, of outputs by inputs.

        A plant that is not square takes the pseudo-inverse. With more inputs than outputs the
        array then depends on the inputs' units, and with fewer on those of the outputs. An output
        that integrates has the final slopes of its step responses in its row of K.

        Raises
        ------
        ValueError
            If a module failed, or if the gain matrix is singular.
        """
        plant = self._plant
        if plant.why_no_relative_gains:
            raise ValueError(f"There are no relative gains, since {plant.why_no_relative_gains}")
        return labelled_matrix(plant.layout, gains.relative_gains(plant.layout, plant.modules)[0])

    def operating_point(self, levels: Levels = None) -> pd.Series:
        """Return these ``levels`` of inputs, the others' means, and where the outputs settle.

        Any trend counts as it stood at the end of the record. An output that integrates is NaN.
        """
        return export.operating_point(self._plant, levels)

    def table(self, prob: float = 0.9) -> pd.DataFrame:
        """Return ``estimate``, ``sd``, ``lower`` and ``upper`` by quantity, input and output.

        The quantities are ``static_gain``, ``relative_gain``, and the entries of θ of each
        parametric module. A sampled plant has ``r_hat`` and the bulk ``ess`` too.
        """
        return plant_table(self._plant, prob)

    def summary(self, prob: float = 0.9) -> Summary:
        """Return each module's form and static gain, and the `table`, as text."""
        return summarize(self._plant, prob)

    # Runs on data

    def predict(
        self, data: Data | None = None, *, horizon: int = 1, time: Time | None = None
    ) -> Any:
        """Predict so many samples ahead: a DataFrame of the outputs, or one for each experiment."""
        return runs.predict(self._plant, data, horizon, time)

    def simulate(
        self, data: Data | None = None, *, time: Time | None = None, initial: int = 0
    ) -> Any:
        """Run the plant's modules freely on the inputs. The result is as that of `predict`."""
        return runs.simulate(self._plant, data, time, initial)

    def forecast(
        self, data: Data, horizon: int, *, prob: float = 0.9, time: Time | None = None
    ) -> pd.DataFrame:
        """Forecast from given future inputs, with a group of columns for each output."""
        return runs.forecast(self._plant, data, horizon, prob, time)

    def validate(
        self,
        data: Data | None = None,
        *,
        lags: int = 20,
        level: float = 0.05,
        horizon: int | None = None,
        time: Time | None = None,
    ) -> PlantValidation:
        """Test each output's residuals, and each module in its own fit.

        ``level`` is how often a correct model may fail, for each output. ``horizon`` is as for
        `EmpiricalBayes.validate`.
        """
        return runs.validate(self._plant, data, lags, level, horizon, time)

    # Other tools, and files

    def to_control(
        self,
        *,
        order: int | None = None,
        continuous: bool = False,
        pade: int | None = None,
        time_unit: str | None = None,
        operating_point: Levels = None,
        noise: bool = False,
    ) -> control.StateSpace:
        """Return the plant as one python-control system, with the signals' names.

        Its signals are departures from the `operating_point`. Parametric modules are exact. The
        non-parametric ones into an output share as few states as keep them inside their bands;
        their static gains and any unstable or integrating modes are kept. Dead times are exact, in
        a delay line for each output.

        Parameters
        ----------
        order
            The most states, besides the delay line, for the non-parametric modules of an output:
            10 by default. Only modes that do not decay can take it beyond that.
        continuous, pade, time_unit
            As for `EmpiricalBayes.to_control`. Only parametric modules have a continuous form.
        operating_point
            By input, the levels at which any curves are linearized. An input that is left out
            keeps its curve's mean slope.
        noise
            Return instead the innovations form. After the inputs comes one innovation for each
            output, so the last columns of B are the Kalman gain. Each output has the model that
            `predict` uses, without reduction.

        Warns
        -----
        IdentificationWarning
            If an output that failed is left out, or if ``order`` takes a module outside its band.
        """
        if check_flag("noise", noise):
            check_beside_noise(order=order, continuous=continuous, pade=pade)
            return export.with_noise(self._plant, time_unit, operating_point)
        return export.to_control(self._plant, order, continuous, pade, time_unit, operating_point)

    def draw_plants(
        self, n: int = 100, *, time_unit: str | None = None, operating_point: Levels = None
    ) -> list[control.StateSpace]:
        """Return ``n`` plants from the posterior, as systems with the signals of `to_control`.

        They are not reduced, since a study of robustness needs the detail that reduction drops.
        They are spread evenly over the draws in ``idata``, and are the same at every call.
        """
        return export.draw_plants(self._plant, n, time_unit, operating_point)

    def margins(
        self,
        controller: Any,
        input: str | None = None,
        output: str | None = None,
        *,
        prob: float = 0.9,
        time_unit: str | None = None,
        operating_point: Levels = None,
    ) -> pd.DataFrame:
        """Return the `EmpiricalBayes.margins` of one loop, while all other loops are open.

        ``input`` and ``output`` name its module. Either may be left out if only one module matches.
        To judge several loops together, close them around each of `draw_plants`.
        """
        u, y = loop_of(self, input, output)
        level = export.curve_level(self._plant, (u, y), operating_point)
        return self[u, y].margins(controller, prob=prob, time_unit=time_unit, operating_point=level)

    def step_response(self, n: int | None = None) -> pd.DataFrame:
        """Return the step-response coefficients by time, with a column for each (input, output).

        They are samples 0..n−1 of the response to a unit step at time zero, by default until every
        module has settled.
        """
        return export.step_response(self._plant, n)

    @cached_property
    def idata(self) -> Any:
        """Draws of the whole plant as ArviZ data. A module's own result has its other variables.

        They are ``static_gain`` and ``relative_gain`` by output and input, ``noise_variance`` by
        output, and the parametric modules' ``theta``.
        """
        return plant_idata(self._plant)

    def to_arviz(self) -> Any:
        """Return a copy of `idata`."""
        groups = compat.groups_of(self.idata)
        copies = {name: group.copy(deep=True) for name, group in groups.items()}
        return compat.make_idata(copies, self.idata.attrs)

    def save(self, path: str | PathLike[str]) -> None:
        """Write every fit, with its data, into one netCDF file that `load` and ArviZ both open."""
        description = {"kind": KIND, "layout": self._plant.layout}
        save_outcomes(path, self._plant.outcomes, description, self.idata)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def plant_of(result: PlantFit) -> FittedPlant:
    """Return the record that a plant's result holds."""
    return result._plant


def loop_of(result: PlantFit, input: str | None, output: str | None) -> Edge:
    """Return the (input, output) pair of the one module that a control loop closes around.

    Either name may be None, for any. It is an error unless exactly one module matches.
    """
    layout = plant_of(result).layout
    if input is not None:
        check_choice("input", input, layout.inputs)
    if output is not None:
        check_choice("output", output, layout.outputs)
    pairs = [(u, y) for u, y in layout.pairs if input in (None, u) and output in (None, y)]
    if not pairs:
        raise ValueError(f"The module {input} → {output} is absent.")
    if len(pairs) > 1:
        raise ValueError(
            f"A loop closes around one module. Pick one, as in result{list(pairs[0])}. To judge "
            "several loops together, close them around each of draw_plants()."
        )
    return pairs[0]


def restored_plant(
    own: xr.Dataset, groups: Mapping[str, xr.Dataset], attrs: Mapping[Any, Any]
) -> PlantFit:
    """Return the `PlantFit` that `PlantFit.save` wrote, from the netCDF groups of its file.

    ``own`` is the group that holds the description. ``groups`` hold the fits and the plant's ArviZ
    data, whose attributes are ``attrs``.
    """
    outcomes, description = saved_outcomes(own, groups)
    inputs, outputs, pairs = description["layout"]
    layout = Layout(tuple(inputs), tuple(outputs), tuple(map(tuple, pairs)))
    result = PlantFit(FittedPlant(layout, outcomes))
    result.idata = compat.make_idata({name: groups[name] for name in description["groups"]}, attrs)
    return result
