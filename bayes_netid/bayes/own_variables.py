"""Between a point of PyMC's samplers, whose values are transformed, and a point of the core."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from bayes_netid.bayes.origin import Origin
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.results.dimensions import level_variables
from bayes_netid.support import compat

#: The sampler's value of each variable, by the name of its value variable.
Point = dict[str, Array]


class OwnVariables:
    """The variables of one equation in a model. Their names here are without its prefix.

    Attributes
    ----------
    free
        The value variable of each one that is sampled. Others may be fixed by ``pm.do``, or follow
        from variables of the user's.
    """

    def __init__(self, model: pm.Model, origin: Origin) -> None:
        self.origin = origin
        self.equation = origin.equation
        rvs = {
            rv.name.removeprefix(origin.full("")): rv
            for rv in model.free_RVs
            if rv.name in origin.terms
        }
        self.free = {name: model.rvs_to_values[rv] for name, rv in rvs.items()}
        self._inputs = [value.name for value in model.value_vars]
        self._parameters = list(self.equation.problem.places)

        parameters = [model[origin.full(name)].copy() for name in self._parameters]
        natural = [rv.type() for rv in rvs.values()]
        transformed = [
            _forward(model, rv, value) for rv, value in zip(rvs.values(), natural, strict=True)
        ]
        self._to_natural = _compiled(model, [], parameters)
        self._to_transformed = _compiled(model, natural, transformed)

    def parameters(self, point: Mapping[str, Array]) -> dict[str, Array]:
        """Return θ, σ̄² and the hyperparameters at a sampler's point, in the data's units."""
        found = self._to_natural(*(point[name] for name in self._inputs))
        values = dict(zip(self._parameters, found, strict=True))
        return values | {"theta": self.equation.theta_of(values)}

    def core_point(self, point: Mapping[str, Array]) -> Array:
        """Return the core's point, the vector of η's coordinates, at a sampler's point."""
        return self.equation.to_points(self.parameters(point))

    def moved_to(self, at: Conditional, point: Point) -> Point:
        """Return a copy of a sampler's point, with the equation's variables set from an E-step.

        The parameters get the values at which the E-step was done, and the latent variables get
        their posterior means. A variable whose prior rules out its new value keeps the old one.
        """
        mean = at.mean()
        natural = self.equation.to_values(at.point)
        natural |= {"white_response": at.white_mean(), "initial_state": mean.states}
        natural |= level_variables(at.problem, at.point, mean.offsets)

        # A prior of the user's may bring variables of its own, which the core does not know.
        given = [np.asarray(natural.get(name, point[v.name])) for name, v in self.free.items()]
        with np.errstate(all="ignore"):
            found = self._to_transformed(*given, *(point[name] for name in self._inputs))
        moved = dict(point)
        for (name, variable), value in zip(self.free.items(), found, strict=True):
            if name in natural and np.isfinite(value).all():
                moved[variable.name] = value
        return moved


def _forward(model: pm.Model, rv: Any, natural: Any) -> Any:
    """Return the unconstrained value that a sampler holds for a variable's ``natural`` value."""
    transform = model.rvs_to_transforms[rv]
    return transform.forward(natural, *rv.owner.inputs) if transform else natural.copy()


def _compiled(model: pm.Model, inputs: list[Any], graphs: list[Any]) -> Any:
    """Compile a function of these inputs and of all the model's value variables."""
    with compat.interpreted():
        return pytensor.function(
            [*inputs, *model.value_vars],
            model.replace_rvs_by_values(graphs),
            on_unused_input="ignore",
            allow_input_downcast=True,
        )
