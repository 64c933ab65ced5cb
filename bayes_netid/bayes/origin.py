"""Finding the equations in a PyMC graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pytensor.graph.traversal import ancestors

from bayes_netid.model.equation import Equation


@dataclass(frozen=True)
class Origin:
    """What an equation in a model was built from, and which of the model's terms are its own.

    It travels on the likelihood's operation, and so survives every copy of the model.
    """

    equation: Equation
    name: str
    terms: frozenset[str]
    replaced_priors: tuple[str, ...]

    def full(self, name: str) -> str:
        """Return the model's name for one of the equation's variables."""
        return f"{self.name}::{name}" if self.name else name


def origins(variables: Sequence[Any]) -> dict[str, Origin]:
    """Return, by name, the origin of each equation that these variables depend on."""
    nodes = (variable.owner for variable in ancestors(variables) if variable.owner)
    return {found.name: found for node in nodes if (found := getattr(node.op, "origin", None))}
