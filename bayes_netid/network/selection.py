"""Which inputs make the direct method consistent for one module, read from the topology.

The signals that are not chosen are eliminated, and what flows through them moves into the other
modules and into the noise. That is harmless under the three conditions that `check` tests.
"""

from collections import deque
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import networkx as nx

Route = list[str]

_MOST_SETS = 200_000


@dataclass(frozen=True)
class InputReport:
    """Whether a set of inputs identifies a module.

    Attributes
    ----------
    problems
        Each parallel path, loop or confounding noise source that would bias the estimate.
    warnings
        Doubts about the excitation, whose test is only sufficient, and shared noise that
        `Network.miso` allows for. These leave `ok` alone.
    """

    output: str
    target: str
    inputs: tuple[str, ...]
    problems: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether the inputs are valid."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        verdict = "are valid" if self.ok else "are not valid"
        head = f"The inputs {list(self.inputs)} {verdict} for {self.target} -> {self.output}."
        return "\n  ".join([head, *self.problems, *(f"Warning: {w}" for w in self.warnings)])


def flaws(
    graph: nx.DiGraph, noisy: Collection[str], output: str, target: str, inputs: Collection[str]
) -> Iterator[tuple[str, Route]]:
    """Yield each violated condition, with the unchosen nodes of which a cure must add one."""
    kept = {output, *inputs}
    routes = hidden_routes(graph, output, kept)
    for start, kind in ((target, "parallel path"), (output, "loop")):
        for step in graph.successors(start):
            if step in routes:
                path = _arrows(start, *routes[step], output)
                yield f"The {kind} {path} passes through no chosen input.", routes[step]

    for chosen in inputs:
        for source, route in hidden_routes(graph, chosen, kept).items():
            if source in routes and source in noisy:
                ways = _arrows(*routes[source], output), _arrows(*route, chosen)
                message = f"The noise of {source} confounds: it reaches the output by {ways[0]}"
                yield f"{message} and an input by {ways[1]}.", [*routes[source], *route]


def smallest_valid_set(
    graph: nx.DiGraph, noisy: Collection[str], output: str, target: str, measured: Collection[str]
) -> list[str]:
    """Search breadth first, branching on the nodes that could cure one flaw.

    Every valid set holds one of those nodes, so the first valid set found is a smallest one.
    """
    # Adding an input can create a confounder, so first drop the nodes that no valid set holds:
    # those that stay confounded even when every other candidate is chosen.
    usable = [node for node in graph if node in measured and node != output]
    reasons: list[str] = []
    while True:
        routes = hidden_routes(graph, output, {output, *usable})
        shared = {source for source in routes if source in noisy}
        spoiled = [
            node for node in usable if shared & hidden_routes(graph, node, {output, *usable}).keys()
        ]
        found = [message for message, _ in flaws(graph, noisy, output, target, usable)]
        if not found:
            break
        reasons.append(found[0])
        is_open = any(step in routes for end in (target, output) for step in graph.successors(end))
        if is_open or target in spoiled:
            raise ValueError(
                f"No set of the measured nodes identifies {target} -> {output}. "
                f"{' '.join(dict.fromkeys(reasons))} Measure one more of the nodes on these paths."
            )
        usable = [node for node in usable if node not in spoiled]

    queue: deque[tuple[str, ...]] = deque([(target,)])
    seen: set[frozenset[str]] = set()
    while len(seen) < _MOST_SETS:
        chosen = queue.popleft()
        cures = [
            [node for node in dict.fromkeys(route) if node in usable]
            for _, route in flaws(graph, noisy, output, target, chosen)
        ]
        if not cures:
            return [target, *(node for node in graph if node in chosen[1:])]
        for node in min(cures, key=len):
            if (key := frozenset((*chosen, node))) not in seen:
                seen.add(key)
                queue.append((*chosen, node))
    raise ValueError(
        f"The search for a smallest set for {target} -> {output} passed {_MOST_SETS:,} candidates. "
        "Name fewer measured nodes, or test a set of your own with check_inputs."
    )


def disjoint_paths(graph: nx.DiGraph, sources: Collection[str], inputs: Sequence[str]) -> int:
    """Count the paths from the sources to the inputs that share no node."""
    if not (sources and inputs):
        return 0
    start, end = object(), object()
    extended = nx.DiGraph(graph)
    extended.add_nodes_from([start, end])
    extended.add_edges_from([(start, node) for node in sources] + [(node, end) for node in inputs])
    return int(nx.node_connectivity(extended, start, end))


def _arrows(*nodes: str) -> str:
    return " -> ".join(map(str, nodes))


def hidden_routes(graph: nx.DiGraph, end: str, kept: Collection[str]) -> dict[str, Route]:
    """Map each unchosen node that reaches ``end`` through unchosen nodes to its shortest route."""
    routes: dict[str, Route] = {}
    queue = deque([end])
    while queue:
        node = queue.popleft()
        for before in graph.predecessors(node):
            if before not in kept and before not in routes:
                routes[before] = [before, *routes.get(node, [])]
                queue.append(before)
    return routes
