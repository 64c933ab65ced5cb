"""Plots of a whole network."""

from collections.abc import Sequence

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bayes_netid.network.discovery import Discovery
from bayes_netid.network.network import Network
from bayes_netid.plots.parts import axes_for, plain

#: The colour of a node, by its role in the marked module's equation.
_ROLE_COLOURS = {"output": "#f4a582", "chosen input": "#92c5de", "other node": "0.9"}


def network(
    network: Network,
    *,
    output: str | None = None,
    target: str | None = None,
    inputs: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a network. With ``output`` and ``target``, mark that module and the chosen inputs.

    The inputs default to those of `Network.select_inputs`.
    """
    (axis,) = axes_for(ax, 1, size=(6.4, 4.8))
    graph = network.to_networkx()
    is_marked = output is not None or target is not None
    if is_marked:
        if output is None or target is None:
            raise ValueError("Give both output and target to mark a module.")
        if inputs is None:
            inputs = network.select_inputs(output=output, target=target)
        inputs = network.check_inputs(output=output, target=target, inputs=inputs).inputs
    roles = dict.fromkeys(graph, "other node") | dict.fromkeys(inputs or (), "chosen input")
    colours = [_ROLE_COLOURS["output" if node == output else roles[node]] for node in graph]
    is_small = len(graph) <= 20
    places = _node_places(network, graph)
    for pair in network.shared_noise:
        x, y = np.transpose([places[node] for node in pair])
        axis.plot(x, y, "--", color="C4", zorder=0)
    nx.draw_networkx(
        graph,
        places,
        ax=axis,
        labels={node: plain(node) for node in graph},
        node_color=colours,
        node_size=900 if is_small else 150,
        font_size=10 if is_small else 6,
        edgecolors=["k" if node in network.excitations else "none" for node in graph],
        edge_color=["C3" if edge == (target, output) else "0.45" for edge in graph.edges],
        width=[2.5 if edge == (target, output) else 1.0 for edge in graph.edges],
        arrowsize=15 if is_small else 7,
        connectionstyle="arc3,rad=0.1",
    )
    handles = _legend_handles(network, colours, is_marked)
    if handles:
        axis.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1))
    axis.set_axis_off()
    return axis


def _node_places(network: Network, graph: nx.DiGraph) -> dict[str, np.ndarray]:
    """Lay the nodes out by their distances, or on a circle if they are few or not all linked."""
    linked = nx.Graph([*graph.edges, *network.shared_noise])
    has_isolated_nodes = len(linked) < len(graph)
    if len(graph) <= 5 or has_isolated_nodes or not nx.is_connected(linked):
        return nx.circular_layout(graph)
    return nx.kamada_kawai_layout(linked)


def _legend_handles(network: Network, node_colours: list[str], is_marked: bool) -> list[Line2D]:
    """Return an entry of the legend for each kind of line and node that the drawing has."""

    def dot(label: str, face: str, edge: str = "none") -> Line2D:
        return Line2D([], [], linestyle="", marker="o", ms=10, mfc=face, mec=edge, label=label)

    handles = []
    if is_marked:
        handles.append(Line2D([], [], color="C3", linewidth=2.5, label="target module"))
        handles += [dot(role, face) for role, face in _ROLE_COLOURS.items() if face in node_colours]
    if network.excitations:
        handles.append(dot("excited", "w", "k"))
    if network.shared_noise:
        handles.append(Line2D([], [], color="C4", linestyle="--", label="shared noise"))
    return handles


def edges(discovery: Discovery, *, ax: Axes | None = None) -> Axes:
    """Draw the probability of every edge as a matrix, with a ring for a link within one sample."""
    nodes = discovery.network.nodes
    matrix = discovery.table()["probability"].unstack("source").loc[nodes, nodes].to_numpy()
    side = min(2.6 + 0.32 * len(nodes), 10)
    (axis,) = axes_for(ax, 1, size=(side + 1, side))
    image = axis.imshow(matrix, cmap="Blues", vmin=0, vmax=1)
    axis.figure.colorbar(image, ax=axis, label="probability of the edge", shrink=0.8)
    if len(nodes) <= 12:  # there is room for numbers in the cells
        for sink, source in np.argwhere(matrix > 0.1):
            value = matrix[sink, source]
            colour = "w" if value > 0.6 else "k"
            axis.text(source, sink, f"{value:.2f}", ha="center", va="center", size=7, color=colour)
    pairs = [list(map(nodes.index, pair)) for pair in discovery.undirected]
    if pairs:
        x, y = np.vstack([pairs, np.fliplr(pairs)]).T  # a ring in the cells of both directions
        style = {"fillstyle": "none", "markersize": min(150 / len(nodes), 20)}
        axis.plot(x, y, "o", color="C4", label="linked within one sample", **style)
        axis.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, markerscale=0.5)
    size = "medium" if len(nodes) <= 20 else "xx-small"
    labels = [plain(node) for node in nodes]
    axis.set_xticks(range(len(nodes)), labels, rotation=90 if len(nodes) > 5 else 0, size=size)
    axis.set_yticks(range(len(nodes)), labels, size=size)
    axis.set(xlabel="source", ylabel="sink")
    return axis
