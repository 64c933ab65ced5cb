"""Any PyMC model's log density, as a function of one vector."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection, RaveledVars

from bayes_netid.bayes.own_variables import Point
from bayes_netid.core.arrays import Array, Indices


class ModelDensity:
    """The log density and its gradient by the *position*: the values of ``variables``, end to end.

    The model's other variables, such as discrete ones, stay where the last point had them.
    """

    def __init__(
        self, model: pm.Model, variables: list[Any], initial: Point, compile_kwargs: Any
    ) -> None:
        self._point = initial
        self._names = [variable.name for variable in variables]
        raveled = DictToArrayBijection.map({name: initial[name] for name in self._names})
        self._layout = raveled.point_map_info
        self._dtype = raveled.data.dtype
        self._function = model.logp_dlogp_function(
            variables, ravel_inputs=True, initial_point=initial, dtype=self._dtype, **compile_kwargs
        )
        self._function.set_extra_values(initial)

    def __call__(self, position: Array) -> tuple[float, Array]:
        value, gradient = self._function(position.astype(self._dtype))
        return float(value), np.array(gradient, float)

    def position(self, point: Mapping[str, Array]) -> Array:
        """Return the position for PyMC's dictionary of values.

        The variables outside the position keep this dictionary's values in all later calls.
        """
        self._point = dict(point)
        self._function.set_extra_values(point)
        return np.concatenate([np.ravel(point[name]) for name in self._names], dtype=float)

    def values(self, position: Array) -> Point:
        """Return PyMC's dictionary of all the model's values, for a position."""
        return DictToArrayBijection.rmap(RaveledVars(position, self._layout), self._point)

    def places(self, variable: Any) -> Indices:
        """Return the indices of a value variable's entries in the position, if it has any there."""
        if variable is None:
            return np.zeros(0, int)
        sizes = [self._point[name].size for name in self._names]
        return np.flatnonzero(np.repeat(self._names, sizes) == variable.name)
