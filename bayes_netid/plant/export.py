"""A fitted plant in the forms that controllers take.

The arguments are those of the methods of `PlantFit` that have the same names.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.state_space import (
    Modes,
    StateSpace,
    behind_lags,
    continuous_row,
    distinct_modes,
    side_by_side,
    summed,
)
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.core.threads import single_threaded
from bayes_netid.network.description import Edge
from bayes_netid.plant.fitted import FittedPlant, settling_samples
from bayes_netid.plant.low_order import low_order
from bayes_netid.plant.statement import Layout
from bayes_netid.results import export, responses
from bayes_netid.results.curves import curves_of, slopes_at
from bayes_netid.results.fitted import plausible_poles
from bayes_netid.results.innovations_form import innovation_name, innovations_form, with_inputs
from bayes_netid.support.errors import check_choice, check_count, check_flag, warn

#: The levels of some signals, by name.
Levels: TypeAlias = Mapping[str, float] | None

#: The default ``order``. More states follow the bands more closely, and make a larger controller.
_MOST_STATES = 10


def to_control(
    plant: FittedPlant,
    order: int | None,
    is_continuous: bool,
    pade: int | None,
    time_unit: str | None,
    levels: Levels,
) -> Any:
    """Return the estimate as a state-space system, with its non-parametric modules reduced."""
    most_states = _MOST_STATES if order is None else check_count("order", order, 1)
    _warn_of_missing_outputs(plant)
    slopes = _curve_slopes(plant, levels)[0]
    if check_flag("continuous", is_continuous):
        return _continuous_system(plant, export.checked_pade(pade), time_unit, slopes)

    dt = export.sampling_interval(plant.first_fit.equation.record, time_unit)
    parts = {}
    for y in plant.whole_outputs:
        parts[y] = _parametric_modes(plant, y, plant.modules, row=0)
        if _non_parametric_inputs(plant, y):
            parts[y].append(_reduced_modes(plant, y, most_states))
    return _discrete_system(plant.layout, parts, slopes, dt)


def with_noise(plant: FittedPlant, time_unit: str | None, levels: Levels) -> Any:
    """Return the plant as a state-space system in innovations form.

    Its inputs are the plant's, then any excitations, and then an innovation for each output. Each
    output has the model of its fit in ``plant.predictors``.
    """
    _warn_of_missing_outputs(plant)
    given = _input_levels(plant.layout, levels)
    forms = {}
    for y in plant.whole_outputs:
        fit = plant.fits[plant.predictors[y]]
        curved = {u: level for u, level in given.items() if u in curves_of(fit.equation)}
        forms[y] = innovations_form(fit, curved)

    with_excitations = [*plant.layout.inputs, *(u for form in forms.values() for u in form.inputs)]
    inputs = list(dict.fromkeys(with_excitations))
    systems = []
    states = []
    for (y, form), unit_vector in zip(forms.items(), np.eye(len(forms)), strict=True):
        systems.append(with_inputs(form, inputs, innovation=unit_vector))
        states += _numbered(y, len(form.system.a))
    inputs += map(innovation_name, forms)
    dt = export.sampling_interval(plant.first_fit.equation.record, time_unit)
    return export.state_space(side_by_side(systems), dt, inputs, list(forms), states)


def draw_plants(plant: FittedPlant, n: int, time_unit: str | None, levels: Levels) -> list[Any]:
    """Return ``n`` evenly spaced draws of the plant as state-space systems, without reduction."""
    _warn_of_missing_outputs(plant)
    dt = export.sampling_interval(plant.first_fit.equation.record, time_unit)
    draws = export.evenly_spaced(n, int(np.prod(plant.draw_shape)))

    systems = []
    for draw, slopes in zip(draws.tolist(), _curve_slopes(plant, levels, draws), strict=True):
        parts = {}
        for y in plant.whole_outputs:
            parts[y] = _parametric_modes(plant, y, plant.module_draws, draw)
            if _non_parametric_inputs(plant, y):
                parts[y].append(_drawn_modes(plant, y, draw))
        systems.append(_discrete_system(plant.layout, parts, slopes, dt))
    return systems


def step_response(plant: FittedPlant, n: int | None) -> pd.DataFrame:
    """Return the step responses by time, with a column for each (input, output).

    The column of an absent module is zero, and that of one which failed is NaN.
    """
    layout = plant.layout
    n = settling_samples(plant) if n is None else check_count("n", n, 1)
    columns = pd.MultiIndex.from_product([layout.inputs, layout.outputs], names=["input", "output"])
    table = pd.DataFrame(0.0, responses.time_index(plant.first_fit.equation, n), columns)
    for u, y in plant.pairs:
        table[u, y] = responses.step_response(plant.fit_of((u, y)), u, n)
    for pair in plant.errors:
        table[pair] = np.nan
    return table


def operating_point(plant: FittedPlant, levels: Levels) -> pd.Series:
    """Return the given levels of inputs, the others' means, and where the outputs settle."""
    point = _input_levels(plant.layout, levels)
    for key in plant.predictors.values():
        fit = plant.fits[key]
        _, *input_means = fit.replay.centre  # the output's mean comes first
        for u, mean in zip(fit.equation.structure.inputs, input_means, strict=True):
            point.setdefault(u, mean)
    for y, model in plant.models.items():
        input_levels = np.array([point[u] for u in model.equation.structure.inputs])
        point[y] = model.steady_output(input_levels)
    names = [*plant.layout.inputs, *plant.layout.outputs]
    return pd.Series(point, name="operating_point").reindex(names)


def curve_level(plant: FittedPlant, pair: Edge, levels: Levels) -> float | None:
    """Return the input level at which to linearize the static nonlinearity (curve) of a module.

    It is None if the module has no curve, or if ``levels`` does not name its input.
    """
    u, _ = pair
    given = _input_levels(plant.layout, levels)
    has_a_curve = pair in plant.pairs and u in curves_of(plant.fit_of(pair).equation)
    return given.get(u) if has_a_curve else None


def _input_levels(layout: Layout, levels: Levels) -> dict[str, float]:
    """Check the names in an operating point, and return the inputs' levels without the outputs'."""
    given = {} if levels is None else dict(levels)
    for name in given:
        check_choice("A name in the operating point", name, [*layout.inputs, *layout.outputs])
    return {name: level for name, level in given.items() if name in layout.inputs}


def _curve_slopes(plant: FittedPlant, levels: Levels, draws: Array | None = None) -> Array:
    """Return the slopes of the inputs' curves at these levels, as (n_rows, n_outputs, n_inputs).

    There is a row for each of these ``draws`` of the plant, or else one for the estimate. A module
    without a curve, or whose input has no level, gets a slope of one.
    """
    layout = plant.layout
    given = _input_levels(layout, levels)
    n_rows = 1 if draws is None else len(draws)
    slopes = np.ones((n_rows, len(layout.outputs), len(layout.inputs)))
    for u, y in plant.pairs:
        key = plant.key_of((u, y))
        fit = plant.fits[key]
        if u in given and u in curves_of(fit.equation):
            points = fit.point if draws is None else fit.draws.points[plant.draw_rows[key][draws]]
            row, column = layout.place((u, y))
            slopes[:, row, column] = slopes_at(fit.equation, u, given[u], points)
    return slopes


def _warn_of_missing_outputs(plant: FittedPlant) -> None:
    """Warn of the outputs that a system leaves out, since one of their modules failed."""
    missing = [str(y) for y in plant.layout.outputs if y not in plant.whole_outputs]
    if missing:
        warn(f"The system leaves out {', '.join(missing)}, since {plant.first_failure}")


def _non_parametric_inputs(plant: FittedPlant, y: str) -> list[str]:
    """Return the inputs whose modules into an output have no fit of their own."""
    return [u for u in plant.layout.into(y) if (u, y) not in plant.outcomes]


def _fraction(module: Transfers, row: int) -> tuple[Array, Array]:
    """Return the numerator and the denominator of one row of a module."""
    return module.rows([row]).trimmed().fraction()


def _parametric_modes(
    plant: FittedPlant, y: str, modules: Mapping[Edge, Transfers], row: int
) -> list[Modes]:
    """Return an exact state-space realization of the parametric modules into the output y.

    ``row`` picks one draw from each of the ``modules``. The list has an entry for each group of
    modules that share poles.
    """
    inputs = plant.layout.inputs
    parametric = [u for u in plant.layout.into(y) if (u, y) in plant.outcomes]
    fractions = {inputs.index(u): _fraction(modules[u, y], row) for u in parametric}
    return distinct_modes(fractions, len(inputs))


def _reduced_modes(plant: FittedPlant, y: str, most_states: int) -> Modes:
    """Realize the estimates of the non-parametric modules into an output, with few states."""
    inputs = plant.layout.inputs
    own_inputs = _non_parametric_inputs(plant, y)
    with single_threaded():
        modes = low_order(plant.fits[None, y], own_inputs, most_states)
    # This matrix picks the modules' own inputs out of all the plant's.
    selection = np.eye(len(inputs))[[inputs.index(u) for u in own_inputs]]
    return Modes(modes.head @ selection, modes.a, modes.b @ selection, modes.c)


def _drawn_modes(plant: FittedPlant, y: str, draw: int) -> Modes:
    """Realize one draw of the non-parametric modules into an output, exactly."""
    inputs = plant.layout.inputs
    fit = plant.fits[None, y]
    row_in_fit = plant.draw_rows[None, y][draw]
    fractions = {}
    poles = {}
    for u in _non_parametric_inputs(plant, y):
        fractions[inputs.index(u)] = _fraction(plant.module_draws[u, y], draw)
        poles[inputs.index(u)] = plausible_poles(fit, u)[row_in_fit]
    return behind_lags(fractions, poles, len(inputs))


def _discrete_system(
    layout: Layout, parts: Mapping[str, list[Modes]], slopes: Array, dt: float
) -> Any:
    """Return the python-control system in which each output is the sum of its ``parts``.

    Each output has one delay line for its dead times. ``slopes`` (n_outputs, n_inputs) multiplies
    the modules by the slopes of their inputs' curves.
    """
    systems = []
    states = []
    for y, modes in parts.items():
        system = summed(modes, len(layout.inputs)).times(slopes[layout.outputs.index(y)])
        n_modal = sum(len(part.a) for part in modes)
        systems.append(system)
        states += _numbered(y, n_modal) + _numbered(f"{y}_delay", len(system.a) - n_modal)
    return export.state_space(side_by_side(systems), dt, layout.inputs, list(parts), states)


def _continuous_system(
    plant: FittedPlant, pade: int | None, time_unit: str | None, slopes: Array
) -> Any:
    """Return the plant as a continuous-time python-control system.

    ``pade`` is the order of the dead times' Padé approximation, and ``slopes`` (n_outputs,
    n_inputs) multiplies the modules. They are realized with time counted in samples, which
    conditions them well. Dividing A and B by dt then changes the unit of time.
    """
    layout = plant.layout
    equation = plant.first_fit.equation
    dt = equation.dt / export.length_of(time_unit, equation.record)
    systems = []
    states = []
    for y in plant.whole_outputs:
        fractions = {
            layout.inputs.index(u): export.continuous_polynomials(plant.fit_of((u, y)), u, pade)
            for u in layout.into(y)
        }
        a, b, c, d = continuous_row(fractions, len(layout.inputs))
        systems.append(StateSpace(a / dt, b / dt, c, d).times(slopes[layout.outputs.index(y)]))
        states += _numbered(y, len(a))
    return export.state_space(side_by_side(systems), 0, layout.inputs, plant.whole_outputs, states)


def _numbered(name: str, count: int) -> list[str]:
    """Return the names of so many states: name_1, name_2 and so on."""
    return [f"{name}_{k + 1}" for k in range(count)]
