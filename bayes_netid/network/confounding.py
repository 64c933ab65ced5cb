"""Disturbances that reach both the output and its inputs, and whether a module survives them.

The unmeasured nodes are eliminated. A disturbance then enters every measured node that it reaches
through them, and nodes with a common one form a *circle*. The innovations of the output's circle
become inputs of its equation, and so no longer excite it.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import NamedTuple

import networkx as nx

from bayes_netid.network import selection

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
    """A network as the ``measured`` nodes show it."""

    def __init__(self, graph: nx.DiGraph, sources: Sources, measured: Collection[str]) -> None:
        self.graph, self.sources, self.measured = graph, sources, set(measured)
        self._routes: dict[str, dict[str, selection.Route]] = {}

    def hidden(self, node: str) -> list[str]:
        """Return the unmeasured nodes that reach this one through none that is measured."""
        if node not in self._routes:
            self._routes[node] = selection.hidden_routes(self.graph, node, self.measured)
        return list(self._routes[node])

    def parents(self, node: str) -> list[str]:
        """Return the other measured nodes that drive this one, directly or through hidden ones."""
        before = (k for end in (node, *self.hidden(node)) for k in self.graph.predecessors(end))
        return [k for k in dict.fromkeys(before) if k in self.measured and k != node]

    def links(self, also_noisy: Collection[str] = ()) -> nx.Graph:
        """Return the graph that joins the measured nodes with a disturbance in common."""
        noisy, reached = self.sources.noisy | set(also_noisy), dict[str, list[str]]()
        for node in (node for node in self.graph if node in self.measured):
            for source in noisy & {node, *self.hidden(node)}:
                reached.setdefault(source, []).append(node)
        links = nx.empty_graph(self.measured)
        for nodes in reached.values():
            links.add_edges_from(combinations(nodes, 2))
        return links


class Experiment:
    """The direct method for one module, from these ``inputs`` or from all that drive the output."""

    def __init__(
        self,
        graph: nx.DiGraph,
        sources: Sources,
        measured: Collection[str],
        module: tuple[str, str],
        inputs: Collection[str] | None = None,
    ) -> None:
        self.target, self.output = module
        ends = [self.output, *(inputs or ())]
        upstream = {
            node for layer in nx.bfs_layers(graph.reverse(copy=False), ends) for node in layer
        }
        self.graph = graph
        if len(upstream) < len(graph):
            self.graph = graph.copy()  # a subgraph's order would change from run to run
            self.graph.remove_nodes_from(set(graph) - upstream)
        self.sources, self.measured = sources, (measured := set(measured) & upstream)
        if inputs is None:
            inputs = Immersion(self.graph, sources, measured).parents(self.output)
        self.inputs = list(inputs)
        # What reaches the output past the inputs is a part of its disturbance, measured or not.
        self.passing = set(selection.hidden_routes(self.graph, self.output, {self.output, *inputs}))
        self.immersion = Immersion(self.graph, sources, measured - self.passing)

    @cached_property
    def circle(self) -> list[str]:
        """The other measured nodes whose disturbances are tied to the output's."""
        links = self.immersion.links(self.passing & self.sources.excited)
        found = nx.node_connected_component(links, self.output) - {self.output}
        return [node for node in self.graph if node in found]

    def predictors(self) -> tuple[list[str], list[str]]:
        """Return the nodes, and the excited nodes, that the circle's innovations depend on."""
        members, immersion = [self.output, *self.circle], self.immersion
        nodes = [*members, *self.inputs, *(k for node in members for k in immersion.parents(node))]
        entered = [k for node in members for k in (node, *immersion.hidden(node))]
        excited = self.sources.excited - self.passing
        return list(dict.fromkeys(nodes)), [k for k in dict.fromkeys(entered) if k in excited]

    @cached_property
    def free(self) -> set[str]:
        """The nodes with a source that may excite the inputs: one that is no part of the noise."""
        spent = {
            k for node in (self.output, *self.circle) for k in (node, *self.immersion.hidden(node))
        }
        noisy, excited, _ = self.sources
        return set(self.graph) & ((noisy - spent) | (excited - self.passing))

    @cached_property
    def flaw(self) -> str:
        """Why the module is not identifiable, or nothing.

        Beside the paths that the inputs must block, this is the test of Shi, Cheng and Van den Hof:
        the target's input needs a path from a source that no other input needs.
        """
        if unseen := [k for k in (self.target, self.output) if k not in self.measured]:
            return f"There is no sensor on {_names(unseen)}."
        if found := next(
            selection.flaws(self.graph, (), self.output, self.target, self.inputs), None
        ):
            return found[0].replace("chosen input", "measured node")
        free = self.free
        others = [k for k in self.inputs if k != self.target]
        paths_to = partial(selection.disjoint_paths, self.graph, free)
        if free.issuperset(self.inputs) or paths_to(self.inputs) > paths_to(others):
            return ""
        besides = f" apart from {_names(others)}" * bool(others)
        shared = f", and that of {_names(self.circle)} is tied to it" * bool(self.circle)
        own = f"the noise of {self.output} does not count"
        return f"Nothing moves {self.target}{besides}: {own}{shared}."


def identifiability(
    graph: nx.DiGraph, sources: Sources, measured: Collection[str], module: tuple[str, str]
) -> Identifiability:
    """Test a module, and search for the smallest cure by its size."""
    target, output = module
    if not (reason := Experiment(graph, sources, measured, module).flaw):
        return Identifiability(output, target)
    for count, (excite, measure) in enumerate(_cures(graph, sources, set(measured), module)):
        better = sources._replace(excited=sources.excited | set(excite))
        if not Experiment(graph, better, {*measured, *measure}, module).flaw:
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
    """Yield nodes to excite and to measure, fewest first, and among equals the inputs first."""
    needed = tuple(node for node in module if node not in measured)
    upstream = nx.ancestors(graph, module[1]) - measured - set(needed) - sources.shared
    optional = [node for node in graph if node in upstream]
    for size in range(2 * len(graph)):
        for n_sensors in range(min(size, len(optional)) + 1):
            for sensors in combinations(optional, n_sensors):
                trial = Experiment(graph, sources, {*measured, *needed, *sensors}, module)
                nodes = dict.fromkeys([*trial.inputs, *trial.graph])
                idle = [k for k in nodes if k not in trial.free and k not in sources.shared]
                for excite in combinations(idle, size - n_sensors):
                    yield excite, (*needed, *sensors)


def _names(nodes: Collection[str]) -> str:
    return ", ".join(map(str, nodes))
