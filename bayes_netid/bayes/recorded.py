"""The record in a PyMC model: each signal as a ``pm.Data``, under its name and in its units."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from bayes_netid.bayes.names import NAMES, TimeDims
from bayes_netid.bayes.output import mark_as_output
from bayes_netid.core.arrays import Array, Indices
from bayes_netid.model.equation import Equation
from bayes_netid.model.expressions import Replacement
from bayes_netid.model.segments import node_signals
from bayes_netid.results.dimensions import coordinates

OUTPUT = 0  # its place among the signals

#: What follows a signal's name where the model has that name for something else.
SUFFIX = "_data"


class Signals(NamedTuple):
    """The signals of the equation, in the data's units and with the segments end to end.

    ``observed`` has the output's readings. ``output`` is those less any excitation, and has a row
    for each row of the ``inputs``. Between the readings of a multirate output it means nothing.
    """

    observed: Any
    output: Any
    inputs: list[Any]


def recorded_values(equation: Equation) -> dict[int, Array]:
    """Return what each ``pm.Data`` holds, by the signal's place: the samples that are used."""
    experiments, structure = equation.record.experiments, equation.structure
    rows = np.hstack([experiments[number].values[:, used] for number, used in equation.stretches])
    is_read = np.isfinite(rows[OUTPUT])
    values = {OUTPUT: rows[OUTPUT, is_read]}
    values |= {place: rows[place] for place in range(1, 1 + len(structure.inputs))}
    if structure.excitation is not None:
        values[len(rows) - 1] = rows[-1, is_read]
    return values


def plain_name(equation: Equation, place: int) -> str:
    """Return a signal's name without what PyMC would read as a prefix or as a transform."""
    name = re.sub("[/:]", "_", str(equation.structure.signals[place]))
    return name + "data" if name.endswith("__") or not name else name


def add_data(
    equation: Equation, expressions: Mapping[int, Any], dims: TimeDims, *, marginalize: bool
) -> Signals:
    """Add each recorded signal to the current model as a ``pm.Data``, and return the `Signals`.

    ``expressions`` has the user's replacements of signals, by their places. Each enters as its
    difference from the record. A replaced input gets no ``pm.Data``, but the output always has one.
    """
    problem = equation.problem
    recorded = recorded_values(equation)
    inputs = range(1, 1 + len(equation.structure.inputs))
    taken = {*NAMES, *coordinates(equation), *dims}
    why_fixed = _why_length_is_fixed(equation, bool(expressions), marginalize)

    model = pm.modelcontext(None)
    output_dim = input_dim = dims.steps if marginalize else dims.samples
    latest_readings: slice | Indices = slice(None)  # for each row of the inputs
    if problem.noise.is_multirate:
        input_dim = dims.input_steps
        model.add_coord(model.name_for(input_dim), np.arange(problem.n_rows))
        is_read = np.concatenate([np.isfinite(segment.output) for segment in problem.segments])
        latest_readings = np.maximum(np.cumsum(is_read) - 1, 0)

    containers = {}
    for place, values in recorded.items():
        if place in inputs and place in expressions:
            continue
        dim = input_dim if place in inputs else output_dim
        name = _free_name(plain_name(equation, place), taken)
        containers[place] = pm.Data(name, values, dims=model.name_for(dim))

    observed = containers[OUTPUT]
    mark_as_output(observed)
    signals = {place: pt.as_tensor(values) for place, values in recorded.items()}
    for place, data in containers.items():
        length = len(recorded[place]) if why_fixed else observed.shape[0]
        signals[place] = _checked(data, length, why_fixed)

    output = signals[OUTPUT]
    if equation.structure.excitation is not None:
        excitation = signals[max(signals)]  # the last of the signals
        output = output - excitation

    rows = [output[latest_readings], *(signals[place] for place in inputs)]
    for place, expression in expressions.items():
        change = Replacement(equation, place).in_core(expression, pt)
        rows[place] = rows[place] + equation.scales[place] * change
    return Signals(observed, rows[OUTPUT], rows[1:])


def changes_of(equation: Equation, signals: Signals) -> Any:
    """Return the model's signals less the recorded ones, scaled as the core scales them.

    The result (1 + n_inputs, n_rows) is what `Problem.with_changes` takes. It is zero unless the
    user has replaced a signal, by an expression or by ``pm.set_data``.
    """
    structure, record = equation.structure, equation.record
    recorded = np.hstack([node_signals(structure, record, used) for used in equation.stretches])
    changes = pt.stack([signals.output, *signals.inputs]) - np.nan_to_num(recorded)
    return changes / equation.scales[:, None]


def check_unchanged(
    equation: Equation, data: Mapping[str, Any], replaced: Collection[int] = ()
) -> None:
    """Refuse a model's ``data``, by name, if ``pm.set_data`` has changed a signal of the record.

    The signals at the ``replaced`` places have no data of their own.
    """
    taken = {*NAMES, *coordinates(equation)}
    for place, recorded in recorded_values(equation).items():
        name = plain_name(equation, place)
        while name in taken:  # as `add_data` has named it
            name += SUFFIX
        taken.add(name)
        if name not in data:  # the model's time may have had that name
            name += SUFFIX
        if place in replaced or name not in data:
            continue
        values = np.asarray(data[name])
        if not np.array_equal(values, recorded.astype(values.dtype)):
            raise ValueError(
                f"The model's {name!r} differs from this equation's record, as it does after "
                "pm.set_data. State a new MISO for the new data."
            )


def _free_name(name: str, taken: Collection[str]) -> str:
    """Append a suffix to a name until no other variable of the model has it."""
    model = pm.modelcontext(None)
    while name in taken or model.name_for(name) in model.named_vars:
        name += SUFFIX
    return name


def _why_length_is_fixed(equation: Equation, has_expressions: bool, marginalize: bool) -> str:
    """Return why ``pm.set_data`` must keep the record's length, or "" if it need not."""
    problem = equation.problem
    if marginalize:
        return "its filters are integrated out"
    if problem.noise.is_multirate:
        return "it has the times at which the output was read"
    if len(problem.segments) > 1:
        return "it has the gaps and the experiments of its record"
    if problem.level.terms:
        return "it has a trend or a cycle over the times of its record"
    if has_expressions:
        return "it has expressions for the rows of its record"
    return ""


def _checked(data: Any, length: Any, why_length_is_fixed: str) -> Any:
    """Return a ``pm.Data`` with checks, made at each evaluation, that it is finite and this long.

    They give a clear error for values from ``pm.set_data`` that cannot work.
    """
    if why_length_is_fixed:
        wrong_length = (
            f"{data.name!r} must keep its {length} samples in this model, because "
            f"{why_length_is_fixed}. State a new MISO for the new data."
        )
    else:
        wrong_length = f"{data.name!r} must be as long as the output. Set all signals together."
    has_gaps = (
        f"{data.name!r} has values that are missing or not finite, and the model cannot take other "
        "gaps than those of its record. State a new MISO for the new data."
    )
    values = CheckAndRaise(ValueError, wrong_length)(data, pt.eq(data.shape[0], length))
    values = CheckAndRaise(ValueError, has_gaps)(values, pt.all(pt.abs(data) < np.inf))
    return values.astype("float64")
