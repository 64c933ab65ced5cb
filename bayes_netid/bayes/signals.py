"""The user's own expressions in the place of an equation's signals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from bayes_netid.bayes.priors import own_dims
from bayes_netid.model.equation import Equation
from bayes_netid.model.expressions import Replacement, on_rows, places_of
from bayes_netid.results.dimensions import REPLACED, SIGNALS
from bayes_netid.support import compat


def checked_signals(equation: Equation, signals: Any, *, is_alone: bool) -> dict[int, Any]:
    """Check the argument ``signals`` of `MISO.to_pymc`, and return its expressions by their places.

    The output has place 0, and the inputs follow. At the model's initial point, an expression must
    have an entry for each row of the data, which is finite wherever the signal was measured.
    ``is_alone`` says that the equation is not to join an enclosing model.
    """
    outer = pm.Model.get_context(error_if_none=False)
    found = {}
    for place, given in places_of(equation.structure, {} if signals is None else signals).items():
        name = equation.structure.signals[place]
        n_rows = len(on_rows(equation.measured, place))
        expression = _as_vector(given, name, n_rows)
        if compat.has_random_variables(expression) and (is_alone or outer is None):
            raise ValueError(
                f"The expression for {name!r} has variables of another model. Call to_pymc inside "
                "that model's context, and give it a name."
            )
        values = _initial_value(expression, outer)
        if len(values) != n_rows:
            raise ValueError(
                f"The expression for {name!r} has {len(values)} rows, and the data have {n_rows}."
            )
        used_rows = Replacement(equation, place).rows
        bad_rows = used_rows[~np.isfinite(values[used_rows])]
        if len(bad_rows):
            raise ValueError(
                f"The expression for {name!r} is not finite in row {bad_rows[0]}, at the model's "
                "initial point. If it is made of signals with holes, fill those first."
            )
        found[place] = expression
    return found


def _as_vector(given: Any, name: str, n_rows: int) -> Any:
    """Return an expression, or a list of one for each experiment, as one vector of PyTensor's."""
    is_by_experiment = isinstance(given, list | tuple) and len(given) < n_rows
    parts = given if is_by_experiment else [given]
    tensors = [
        part if isinstance(part, pt.TensorVariable) else pt.as_tensor(np.array(part, float))
        for part in parts
    ]
    if any(tensor.ndim != 1 for tensor in tensors):
        raise ValueError(f"The expression for {name!r} must be a vector, with {n_rows} rows.")
    return pt.concatenate(tensors).astype("float64")


def add_signals(equation: Equation, signals: Mapping[int, Any]) -> dict[int, Any]:
    """Add the expressions to the current model, and return them by their places.

    They become one deterministic variable, and their places a ``pm.Data``, so that the trace tells
    `MISO.posterior` which signals were replaced, and by what in each draw.
    """
    model = pm.modelcontext(None)
    n_rows = len(on_rows(equation.measured, 0))
    signal_dim, row_dim = own_dims(("replaced_signal", "row"))
    names = [str(equation.structure.signals[k]) for k in signals]
    model.add_coords({signal_dim: names, row_dim: np.arange(n_rows)})
    pm.Data(REPLACED, np.array(list(signals), float), dims=signal_dim)
    values = pm.Deterministic(SIGNALS, pt.stack(list(signals.values())), dims=(signal_dim, row_dim))
    return {place: values[row] for row, place in enumerate(signals)}


def _initial_value(expression: Any, model: pm.Model | None) -> np.ndarray:
    """Evaluate an expression with the model's variables at their initial point."""
    with compat.interpreted():
        if model is None or not set(ancestors([expression])) & set(model.root.basic_RVs):
            return np.asarray(expression.eval())
        root = model.root
        (graph,) = root.replace_rvs_by_values([expression])
        function = root.compile_fn(graph, inputs=root.value_vars, on_unused_input="ignore")
        return np.asarray(function(root.initial_point(random_seed=0)))
