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
        distinct = {frozenset(pair): pair for pair in pairs}  # (a, b) and (b, a) are one pair
        return list(distinct.values())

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
        flaws = selection.flaws(self.to_networkx(), self._noisy(), output, target, inputs)
        problems = [flaw.message for flaw in flaws]
        warnings = self._excitation_warnings(output, inputs)

        graph = self._graph()
        sources = self._sources()
        shared = [
            flaw.message for flaw in selection.flaws(graph, sources.shared, output, target, inputs)
        ]
        if shared and not problems:
            experiment = Experiment(graph, sources, self.nodes, (target, output), inputs)
            if experiment.flaw:
                problems = [*shared, experiment.flaw]
            else:
                warnings += [*shared, "Network.miso allows for that, and a plain MISO does not."]
        return InputReport(output, target, tuple(inputs), tuple(problems), tuple(warnings))

    def _excitation_warnings(self, output: str, inputs: Sequence[str]) -> list[str]:
        """Return a warning unless each input has a path from a source that no other input uses."""
        # The output's own noise is what the model predicts; it cannot also serve as excitation.
        sources = (self._noisy() - {output}) | self.excitations.keys()
        n_paths = selection.disjoint_paths(self.to_networkx(), sources, inputs)
        if n_paths >= len(inputs):
            return []
        return [
            f"Only {n_paths} vertex-disjoint path(s) lead from the excitations and noise sources "
            f"to the {len(inputs)} inputs, so the data may not be informative enough."
        ]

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
        graph = self._graph()
        sources = self._sources()
        try:
            noisy = self._noisy() | sources.shared
            return selection.smallest_valid_set(graph, noisy, output, target, set(measured))
        except ValueError:
            if not self._shared:
                raise

        # No set avoids the shared disturbances. Try the smallest that is valid apart from them,
        # and then every measured node that drives the output.
        smallest = selection.smallest_valid_set(
            self.to_networkx(), self._noisy(), output, target, set(measured)
        )
        with_output = {*measured, output}
        for inputs in (smallest, None):
            experiment = Experiment(graph, sources, with_output, (target, output), inputs)
            if not experiment.flaw:
                return [target, *(name for name in experiment.inputs if name != target)]
        report = self.identifiability(output=output, target=target, measured=with_output)
        raise ValueError(repr(report))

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
        for noise in self._shared:
            if noise.variance != 0:
                graph.add_edges_from((noise.name, node) for node in noise.filters)
        return graph

    def _sources(self, columns: Collection[str] | None = None) -> Sources:
        """Return where noise and excitations enter the nodes of `_graph`.

        If the data's ``columns`` are given, an excitation that is not among them counts as noise.
        """
        shared = {noise.name for noise in self._shared}
        noisy = {name for name, node in self._nodes.items() if node.noise_variance != 0}
        excited = set()
        for name, column in self.excitations.items():
            if columns is None or column in columns:
                excited.add(name)
            else:
                noisy.add(name)
        return Sources(frozenset(noisy | shared), frozenset(excited), frozenset(shared))

    def _noisy(self) -> set[str]:
        """Return the nodes with noise or an excitation; in another node's equation both disturb."""
        nodes = self._nodes.items()
        return {name for name, node in nodes if node.noise_variance != 0 or node.excitation}

    def _check_nodes(self, names: Iterable[str]) -> None:
        """Raise a ValueError if any of these names is not a node's."""
        for name in names:
            check_choice("A node", name, self._nodes)

    def _check_module(self, source: str, sink: str) -> None:
        """Raise a ValueError unless the network has this module."""
        self._check_nodes([source, sink])
        if (source, sink) not in self._modules:
            raise ValueError(f"The network has no module {source} -> {sink}.")


def as_edge(given: Any) -> Edge:
    """Return a (source, sink) tuple, after checking that the user gave a pair."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(f"A module is named by a (source, sink) pair, not by {given!r}.")
    return given[0], given[1]
