"""Grids of responses, from each input of a plant or a network to each of its outputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from bayes_netid.network.network import Network
from bayes_netid.plant.result import PlantFit
from bayes_netid.plots.panels import Panel, responses_of
from bayes_netid.plots.parts import (
    axes_for,
    band_label,
    draw_band,
    draw_result,
    frequency_label,
    plain,
    time_label,
)

#: A larger grid is refused: its panels could not be read, and would take long to draw.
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

    It runs for ``n`` samples, or until all have settled, but for a network no more than 2000 beyond
    its delay. The sources default to those of `Network.to_control`; a plant's are its inputs, and
    its nodes are its outputs. Call it again with ``ax`` and a ``label`` to add another model.
    """
    model = responses_of(network)
    sources, nodes = model.signals(sources, nodes)
    _check_size(sources, nodes)
    grid = _grid(ax, len(nodes), len(sources), height=1.9)
    for column, source in zip(grid.T, sources, strict=True):
        for axis, panel in zip(column, model.steps(source, nodes, n, prob), strict=True):
            if panel.band is None:
                _say_why_empty([axis], panel)
            else:
                _draw(axis, panel, panel.band, _label(panel, prob, label))
        column[0].set_title(f"step in {plain(source)}")
        column[-1].set_xlabel(time_label(model.dt))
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
    model = responses_of(network)
    sources, nodes = model.signals(sources, nodes)
    _check_size(sources, nodes)
    grid = _grid(ax, 2 * len(nodes), len(sources), height=1.5)
    for column, source in zip(grid.T, sources, strict=True):
        for (gain, phase), node in zip(column.reshape(-1, 2), nodes, strict=True):
            panel = model.frequencies(source, node, omega, prob)
            if panel.band is None:
                _say_why_empty([gain, phase], panel)
                continue
            with np.errstate(divide="ignore"):  # a source need not reach every node
                decibels = 20 * np.log10(panel.band["gain"])
                _draw(gain, panel, decibels, _label(panel, prob, label))
            _draw(phase, panel, panel.band["phase"], None)
        column[0].set_title(f"from {plain(source)}")
        column[-1].set_xlabel(frequency_label(model.dt))
    for axis in grid.flat:
        axis.set_xscale("log")
    for (gain, phase), node in zip(grid[:, 0].reshape(-1, 2), nodes, strict=True):
        gain.set_ylabel(f"{plain(node)}\ngain (dB)")
        phase.set_ylabel("phase (°)")
    _legend(grid)
    return grid


def _check_size(sources: Sequence[str], nodes: Sequence[str]) -> None:
    """Refuse a grid that is empty, or too large to be read."""
    if not 0 < len(sources) * len(nodes) <= _MOST_PANELS:
        raise ValueError(
            f"A grid has 1 to {_MOST_PANELS} panels, not {len(nodes)} by {len(sources)}. "
            "Choose some with sources= and nodes=."
        )


def _grid(ax: Any, rows: int, columns: int, height: float) -> np.ndarray:
    """Return axes as (rows, columns). New panels have this height in inches."""
    width = max(2.5, 6.4 / columns)  # the figure is at least Matplotlib's default 6.4 inches wide
    axes = axes_for(ax, rows * columns, columns, (width, height), sharex=True)
    return axes.reshape(rows, columns)


def _draw(axis: Axes, panel: Panel, band: pd.DataFrame, label: str | None) -> None:
    """Draw a band in the style of the panel's fit, or without a fit in the axis's next colour."""
    if panel.fit is None:
        draw_band(axis, band, label)
    else:
        draw_result(axis, panel.fit, band, label)


def _label(panel: Panel, prob: float, label: str | None) -> str | None:
    """Return the user's label. Without one, a fit's band is labelled by its method."""
    return label if panel.fit is None else band_label(panel.fit, prob, label)


def _say_why_empty(axes: Sequence[Axes], panel: Panel) -> None:
    """Write into the axes of a panel without a band why it has none."""
    for axis in axes:
        axis.text(0.5, 0.5, panel.why_empty, color="0.5", ha="center", transform=axis.transAxes)
        axis.set_yticks([])


def _legend(grid: np.ndarray) -> None:
    """Put the legend into the rightmost panel with a labelled curve, in the first row with one."""
    for axis in grid[:, ::-1].flat:
        handles, _ = axis.get_legend_handles_labels()
        if handles:
            axis.legend(fontsize="small")
            return
