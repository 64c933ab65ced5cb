"""Which node drives which, and what that alone tells of the inputs to choose.

These functions need no coefficients and no data. Throughout, the module that is to be identified
leads from ``target`` to ``output``.
"""

from collections.abc import Collection, Sequence
from typing import Any

import networkx as nx

from bayes_netid.network import confounding, selection
from bayes_netid.network.confounding import DirectMethod, Identifiability, Sources
from bayes_netid.network.description import Description, Edge
from bayes_netid.network.selection import InputReport
from bayes_netid.support.errors import as_names


def module_graph(network: Description) -> nx.DiGraph:
    """Return a new directed graph of the nodes, with an edge for each module."""
    graph = nx.DiGraph()
    graph.add_nodes_from(network.nodes)
    graph.add_edges_from(network.modules)
    return graph


def graph_with_shared_noise(network: Description) -> nx.DiGraph:
    """Return the `module_graph` with a further node for each disturbance that is shared."""
    graph = module_graph(network)
    for noise in network.shared:
        if noise.variance != 0:
            graph.add_edges_from((noise.name, node) for node in noise.filters)
    return graph


def sources_of(network: Description, columns: Collection[str] | None = None) -> Sources:
    """Return where noise and excitations enter the nodes of the `graph_with_shared_noise`.

    If the data's ``columns`` are given, an excitation that is not among them counts as noise.
    """
    shared = {noise.name for noise in network.shared}
    noisy = {name for name, node in network.nodes.items() if node.noise_variance != 0}
    excited = set()
    for name, column in network.excitations.items():
        if columns is None or column in columns:
            excited.add(name)
        else:
            noisy.add(name)
    return Sources(frozenset(noisy | shared), frozenset(excited), frozenset(shared))


def disturbed_nodes(network: Description) -> set[str]:
    """Return the nodes with noise or an excitation.

    Either one disturbs the equation of any other node that it reaches without passing an input.
    """
    nodes = network.nodes.items()
    return {name for name, node in nodes if node.noise_variance != 0 or node.excitation}


def check_inputs(
    network: Description, output: str, target: str, inputs: Sequence[str]
) -> InputReport:
    """Return the report of `Network.check_inputs`: whether these inputs identify the module."""
    network.check_module(target, output)
    inputs = as_names(inputs)
    network.check_nodes(inputs)
    if target not in inputs or output in inputs or len(set(inputs)) < len(inputs):
        raise ValueError(
            f"inputs must hold the target {target!r}, must not hold the output {output!r}, "
            f"and must name no node twice; got {inputs}."
        )
    flaws = selection.flaws(module_graph(network), disturbed_nodes(network), output, target, inputs)
    problems = [flaw.message for flaw in flaws]
    warnings = _excitation_warnings(network, output, inputs)

    graph = graph_with_shared_noise(network)
    sources = sources_of(network)
    flaws = selection.flaws(graph, sources.shared, output, target, inputs)
    by_shared_noise = [flaw.message for flaw in flaws]
    if by_shared_noise and not problems:
        method = DirectMethod(graph, sources, list(network.nodes), (target, output), inputs)
        if method.flaw:
            problems = [*by_shared_noise, method.flaw]
        else:
            warnings += by_shared_noise
            warnings.append("Network.miso allows for that, and a plain MISO does not.")
    return InputReport(output, target, tuple(inputs), tuple(problems), tuple(warnings))


def _excitation_warnings(network: Description, output: str, inputs: Sequence[str]) -> list[str]:
    """Return a warning unless each input has a path from a source that no other input uses."""
    # The output's own noise is what the model predicts; it cannot also serve as excitation.
    sources = (disturbed_nodes(network) - {output}) | network.excitations.keys()
    n_paths = selection.disjoint_paths(module_graph(network), sources, inputs)
    if n_paths >= len(inputs):
        return []
    return [
        f"Only {n_paths} vertex-disjoint path(s) lead from the excitations and noise sources "
        f"to the {len(inputs)} inputs, so the data may not be informative enough."
    ]


def select_inputs(
    network: Description, output: str, target: str, measured: Collection[str] | None
) -> list[str]:
    """Return a smallest valid set of inputs among the ``measured`` nodes, target first."""
    network.check_module(target, output)
    measured = _measured_nodes(network, measured)
    if target not in measured:
        raise ValueError(f"The target's own input, {target!r}, must be measured.")
    graph = graph_with_shared_noise(network)
    sources = sources_of(network)
    disturbed = disturbed_nodes(network)
    try:
        all_noise = disturbed | sources.shared
        return selection.smallest_valid_set(graph, all_noise, output, target, set(measured))
    except ValueError:
        if not network.shared:
            raise

    # No set avoids the shared disturbances. Try the smallest that is valid apart from them,
    # and then every measured node that drives the output.
    smallest = selection.smallest_valid_set(
        module_graph(network), disturbed, output, target, set(measured)
    )
    with_output = {*measured, output}
    for inputs in (smallest, None):
        method = DirectMethod(graph, sources, with_output, (target, output), inputs)
        if not method.flaw:
            return [target, *(name for name in method.inputs if name != target)]
    raise ValueError(repr(identifiability(network, output, target, with_output)))


def identifiability(
    network: Description, output: str, target: str, measured: Collection[str] | None
) -> Identifiability:
    """Say whether the ``measured`` nodes identify the module, or else what it would take."""
    network.check_module(target, output)
    measured = _measured_nodes(network, measured)
    graph = graph_with_shared_noise(network)
    return confounding.identifiability(graph, sources_of(network), measured, (target, output))


def _measured_nodes(network: Description, measured: Collection[str] | None) -> list[str]:
    """Check the names of the nodes that the user can measure. None stands for all of them."""
    names = list(network.nodes if measured is None else measured)
    network.check_nodes(names)
    return names


def as_edge(given: Any) -> Edge:
    """Return a (source, sink) tuple, after checking that the user gave a pair."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(f"A module is named by a (source, sink) pair, not by {given!r}.")
    return given[0], given[1]
