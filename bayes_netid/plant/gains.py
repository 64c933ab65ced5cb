"""A plant's gain matrix and its relative gain array."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.network.description import Edge
from bayes_netid.plant.fitted import Modules
from bayes_netid.results.bands import band
from bayes_netid.results.mixing import mixing

_SINGULAR = 1e-12  # the least singular value, with rows and columns of unit size


class Gains(Modules):
    """The methods of a `PlantFit` that describe its steady state."""

    def static_gain(self) -> pd.DataFrame:
        """Return the gains at frequency zero, of outputs by inputs.

        An absent module has zero, an integrating one infinity, and one that failed NaN.
        """
        return self._labelled(self._gains(self._estimates)[0])

    def relative_gain(self) -> pd.DataFrame:
        """Return the relative gain array, K ∘ (K⁻¹)ᵀ, of outputs by inputs.

        A plant that is not square takes the pseudo-inverse. With more inputs than outputs the
        array then depends on the inputs' units, and with fewer on those of the outputs. An output
        that integrates enters by the slopes that steps in its inputs end on.

        Raises
        ------
        ValueError
            If a module failed, or if the gain matrix is singular.
        """
        if cause := self._without_relative_gains:
            raise ValueError(f"There are no relative gains, since {cause}")
        return self._labelled(relative_gains(self._steady_matrices(self._estimates))[0])

    def table(self, prob: float = 0.9) -> pd.DataFrame:
        """Return ``estimate``, ``sd``, ``lower`` and ``upper`` by quantity, input and output.

        The quantities are ``static_gain``, ``relative_gain``, and the entries of θ of each
        parametric module. A sampled plant has ``r_hat`` and the bulk ``ess`` too.
        """
        tables, places = {}, np.transpose([self._place(pair) for pair in self])
        for name, (estimate, matrices) in self._matrices.items():
            draws = matrices[:, *places]
            with np.errstate(invalid="ignore"):  # an integrator's gain is infinite
                table = band(estimate[*places], draws, prob, pd.MultiIndex.from_tuples(list(self)))
                table.insert(1, "sd", draws.std(axis=0, ddof=1))
            tables[name] = table.assign(**mixing(draws, self._shape[0]) if self._is_sampled else {})
        whole = pd.concat(tables)
        if thetas := {fit: r.table(prob)[:-1] for fit, r in self._results.items() if len(r.theta)}:
            whole = pd.concat([whole, pd.concat(thetas).reorder_levels([2, 0, 1])])
        # pandas only slices an index that is sorted by its levels, so they take the user's order.
        levels = whole.index.unique(0), pd.Index(self.inputs), pd.Index(self.outputs)
        codes = [own.get_indexer(whole.index.get_level_values(k)) for k, own in enumerate(levels)]
        index = pd.MultiIndex(levels, codes, names=["quantity", "input", "output"])
        return whole.set_axis(index).iloc[np.lexsort(codes[::-1])]

    @cached_property
    def _matrices(self) -> dict[str, tuple[Array, Array]]:
        """The estimate and the draws of the gain matrix, and of any relative gain array."""
        both = self._estimates, self._module_draws
        found = {"static_gain": [self._gains(modules) for modules in both]}
        if not self._without_relative_gains:
            found["relative_gain"] = [relative_gains(self._steady_matrices(m)) for m in both]
        return {name: (estimate[0], draws) for name, (estimate, draws) in found.items()}

    @cached_property
    def _without_relative_gains(self) -> str:
        """Why there are none, if so."""
        if self.errors:
            return self._first_failure
        gains = _equilibrated(self._steady_matrices(self._estimates))[0]
        is_singular = np.linalg.svd(gains, compute_uv=False)[-1] < _SINGULAR
        return "the gain matrix is singular." * bool(is_singular)

    @property
    def _reversed_share(self) -> float:
        """The share of the draws in which the gain matrix's determinant has the other sign."""
        if self._without_relative_gains or len(self.inputs) != len(self.outputs):
            return 0.0
        both = self._estimates, self._module_draws
        estimate, draws = (np.linalg.slogdet(self._steady_matrices(m))[0] for m in both)
        return float(np.mean(draws != estimate))

    def _gains(self, modules: Mapping[Edge, Transfers]) -> Array:
        return self._arranged({pair: module.static_gain() for pair, module in modules.items()})

    def _steady_matrices(self, modules: Mapping[Edge, Transfers]) -> Array:
        """Return the gain matrices, with the final slopes in the rows of outputs that integrate."""
        gains = self._gains(modules)
        slopes = self._arranged({pair: module.final_slope() for pair, module in modules.items()})
        return np.where(np.isinf(gains).any(axis=2, keepdims=True), slopes, gains)

    def _arranged(self, values: Mapping[Edge, Array]) -> Array:
        """Return matrices (n_rows, n_outputs, n_inputs)."""
        count = len(next(iter(values.values())))
        matrices = np.zeros((count, len(self.outputs), len(self.inputs)))
        for pair in self._layout.pairs:
            matrices[:, *self._place(pair)] = values.get(pair, np.nan)
        return matrices

    def _place(self, pair: Edge) -> tuple[int, int]:
        return self.outputs.index(pair[1]), self.inputs.index(pair[0])

    def _labelled(self, matrix: Array) -> pd.DataFrame:
        names = pd.Index(self.outputs, name="output"), pd.Index(self.inputs, name="input")
        return pd.DataFrame(matrix + 0.0, *names)  # without negative zeros


def relative_gains(gains: Array) -> Array:
    """Return the relative gain array of each matrix in a stack."""
    gains = _equilibrated(gains)
    return gains * np.linalg.pinv(gains).transpose(0, 2, 1)


def _equilibrated(gains: Array) -> Array:
    """Scale the rows and the columns to unit size, as far as the relative gains do not notice."""
    _, rows, columns = gains.shape
    for axis in [2] * (rows <= columns) + [1] * (rows >= columns):
        gains = gains / (np.abs(gains).max(axis=axis, keepdims=True) + 1e-300)
    return gains
