"""Plots. Each draws on the Matplotlib axes that it is given, or on new ones, and returns them."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from scipy.stats import gaussian_kde, norm

from bayes_netid.core.free_run import share_explained
from bayes_netid.data.record import Data, Time, is_several
from bayes_netid.network.network import Network
from bayes_netid.results.bands import quantiles
from bayes_netid.results.comparison import compare
from bayes_netid.results.dimensions import row_times
from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.estimate import Estimate
from bayes_netid.results.forecasting import first_row
from bayes_netid.results.posterior import Posterior
from bayes_netid.results.validation import Validation
from bayes_netid.sensors.gaps import is_sparse
from bayes_netid.support.errors import check_count

__all__ = [
    "bode",
    "convergence",
    "forecast",
    "impulse",
    "marginals",
    "network",
    "nuisance",
    "outliers",
    "poles",
    "residuals",
    "simulation",
    "step",
]

_NOISE = r"noise variance $\bar\sigma^2$"
_FAULT_STYLES = {
    "spike": ("o", "C3"),
    "code": ("x", "C4"),
    "frozen": ("s", "C9"),
    "clipped": ("^", "C8"),
}
_LONGEST_PLOT, _UNSETTLED = 10_000, 40  # samples


def marginals(eb: EmpiricalBayes, posterior: Posterior, *, ax: Any = None) -> np.ndarray:
    """Draw the EB estimate and its Laplace density over the posterior of θ and σ̄², an axis each."""
    is_free = np.append(~eb._equation.is_stated, True)
    table = compare(eb, posterior)[is_free]
    axes = _axes(ax, len(table), columns=5 if len(table) < 6 else 4, size=(2.3, 2.7))
    for axis, (name, row), draws in zip(
        axes, table.iterrows(), posterior._main_draws.T[is_free], strict=True
    ):
        axis.hist(draws, 40, density=True, alpha=0.45, label="full posterior")
        z = np.linspace(-4, 4, 200)
        grid, density = row["eb"] + z * row["eb_sd"], norm.pdf(z) / row["eb_sd"]
        if eb._equation.structure.process and name != "noise_variance":  # it is no Gaussian
            own = eb._groups["posterior"][name].to_numpy().ravel()
            grid = np.linspace(own.min(), own.max(), 200)
            density = gaussian_kde(own)(grid)
        axis.plot(grid, density, "C1", label="EB, Laplace approximation")
        axis.axvline(row["eb"], color="C1", linestyle=":", label="EB estimate")
        axis.set(xlabel=_NOISE if name == "noise_variance" else name, yticks=[])
        axis.xaxis.set_major_locator(MaxNLocator(3))
    axes[0].set_ylabel("density")
    _legend(axes, own_figure=ax is None)
    return axes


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
    band = result.impulse_band(_horizon(result, input) if n is None else n, input, prob=prob)
    return _time_response(result, input, band, "impulse response", _label(result, prob, label), ax)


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
    band = result.step_band(_horizon(result, input) if n is None else n, input, prob=prob)
    return _time_response(result, input, band, "step response", _label(result, prob, label), ax)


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
    band = result.frequency_band(omega, input, prob=prob)
    gain, phase = axes = _axes(ax, 2, columns=1, size=(6.4, 2.4), sharex=True)
    _band(gain, 20 * np.log10(band["gain"]), _label(result, prob, label))
    _band(phase, band["phase"], None)
    gain.set(xscale="log", ylabel="gain (dB)", title=_title(result, input))
    phase.set(xscale="log", ylabel="phase (degrees)", xlabel=f"frequency (rad per {_unit(result)})")
    gain.legend()
    return axes


def simulation(
    result: Estimate,
    data: Data | None = None,
    *,
    initial: int = 0,
    time: Time = True,
    ax: Any = None,
) -> np.ndarray:
    """Draw the measured output against the free run of `simulate`, an axis for each experiment."""
    record, runs = (
        result._replay.read(data, time),
        result.simulate(data, time=time, initial=initial),
    )
    axes = _axes(ax, len(record.experiments), size=(8, 3))
    runs = runs if is_several(runs) else [runs]
    for axis, experiment, run in zip(
        axes, result._replay.cleaned(record).experiments, runs, strict=True
    ):
        times, measured = row_times(experiment, result.dt), experiment.values[0, experiment.ticks]
        errors = measured - run.to_numpy()
        fit = f", fit {share_explained(errors, measured):.2f}" if np.isfinite(errors).any() else ""
        _measured(axis, times, measured)
        axis.plot(times, run.to_numpy(), label=f"free run{fit}")
        _label_record(axis, result, times)
    return axes


def forecast(
    result: Estimate,
    data: Data,
    horizon: int,
    *,
    past: int | None = None,
    prob: float = 0.9,
    time: Time = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw a forecast with its band, after ``past`` measured rows: by default twice the horizon."""
    band = result.forecast(data, horizon, prob=prob, time=time)
    (axis,), record = _axes(ax, 1, size=(8, 3.2)), result._replay.read(data, time)
    (experiment,), shown = record.experiments, 2 * horizon if past is None else past
    times, measured = row_times(experiment, result.dt), experiment.values[0, experiment.ticks]
    first = first_row(record, horizon)
    rows = slice(max(first - check_count("past", shown, 0), 0), first + horizon)
    axis.plot(times[rows], measured[rows], ".-", color="0.55", lw=1, ms=3, label="measured")
    band = band.set_axis(times[first : first + horizon])
    _band(axis, band, f"forecast, {prob:.0%} band", marker="." if horizon < 10 else "")
    _label_record(axis, result, times)
    return axis


def outliers(result: Estimate, *, ax: Any = None) -> np.ndarray:
    """Draw each signal that has `Estimate.outliers` and mark them, an axis for each experiment too.

    One that would dwarf the signal is marked at the edge. Without any, the output is drawn.
    """
    equation, faults = result._equation, result._equation.faults
    panels = list(dict.fromkeys((fault.signal, fault.experiment) for fault in faults)) or [(0, 0)]
    axes = _axes(ax, len(panels), size=(8, 2.2))
    outcome = ", removed" * (equation.structure.outliers == "remove")
    for axis, (k, number) in zip(axes, panels, strict=True):
        experiment = equation.measured.experiments[number]
        times, values = row_times(experiment, result.dt), experiment.values[k, experiment.ticks]
        own = [fault for fault in faults if fault[:2] == (number, k)]
        marks = [np.isin(experiment.ticks, fault.rows) for fault in own]
        sound = np.where(np.any(marks, axis=0), np.nan, values)
        _measured(axis, times, sound)
        low, high = np.nanmin(sound), np.nanmax(sound)
        shown = values.clip(2.5 * low - 1.5 * high, 2.5 * high - 1.5 * low)
        for fault, mark in zip(own, marks, strict=True):
            marker, colour = _FAULT_STYLES[fault.kind.value]
            label = (
                fault.kind.value + outcome + ", off the scale" * bool((shown != values)[mark].any())
            )
            axis.plot(times[mark], shown[mark], marker, color=colour, markersize=4, label=label)
        _label_record(axis, result, times)
        title = f"experiment {number}" * (len(equation.measured.experiments) > 1)
        axis.set(ylabel=equation.measured.names[k], title=title if faults else "no outliers")
        axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return axes


def poles(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """Draw the cloud of the target's poles and zeros, with the unit circle."""
    (axis,) = _axes(ax, 1, size=(4.8, 4.8))
    estimates, modules = {"poles": result.poles, "zeros": result.zeros}, result._module_draws(None)
    draws = {"poles": modules.poles(), "zeros": modules.zeros()}
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 400))
    axis.plot(circle.real, circle.imag, "0.6", linewidth=0.8)
    for (name, roots), marker, colour in zip(estimates.items(), "xo", ("C3", "C0"), strict=True):
        if len(roots):
            cloud = draws[name].ravel()
            axis.plot(cloud.real, cloud.imag, ".", color=colour, alpha=0.1, markersize=2)
            axis.plot(roots.real, roots.imag, marker, color=colour, fillstyle="none", label=name)
    # A zero's cloud can reach infinity, and must not shrink the circle to a dot.
    reach = 1.25 * np.abs([1, *result.poles, *result.zeros]).max()
    axis.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    title = f"{_title(result, None)}, stable with probability {result.probability_stable:.2f}"
    axis.set(xlabel="real part", ylabel="imaginary part", title=title)
    if axis.get_legend_handles_labels()[0]:
        axis.legend()
    return axis


def nuisance(result: Estimate, n: int = 20, *, prob: float = 0.9, ax: Any = None) -> np.ndarray:
    """Draw the first ``n`` lags of each non-parametric filter M with its band, an axis each."""
    names, draws = result._equation.structure.filters, result._draws()[1]
    axes = _axes(ax, len(names), columns=3, size=(3.4, 2.8))
    for k, (axis, name) in enumerate(zip(axes, names, strict=True)):
        lower, upper = quantiles(draws[:, k, :n], prob).T
        band = pd.DataFrame({"estimate": result.filters[k, :n], "lower": lower, "upper": upper})
        _band(axis, band.set_axis(band.index + 1), _label(result, prob, None), marker=".")
        axis.set(xlabel="lag", ylabel="impulse response", title=f"filter on {name}")
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    _legend(axes, own_figure=ax is None)
    return axes


def convergence(eb: EmpiricalBayes, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the log evidence at each iteration: dots for EM steps, squares for quasi-Newton ones."""
    (axis,) = _axes(ax, 1)
    values, stages = eb.history["log_evidence"], eb.history["stage"]
    (line,) = axis.plot(values, linewidth=1)
    for stage, name, marker in (("em", "EM", "o"), ("quasi-newton", "quasi-Newton", "s")):
        if (stages == stage).any():
            name = f"{label}: {name} steps" if label else f"{name} steps"
            axis.plot(
                values[stages == stage], marker, color=line.get_color(), markersize=4, label=name
            )
    axis.set(xlabel="iteration", ylabel="log evidence")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(values) > 1:
        axis.legend()
    return axis


def residuals(validation: Validation, *, ax: Any = None) -> np.ndarray:
    """Draw the residuals' correlations with their bands, an axis for each test."""
    axes = _axes(ax, len(validation.tests), columns=2, size=(4.6, 2.5))
    for axis, (name, test) in zip(axes, validation.tests.iterrows(), strict=True):
        lags = validation.correlations.loc[name]
        label = f"{1 - validation.level:.0%} band for one lag"
        axis.fill_between(lags.index, -lags["band"], lags["band"], color="0.87", label=label)
        axis.bar(lags.index, lags["correlation"], 0.4, color="C0" if test["passed"] else "C3")
        subject = "whiteness" if axis is axes[0] else f"against {name}"
        outcome = "passed" if test["passed"] else "failed"
        axis.set(xlabel="lag", ylabel="correlation")
        axis.set_title(f"{subject}: {outcome}, p = {test['p_value']:.2g}")
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    _legend(axes, own_figure=ax is None)
    return axes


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
    (axis,) = _axes(ax, 1, size=(6.4, 4.8))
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
    nx.draw_networkx(
        graph,
        nx.circular_layout(graph)
        if len(graph) <= 5
        else nx.kamada_kawai_layout(graph.to_undirected()),
        ax=axis,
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
    if handles:
        axis.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1))
    axis.set_axis_off()
    return axis


def _axes(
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


def _legend(axes: np.ndarray, own_figure: bool) -> None:
    if own_figure:
        axes[0].figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3
        )
    else:
        axes[0].legend(fontsize="small")


def _band(axis: Axes, band: pd.DataFrame, label: str | None, marker: str = "") -> None:
    (line,) = axis.plot(band.index, band["estimate"], marker=marker, label=label)
    axis.fill_between(
        band.index, band["lower"], band["upper"], color=line.get_color(), alpha=0.25, lw=0
    )


def _measured(axis: Axes, times: pd.Index, signal: np.ndarray) -> None:
    style = "." if is_sparse(signal) else "-"
    axis.plot(times, signal, style, color="0.55", linewidth=1, markersize=4, label="measured")


def _horizon(result: Estimate, input: str | None) -> int:
    module = result._module(input)
    settled = module.settling(_LONGEST_PLOT)
    if settled is None:  # it grows, or integrates
        return module.delay + _UNSETTLED
    return min(max(int(1.25 * settled), module.delay + 15), _LONGEST_PLOT)


def _time_response(
    result: Estimate, input: str | None, band: pd.DataFrame, name: str, label: str, ax: Axes | None
) -> Axes:
    (axis,) = _axes(ax, 1)
    _band(axis, band, label, marker="." if len(band) <= 60 else "")
    xlabel = "time" if result._equation.record.dt else "time (samples)"
    axis.set(xlabel=xlabel, ylabel=name, title=_title(result, input))
    axis.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=result.dt >= 1))
    axis.legend()
    return axis


def _label_record(axis: Axes, result: Estimate, times: pd.Index) -> None:
    if times.dtype.kind == "M":
        axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator()))
    xlabel = "time" if result._equation.record.dt else "time (samples)"
    axis.set(xlabel=xlabel, ylabel=result._equation.structure.output)
    axis.legend()


def _label(result: Estimate, prob: float, label: str | None) -> str:
    kind = "empirical Bayes" if isinstance(result, EmpiricalBayes) else "full posterior"
    return label or f"{kind}, {prob:.0%} band"


def _title(result: Estimate, input: str | None) -> str:
    return f"{result._input(input)} → {result._equation.structure.output}"


def _unit(result: Estimate) -> str:
    return "unit of time" if result._equation.record.dt else "sample"
