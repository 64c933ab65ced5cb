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
    """Return arrays as a Dataset, with the dimensions and labels of the model's variables.

    The first axis of each array runs over all draws, and is split into ``chains`` equal chains.
    With ``chains=None`` the arrays have no such axis. Empty arrays are left out.
    """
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
    standardized = (offsets / problem.offset_spreads(points)).reshape(shape)
    per_experiment = max(problem.level.width, 1)  # a model without an offset has width zero
    return {"offset": offsets[..., ::per_experiment], "white_level": standardized[..., 1:]}


def pooled_offsets(problem: Problem, points: Array, draws: xr.Dataset) -> Array:
    """Join the draws of ``offset`` and ``white_level`` into the core's offsets.

    This undoes `level_variables`. Each row has, for each experiment in turn, its offset and then
    the weights of its trend and cycles, which are ``white_level`` times their prior spreads.
    """
    if not problem.level.terms:
        return pooled(draws, "offset")
    white = pooled(draws, "white_level")  # (n_draws, n_experiments, n_terms)
    white = np.pad(white, [(0, 0), (0, 0), (1, 0)])  # with room for each experiment's offset
    offsets = white.reshape(len(points), -1) * problem.offset_spreads(points)
    offsets[:, :: problem.level.width] = pooled(draws, "offset")
    return offsets


def row_times(experiment: Experiment, dt: float) -> pd.Index:
    """Return the time of each row of the user's table, for labels and plots.

    It is the table's time column or index, with dates in UTC. If that only numbers the rows, or is
    no time at all, it is the sample's number times ``dt``.
    """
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
    """Return the times of these samples of the regular grid.

    A sample that has no row in the user's table gets a time interpolated between its neighbours'.
    """
    times = row_times(experiment, dt)
    row_ticks = experiment.ticks
    after = np.searchsorted(row_ticks, ticks)  # the first row at or after each sample
    has_row = row_ticks[after] == ticks
    if has_row.all():
        return times[after]
    before = np.where(has_row, after, after - 1)
    shares = (ticks - row_ticks[before]) / np.maximum(row_ticks[after] - row_ticks[before], 1)
    return times[before] + (times[after] - times[before]) * shares


def pooled(draws: xr.Dataset, name: str) -> np.ndarray:
    """Return a variable as (n_chains · n_draws, ...). One that is absent has no columns."""
    n = draws.sizes["chain"] * draws.sizes["draw"]
    if name not in draws:
        return np.empty((n, 0))
    values = draws[name].transpose("chain", "draw", ...).to_numpy()
    return values.reshape(n, *values.shape[2:])
