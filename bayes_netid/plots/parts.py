"""What all plots are made of: axes, bands, colours and labels."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from bayes_netid.results.fitted import FittedEquation

#: Each method has one colour in all plots. They are the first two of Matplotlib's cycle.
EB_COLOUR, POSTERIOR_COLOUR = "C0", "C1"


def axes_for(
    given: Any,
    n: int,
    columns: int = 1,
    size: tuple[float, float] = (6.4, 3.6),
    sharex: bool = False,
) -> np.ndarray:
    """Return ``n`` axes in a flat array: those that the user has ``given``, or else new ones.

    A new figure has up to so many ``columns`` of panels, each of this ``size`` in inches.
    """
    if given is not None:
        if np.size(given) != n:
            raise ValueError(f"This plot needs {n} axes, and ax has {np.size(given)}.")
        return np.ravel(given)
    columns = min(columns, n)
    rows = math.ceil(n / columns)
    width, height = size
    figsize = width * columns, height * rows
    _, grid = plt.subplots(rows, columns, figsize=figsize, sharex=sharex, layout="constrained")
    for spare in np.ravel(grid)[n:]:
        spare.remove()
    return np.ravel(grid)[:n]


def common_legend(axes: np.ndarray, own_figure: bool) -> None:
    """Show the first axis's legend: above all panels of a figure of our own, or else inside it."""
    if own_figure:
        handles, labels = axes[0].get_legend_handles_labels()
        axes[0].figure.legend(handles, labels, loc="outside upper center", ncols=3)
    else:
        axes[0].legend(fontsize="small")


def draw_band(axis: Axes, band: pd.DataFrame, label: str | None) -> None:
    """Draw an estimate and shade its band, in the axis's next colour."""
    (line,) = axis.plot(band.index, band["estimate"], marker="", label=label)
    axis.fill_between(
        band.index, band["lower"], band["upper"], color=line.get_color(), alpha=0.25, lw=0
    )


def colour_for(axis: Axes, fit: FittedEquation) -> str:
    """Return the colour of a fit's method, or a spare one if the axis shows that already.

    If all are in use, it is the first of those that the fewest lines have.
    """
    own = POSTERIOR_COLOUR if fit.is_sampled else EB_COLOUR
    spare = [f"C{k}" for k in range(2, 10)]
    taken = [to_hex(line.get_color()) for line in axis.lines]
    return min([own, *spare], key=lambda colour: taken.count(to_hex(colour)))


def draw_result(
    axis: Axes, fit: FittedEquation, band: pd.DataFrame, label: str | None, marker: str = ""
) -> None:
    """Draw a fit's band. A posterior's has dashed edges, as it often lies right over EB's."""
    colour = colour_for(axis, fit)
    (line,) = axis.plot(band.index, band["estimate"], marker=marker, label=label)
    line.set_color(colour)  # set afterwards, so that the axis's own cycle moves on
    style: dict[str, Any] = {"facecolor": (colour, 0.25), "lw": 0}
    if fit.is_sampled:
        style = {"facecolor": (colour, 0.12), "lw": 0.9, "linestyle": "--", "edgecolor": colour}
    axis.fill_between(band.index, band["lower"], band["upper"], **style)


def band_label(fit: FittedEquation, prob: float, label: str | None) -> str:
    """Return the user's label, or else one that names the method and the band's probability."""
    method = "full posterior" if fit.is_sampled else "empirical Bayes"
    return label or f"{method}, {prob:.0%} band"


def time_label(dt: float | None) -> str:
    """Return the label of a time axis. ``dt`` is None if the data have no time."""
    return "time" if dt else "time (samples)"


def frequency_label(dt: float | None) -> str:
    """Return the label of a frequency axis. ``dt`` is None if the data have no time."""
    return "frequency (rad per unit of time)" if dt else "frequency (rad per sample)"


def plain(name: object) -> str:
    """Return a name as text that Matplotlib does not take for mathematics."""
    return str(name).replace("$", r"\$")
