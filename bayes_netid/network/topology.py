"""Which node drives which, and what that alone tells of the inputs to choose."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx

from bayes_netid.network import selection
from bayes_netid.network.description import Edge, Module, Node
from bayes_netid.network.selection import InputReport
from bayes_netid.support.errors import check_choice


class Topology:
    """The methods of a `Network` that need no dynamics and no data."""

    def __init__(self, nodes: Mapping[str, Node], modules: Mapping[Edge, Module | None]) -> None:
        if not modules:
            raise ValueError("A network needs at least one module.")
        self._modules = dict(modules)
        self._nodes = dict(nodes) or {name: Node() for edge in modules for name in edge}
        for source, sink in modules:
            self._check_nodes([source, sink])
            if source == sink:
                raise ValueError(f"A module cannot lead from {source} to itself.")
        columns = [*self._nodes, *self.excitations.values()]
        if repeated := [name for name in columns if columns.count(name) > 1]:
            raise ValueError(f"{repeated[0]!r} names more than one node or excitation.")

    @property
    def nodes(self) -> list[str]:
        """The names of the nodes."""
        return list(self._nodes)

    @property
    def excitations(self) -> dict[str, str]:
        """The column of the excitation of each node that has one."""
        return {name: node.excitation for name, node in self._nodes.items() if node.excitation}

    def to_networkx(self) -> nx.DiGraph:
        """Return the topology as a new directed graph."""
        graph = nx.DiGraph()
        graph.add_nodes_from(self._nodes)
        graph.add_edges_from(self._modules)
        return graph

    def check_inputs(self, *, output: str, target: str, inputs: Sequence[str]) -> InputReport:
        """Test whether ``inputs`` let the module ``target`` → ``output`` be identified.

        Every parallel path and every loop through the output must pass through an input, and no
        noise source may reach both the output and an input through unchosen nodes only. If the
        network names its excitations, the report also says when they may be too few.
        """
        self._check_module(target, output)
        inputs = [inputs] if isinstance(inputs, str) else list(inputs)
        self._check_nodes(inputs)
        if target not in inputs or output in inputs or len(set(inputs)) < len(inputs):
            raise ValueError(
                f"inputs must hold the target {target!r}, must not hold the output {output!r}, "
                f"and must name no node twice; got {inputs}."
            )
        graph, noisy = self.to_networkx(), self._noisy()
        problems = [message for message, _ in selection.flaws(graph, noisy, output, target, inputs)]
        # The output's own noise is what the model predicts; it cannot also serve as excitation.
        sources = (noisy - {output}) | self.excitations.keys()
        doubts = []
        if (paths := selection.disjoint_paths(graph, sources, inputs)) < len(inputs):
            doubts.append(
                f"Only {paths} vertex-disjoint path(s) lead from the excitations and noise sources "
                f"to the {len(inputs)} inputs, so the data may not be informative enough."
            )
        return InputReport(output, target, tuple(inputs), tuple(problems), tuple(doubts))

    def select_inputs(
        self, *, output: str, target: str, measured: Collection[str] | None = None
    ) -> list[str]:
        """Return a smallest valid set of inputs among the ``measured`` nodes, target first.

        Raises
        ------
        ValueError
            If there is none. The message names a path or a noise source that is in the way.
        """
        self._check_module(target, output)
        measured = self.nodes if measured is None else list(measured)
        self._check_nodes(measured)
        if target not in measured:
            raise ValueError(f"The target's own input, {target!r}, must be measured.")
        graph = self.to_networkx()
        return selection.smallest_valid_set(graph, self._noisy(), output, target, set(measured))

    def _noisy(self) -> set[str]:
        """Return the nodes that disturb an equation: an excitation left out acts as noise."""
        nodes = self._nodes.items()
        return {name for name, node in nodes if node.noise_variance != 0 or node.excitation}

    def _check_nodes(self, names: Iterable[str]) -> None:
        for name in names:
            check_choice("A node", name, self._nodes)

    def _check_module(self, source: str, sink: str) -> None:
        self._check_nodes([source, sink])
        if (source, sink) not in self._modules:
            raise ValueError(f"The network has no module {source} -> {sink}.")


def as_edge(given: Any) -> Edge:
    """Check that a module is named by a pair."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(f"A module is named by a (source, sink) pair, not by {given!r}.")
    return given[0], given[1]
