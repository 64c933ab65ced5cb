"""The result of sampling."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.curve import WEIGHTS
from bayes_netid.model.equation import Equation
from bayes_netid.model.packing import parameters_of
from bayes_netid.results.bands import quantiles
from bayes_netid.results.dimensions import pooled
from bayes_netid.results.estimate import Estimate
from bayes_netid.results.mixing import (
    LEAST_ESS,
    MOST_DIVERGENT,
    MOST_R_HAT,
    mixing,
    within_imputations,
)
from bayes_netid.results.storage.files import Saved
from bayes_netid.results.wording.report import Facts

KIND = "posterior"

#: The attribute of the draws that says on how many imputations of the record they were made.
IMPUTATIONS = "imputations"
#: The attribute that names the variables which ``pm.do`` held fixed.
FIXED = "fixed"


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Estimate):
    """The result of `MISO.sample`: draws from the full posterior.

    `theta`, `noise_variance`, `filters` and any curves are posterior means, and the point responses
    are those of the model that they make. The hyperparameters in `parameters` are medians.
    """

    _sampled: dict[str, xr.Dataset]

    @property
    def divergences(self) -> int:
        """The number of draws that ended in a divergence."""
        return int(np.sum(self._statistics.get("diverging", 0)))

    def table(self, prob: float = 0.9) -> pd.DataFrame:
        """Return the columns of `EmpiricalBayes.table`, with ``r_hat`` and the bulk ``ess``."""
        return super().table(prob).assign(**self._mixing)

    @classmethod
    def _from_draws(
        cls, equation: Equation, groups: dict[str, xr.Dataset], notes: list[str]
    ) -> Self:
        draws = groups["posterior"]
        values: dict[str, Any] = {
            name: np.median(pooled(draws, name), axis=0) for name in equation.problem.places
        }
        means = ["theta", "noise_variance", *[WEIGHTS.name] * (WEIGHTS.name in values)]
        values |= {name: pooled(draws, name).mean(axis=0) for name in means}
        filters = pooled(draws, "impulse_response").mean(axis=0)
        result = cls(equation, parameters_of(values), filters, (), (), groups)
        return replace(result, notes=(*result._mixing_notes(), *notes))

    @classmethod
    def _from_saved(cls, saved: Saved) -> Self:
        return cls(*saved.common, saved.groups, _attrs=saved.attrs)

    @property
    def _statistics(self) -> xr.Dataset:
        return self._sampled.get("sample_stats", xr.Dataset())

    @property
    def _groups(self) -> dict[str, xr.Dataset]:
        return self._sampled

    @cached_property
    def _main_draws(self) -> Array:
        """θ and σ̄² as (n_draws, n_θ + 1)."""
        return np.column_stack([self._draws.thetas, self._draws.noise_variances])

    @cached_property
    def _mixing(self) -> dict[str, Array]:
        return self._mixing_of(self._main_draws)

    def _mixing_of(self, columns: Array) -> dict[str, Array]:
        if "imputation" in self._statistics:
            columns = within_imputations(columns, self._statistics["imputation"].to_numpy())
        return mixing(columns, self._sampled["posterior"].sizes["chain"])

    @property
    def _imputations(self) -> int:
        return int(self._sampled["posterior"].attrs.get(IMPUTATIONS, 0))

    @property
    def _worst_mixing(self) -> tuple[float, float]:
        """The largest R-hat and the smallest ESS."""
        moving = np.append(~self._equation.is_stated, True)
        if FIXED in self._sampled["posterior"].attrs:
            moving &= np.ptp(self._main_draws, axis=0) > 0
        r_hats, sizes = self._mixing["r_hat"][moving], self._mixing["ess"][moving]
        return r_hats.max(initial=1.0), sizes.min(initial=np.inf)

    def _mixing_notes(self) -> list[str]:
        (r_hat, ess), notes = self._worst_mixing, []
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

    @property
    def _has_converged(self) -> bool:
        return not self._mixing_notes()

    def _intervals(self, prob: float) -> Array:
        return quantiles(self._main_draws, prob)

    def _spreads(self) -> Array:
        return self._main_draws.std(axis=0, ddof=1) * np.append(~self._equation.is_stated, True)

    def _facts(self) -> Facts:
        sizes = self._sampled["posterior"].sizes
        run, statistics = f"{sizes['chain']} chains of {sizes['draw']} draws", self._statistics
        method = f"full posterior, {run}"
        if "diverging" in statistics:
            depths = statistics.get("tree_depth", statistics.get("depth", 0))
            how = "NUTS" if np.all(depths) else "Hamiltonian Monte Carlo"
            method = f"full posterior by {how}, {run}, {self.divergences} divergences"
        count = self._imputations
        imputation = (
            f"multiple: the draws pool separate chains on {count} imputations of the record"
        )
        if count == 1:
            imputation = "single: the draws take one imputation of the record as known"
        facts = [("method", method)]
        if count:
            facts.append(("imputation", imputation))
        if FIXED in self._sampled["posterior"].attrs:
            facts.append(("held fixed", self._sampled["posterior"].attrs[FIXED]))
        return facts

    def _extras(self) -> tuple[str, dict[str, Any]]:
        return KIND, {}
