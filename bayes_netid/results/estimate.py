"""What both kinds of result have in common: a table, a summary, ArviZ data and a file."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_netid.core.arrays import Array
from bayes_netid.results.bands import quantiles
from bayes_netid.results.dimensions import on_times
from bayes_netid.results.new_data.runs import Runs
from bayes_netid.results.responses import Responses
from bayes_netid.results.storage import files
from bayes_netid.results.wording import report
from bayes_netid.results.wording.report import Facts, Summary
from bayes_netid.support import compat
from bayes_netid.support.errors import check_probability

_INTEGRATOR = 0.3  # time constants in the record


class Estimate(Responses, Runs):
    """A fitted model with its uncertainty: an `EmpiricalBayes` or a `Posterior`.

    Responses are those of the module from ``input``, the target by default. Frequencies ``omega``
    are in radians per unit of time, and by default run up to the Nyquist frequency. Bands are
    pointwise and equal-tailed.

    Attributes
    ----------
    parameters
        The point estimate of η.
    filters : (n_filters, length)
        The posterior means of the non-parametric filters M, in the order of `Parameters`.
    notes
        The warnings that came with the fit.
    """

    @cached_property
    def idata(self) -> Any:
        """The draws as ArviZ data, in the PyMC model's dimensions. See also `to_arviz`."""
        return compat.make_idata(self._groups, self._attrs)

    def to_arviz(self) -> Any:
        """Return a copy of `idata` whose outputs lie along ``time``, the record's own.

        ArviZ's predictive checks need that: they keep the name ``sample`` for themselves. Dates are
        in UTC.
        """
        return self._on_times(compat.groups_of(self.idata))

    def _on_times(self, groups: dict[str, xr.Dataset]) -> Any:
        timed = {name: on_times(self._equation, g).copy(deep=True) for name, g in groups.items()}
        return compat.make_idata(timed, self.idata.attrs)

    def interval(self, prob: float = 0.9) -> Array:
        """Return an interval (n_θ, 2) for each entry of θ."""
        return self._intervals(check_probability(prob))[:-1]

    def table(self, prob: float = 0.9) -> pd.DataFrame:
        """Return the ``estimate``, ``sd``, ``lower`` and ``upper`` limit of θ and σ̄²."""
        lower, upper = self._intervals(check_probability(prob)).T
        estimate = np.append(self.theta, self.noise_variance)
        names = pd.Index([*self._equation.problem.target.names, "noise_variance"], name="parameter")
        columns = {"estimate": estimate, "sd": self._spreads(), "lower": lower, "upper": upper}
        return pd.DataFrame(columns, names)

    def summary(self, prob: float = 0.9) -> Summary:
        """Return the model, the target's polynomials, poles and gain, and a table, as text."""
        structure = self._equation.structure
        model = report.describe(self._equation, fitted=self.parameters)
        facts = [*model.facts, *report.labelled_once("chosen", self._reasons), *self._facts()]
        if structure.target is not None:
            facts += self._target_facts(structure.target, prob)
        else:
            gains = [f"{name}: {self._gain_with_band(name, prob)}" for name in structure.inputs]
            facts += report.labelled_once("static gain", gains)
        if structure.filters[1:] and (radius := self._replay.free_run.radii[-1]) >= 1:
            names = ", ".join(map(str, structure.filters[1:]))
            pole = f"a pole of modulus {radius:.4g}"
            facts.append(("unstable", f"the non-parametric modules ({names}) share {pole}"))
        facts += report.labelled_once("remarks", self._remarks)
        limits = {"lower": f"{50 - 50 * prob:.4g}%", "upper": f"{50 + 50 * prob:.4g}%"}
        table = self.table(prob).rename(columns=limits)
        return Summary.of(replace(model, facts=facts, table=table, notes=self.notes))

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, with the data, that `load` and ArviZ both open."""
        files.write(path, self._saved())

    def _saved(self, *, with_draws: bool = True) -> files.Saved:
        groups, attrs = (self._groups, self._attrs) if with_draws else ({}, {})
        if with_draws and "idata" in vars(self):  # the user may have added to it
            groups, attrs = compat.groups_of(self.idata), self.idata.attrs
        fields = self._equation, self.parameters, self.filters, self.notes, self._reasons
        kind, extras = self._extras()
        extras |= {"input": self._own_input, "remarks": self._remarks}
        return files.Saved(files.Common(*fields), kind, extras, groups, attrs)

    @property
    @abstractmethod
    def _has_converged(self) -> bool:
        """Whether the search met its stopping rule, or the chains have mixed."""

    @abstractmethod
    def _intervals(self, prob: float) -> Array:
        """Return the limits (n_θ + 1, 2) of θ and σ̄²."""

    @abstractmethod
    def _spreads(self) -> Array:
        """Return the standard deviations of θ and σ̄²."""

    @abstractmethod
    def _facts(self) -> Facts:
        """Say how the estimate was made."""

    @abstractmethod
    def _extras(self) -> tuple[str, dict[str, Any]]:
        """Return the name of this kind of result in a file, and what else it needs there."""

    def _target_facts(self, input: str, prob: float) -> Facts:
        equation, target = self._equation, self._module(None)
        if equation.problem.target.is_continuous:
            values = dict(zip(equation.problem.target.names, self.theta, strict=True))
            return [("G(s)", report.process(values, equation.structure.integrator))]
        is_stable = equation.problem.target.is_stable(equation.core_theta(self.theta))
        stable = "stable" if is_stable else "unstable"
        if equation.structure.integrator:
            stable = f"an integrator, and otherwise {stable}"
        elif self._integrates(input):
            stable += ", but too near an integrator to tell"
        return [
            ("B(q)", report.polynomial(target.numerators[0], target.delay)),
            ("F(q)", report.polynomial(target.denominators[0], 0)),
            ("poles", f"{report.root_list(self.poles) or 'none'}: {stable}"),
            ("zeros", report.root_list(self.zeros) or "none"),
            ("static gain", self._gain_with_band(input, prob)),
        ]

    def _integrates(self, input: str) -> bool:
        """Whether a pole is so near one that its mode hardly changes over the record."""
        poles = self._replay.free_run.poles[self._equation.structure.inputs.index(input)]
        return bool((np.abs(poles - 1) * self._equation.problem.longest < _INTEGRATOR).any())

    def _gain_with_band(self, input: str, prob: float) -> str:
        structure = self._equation.structure
        draws, gain = self._plausible_modules(input), report.number(self.static_gain(input))
        if structure.inputs.index(input) in dict(structure.gains):
            return f"{gain}, as stated"
        if structure.integrator:
            slope = self._module(input).final_slope()[0] / self.dt
            return f"none: a unit step ends on a slope of {report.number(slope)}"
        low, high = quantiles(self._module_draws(input).denominators.sum(axis=1)[:, None], prob)[0]
        if low <= 0 <= high or self._integrates(input):
            return f"{gain}, but unbounded: the module may hold an integrator"
        is_fixed = structure.shared_pole and not np.ptp(
            self._equation.problem.poles(self._draws.points)
        )
        given = ", if the shared pole is right" * bool(is_fixed and input != structure.target)
        low, high = map(report.number, quantiles(draws.static_gain()[:, None], prob)[0])
        return f"{gain}, {prob:.0%} band {low} to {high}" + given

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
