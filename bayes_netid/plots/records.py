"""Plots along a record's time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter

from bayes_netid.core.simulation.free_run import share_explained
from bayes_netid.data.record import Time
from bayes_netid.data.tables import Data, experiments_of, is_several
from bayes_netid.model.segments import experiment_numbers
from bayes_netid.plant.result import PlantFit, plant_of
from bayes_netid.plots.parts import (
    axes_for,
    band_label,
    colour_for,
    common_legend,
    draw_result,
    plain,
    time_label,
)
from bayes_netid.results.dimensions import row_times
from bayes_netid.results.estimate import Estimate, fitted_of
from bayes_netid.results.fitted import FittedEquation
from bayes_netid.results.new_data import runs
from bayes_netid.results.new_data.forecasting import first_row
from bayes_netid.results.new_data.replay import Replay
from bayes_netid.sensors.gaps import is_sparse
from bayes_netid.support.errors import check_count

#: The marker and the colour for each kind of faulty sample.
_FAULT_STYLES = {
    "spike": ("o", "C3"),
    "code": ("x", "C4"),
    "frozen": ("s", "C9"),
    "clipped": ("^", "C8"),
}


def simulation(
    result: Estimate | PlantFit,
    data: Data | None = None,
    *,
    initial: int = 0,
    time: Time | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Draw the measured output against the free run of `simulate`, an axis for each experiment.

    A plant has those axes for each of its outputs in turn.
    """
    if not isinstance(result, PlantFit):
        fit = fitted_of(result)
        return _draw_free_runs(fit, fit.replay, data, initial, time, ax)
    plant = plant_of(result)
    first_model = next(iter(plant.models.values()))
    n_experiments = len(first_model.read(data, time).experiments)
    axes = axes_for(ax, n_experiments * len(plant.models), size=(8, 2.4))
    axes_by_output = axes.reshape(-1, n_experiments)
    for (output, model), own_axes in zip(plant.models.items(), axes_by_output, strict=True):
        fit = plant.fits[plant.predictors[output]]
        _draw_free_runs(fit, model, data, initial, time, own_axes)
    return axes


def _draw_free_runs(
    fit: FittedEquation, model: Replay, data: Data | None, initial: int, time: Time | None, ax: Any
) -> np.ndarray:
    """Draw one output against the free run of a ``model``, in the colour of the ``fit``."""
    record = model.read(data, time)
    free_runs = runs.simulate(model, data, time, initial)
    if not is_several(free_runs):
        free_runs = experiments_of(free_runs.to_frame())
    axes = axes_for(ax, len(record.experiments), size=(8, 3))
    experiments = model.cleaned(record).experiments
    for axis, experiment, run in zip(axes, experiments, free_runs, strict=True):
        times = row_times(experiment, fit.equation.dt)
        measured = experiment.values[0, experiment.ticks]
        errors = measured - run.to_numpy().ravel()
        label = "free run"
        if np.isfinite(errors).any():
            label += f", fit {share_explained(errors, measured):.2f}"
        _draw_measured(axis, times, measured)
        axis.plot(times, run.to_numpy(), colour_for(axis, fit), label=label)
        _label_record(axis, fit, times)
    return axes


def forecast(
    result: Estimate,
    data: Data,
    horizon: int,
    *,
    past: int | None = None,
    prob: float = 0.9,
    time: Time | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a forecast with its band, after ``past`` measured rows: by default twice the horizon."""
    fit = fitted_of(result)
    band = result.forecast(data, horizon, prob=prob, time=time)
    (axis,) = axes_for(ax, 1, size=(8, 3.2))
    record = fit.replay.read(data, time)
    (experiment,) = record.experiments
    times = row_times(experiment, result.dt)
    measured = experiment.values[0, experiment.ticks]
    first = first_row(record, horizon)
    n_past = 2 * horizon if past is None else check_count("past", past, 0)
    rows = slice(max(first - n_past, 0), first + horizon)
    axis.plot(times[rows], measured[rows], ".-", color="0.55", lw=1, ms=3, label="measured")
    band = band.set_axis(times[first : first + horizon])
    label = f"forecast, {prob:.0%} band"
    draw_result(axis, fit, band, label, marker="." if horizon < 10 else "")
    _label_record(axis, fit, times)
    return axis


def components(result: Estimate, *, prob: float = 0.9, ax: Any = None) -> np.ndarray:
    """Draw the trend and each cycle with their bands, on an axis for each and each experiment."""
    fit = fitted_of(result)
    equation = fit.equation
    tables = result.components(prob=prob)
    has_several = is_several(tables)
    numbers = experiment_numbers(equation.stretches)
    panels = [
        (number, name, table[name])
        for number, table in zip(numbers, tables if has_several else [tables], strict=True)
        for name in table.columns.unique(0)
    ]
    axes = axes_for(ax, len(panels), size=(8, 2.4))
    for axis, (number, name, band) in zip(axes, panels, strict=True):
        times = row_times(equation.measured.experiments[number], result.dt)
        draw_result(axis, fit, band.set_axis(times), band_label(fit, prob, None))
        _label_record(axis, fit, times)
        axis.set_title(f"{name}, experiment {number}" if has_several else name)
        axis.get_legend().remove()  # one legend serves all the axes
    common_legend(axes, own_figure=ax is None)
    return axes


def outliers(result: Estimate, *, ax: Any = None) -> np.ndarray:
    """Draw each signal that has outliers and mark them, on an axis for each experiment.

    One that would dwarf the signal is marked at the edge. Without any, the output is drawn.
    """
    fit = fitted_of(result)
    equation = fit.equation
    panels = list(dict.fromkeys((fault.signal, fault.experiment) for fault in equation.faults))
    if not panels:
        panels = [(0, 0)]  # the output, in the first experiment
    axes = axes_for(ax, len(panels), size=(8, 2.2))
    for axis, (signal, number) in zip(axes, panels, strict=True):
        _draw_faults(axis, fit, signal, number)
        if not equation.faults:
            title = "no outliers"
        elif len(equation.measured.experiments) > 1:
            title = f"experiment {number}"
        else:
            title = ""
        axis.set(ylabel=plain(equation.measured.names[signal]), title=title)
        axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return axes


def _draw_faults(axis: Axes, fit: FittedEquation, signal: int, number: int) -> None:
    """Draw a signal of the experiment with this number, and mark each kind of its faults."""
    equation = fit.equation
    experiment = equation.measured.experiments[number]
    times = row_times(experiment, equation.dt)
    values = experiment.values[signal, experiment.ticks]
    faults = [f for f in equation.faults if f.experiment == number and f.signal == signal]
    marks = [np.isin(experiment.ticks, fault.rows) for fault in faults]
    without_faults = np.where(np.any(marks, axis=0), np.nan, values)
    _draw_measured(axis, times, without_faults)

    # A fault far outside the signal's range is drawn nearer, so that the signal stays visible.
    low, high = np.nanmin(without_faults), np.nanmax(without_faults)
    margin = 1.5 * (high - low)
    shown = values.clip(low - margin, high + margin)
    for fault, mark in zip(faults, marks, strict=True):
        marker, colour = _FAULT_STYLES[fault.kind.value]
        label = fault.kind.value
        if equation.structure.sensors.outliers == "remove":
            label += ", removed"
        if (shown != values)[mark].any():
            label += ", off the scale"
        axis.plot(times[mark], shown[mark], marker, color=colour, markersize=4, label=label)
    _label_record(axis, fit, times)


def _draw_measured(axis: Axes, times: pd.Index, signal: np.ndarray) -> None:
    """Draw a signal in grey: as a line, or as dots if it is read too rarely for one."""
    style = "." if is_sparse(signal) else "-"
    axis.plot(times, signal, style, color="0.55", linewidth=1, markersize=4, label="measured")


def _label_record(axis: Axes, fit: FittedEquation, times: pd.Index) -> None:
    """Label an axis that shows the output over these times, which may be dates."""
    if times.dtype.kind == "M":  # datetime64
        axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator()))
    axis.set(xlabel=time_label(fit.equation.record.dt), ylabel=plain(fit.equation.structure.output))
    axis.legend()
