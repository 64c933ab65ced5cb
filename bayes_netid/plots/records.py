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
from bayes_netid.plant.result import PlantFit
from bayes_netid.plots.parts import (
    axes_for,
    band_label,
    colour_for,
    common_legend,
    draw_result,
    plain,
)
from bayes_netid.results.dimensions import row_times
from bayes_netid.results.estimate import Estimate
from bayes_netid.results.new_data.forecasting import first_row
from bayes_netid.sensors.gaps import is_sparse
from bayes_netid.support.errors import check_count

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
    if isinstance(result, PlantFit):
        models = result._models.values()
        count = len(next(iter(models))._replay.read(data, time).experiments)
        axes = axes_for(ax, count * len(models), size=(8, 2.4))
        for model, own in zip(models, axes.reshape(-1, count), strict=True):
            simulation(model, data, initial=initial, time=time, ax=own)
        return axes
    record, runs = (
        result._replay.read(data, time),
        result.simulate(data, time=time, initial=initial),
    )
    axes = axes_for(ax, len(record.experiments), size=(8, 3))
    runs = runs if is_several(runs) else experiments_of(runs.to_frame())
    for axis, experiment, run in zip(
        axes, result._replay.cleaned(record).experiments, runs, strict=True
    ):
        times, measured = row_times(experiment, result.dt), experiment.values[0, experiment.ticks]
        errors = measured - run.to_numpy().ravel()
        fit = f", fit {share_explained(errors, measured):.2f}" if np.isfinite(errors).any() else ""
        _measured(axis, times, measured)
        axis.plot(times, run.to_numpy(), colour_for(axis, result), label=f"free run{fit}")
        _label_record(axis, result, times)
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
    band = result.forecast(data, horizon, prob=prob, time=time)
    (axis,), record = axes_for(ax, 1, size=(8, 3.2)), result._replay.read(data, time)
    (experiment,), shown = record.experiments, 2 * horizon if past is None else past
    times, measured = row_times(experiment, result.dt), experiment.values[0, experiment.ticks]
    first = first_row(record, horizon)
    rows = slice(max(first - check_count("past", shown, 0), 0), first + horizon)
    axis.plot(times[rows], measured[rows], ".-", color="0.55", lw=1, ms=3, label="measured")
    band = band.set_axis(times[first : first + horizon])
    label = f"forecast, {prob:.0%} band"
    draw_result(axis, result, band, label, marker="." if horizon < 10 else "")
    _label_record(axis, result, times)
    return axis


def components(result: Estimate, *, prob: float = 0.9, ax: Any = None) -> np.ndarray:
    """Draw the trend and each cycle with their bands, on an axis for each and each experiment."""
    equation, tables = result._equation, result.components(prob=prob)
    numbers = experiment_numbers(equation.stretches)
    panels = [
        (number, name, table[name])
        for number, table in zip(numbers, tables if is_several(tables) else [tables], strict=True)
        for name in table.columns.unique(0)
    ]
    axes = axes_for(ax, len(panels), size=(8, 2.4))
    for axis, (number, name, band) in zip(axes, panels, strict=True):
        times = row_times(equation.measured.experiments[number], result.dt)
        draw_result(axis, result, band.set_axis(times), band_label(result, prob, None))
        _label_record(axis, result, times)
        axis.set_title(name + f", experiment {number}" * is_several(tables))
        axis.get_legend().remove()
    common_legend(axes, own_figure=ax is None)
    return axes


def outliers(result: Estimate, *, ax: Any = None) -> np.ndarray:
    """Draw each signal that has outliers and mark them, on an axis for each experiment.

    One that would dwarf the signal is marked at the edge. Without any, the output is drawn.
    """
    equation, faults = result._equation, result._equation.faults
    panels = list(dict.fromkeys((fault.signal, fault.experiment) for fault in faults)) or [(0, 0)]
    axes = axes_for(ax, len(panels), size=(8, 2.2))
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
        axis.set(ylabel=plain(equation.measured.names[k]), title=title if faults else "no outliers")
        axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return axes


def _measured(axis: Axes, times: pd.Index, signal: np.ndarray) -> None:
    style = "." if is_sparse(signal) else "-"
    axis.plot(times, signal, style, color="0.55", linewidth=1, markersize=4, label="measured")


def _label_record(axis: Axes, result: Estimate, times: pd.Index) -> None:
    if times.dtype.kind == "M":
        axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator()))
    xlabel = "time" if result._equation.record.dt else "time (samples)"
    axis.set(xlabel=xlabel, ylabel=plain(result._equation.structure.output))
    axis.legend()
