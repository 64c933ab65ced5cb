"""Disturbances that reach both the output and its inputs, and whether a module survives them.

The unmeasured nodes are eliminated, which is known as *immersion*. A disturbance then enters every
measured node that it reaches through them. Some measured nodes then have a disturbance in common
with the output, directly or through a chain of such nodes. Their innovations become inputs of the
output's equation. That removes the bias, but their noise then does not count as excitation.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import networkx as nx

from bayes_netid.network import selection

#: The number of possible cures grows exponentially, so the search gives up after so many.
_MOST_CURES = 20_000


class Sources(NamedTuple):
    """The nodes that are ``noisy``, and those with an excitation that is measured.

    Each ``shared`` disturbance is a further noisy node of the graph, which no sensor can measure.
    """

    noisy: frozenset[str]
    excited: frozenset[str]
    shared: frozenset[str]


@dataclass(frozen=True)
class Identifiability:
    """Whether a module can be identified, and if not, the fewest changes that make it so.

    Attributes
    ----------
    reason
        Why it cannot; empty if it can.
    excite, measure
        The nodes to give a measured excitation, and those to give a sensor. No cure has fewer of
        the two together.
    """

    output: str
    target: str
    reason: str = ""
    excite: tuple[str, ...] = ()
    measure: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether the module is identifiable as things are."""
        return not self.reason

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        if self.ok:
            return f"The module {self.target} -> {self.output} is identifiable."
        changes = {"measure": self.measure, "excite": self.excite}
        cure = " and ".join(f"{verb} {_names(nodes)}" for verb, nodes in changes.items() if nodes)
        return (
            f"The module {self.target} -> {self.output} is not identifiable. {self.reason} "
            f"The least that cures this is to {cure}."
        )


class Immersion:
    """What remains of a network when all nodes but the ``measured`` ones are eliminated."""

    def __init__(self, graph: nx.DiGraph, sources: Sources, measured: Collection[str]) -> None:
        self.graph = graph
        self.sources = sources
        self.measured = set(measured)
        self._merged: dict[str, list[str]] = {}

    def merged_into(self, node: str) -> list[str]:
        """Return this node, and the unmeasured ones with a path to it that passes no measured node.

        After the elimination, whatever entered any of them enters this node.
        """
        if node not in self._merged:
            self._merged[node] = [node, *selection.hidden_routes(self.graph, node, self.measured)]
        return self._merged[node]

    def parents(self, node: str) -> list[str]:
        """Return the other measured nodes that drive this one, directly or through hidden ones."""
        drivers = [k for merged in self.merged_into(node) for k in self.graph.predecessors(merged)]
        return [k for k in dict.fromkeys(drivers) if k in self.measured and k != node]

    def links(self, also_noisy: Collection[str] = ()) -> nx.Graph:
        """Return the graph that joins any two measured nodes with a disturbance in common.

        The ``also_noisy`` nodes count as sources of disturbance too, beside the noisy ones.
        """
        noisy = self.sources.noisy | set(also_noisy)
        reached_by: dict[str, list[str]] = {}
        for node in self.graph:
            if node in self.measured:
                for source in noisy.intersection(self.merged_into(node)):
                    reached_by.setdefault(source, []).append(node)
        links = nx.empty_graph(self.measured)
        for nodes in reached_by.values():
            links.add_edges_from(combinations(nodes, 2))
        return links


class DirectMethod:
    """A choice of sensors and inputs for one ``module`` (target, output), and whether it works.

    The direct method predicts the output from the inputs. `flaw` says why that does not identify
    the module, if it does not.

    Attributes
    ----------
    graph, measured
        The part of the network that can reach the output or an input, and its measured nodes.
    inputs
        The inputs of the output's equation; by default all measured nodes that drive the output.
    bypassing
        The nodes with a path to the output that passes no input. Whether they are measured or not,
        what enters them is a part of the output's disturbance.
    immersion
        The network without the unmeasured nodes and the bypassing ones.
    """

    def __init__(
        self,
        graph: nx.DiGraph,
        sources: Sources,
        measured: Collection[str],
        module: tuple[str, str],
        inputs: Collection[str] | None = None,
    ) -> None:
        self.target, self.output = module
        self.sources = sources
        self.graph = _upstream_of(graph, [self.output, *(inputs or ())])
        self.measured = set(measured) & set(self.graph)
        if inputs is None:
            inputs = Immersion(self.graph, sources, self.measured).parents(self.output)
        self.inputs = list(inputs)
        kept = {self.output, *inputs}
        self.bypassing = set(selection.hidden_routes(self.graph, self.output, kept))
        self.immersion = Immersion(self.graph, sources, self.measured - self.bypassing)

    @cached_property
    def correlated_nodes(self) -> list[str]:
        """The other measured nodes that share a disturbance with the output, or with one of these.

        An excitation at a ``bypassing`` node counts as a disturbance, since it is no input.
        """
        links = self.immersion.links(also_noisy=self.bypassing & self.sources.excited)
        tied = nx.node_connected_component(links, self.output) - {self.output}
        return [node for node in self.graph if node in tied]

    def predictors(self) -> tuple[list[str], list[str]]:
        """Return the signals from which the `correlated_nodes` are predicted.

        The first list holds the output, the correlated nodes, the inputs, and the parents of the
        output and of the correlated nodes. The second holds the nodes whose measured excitations
        enter the output or a correlated node.
        """
        members = [self.output, *self.correlated_nodes]
        parents = [k for node in members for k in self.immersion.parents(node)]
        nodes = list(dict.fromkeys([*members, *self.inputs, *parents]))
        excited = self.sources.excited - self.bypassing
        return nodes, [node for node in self._disturbing_nodes() if node in excited]

    @cached_property
    def exciting_nodes(self) -> set[str]:
        """The nodes whose noise or measured excitation can serve to excite the inputs.

        Noise cannot if it disturbs the output or one of the `correlated_nodes`. An excitation
        cannot if it reaches the output without passing an input.
        """
        by_noise = self.sources.noisy.difference(self._disturbing_nodes())
        by_excitation = self.sources.excited - self.bypassing
        return set(self.graph) & (by_noise | by_excitation)

    @cached_property
    def flaw(self) -> str:
        """Why the module is not identifiable, or an empty string if it is.

        Both its ends must be measured, the inputs must block every parallel path and loop, and the
        target's input must be excited apart from the others.
        """
        unmeasured = [k for k in (self.target, self.output) if k not in self.measured]
        if unmeasured:
            return f"There is no sensor on {_names(unmeasured)}."
        # With no node taken as noisy, the only flaws are parallel paths and loops.
        open_paths = selection.flaws(self.graph, (), self.output, self.target, self.inputs)
        open_path = next(open_paths, None)
        if open_path:
            return open_path.message.replace("chosen input", "measured node")
        others = [k for k in self.inputs if k != self.target]
        if self._target_is_excited_apart_from(others):
            return ""

        reason = f"Nothing moves {self.target}"
        if others:
            reason += f" apart from {_names(others)}"
        reason += f": the noise of {self.output} does not count"
        if self.correlated_nodes:
            reason += f", and that of {_names(self.correlated_nodes)} is tied to it"
        return f"{reason}."

    def _target_is_excited_apart_from(self, others: list[str]) -> bool:
        """Whether the target's input has a path from a source that the other inputs do not need.

        This is the test of Shi, Cheng and Van den Hof (arXiv 2008.01495): more vertex-disjoint
        paths must reach all the inputs than reach the ``others``.
        """
        sources = self.exciting_nodes
        if sources.issuperset(self.inputs):  # each has its own, so there is no need to count
            return True
        to_all = selection.disjoint_paths(self.graph, sources, self.inputs)
        return to_all > selection.disjoint_paths(self.graph, sources, others)

    def _disturbing_nodes(self) -> list[str]:
        """Return the nodes whose noise enters the output or one of the `correlated_nodes`.

        They are those nodes themselves, and the eliminated ones that are merged into them.
        """
        members = [self.output, *self.correlated_nodes]
        return list(dict.fromkeys(k for node in members for k in self.immersion.merged_into(node)))


def _upstream_of(graph: nx.DiGraph, ends: list[str]) -> nx.DiGraph:
    """Return the part of the graph from which any of these nodes can be reached."""
    layers = nx.bfs_layers(graph.reverse(copy=False), ends)
    upstream = {node for layer in layers for node in layer}
    if len(upstream) == len(graph):
        return graph
    part = graph.copy()  # a subgraph's order would change from run to run
    part.remove_nodes_from(set(graph) - upstream)
    return part


def identifiability(
    graph: nx.DiGraph, sources: Sources, measured: Collection[str], module: tuple[str, str]
) -> Identifiability:
    """Test a module (target, output), and if it fails, find the fewest changes that cure it."""
    target, output = module
    reason = DirectMethod(graph, sources, measured, module).flaw
    if not reason:
        return Identifiability(output, target)
    for count, (excite, measure) in enumerate(_cures(graph, sources, set(measured), module)):
        more_sources = sources._replace(excited=sources.excited | set(excite))
        if not DirectMethod(graph, more_sources, {*measured, *measure}, module).flaw:
            return Identifiability(output, target, reason, excite, measure)
        if count > _MOST_CURES:
            break
    raise ValueError(
        f"The module {target} -> {output} is not identifiable. {reason} The search for the least "
        f"cure passed {_MOST_CURES:,} candidates: name more measured nodes."
    )


def _cures(
    graph: nx.DiGraph, sources: Sources, measured: set[str], module: tuple[str, str]
) -> Iterator[tuple[tuple[str, ...], tuple[str, ...]]]:
    """Yield each change that might make a module identifiable: the nodes to excite and to measure.

    The smallest changes come first. Among those of one size, fewer new sensors come first, and then
    excitations at the inputs before those elsewhere. Each change measures both ends of the module.
    """
    _, output = module
    required = tuple(node for node in module if node not in measured)
    measurable = nx.ancestors(graph, output) - measured - set(required) - sources.shared
    optional = [node for node in graph if node in measurable]
    for n_changes in range(2 * len(graph)):  # a node can get a sensor and an excitation
        for n_sensors in range(min(n_changes, len(optional)) + 1):
            for sensors in combinations(optional, n_sensors):
                method = DirectMethod(graph, sources, {*measured, *required, *sensors}, module)
                inputs_first = dict.fromkeys([*method.inputs, *method.graph])
                no_use = method.exciting_nodes | sources.shared
                excitable = [node for node in inputs_first if node not in no_use]
                for excite in combinations(excitable, n_changes - n_sensors):
                    yield excite, (*required, *sensors)


def _names(nodes: Collection[str]) -> str:
    """Write nodes as "a, b, c"."""
    return ", ".join(map(str, nodes))
