"""Grids of responses, from each input of a plant or a network to each of its outputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayes_netid.network.network import Network
from bayes_netid.plant.result import PlantFit
from bayes_netid.plots.parts import (
    axes_for,
    band_label,
    draw_band,
    draw_result,
    plain,
)
from bayes_netid.support.errors import check_choice

_MOST_PANELS = 100


def step_grid(
    network: Network | PlantFit,
    n: int | None = None,
    sources: Sequence[str] | None = None,
    nodes: Sequence[str] | None = None,
    *,
    prob: float = 0.9,
    label: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Draw each node's response (rows) to a step in each source (columns), with its band.

    It runs for ``n`` samples, or until all have settled. The sources default to those of
    `Network.to_control`; a plant's are its inputs, and its nodes are its outputs. Call it again
    with ``ax`` and a ``label`` to add another model.
    """
    sources, nodes = _signals(network, sources, nodes)
    n = network._horizon if n is None else n
    grid = _grid(ax, len(nodes), len(sources), 1.9)
    for column, source in zip(grid.T, sources, strict=True):
        if isinstance(network, Network):
            steps = network._steps(source, n)
            for axis, node in zip(column, nodes, strict=True):
                draw_band(axis, network._band(steps[:, network._place(node)], prob), label)
        else:
            for axis, node in zip(column, nodes, strict=True):
                if _has_module(network, source, node, axis):
                    own = network._result((source, node))
                    band = own.step_band(n, source, prob=prob)
                    draw_result(axis, own, band, band_label(own, prob, label))
        column[0].set_title(f"step in {plain(source)}")
        column[-1].set_xlabel("time" if _has_time(network) else "time (samples)")
    for axis, node in zip(grid[:, 0], nodes, strict=True):
        axis.set_ylabel(plain(node))
    _legend(grid)
    return grid


def bode_grid(
    network: Network | PlantFit,
    omega: ArrayLike | None = None,
    sources: Sequence[str] | None = None,
    nodes: Sequence[str] | None = None,
    *,
    prob: float = 0.9,
    label: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Draw the frequency responses as `step_grid` does, with rows for the gain and the phase."""
    sources, nodes = _signals(network, sources, nodes)
    grid = _grid(ax, 2 * len(nodes), len(sources), 1.5)
    if omega is None and isinstance(network, Network):
        omega = network._plotted_frequencies()
    for column, source in zip(grid.T, sources, strict=True):
        for (gain, phase), node in zip(column.reshape(-1, 2), nodes, strict=True):
            if isinstance(network, Network):
                band = network.frequency_band(source, node, omega, prob=prob)
                with np.errstate(divide="ignore"):  # a source need not reach every node
                    draw_band(gain, 20 * np.log10(band["gain"]), label)
                draw_band(phase, band["phase"], None)
            elif _has_module(network, source, node, gain, phase):
                own = network._result((source, node))
                shown = own._plotted_frequencies(source) if omega is None else omega
                band = own.frequency_band(shown, source, prob=prob)
                draw_result(gain, own, 20 * np.log10(band["gain"]), band_label(own, prob, label))
                draw_result(phase, own, band["phase"], None)
        column[0].set_title(f"from {plain(source)}")
        unit = "unit of time" if _has_time(network) else "sample"
        column[-1].set_xlabel(f"frequency (rad per {unit})")
    for axis in grid.flat:
        axis.set_xscale("log")
    for (gain, phase), node in zip(grid[:, 0].reshape(-1, 2), nodes, strict=True):
        gain.set_ylabel(f"{plain(node)}\ngain (dB)")
        phase.set_ylabel("phase (°)")
    _legend(grid)
    return grid


def _signals(
    model: Network | PlantFit, sources: Sequence[str] | None, nodes: Sequence[str] | None
) -> tuple[list[str], list[str]]:
    if isinstance(model, Network):
        usual = model._usual_sources(), model.nodes
    elif isinstance(model, PlantFit):
        usual = model.inputs, model.outputs
        for given, known in zip((sources, nodes), usual, strict=True):
            for name in given or ():
                check_choice("A signal of the grid", name, known)
    else:
        raise TypeError(f"A grid shows a Network or a MIMO's result, not {type(model).__name__}.")
    sources, nodes = usual[0] if sources is None else sources, usual[1] if nodes is None else nodes
    if not 0 < len(sources) * len(nodes) <= _MOST_PANELS:
        raise ValueError(
            f"A grid has 1 to {_MOST_PANELS} panels, not {len(nodes)} by {len(sources)}. "
            "Choose some with sources= and nodes=."
        )
    return list(sources), list(nodes)


def _grid(ax: Any, rows: int, columns: int, height: float) -> np.ndarray:
    width = max(2.5, 6.4 / columns)
    return axes_for(ax, rows * columns, columns, (width, height), sharex=True).reshape(
        rows, columns
    )


def _has_time(model: Network | PlantFit) -> bool:
    return bool(model._dt if isinstance(model, Network) else model._any._equation.record.dt)


def _has_module(plant: PlantFit, input: str, output: str, *axes: Any) -> bool:
    """Whether there is one to draw. If not, the axes say why."""
    if (input, output) in plant:
        return True
    for axis in axes:
        cause = "failed" if (input, output) in plant.errors else "absent"
        axis.text(0.5, 0.5, cause, color="0.5", ha="center", transform=axis.transAxes)
        axis.set_yticks([])
    return False


def _legend(grid: np.ndarray) -> None:
    """Put it into the last panel of the first row that has a labelled curve."""
    for axis in grid[:, ::-1].flat:
        if axis.get_legend_handles_labels()[0]:
            axis.legend(fontsize="small")
            return
