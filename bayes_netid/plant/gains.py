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
    """Return the gain matrices, with finite entries for the outputs that integrate.

    Such an output's row holds the slopes on which its step responses end, in place of its infinite
    static gains. If it integrates twice, the row holds their final accelerations.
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
    """Arrange the modules' values as matrices: 0 where one is absent, and NaN where it failed."""
    n_rows = len(next(iter(values.values())))
    matrices = np.zeros((n_rows, len(layout.outputs), len(layout.inputs)))
    for pair in layout.pairs:
        row, column = layout.place(pair)
        matrices[:, row, column] = values.get(pair, np.nan)
    return matrices


def _equilibrated(gains: Array) -> Array:
    """Scale the rows and the columns of each gain matrix so that their largest entries are ±1.

    That conditions the matrix, and must not change its relative gains. So a wide matrix has only
    its rows scaled, and a tall one only its columns.
    """
    _, n_outputs, n_inputs = gains.shape
    if n_outputs <= n_inputs:
        gains = gains / (np.abs(gains).max(axis=2, keepdims=True) + 1e-300)
    if n_outputs >= n_inputs:
        gains = gains / (np.abs(gains).max(axis=1, keepdims=True) + 1e-300)
    return gains
