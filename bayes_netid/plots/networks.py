"""Plots of a whole network."""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bayes_netid.network.discovery import Discovery
from bayes_netid.network.network import Network
from bayes_netid.plots.parts import (
    axes_for,
    draw_band,
    plain,
)

_MOST_PANELS = 100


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
    graph, marked = network.to_networkx(), output is not None or target is not None
    if marked:
        if output is None or target is None:
            raise ValueError("Give both output and target to mark a module.")
        if inputs is None:
            inputs = network.select_inputs(output=output, target=target)
        inputs = network.check_inputs(output=output, target=target, inputs=inputs).inputs
    roles = {"output": "#f4a582", "chosen input": "#92c5de", "other node": "0.9"}
    role = dict.fromkeys(graph, "other node") | dict.fromkeys(inputs or (), "chosen input")
    colours = [roles["output" if node == output else role[node]] for node in graph]
    small = len(graph) <= 20
    linked = nx.Graph([*graph.edges, *network.shared_noise])
    is_plain = len(graph) <= 5 or len(linked) < len(graph) or not nx.is_connected(linked)
    places = nx.circular_layout(graph) if is_plain else nx.kamada_kawai_layout(linked)
    for pair in network.shared_noise:
        axis.plot(*np.transpose([places[k] for k in pair]), "--", color="C4", zorder=0)
    nx.draw_networkx(
        graph,
        places,
        ax=axis,
        labels={node: plain(node) for node in graph},
        node_color=colours,
        node_size=900 if small else 150,
        font_size=10 if small else 6,
        edgecolors=["k" if node in network.excitations else "none" for node in graph],
        edge_color=["C3" if edge == (target, output) else "0.45" for edge in graph.edges],
        width=[2.5 if edge == (target, output) else 1.0 for edge in graph.edges],
        arrowsize=15 if small else 7,
        connectionstyle="arc3,rad=0.1",
    )

    def dot(label: str, face: str, edge: str = "none") -> Line2D:
        return Line2D([], [], linestyle="", marker="o", ms=10, mfc=face, mec=edge, label=label)

    handles = [Line2D([], [], color="C3", linewidth=2.5, label="target module")] * marked
    handles += [dot(*item) for item in roles.items() if marked and item[1] in colours]
    handles += [dot("excited", "w", "k")] * bool(network.excitations)
    shared = Line2D([], [], color="C4", linestyle="--", label="shared noise")
    handles += [shared] * bool(network.shared_noise)
    if handles:
        axis.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1))
    axis.set_axis_off()
    return axis


def edges(discovery: Discovery, *, ax: Axes | None = None) -> Axes:
    """Draw the probability of every edge as a matrix, with a ring for a link within one sample."""
    nodes = discovery.network.nodes
    matrix = discovery.table()["probability"].unstack("source").loc[nodes, nodes].to_numpy()
    side = min(2.6 + 0.32 * len(nodes), 10)
    (axis,) = axes_for(ax, 1, size=(side + 1, side))
    image = axis.imshow(matrix, cmap="Blues", vmin=0, vmax=1)
    axis.figure.colorbar(image, ax=axis, label="probability of the edge", shrink=0.8)
    for sink, source in np.argwhere(matrix > 0.1) if len(nodes) <= 12 else ():
        value = matrix[sink, source]
        colour = "w" if value > 0.6 else "k"
        axis.text(source, sink, f"{value:.2f}", ha="center", va="center", size=7, color=colour)
    if pairs := [list(map(nodes.index, pair)) for pair in discovery.undirected]:
        both = np.vstack([pairs, np.fliplr(pairs)]).T
        style = {"fillstyle": "none", "markersize": min(150 / len(nodes), 20)}
        axis.plot(*both, "o", color="C4", label="linked within one sample", **style)
        axis.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, markerscale=0.5)
    size = "medium" if len(nodes) <= 20 else "xx-small"
    axis.set_xticks(
        range(len(nodes)), list(map(plain, nodes)), rotation=90 * (len(nodes) > 5), size=size
    )
    axis.set_yticks(range(len(nodes)), list(map(plain, nodes)), size=size)
    axis.set(xlabel="source", ylabel="sink")
    return axis


def step_grid(
    network: Network,
    n: int | None = None,
    sources: Sequence[str] | None = None,
    nodes: Sequence[str] | None = None,
    *,
    prob: float = 0.9,
    label: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Draw each node's response (rows) to a step in each source (columns), with its band.

    It runs for ``n`` samples, or until the closed loop has settled. The sources default to those
    of `Network.to_control`. Call it again with ``ax`` and a ``label`` to add a what-if.
    """
    sources = network._usual_sources() if sources is None else list(sources)
    nodes = network.nodes if nodes is None else list(nodes)
    if not 0 < len(sources) * len(nodes) <= _MOST_PANELS:
        raise ValueError(
            f"A grid has 1 to {_MOST_PANELS} panels, not {len(nodes)} by {len(sources)}. "
            "Choose some with sources= and nodes=."
        )
    if n is None:
        radius = max(network._closed_loop("find its response").radius(), 0.5)
        n = max(m.delay for m in network.modules.values() if m) if network.modules else 0
        n += int(np.clip(np.log(0.01) / np.log(radius), 15, 2000))
    flat = axes_for(ax, len(nodes) * len(sources), len(sources), (2.5, 1.7), sharex=True)
    grid = flat.reshape(len(nodes), len(sources))
    for column, source in zip(grid.T, sources, strict=True):
        steps = network._steps(source, n)
        for axis, node in zip(column, nodes, strict=True):
            draw_band(axis, network._band(steps[:, network._place(node)], prob), label)
        column[0].set_title(f"step in {plain(source)}")
        column[-1].set_xlabel("time" if network._dt else "time (samples)")
    for axis, node in zip(grid[:, 0], nodes, strict=True):
        axis.set_ylabel(plain(node))
    if label:
        grid[0, -1].legend(fontsize="small")
    return grid
