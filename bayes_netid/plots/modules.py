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
    frequency_label,
    plain,
    time_label,
)
from bayes_netid.results.bands import quantiles
from bayes_netid.results.estimate import Estimate, fitted_of, input_of
from bayes_netid.results.fitted import FittedEquation, estimated_module, module_draws, target_name
from bayes_netid.results.responses import plotted_frequencies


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
    fit = fitted_of(result)
    name = input_of(result, input)
    n = estimated_module(fit, name).horizon() if n is None else n
    band = result.impulse_band(n, name, prob=prob)
    return _time_response(fit, name, band, "impulse response", band_label(fit, prob, label), ax)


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
    fit = fitted_of(result)
    name = input_of(result, input)
    n = estimated_module(fit, name).horizon() if n is None else n
    band = result.step_band(n, name, prob=prob)
    return _time_response(fit, name, band, "step response", band_label(fit, prob, label), ax)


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
    fit = fitted_of(result)
    name = input_of(result, input)
    omega = plotted_frequencies(fit, name) if omega is None else omega
    band = result.frequency_band(omega, name, prob=prob)
    axes = axes_for(ax, 2, columns=1, size=(6.4, 2.4), sharex=True)
    gain, phase = axes
    draw_result(gain, fit, 20 * np.log10(band["gain"]), band_label(fit, prob, label))
    draw_result(phase, fit, band["phase"], None)
    gain.set(xscale="log", ylabel="gain (dB)", title=_title(fit, name))
    phase.set(
        xscale="log", ylabel="phase (degrees)", xlabel=frequency_label(fit.equation.record.dt)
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
    fit = fitted_of(result)
    record = fit.equation.record
    band = result.curve(input, prob=prob)
    name = band.index.name
    (axis,) = axes_for(ax, 1, size=(4.8, 4.2))
    if not axis.lines:  # else another result has drawn these
        ends = band.iloc[[0, -1]]["estimate"]
        axis.plot(ends, "--", color="0.6", linewidth=1, label="straight line")
        levels = on_rows(record, record.names.index(name))
        # At most 200 of the recorded levels are marked, just above the horizontal axis.
        levels = np.unique(np.nanquantile(levels, np.linspace(0, 1, 200), method="nearest"))
        marks = {"color": "0.4", "alpha": 0.5, "transform": axis.get_xaxis_transform()}
        axis.plot(levels, np.full(len(levels), 0.02), "|", label="recorded levels", **marks)
    draw_result(axis, fit, band, band_label(fit, prob, label))
    axis.set(xlabel=plain(name), ylabel=f"{plain(name)} behind its curve", title=_title(fit, name))
    axis.legend(loc="upper left")
    return axis


def poles(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """Draw the cloud of the target's poles and zeros, with the unit circle."""
    fit = fitted_of(result)
    target = target_name(fit.equation)
    modules = module_draws(fit, target)
    (axis,) = axes_for(ax, 1, size=(4.8, 4.8))
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 400))
    axis.plot(circle.real, circle.imag, "0.6", linewidth=0.8)
    for name, roots, cloud, marker, colour in (
        ("poles", result.poles, modules.poles().ravel(), "x", "C3"),
        ("zeros", result.zeros, modules.zeros().ravel(), "o", "C0"),
    ):
        if len(roots):
            axis.plot(cloud.real, cloud.imag, ".", color=colour, alpha=0.1, markersize=2)
            axis.plot(roots.real, roots.imag, marker, color=colour, fillstyle="none", label=name)
    # A zero's cloud can reach infinity, and must not shrink the circle to a dot.
    reach = 1.25 * np.abs([1, *result.poles, *result.zeros]).max()
    axis.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    title = f"{_title(fit, target)}, stable with probability {result.probability_stable:.2f}"
    axis.set(xlabel="real part", ylabel="imaginary part", title=title)
    handles, _ = axis.get_legend_handles_labels()
    if handles:
        axis.legend()
    return axis


def nuisance(result: Estimate, n: int = 20, *, prob: float = 0.9, ax: Any = None) -> np.ndarray:
    """Draw the first ``n`` lags of each non-parametric filter M with its band, an axis each."""
    fit = fitted_of(result)
    names = fit.equation.structure.filters
    axes = axes_for(ax, len(names), columns=3, size=(3.4, 2.8))
    for k, (axis, name) in enumerate(zip(axes, names, strict=True)):
        lower, upper = quantiles(fit.draws.filters[:, k, :n], prob).T
        band = pd.DataFrame({"estimate": result.filters[k, :n], "lower": lower, "upper": upper})
        band.index += 1  # a filter's first coefficient is called lag 1
        draw_result(axis, fit, band, band_label(fit, prob, None), marker=".")
        axis.set(xlabel="lag", ylabel="impulse response", title=f"filter on {plain(name)}")
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    common_legend(axes, own_figure=ax is None)
    return axes


def _time_response(
    fit: FittedEquation, input: str, band: pd.DataFrame, ylabel: str, label: str, ax: Axes | None
) -> Axes:
    """Draw the band of a module's response over time. A short one has a dot at each sample."""
    (axis,) = axes_for(ax, 1)
    draw_result(axis, fit, band, label, marker="." if len(band) <= 60 else "")
    axis.set(xlabel=time_label(fit.equation.record.dt), ylabel=ylabel, title=_title(fit, input))
    ticks = MaxNLocator("auto", steps=[1, 2, 5, 10], integer=fit.equation.dt >= 1)
    axis.xaxis.set_major_locator(ticks)
    axis.legend()
    return axis


def _title(fit: FittedEquation, input: str) -> str:
    """Return the name of a module, as input → output."""
    return plain(f"{input} → {fit.equation.structure.output}")
