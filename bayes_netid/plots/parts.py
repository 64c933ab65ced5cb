"""What all plots are made of."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.estimate import Estimate

EB_COLOUR, POSTERIOR_COLOUR = "C0", "C1"


def axes_for(
    given: Any,
    n: int,
    columns: int = 1,
    size: tuple[float, float] = (6.4, 3.6),
    sharex: bool = False,
) -> np.ndarray:
    if given is not None:
        if np.size(given) != n:
            raise ValueError(f"This plot needs {n} axes, and ax has {np.size(given)}.")
        return np.ravel(given)
    columns = min(columns, n)
    rows = -(-n // columns)
    figsize = size[0] * columns, size[1] * rows
    _, grid = plt.subplots(rows, columns, figsize=figsize, sharex=sharex, layout="constrained")
    for spare in np.ravel(grid)[n:]:
        spare.remove()
    return np.ravel(grid)[:n]


def common_legend(axes: np.ndarray, own_figure: bool) -> None:
    if own_figure:
        axes[0].figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3
        )
    else:
        axes[0].legend(fontsize="small")


def draw_band(axis: Axes, band: pd.DataFrame, label: str | None, marker: str = "") -> None:
    (line,) = axis.plot(band.index, band["estimate"], marker=marker, label=label)
    axis.fill_between(
        band.index, band["lower"], band["upper"], color=line.get_color(), alpha=0.25, lw=0
    )


def colour_for(axis: Axes, result: Estimate) -> str:
    """Return the colour of the result's method, or a spare one if the axis shows that already."""
    own = EB_COLOUR if isinstance(result, EmpiricalBayes) else POSTERIOR_COLOUR
    taken = [to_hex(line.get_color()) for line in axis.lines]
    return min([own, *(f"C{k}" for k in range(2, 10))], key=lambda c: taken.count(to_hex(c)))


def draw_result(
    axis: Axes, result: Estimate, band: pd.DataFrame, label: str | None, marker: str = ""
) -> None:
    """Draw a result's band. A posterior's has dashed edges, as it often lies right over EB's."""
    is_eb, colour = isinstance(result, EmpiricalBayes), colour_for(axis, result)
    (line,) = axis.plot(band.index, band["estimate"], marker=marker, label=label)
    line.set_color(colour)  # set afterwards, so that the axis's own cycle moves on
    limits = band.index, band["lower"], band["upper"]
    edge = {"lw": 0} if is_eb else {"lw": 0.9, "linestyle": "--", "edgecolor": colour}
    axis.fill_between(*limits, facecolor=(colour, 0.25 if is_eb else 0.12), **edge)


def band_label(result: Estimate, prob: float, label: str | None) -> str:
    kind = "empirical Bayes" if isinstance(result, EmpiricalBayes) else "full posterior"
    return label or f"{kind}, {prob:.0%} band"


def module_title(result: Estimate, input: str | None) -> str:
    return plain(f"{result._input(input)} → {result._equation.structure.output}")


def time_unit(result: Estimate) -> str:
    return "unit of time" if result._equation.record.dt else "sample"


def plain(name: object) -> str:
    """Return a name as text that Matplotlib does not take for mathematics."""
    return str(name).replace("$", r"\$")
