"""A plant's gain matrix and its relative gain array.

The modules come by (input, output), each with the same number of rows: one for the estimate, or
one for each draw. So the matrices have the shape (n_rows, n_outputs, n_inputs).
"""

from collections.abc import Mapping

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.network.description import Edge
from bayes_netid.plant.statement import Layout

#: A matrix whose rows and columns have unit size is singular if its least singular value is below
#: this, which leaves a few digits of room for rounding.
_SINGULAR = 1e-12


def static_gains(layout: Layout, modules: Mapping[Edge, Transfers]) -> Array:
    """Return the gain matrices. An absent module has zero, and one that failed NaN."""
    return _as_matrices(layout, {pair: module.static_gain() for pair, module in modules.items()})


def steady_gains(layout: Layout, modules: Mapping[Edge, Transfers]) -> Array:
    """Return the gain matrices, with the final slopes in the rows of outputs that integrate.

    An output that integrates twice has its final accelerations.
    """
    gains = static_gains(layout, modules)
    for order in (1, 2):
        derivatives = {pair: module.final_derivative(order) for pair, module in modules.items()}
        integrates = np.isinf(gains).any(axis=2, keepdims=True)
        gains = np.where(integrates, _as_matrices(layout, derivatives), gains)
    return gains


def relative_gains(layout: Layout, modules: Mapping[Edge, Transfers]) -> Array:
    """Return K ∘ (K⁻¹)ᵀ for each matrix K of the `steady_gains`."""
    gains = _equilibrated(steady_gains(layout, modules))
    return gains * np.linalg.pinv(gains).transpose(0, 2, 1)


def is_singular(layout: Layout, modules: Mapping[Edge, Transfers]) -> bool:
    """Whether the first matrix of the `steady_gains` lacks full rank."""
    gains = _equilibrated(steady_gains(layout, modules))[0]
    return bool(np.linalg.svd(gains, compute_uv=False)[-1] < _SINGULAR)


def _as_matrices(layout: Layout, values: Mapping[Edge, Array]) -> Array:
    """Put each module's values in its place in the matrices."""
    n_rows = len(next(iter(values.values())))
    matrices = np.zeros((n_rows, len(layout.outputs), len(layout.inputs)))
    for pair in layout.pairs:
        row, column = layout.place(pair)
        matrices[:, row, column] = values.get(pair, np.nan)
    return matrices


def _equilibrated(gains: Array) -> Array:
    """Scale the rows and the columns to unit size, as far as that leaves the relative gains alone.

    Those of a wide matrix depend on its columns' scales, and those of a tall one on its rows'.
    """
    _, n_outputs, n_inputs = gains.shape
    if n_outputs <= n_inputs:
        gains = gains / (np.abs(gains).max(axis=2, keepdims=True) + 1e-300)
    if n_outputs >= n_inputs:
        gains = gains / (np.abs(gains).max(axis=1, keepdims=True) + 1e-300)
    return gains
