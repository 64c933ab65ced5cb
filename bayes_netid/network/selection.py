"""Which inputs make the direct method consistent for one module, read from the topology.

The signals that are not chosen are eliminated, and what flows through them moves into the other
modules and into the noise. That is harmless under three conditions, which `flaws` tests:

1. Every other path from the target's input to the output passes through a chosen input.
2. Every loop through the output does too.
3. No noise reaches both the output and a chosen input through unchosen nodes only.
"""

from collections import deque
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import networkx as nx

#: The nodes along a path, in order, without the one at which it ends.
Route = list[str]

#: The number of sets can grow exponentially with the network, so the search gives up after so many.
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


class Flaw(NamedTuple):
    """A violated condition: its ``message``, and the unchosen ``nodes`` on the offending paths.

    Any valid set that includes the present inputs must also hold one of those nodes.
    """

    message: str
    nodes: list[str]


def flaws(
    graph: nx.DiGraph, noisy: Collection[str], output: str, target: str, inputs: Collection[str]
) -> Iterator[Flaw]:
    """Yield each parallel path, loop and confounding noise source that these inputs leave."""
    kept = {output, *inputs}
    to_output = hidden_routes(graph, output, kept)
    for start, kind in ((target, "parallel path"), (output, "loop")):
        for step in graph.successors(start):
            if step in to_output:
                path = _arrows(start, *to_output[step], output)
                yield Flaw(f"The {kind} {path} passes through no chosen input.", to_output[step])

    for chosen in inputs:
        for source, to_input in hidden_routes(graph, chosen, kept).items():
            if source in to_output and source in noisy:
                message = (
                    f"The noise of {source} confounds: it reaches the output by "
                    f"{_arrows(*to_output[source], output)} and an input by "
                    f"{_arrows(*to_input, chosen)}."
                )
                yield Flaw(message, [*to_output[source], *to_input])


def smallest_valid_set(
    graph: nx.DiGraph, noisy: Collection[str], output: str, target: str, measured: Collection[str]
) -> list[str]:
    """Return a smallest set of ``measured`` inputs without flaws, the target first.

    The search is breadth first. It takes one flaw of a set, and branches on the nodes that could
    cure it. Every valid set holds one of those nodes, so the first one found is a smallest one.
    """
    usable = _largest_valid_set(graph, noisy, output, target, measured)
    queue: deque[tuple[str, ...]] = deque([(target,)])
    seen: set[frozenset[str]] = set()
    while len(seen) < _MOST_SETS:
        chosen = queue.popleft()
        cures = [
            [node for node in dict.fromkeys(flaw.nodes) if node in usable]
            for flaw in flaws(graph, noisy, output, target, chosen)
        ]
        if not cures:
            return [target, *(node for node in graph if node in chosen and node != target)]
        for node in min(cures, key=len):
            larger = (*chosen, node)
            if frozenset(larger) not in seen:
                seen.add(frozenset(larger))
                queue.append(larger)
    raise ValueError(
        f"The search for a smallest set for {target} -> {output} passed {_MOST_SETS:,} candidates. "
        "Name fewer measured nodes, or test a set of your own with check_inputs."
    )


def _largest_valid_set(
    graph: nx.DiGraph, noisy: Collection[str], output: str, target: str, measured: Collection[str]
) -> list[str]:
    """Return the measured nodes that a valid set may hold, or raise a ValueError if none is valid.

    Adding an input can create a confounder. A node that stays confounded even when every other
    candidate is chosen is in no valid set. Such nodes are dropped until no flaw is left.
    """
    usable = [node for node in graph if node in measured and node != output]
    reasons = []
    while flaw := next(flaws(graph, noisy, output, target, usable), None):
        reasons.append(flaw.message)
        kept = {output, *usable}
        to_output = hidden_routes(graph, output, kept)
        disturbing = {source for source in to_output if source in noisy}
        confounded = [k for k in usable if disturbing & hidden_routes(graph, k, kept).keys()]
        first_steps = [*graph.successors(target), *graph.successors(output)]
        has_open_path = any(step in to_output for step in first_steps)
        if has_open_path or target in confounded:
            raise ValueError(
                f"No set of the measured nodes identifies {target} -> {output}. "
                f"{' '.join(dict.fromkeys(reasons))} Measure one more of the nodes on these paths."
            )
        usable = [node for node in usable if node not in confounded]
    return usable


def disjoint_paths(graph: nx.DiGraph, sources: Collection[str], inputs: Sequence[str]) -> int:
    """Return the largest number of paths from the sources to the inputs that share no node."""
    if not (sources and inputs):
        return 0
    # By Menger's theorem, that is the connectivity from a node before all sources to one after
    # all inputs.
    start = object()
    end = object()
    extended = nx.DiGraph(graph)
    extended.add_edges_from((start, node) for node in sources)
    extended.add_edges_from((node, end) for node in inputs)
    return int(nx.node_connectivity(extended, start, end))


def hidden_routes(graph: nx.DiGraph, end: str, kept: Collection[str]) -> dict[str, Route]:
    """Return the shortest path to ``end`` from each node that has one without ``kept`` nodes.

    A path is a list of nodes that begins with its key and leaves out ``end``. The keys are in the
    order of their distance, nearest first.
    """
    routes: dict[str, Route] = {}
    queue = deque([end])
    while queue:
        node = queue.popleft()
        for before in graph.predecessors(node):
            if before not in kept and before not in routes:
                routes[before] = [before, *routes.get(node, [])]
                queue.append(before)
    return routes


def _arrows(*nodes: str) -> str:
    """Write a path as "a -> b -> c"."""
    return " -> ".join(map(str, nodes))
