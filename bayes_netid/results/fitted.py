"""What every result holds: the estimate, its draws, and the modules that they give."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.transfer import Transfers, stacked
from bayes_netid.model.equation import Equation
from bayes_netid.model.parameters import Parameters, as_dict
from bayes_netid.results.dimensions import pooled
from bayes_netid.results.finding import Finding
from bayes_netid.results.new_data.replay import Replay
from bayes_netid.results.other_shapes import OtherShape, ShapeDraws
from bayes_netid.results.wording import outliers
from bayes_netid.support.errors import check_choice


class Draws(NamedTuple):
    """A row for each draw: the core's point, and the filters, θ and σ̄² in the user's units."""

    points: Array
    filters: Array
    thetas: Array
    noise_variances: Array


@dataclass(frozen=True, eq=False, repr=False)
class Fitted(ABC):
    """The fields of an `Estimate`, and what its parts share."""

    _equation: Equation
    parameters: Parameters
    filters: Array
    notes: tuple[str, ...]
    _reasons: tuple[str, ...]  # of what the data chose
    _remarks: tuple[str, ...] = field(default=(), kw_only=True)  # findings that are no warnings
    _findings: tuple[Finding, ...] = field(default=(), kw_only=True)  # a file has only their text
    _attrs: dict[Any, Any] = field(default_factory=dict, kw_only=True)  # of idata
    _other_shapes: tuple[OtherShape, ...] = field(default=(), kw_only=True)
    _own_input: str | None = field(default=None, kw_only=True)  # the default without a target

    @property
    def structure(self) -> dict[str, Any]:
        """The keywords with which `MISO` states this very model.

        They are the target's form, each input's ``delay`` and the ``kernel``. Whatever else differs
        from the defaults is in ``settings``, so that a call can still give any of it directly.
        """
        structure = self._equation.structure
        settings = structure.settings(self._equation.problem.length)
        return structure.keywords | ({"settings": settings} if settings else {})

    @property
    def theta(self) -> Array:
        """θ = (b1..b_nb, f1..f_nf), where b1 multiplies q^−delay; or that of a `Process`."""
        return self.parameters.theta.copy()

    @property
    def noise_variance(self) -> float:
        """σ̄², the variance of the one-step prediction error."""
        return self.parameters.noise_variance

    @property
    def dt(self) -> float:
        """The sampling interval."""
        return self._equation.dt

    @property
    def n_samples(self) -> int:
        """The number of samples that were used."""
        return self._equation.problem.n_samples

    @property
    def outliers(self) -> pd.DataFrame:
        """A row for each faulty sample that was found.

        It has the ``signal``, the ``experiment``, the ``row`` there and its ``label``, the
        ``value``, the ``kind`` (spike, code, frozen or clipped), and whether it was ``removed``.
        """
        return outliers.table(self._equation)

    @property
    @abstractmethod
    def _groups(self) -> dict[str, xr.Dataset]:
        """The groups of `idata`."""

    @cached_property
    def _point(self) -> Array:
        return self._equation.to_points(as_dict(self.parameters))

    @cached_property
    def _replay(self) -> Replay:
        return Replay(self._equation, self._point, self.filters)

    @cached_property
    def _draws(self) -> Draws:
        draws, equation = self._groups["posterior"], self._equation
        drawn = {name: pooled(draws, name) for name in equation.problem.places if name in draws}
        thetas = pooled(draws, "theta")
        points = equation.to_points(as_dict(self.parameters) | drawn | {"theta": thetas})
        return Draws(points, pooled(draws, "impulse_response"), thetas, drawn["noise_variance"])

    def _of_input(self, input: str | None) -> Self:
        """Return a view in which this input's module is the default. It shares any draws."""
        view = copy.copy(self)
        vars(view)["_own_input"] = input
        return view

    def _running_with(self, modules: Mapping[str, Transfers]) -> Self:
        """Return a view whose free runs use these modules instead of its own."""
        view, inputs = copy.copy(self), self._equation.structure.inputs
        vars(view)["_replay"] = replace(self._replay, modules=tuple(modules[k] for k in inputs))
        return view

    def _module(self, input: str | None) -> Transfers:
        return self._modules(self._point[None], self.filters[None], input)

    def _module_draws(self, input: str | None) -> Transfers:
        name = self._input(input)
        if name not in (known := vars(self).setdefault("_drawn", {})):
            known[name] = self._modules(*self._draws[:2], name)
        return known[name]

    @cached_property
    def _draws_by_shape(self) -> list[ShapeDraws]:
        """As many draws as `idata` has, shared among the target's plausible shapes."""
        points, filters, *_ = self._draws
        others = [shape.draws(len(points)) for shape in self._other_shapes]
        own = slice(len(points) - sum(len(other.points) for other in others))
        shapes = [ShapeDraws(self._equation, points[own], filters[own]), *others]
        return [shape for shape in shapes if len(shape.points)]

    def _plausible_modules(self, input: str | None) -> Transfers:
        """Do `_module_draws` with allowance for the choice of the orders."""
        if not self._other_shapes:
            return self._module_draws(input)
        k = self._equation.structure.inputs.index(self._input(input))
        return stacked([own.module(x, m, k) for own, x, m in self._draws_by_shape])

    def _plausible_thetas(self) -> Array:
        """Return the θ of the `_plausible_modules`, or of the chosen orders if those differ."""
        target, shapes = self._equation.problem.target, self._draws_by_shape
        if not self._other_shapes or any(
            own.problem.target.names != target.names for own, _, _ in shapes
        ):
            return self._draws.thetas
        return np.vstack([own.user_theta(points) for own, points, _ in shapes])

    def _own_poles(self, equation: Equation, points: Array, input: str) -> Array:
        """Return the pole that a non-parametric module has for itself in each row, or zero."""
        if not equation.structure.module_poles:
            return np.zeros(len(points))
        return equation.problem.poles(points)[:, equation.structure.filters.index(input) - 1]

    def _plausible_poles(self, input: str) -> Array:
        """Return the `_own_poles` of the `_plausible_modules`."""
        shapes = self._draws_by_shape
        return np.concatenate([self._own_poles(own, points, input) for own, points, _ in shapes])

    def _modules(self, points: Array, filters: Array, input: str | None) -> Transfers:
        k = self._equation.structure.inputs.index(self._input(input))
        return self._equation.module(points, filters, k)

    def _input(self, input: str | None) -> str:
        structure, input = self._equation.structure, self._own_input if input is None else input
        if input is None and (structure.target is not None or len(structure.inputs) == 1):
            return structure.inputs[0]
        check_choice("input", input, structure.inputs)
        return structure.inputs[structure.inputs.index(input)]

    def _target(self) -> str:
        if self._equation.structure.target is None:
            raise ValueError("Only a parametric target has poles and zeros, and this fit has none.")
        return self._equation.structure.target
