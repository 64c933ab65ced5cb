"""Finding the equations in a PyMC model."""

from dataclasses import dataclass
from typing import Any

import pymc as pm

from bayes_netid.core.arrays import Array
from bayes_netid.model.equation import Equation
from bayes_netid.support.errors import listing


@dataclass(frozen=True)
class Origin:
    """What an equation in a model was built from.

    Each of the equation's variables carries it, so it survives copies of the model and ``pm.do``.

    Attributes
    ----------
    name
        The equation's prefix in the model. It is empty for a model of its own.
    terms
        The names of the model's variables that belong to the equation.
    replaced_priors
        The parameters whose prior is the user's.
    start, rivals
        Where samplers begin, and the other optima of the evidence, as points of the core.
    """

    equation: Equation
    name: str
    terms: frozenset[str]
    replaced_priors: tuple[str, ...]
    start: Array
    rivals: tuple[Array, ...]

    def full(self, name: str) -> str:
        """Return the model's name for one of the equation's variables."""
        return f"{self.name}::{name}" if self.name else name

    def attach(self, variable: Any) -> None:
        """Mark a variable as one of this equation's."""
        variable.tag.origin = self


def origins(model: pm.Model) -> dict[str, Origin]:
    """Return the origin of each equation in a model, by its name. Refuse a model without any."""
    tags = (variable.tag for variable in model.named_vars.values())
    found = {tag.origin.name: tag.origin for tag in tags if hasattr(tag, "origin")}
    if not found:
        raise ValueError("This needs a model that MISO.to_pymc() made.")
    return found


def origin_of(model: pm.Model, name: str | None) -> Origin:
    """Return the origin of the model's only equation, or of that with this name."""
    found = origins(model)
    if name is None and len(found) == 1:
        return next(iter(found.values()))
    if name not in found:
        raise ValueError(f"name must be one of the model's equations, {listing(sorted(found))}.")
    return found[name]
