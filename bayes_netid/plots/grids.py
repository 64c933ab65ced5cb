"""Grids of responses, from each input of a plant or a network to each of its outputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayes_netid.network.network import Network
from bayes_netid.plant.fitted import FittedPlant, settling_samples
from bayes_netid.plant.result import PlantFit, plant_of
from bayes_netid.plots.parts import (
    axes_for,
    band_label,
    draw_band,
    draw_result,
    frequency_label,
    plain,
    time_label,
)
from bayes_netid.results import responses
from bayes_netid.support.errors import check_choice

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

    It runs for ``n`` samples, or until all have settled. The sources default to those of
    `Network.to_control`; a plant's are its inputs, and its nodes are its outputs. Call it again
    with ``ax`` and a ``label`` to add another model.
    """
    sources, nodes = _signals(network, sources, nodes)
    if n is None:
        n = _settling_samples(network)
    grid = _grid(ax, len(nodes), len(sources), 1.9)
    for column, source in zip(grid.T, sources, strict=True):
        if isinstance(network, Network):
            steps = network._steps(source, n)  # of all nodes at once
            for axis, node in zip(column, nodes, strict=True):
                draw_band(axis, network._band(steps[:, network._place(node)], prob), label)
        else:
            plant = plant_of(network)
            for axis, node in zip(column, nodes, strict=True):
                if (source, node) in plant.pairs:
                    fit = plant.fit_of((source, node))
                    band = responses.step_band(fit, source, n, prob)
                    draw_result(axis, fit, band, band_label(fit, prob, label))
                else:
                    _say_why_empty([axis], plant, source, node)
        column[0].set_title(f"step in {plain(source)}")
        column[-1].set_xlabel(time_label(_stated_dt(network)))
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
            elif (source, node) in network:
                fit = plant_of(network).fit_of((source, node))
                shown = responses.plotted_frequencies(fit, source) if omega is None else omega
                band = responses.frequency_band(fit, source, shown, prob)
                draw_result(gain, fit, 20 * np.log10(band["gain"]), band_label(fit, prob, label))
                draw_result(phase, fit, band["phase"], None)
            else:
                _say_why_empty([gain, phase], plant_of(network), source, node)
        column[0].set_title(f"from {plain(source)}")
        column[-1].set_xlabel(frequency_label(_stated_dt(network)))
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
    """Return the names of a grid's columns and of its rows: those given, or else the model's."""
    if isinstance(model, Network):
        sources = model._usual_sources() if sources is None else sources
        nodes = model.nodes if nodes is None else nodes
    elif isinstance(model, PlantFit):
        sources = model.inputs if sources is None else sources
        nodes = model.outputs if nodes is None else nodes
        for name in sources:
            check_choice("A signal of the grid", name, model.inputs)
        for name in nodes:
            check_choice("A signal of the grid", name, model.outputs)
    else:
        raise TypeError(f"A grid shows a Network or a MIMO's result, not {type(model).__name__}.")
    if not 0 < len(sources) * len(nodes) <= _MOST_PANELS:
        raise ValueError(
            f"A grid has 1 to {_MOST_PANELS} panels, not {len(nodes)} by {len(sources)}. "
            "Choose some with sources= and nodes=."
        )
    return list(sources), list(nodes)


def _grid(ax: Any, rows: int, columns: int, height: float) -> np.ndarray:
    """Return axes as (rows, columns). New panels have this height in inches."""
    width = max(2.5, 6.4 / columns)
    axes = axes_for(ax, rows * columns, columns, (width, height), sharex=True)
    return axes.reshape(rows, columns)


def _settling_samples(model: Network | PlantFit) -> int:
    """Return the number of samples in which all of a model's responses have settled."""
    if isinstance(model, Network):
        return model._horizon
    return settling_samples(plant_of(model))


def _stated_dt(model: Network | PlantFit) -> float | None:
    """Return the sampling interval, or None if the model's time is counted in samples."""
    if isinstance(model, Network):
        return model._dt
    return plant_of(model).first_fit.equation.record.dt


def _say_why_empty(axes: Sequence[Any], plant: FittedPlant, input: str, output: str) -> None:
    """Write into the panels of a pair that has no module whether it failed or is absent."""
    cause = "failed" if (input, output) in plant.errors else "absent"
    for axis in axes:
        axis.text(0.5, 0.5, cause, color="0.5", ha="center", transform=axis.transAxes)
        axis.set_yticks([])


def _legend(grid: np.ndarray) -> None:
    """Put the legend into the rightmost panel with a labelled curve, in the first row with one."""
    for axis in grid[:, ::-1].flat:
        handles, _ = axis.get_legend_handles_labels()
        if handles:
            axis.legend(fontsize="small")
            return
