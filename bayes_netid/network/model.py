"""The record of a network: its description, its closed loop, and draws of any fitted modules.

`Network` holds one `NetworkModel`. What it can do is a function of that record or of its
description: see `topology`, `dynamics` and `identification`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from bayes_netid.core.systems.poles import is_stable
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.network.description import Description, Edge, Node
from bayes_netid.network.simulation import ClosedLoop, ModuleDraws, close_loop, count_draws
from bayes_netid.support.errors import check_choice


@dataclass(frozen=True, eq=False)
class NetworkModel:
    """A network that is well posed and, as far as its coefficients are known, stable.

    Attributes
    ----------
    description
        The nodes, the modules and the noise.
    loop
        The system (I − G)⁻¹, or None if any module's coefficients are unknown.
    draws
        For each fitted module, the estimate in the first row and draws in the others.
    """

    description: Description
    loop: ClosedLoop | None
    draws: Mapping[Edge, Transfers] = field(default_factory=dict)

    @classmethod
    def checked(cls, stated: Description) -> Self:
        """Return the model of a description, or raise a ValueError that says what is wrong."""
        description = _with_checked_names(stated)
        _check_noise_filters(description)
        return cls(description, _stable_loop(description))

    @property
    def dt(self) -> float:
        """The sampling interval, which is one if time is counted in samples."""
        return self.description.dt or 1.0

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return len(self.description.nodes)

    @property
    def n_draws(self) -> int:
        """The number of rows of each fitted module, or one if none was fitted."""
        return count_draws(self.draws.values())

    def closed_loop(self, purpose: str = "find its response") -> ClosedLoop:
        """Return the system (I − G)⁻¹, or raise a ValueError if a module has no coefficients.

        ``purpose`` completes the error's "Cannot ...".
        """
        if self.loop is None:
            modules = self.description.modules
            source, sink = next(edge for edge, module in modules.items() if not module)
            raise ValueError(f"Cannot {purpose}: module {source} -> {sink} has no coefficients.")
        return self.loop

    def place(self, node: str) -> int:
        """Return a node's number, which is its position in the description."""
        self.description.check_nodes([node])
        return list(self.description.nodes).index(node)

    def entry(self, source: str) -> int:
        """Return the number of the node at which a source, an excitation or a node, enters."""
        node_of = {column: node for node, column in self.description.excitations.items()}
        sources = [*node_of, *self.description.nodes]
        check_choice("The source, an excitation or a node,", source, sources)
        return self.place(node_of.get(source, source))

    def module_draws(self) -> ModuleDraws:
        """Return the draws of every module, by the numbers of its source node and its sink node.

        A module that was not fitted has its stated coefficients in every row.
        """
        self.closed_loop()  # raises unless every module has coefficients
        repeats = (self.n_draws, 1)
        draws = {}
        for (source, sink), module in self.description.modules.items():
            assert module is not None
            known = Transfers(
                np.tile(module.numerator, repeats), np.tile(module.denominator, repeats)
            )
            draws[self.place(source), self.place(sink)] = self.draws.get((source, sink), known)
        return draws


def _with_checked_names(stated: Description) -> Description:
    """Return a copy of the description, after checking the names of its nodes and excitations.

    If it lists no nodes, they are taken from the ends of the modules.
    """
    if not (stated.modules or stated.nodes):
        raise ValueError("A network needs at least one module.")
    nodes = dict(stated.nodes) or {name: Node() for edge in stated.modules for name in edge}
    network = Description(nodes, dict(stated.modules), tuple(stated.shared), stated.dt)
    for source, sink in network.modules:
        network.check_nodes([source, sink])
        if source == sink:
            raise ValueError(f"A module cannot lead from {source} to itself.")
    network.check_nodes(name for noise in network.shared for name in noise.filters)
    columns = [*nodes, *network.excitations.values()]
    repeated = [name for name in columns if columns.count(name) > 1]
    if repeated:
        raise ValueError(f"{repeated[0]!r} names more than one node or excitation.")
    return network


def _check_noise_filters(network: Description) -> None:
    """Raise a ValueError if the filter of any noise, a node's own or a shared one, is unstable."""
    noise_filters = [(name, node.noise_filter) for name, node in network.nodes.items()]
    for source in network.shared:
        noise_filters += source.filters.items()
    for name, noise_filter in noise_filters:
        if not is_stable(np.array(noise_filter.denominator)):
            raise ValueError(f"The noise filter of {name} is unstable.")


def _stable_loop(network: Description) -> ClosedLoop | None:
    """Return the closed loop, or None if a module is unknown. An unstable one is an error."""
    known = {edge: module for edge, module in network.modules.items() if module}
    if len(known) < len(network.modules):
        return None
    loop = close_loop(list(network.nodes), known)
    if not loop.is_stable:
        raise ValueError(
            f"The network is unstable as a whole: its closed loop has a pole of modulus "
            f"{loop.radius():.4g}. A module may be unstable only if feedback stabilizes it."
        )
    return loop
