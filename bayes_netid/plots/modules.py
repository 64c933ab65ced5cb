"""Plots of one result's modules."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from bayes_netid.model.expressions import on_rows
from bayes_netid.plots.parts import (
    axes_for,
    band_label,
    common_legend,
    draw_result,
    module_title,
    plain,
    time_unit,
)
from bayes_netid.results.bands import quantiles
from bayes_netid.results.estimate import Estimate


def impulse(
    result: Estimate,
    n: int | None = None,
    input: str | None = None,
    *,
    prob: float = 0.9,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a module's impulse response with its band, for ``n`` lags or until it has settled.

    Call it again with ``ax`` to add another.
    """
    band = result.impulse_band(
        result._module(input).horizon() if n is None else n, input, prob=prob
    )
    return _time_response(
        result, input, band, "impulse response", band_label(result, prob, label), ax
    )


def step(
    result: Estimate,
    n: int | None = None,
    input: str | None = None,
    *,
    prob: float = 0.9,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a module's step response with its band, for ``n`` samples or until it has settled."""
    band = result.step_band(result._module(input).horizon() if n is None else n, input, prob=prob)
    return _time_response(result, input, band, "step response", band_label(result, prob, label), ax)


def bode(
    result: Estimate,
    omega: ArrayLike | None = None,
    input: str | None = None,
    *,
    prob: float = 0.9,
    label: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Draw a module's gain and phase with their bands, on two axes."""
    omega = result._plotted_frequencies(input) if omega is None else omega
    band = result.frequency_band(omega, input, prob=prob)
    gain, phase = axes = axes_for(ax, 2, columns=1, size=(6.4, 2.4), sharex=True)
    draw_result(gain, result, 20 * np.log10(band["gain"]), band_label(result, prob, label))
    draw_result(phase, result, band["phase"], None)
    gain.set(xscale="log", ylabel="gain (dB)", title=module_title(result, input))
    phase.set(
        xscale="log", ylabel="phase (degrees)", xlabel=f"frequency (rad per {time_unit(result)})"
    )
    gain.legend()
    return axes


def curve(
    result: Estimate,
    input: str | None = None,
    *,
    prob: float = 0.9,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw an input's static curve with its band, and mark the levels that were recorded."""
    band, (axis,) = result.curve(input, prob=prob), axes_for(ax, 1, size=(4.8, 4.2))
    name, record = band.index.name, result._equation.record
    if not axis.lines:
        ends = band.iloc[[0, -1]]["estimate"]
        axis.plot(ends, "--", color="0.6", linewidth=1, label="straight line")
        levels = on_rows(record, record.names.index(name))
        levels = np.unique(np.nanquantile(levels, np.linspace(0, 1, 200), method="nearest"))
        marks = {"color": "0.4", "alpha": 0.5, "transform": axis.get_xaxis_transform()}
        axis.plot(levels, 0 * levels + 0.02, "|", label="recorded levels", **marks)
    draw_result(axis, result, band, band_label(result, prob, label))
    axis.set(
        xlabel=plain(name),
        ylabel=f"{plain(name)} behind its curve",
        title=module_title(result, name),
    )
    axis.legend(loc="upper left")
    return axis


def poles(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """Draw the cloud of the target's poles and zeros, with the unit circle."""
    (axis,) = axes_for(ax, 1, size=(4.8, 4.8))
    estimates, modules = {"poles": result.poles, "zeros": result.zeros}, result._module_draws(None)
    draws = {"poles": modules.poles(), "zeros": modules.zeros()}
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 400))
    axis.plot(circle.real, circle.imag, "0.6", linewidth=0.8)
    for (name, roots), marker, colour in zip(estimates.items(), "xo", ("C3", "C0"), strict=True):
        if len(roots):
            weighted = draws[name].ravel()
            axis.plot(weighted.real, weighted.imag, ".", color=colour, alpha=0.1, markersize=2)
            axis.plot(roots.real, roots.imag, marker, color=colour, fillstyle="none", label=name)
    # A zero's cloud can reach infinity, and must not shrink the circle to a dot.
    reach = 1.25 * np.abs([1, *result.poles, *result.zeros]).max()
    axis.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    title = f"{module_title(result, None)}, stable with probability {result.probability_stable:.2f}"
    axis.set(xlabel="real part", ylabel="imaginary part", title=title)
    if axis.get_legend_handles_labels()[0]:
        axis.legend()
    return axis


def nuisance(result: Estimate, n: int = 20, *, prob: float = 0.9, ax: Any = None) -> np.ndarray:
    """Draw the first ``n`` lags of each non-parametric filter M with its band, an axis each."""
    names, draws = result._equation.structure.filters, result._draws.filters
    axes = axes_for(ax, len(names), columns=3, size=(3.4, 2.8))
    for k, (axis, name) in enumerate(zip(axes, names, strict=True)):
        lower, upper = quantiles(draws[:, k, :n], prob).T
        band = pd.DataFrame({"estimate": result.filters[k, :n], "lower": lower, "upper": upper})
        band.index += 1
        draw_result(axis, result, band, band_label(result, prob, None), marker=".")
        axis.set(xlabel="lag", ylabel="impulse response", title=f"filter on {plain(name)}")
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    common_legend(axes, own_figure=ax is None)
    return axes


def _time_response(
    result: Estimate, input: str | None, band: pd.DataFrame, name: str, label: str, ax: Axes | None
) -> Axes:
    (axis,) = axes_for(ax, 1)
    draw_result(axis, result, band, label, marker="." if len(band) <= 60 else "")
    xlabel = "time" if result._equation.record.dt else "time (samples)"
    axis.set(xlabel=xlabel, ylabel=name, title=module_title(result, input))
    axis.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=result.dt >= 1))
    axis.legend()
    return axis
