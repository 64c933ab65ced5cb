"""The result of sampling."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.latent import whitened
from bayes_netid.core.threads import single_threaded
from bayes_netid.model.equation import Equation
from bayes_netid.model.packing import parameters_of
from bayes_netid.results.bands import quantiles
from bayes_netid.results.dimensions import pooled
from bayes_netid.results.estimate import Estimate
from bayes_netid.results.storage.files import Saved
from bayes_netid.results.wording.report import Facts
from bayes_netid.support import compat

KIND = "posterior"

MOST_R_HAT, LEAST_ESS, MOST_DIVERGENT = 1.01, 400, 0.005


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Estimate):
    """Draws from the full posterior.

    `theta`, `noise_variance` and `filters` are posterior means, and the point responses are those
    of the model that they make. The hyperparameters in `parameters` are medians.
    """

    _sampled: dict[str, xr.Dataset]

    @property
    def divergences(self) -> int:
        """The number of draws that ended in a divergence."""
        return int(np.sum(self._statistics.get("diverging", 0)))

    def table(self, prob: float = 0.9) -> pd.DataFrame:
        """Return the columns of `Estimate.table`, with ``r_hat`` and the bulk ``ess``."""
        return super().table(prob).assign(**self._mixing)

    @classmethod
    def _from_draws(
        cls, equation: Equation, groups: dict[str, xr.Dataset], notes: list[str]
    ) -> Self:
        draws = groups["posterior"]
        values: dict[str, Any] = {
            name: np.median(pooled(draws, name), axis=0) for name in equation.problem.places
        }
        values |= {name: pooled(draws, name).mean(axis=0) for name in ("theta", "noise_variance")}
        filters = pooled(draws, "impulse_response").mean(axis=0)
        result = cls(equation, parameters_of(values), filters, (), (), groups)
        return replace(result, notes=(*result._mixing_notes(), *notes))

    @classmethod
    def _from_saved(cls, saved: Saved) -> Self:
        equation, groups = saved.common.equation, saved.groups
        if "white_response" not in (draws := groups["posterior"]):  # as in format version 1
            values = {name: pooled(draws, name) for name in ("theta", *equation.problem.places)}
            filters = pooled(draws, "impulse_response") / equation.units.filters[:, None]
            pairs = zip(equation.to_points(values), filters, strict=True)
            with single_threaded():
                white = [whitened(equation.problem, point, m[None])[0] for point, m in pairs]
            response = draws["impulse_response"]
            groups["posterior"] = draws.assign(
                white_response=response.copy(data=np.reshape(white, response.shape))
            )
        return cls(*saved.common, groups, _attrs=saved.attrs)

    @property
    def _statistics(self) -> xr.Dataset:
        return self._sampled.get("sample_stats", xr.Dataset())

    @property
    def _groups(self) -> dict[str, xr.Dataset]:
        return self._sampled

    @cached_property
    def _main_draws(self) -> Array:
        """θ and σ̄² as (n_draws, n_θ + 1)."""
        thetas, _, variances = self._draws()
        return np.column_stack([thetas, variances])

    @cached_property
    def _mixing(self) -> dict[str, Array]:
        az, chains = compat.arviz(), self._sampled["posterior"].sizes["chain"]
        values = self._main_draws.reshape(chains, -1, self._main_draws.shape[1])
        draws = xr.Dataset({"value": (("chain", "draw", "parameter"), values)})
        with np.errstate(all="ignore"):  # a stuck chain gives NaN, which is reported
            r_hat = az.rhat(draws)["value"].values if chains > 1 else values[0, 0] * np.nan
            return {"r_hat": r_hat, "ess": az.ess(draws, method="bulk")["value"].values}

    def _mixing_notes(self) -> list[str]:
        moving = np.append(~self._equation.is_stated, True)
        r_hat, ess = self._mixing["r_hat"][moving].max(), self._mixing["ess"][moving].min()
        notes = []
        if np.isnan(r_hat):
            notes.append("R-hat cannot be computed: it needs at least two chains that move.")
        elif r_hat > MOST_R_HAT:
            notes.append(
                f"The chains disagree: R-hat is {r_hat:.3f}, above {MOST_R_HAT}. Draw more, and "
                "look at the trace for rival optima."
            )
        if not ess >= LEAST_ESS:
            notes.append(
                f"The smallest effective sample size (ESS) is {ess:.0f}, below {LEAST_ESS}. "
                "Draw more."
            )
        if self.divergences >= MOST_DIVERGENT * len(self._main_draws):
            notes.append(
                f"{self.divergences} of {len(self._main_draws)} draws ended in divergences, so the "
                "posterior may be biased. Raise target_accept."
            )
        return notes

    def _intervals(self, prob: float) -> Array:
        return quantiles(self._main_draws, prob)

    def _spreads(self) -> Array:
        return self._main_draws.std(axis=0, ddof=1) * np.append(~self._equation.is_stated, True)

    def _facts(self) -> Facts:
        sizes = self._sampled["posterior"].sizes
        run, statistics = f"{sizes['chain']} chains of {sizes['draw']} draws", self._statistics
        if "diverging" not in statistics:
            return [("method", f"full posterior, {run}")]
        depths = statistics.get("tree_depth", statistics.get("depth", 0))
        how = " by NUTS" if np.all(depths) else " by Hamiltonian Monte Carlo"
        return [("method", f"full posterior{how}, {run}, {self.divergences} divergences")]

    def _extras(self) -> tuple[str, dict[str, Any]]:
        return KIND, {}
