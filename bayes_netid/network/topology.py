"""Which node drives which, and what that alone tells of the inputs to choose."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

import networkx as nx

from bayes_netid.network import selection
from bayes_netid.network.confounding import Experiment, Identifiability, Sources, identifiability
from bayes_netid.network.description import Edge, Module, Node, Shared
from bayes_netid.network.selection import InputReport
from bayes_netid.support.errors import check_choice


class Topology:
    """The methods of a `Network` that need no dynamics and no data."""

    def __init__(
        self,
        nodes: Mapping[str, Node],
        modules: Mapping[Edge, Module | None],
        shared: Sequence[Shared] = (),
    ) -> None:
        if not (modules or nodes):
            raise ValueError("A network needs at least one module.")
        self._modules = dict(modules)
        self._nodes = dict(nodes) or {name: Node() for edge in modules for name in edge}
        for source, sink in modules:
            self._check_nodes([source, sink])
            if source == sink:
                raise ValueError(f"A module cannot lead from {source} to itself.")
        self._shared = tuple(shared)
        self._check_nodes(name for noise in shared for name in noise.filters)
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

    @property
    def shared_noise(self) -> list[Edge]:
        """The pairs of nodes whose disturbances are correlated."""
        pairs = (pair for noise in self._shared for pair in combinations(noise.filters, 2))
        return list({frozenset(pair): pair for pair in pairs}.values())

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

        A declared shared disturbance that confounds is a warning where `miso` can allow for it,
        and a problem where the excitation is too poor for that.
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
        wider, all_sources = self._graph(), self._sources()
        shared = [
            text for text, _ in selection.flaws(wider, all_sources.shared, output, target, inputs)
        ]
        if shared and not problems:
            flaw = Experiment(wider, all_sources, self.nodes, (target, output), inputs).flaw
            (problems if flaw else doubts).extend(
                [*shared, flaw or "Network.miso allows for that, and a plain MISO does not."]
            )
        return InputReport(output, target, tuple(inputs), tuple(problems), tuple(doubts))

    def select_inputs(
        self, *, output: str, target: str, measured: Collection[str] | None = None
    ) -> list[str]:
        """Return a smallest valid set of inputs among the ``measured`` nodes, target first.

        It avoids the shared disturbances if it can, and otherwise lets `miso` allow for them.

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
        wider, noisy = self._graph(), self._noisy() | self._sources().shared
        try:
            return selection.smallest_valid_set(wider, noisy, output, target, set(measured))
        except ValueError:
            if not self._shared:
                raise
        smallest = selection.smallest_valid_set(graph, self._noisy(), output, target, set(measured))
        for inputs in (smallest, None):
            trial = Experiment(
                wider, self._sources(), {*measured, output}, (target, output), inputs
            )
            if not trial.flaw:
                return sorted(trial.inputs, key=lambda name: name != target)
        raise ValueError(
            repr(self.identifiability(output=output, target=target, measured={*measured, output}))
        )

    def identifiability(
        self, *, output: str, target: str, measured: Collection[str] | None = None
    ) -> Identifiability:
        """Say, before any experiment, whether `miso` can identify a module, or what it would take.

        The answer holds for almost all values of the modules. It uses the network's excitations
        and noise, and the ``measured`` nodes: all of them by default.
        """
        self._check_module(target, output)
        measured = self.nodes if measured is None else list(measured)
        self._check_nodes(measured)
        return identifiability(self._graph(), self._sources(), measured, (target, output))

    def _graph(self) -> nx.DiGraph:
        """Return the topology with a further node for each disturbance that is shared."""
        graph = self.to_networkx()
        shared = (noise for noise in self._shared if noise.variance != 0)
        graph.add_edges_from((noise.name, node) for noise in shared for node in noise.filters)
        return graph

    def _sources(self, columns: Collection[str] | None = None) -> Sources:
        """Return the sources. An excitation that is not among any ``columns`` given is noise."""
        excitations, shared = self.excitations.items(), {noise.name for noise in self._shared}
        excited = {node for node, column in excitations if columns is None or column in columns}
        noisy = {name for name, node in self._nodes.items() if node.noise_variance != 0}
        noisy |= shared | (self.excitations.keys() - excited)
        return Sources(frozenset(noisy), frozenset(excited), frozenset(shared))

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
