"""The names of the variables and their dimensions, shared by the PyMC model and ``idata``."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.parts.problem import Problem
from bayes_netid.data.record import Experiment
from bayes_netid.data.time.clock import is_time_name, plottable
from bayes_netid.model.equation import Equation
from bayes_netid.model.kinds import DECLARATIONS

#: The model's constant by which a trace is matched with its equation.
CHECKSUM = "data_checksum"
#: The values of the user's own expressions, and the places of the signals that they stand for.
SIGNALS, REPLACED = "signals", "replaced_places"

#: The dimensions of every variable: the parameters, and what follows from them.
DIMS: dict[str, tuple[str, ...]] = {
    "theta": ("coefficient",),
    "free_theta": ("free_coefficient",),
    **{declared.name: declared.dims for declared in DECLARATIONS},
    "impulse_response": ("filter", "lag"),
    "white_response": ("filter", "lag"),
    "target_response": ("lag",),
    "initial_state": ("segment", "state"),
    "offset": ("experiment",),
    "white_level": ("experiment", "term"),
    "output": ("sample",),
}


def coordinates(equation: Equation) -> dict[str, Any]:
    """Return the labels along each dimension that this model has.

    Lag 1 of a filter is its first coefficient, which acts after its input's delay.
    """
    problem = equation.problem
    structure = equation.structure
    filters = [str(name) for name in structure.filters]
    names_by_variable = problem.target.values(np.array(problem.target.names))
    labels: dict[str, Any] = {
        "coefficient": problem.target.names,
        "free_coefficient": names_by_variable.get("free_theta", ()),
        "filter": filters,
        "module": filters[1:] if structure.modules.own_poles else (),
        "lag": np.arange(1, problem.length + 1),
        "segment": np.arange(len(problem.segments)),
        "state": np.arange(problem.n_states),
        "experiment": np.arange(problem.n_experiments) if problem.level.has_offset else (),
        "resting": list(structure.start.resting),
        "curve_weight": structure.weights,
        "term": np.arange(len(problem.level.terms)),
        "sample": np.arange(problem.n_samples),
    }
    return {name: values for name, values in labels.items() if len(values)}


def labelled(equation: Equation, chains: int | None, **variables: Any) -> xr.Dataset:
    """Label arrays whose first axis runs over all draws; with ``chains=None`` they have none."""
    labels = coordinates(equation)
    dataset = xr.Dataset()
    for name, values in variables.items():
        if np.size(values):
            dims = DIMS.get(name, ())
            if chains:
                values = np.reshape(values, (chains, -1, *np.shape(values)[1:]))
                labels |= {"chain": np.arange(chains), "draw": np.arange(values.shape[1])}
                dims = ("chain", "draw", *dims)
            dataset[name] = xr.DataArray(values, {dim: labels[dim] for dim in dims}, dims)
    return dataset


def level_variables(problem: Problem, points: Array, offsets: Array) -> dict[str, Array]:
    """Split the core's offsets into the model's variables ``offset`` and ``white_level``.

    Along their last axis the core has, for each experiment in turn, its offset and then the weights
    of the trend's and the cycles' terms. ``white_level`` is those weights over their prior spreads.
    """
    shape = (*offsets.shape[:-1], problem.n_experiments, problem.level.width)
    white = (offsets / problem.offset_spreads(points)).reshape(shape)[..., 1:]
    return {"offset": offsets[..., :: max(problem.level.width, 1)], "white_level": white}


def pooled_offsets(problem: Problem, points: Array, draws: xr.Dataset) -> Array:
    """Return the core's offsets for these draws and their points; see `level_variables`."""
    if not problem.level.terms:
        return pooled(draws, "offset")
    white = np.pad(pooled(draws, "white_level"), [(0, 0), (0, 0), (1, 0)]).reshape(len(points), -1)
    offsets = white * problem.offset_spreads(points)
    offsets[:, :: problem.level.width] = pooled(draws, "offset")
    return offsets


def row_times(experiment: Experiment, dt: float) -> pd.Index:
    """Return the time of each of the user's rows: its own if it has one, with dates in UTC."""
    index = experiment.index
    stamps = experiment.stamps
    is_numbered = stamps is None and index.dtype.kind in "iu" and not is_time_name(index.name)
    own = None if is_numbered else plottable(index if stamps is None else stamps)
    return pd.Index(experiment.ticks * dt) if own is None else own


def on_times(equation: Equation, group: xr.Dataset) -> xr.Dataset:
    """Put the record's own ``time`` in the place of a group's dimension ``sample``."""
    if "sample" not in group.dims:
        return group
    times = []
    numbers = []
    for number, rows in equation.stretches:
        experiment = equation.record.experiments[number]
        ticks = rows.start + np.flatnonzero(np.isfinite(experiment.values[0, rows]))
        times.append(_tick_times(experiment, equation.dt, ticks))
        numbers += [number] * len(times[-1])
    labels: dict[str, Any] = {"time": times[0].append(times[1:]).to_numpy()}
    if len(equation.record.experiments) > 1:
        labels["from_experiment"] = ("time", numbers)
    return group.drop_vars("sample", errors="ignore").rename(sample="time").assign_coords(labels)


def _tick_times(experiment: Experiment, dt: float, ticks: Indices) -> pd.Index:
    """Return the times of places on the grid. One whose row was dropped lies between others."""
    times = row_times(experiment, dt)
    own = experiment.ticks
    after = np.searchsorted(own, ticks)
    if (own[after] == ticks).all():
        return times[after]
    before = np.where(own[after] > ticks, after - 1, after)
    shares = (ticks - own[before]) / np.maximum(own[after] - own[before], 1)
    return times[before] + (times[after] - times[before]) * shares


def pooled(draws: xr.Dataset, name: str) -> np.ndarray:
    """Return a variable with its chains end to end; an absent one has no columns."""
    n = draws.sizes["chain"] * draws.sizes["draw"]
    if name not in draws:
        return np.empty((n, 0))
    values = draws[name].transpose("chain", "draw", ...).to_numpy()
    return values.reshape(n, *values.shape[2:])
