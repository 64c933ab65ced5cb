"""The uncertainty of a sampled fit: its Markov chains, and whether they can be trusted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_netid.core.arrays import Array, Mask
from bayes_netid.core.parts.curve import WEIGHTS
from bayes_netid.model.equation import Equation
from bayes_netid.model.packing import parameters_of
from bayes_netid.model.parameters import Parameters
from bayes_netid.results.bands import quantiles
from bayes_netid.results.dimensions import pooled
from bayes_netid.results.mixing import (
    LEAST_ESS,
    MOST_DIVERGENT,
    MOST_R_HAT,
    mixing,
    within_imputations,
)

#: The attribute of the draws that says on how many imputations of the record they were made.
IMPUTATIONS = "imputations"
#: The attribute that names the variables which ``pm.do`` held fixed.
FIXED = "fixed"


class WorstMixing(NamedTuple):
    """The largest R-hat and the smallest effective sample size among θ and σ̄²."""

    r_hat: float
    ess: float


@dataclass(frozen=True, eq=False, repr=False)
class Chains:
    """Draws from an equation's full posterior, as the ``groups`` of ArviZ data."""

    equation: Equation
    groups: dict[str, xr.Dataset]

    @property
    def statistics(self) -> xr.Dataset:
        """What the sampler recorded of each draw. A user's trace may have none of that."""
        return self.groups.get("sample_stats", xr.Dataset())

    @property
    def divergences(self) -> int:
        """The number of draws that ended in a divergence."""
        return int(np.sum(self.statistics.get("diverging", 0)))

    @property
    def imputations(self) -> int:
        """The number of imputations of the record that were sampled; zero if it needed none."""
        return int(self.groups["posterior"].attrs.get(IMPUTATIONS, 0))

    @cached_property
    def main_draws(self) -> Array:
        """θ and σ̄² as (n_draws, n_θ + 1)."""
        draws = self.groups["posterior"]
        return np.column_stack([pooled(draws, "theta"), pooled(draws, "noise_variance")])

    @cached_property
    def main_mixing(self) -> dict[str, Array]:
        """The ``r_hat`` and the bulk ``ess`` of θ and σ̄²."""
        return mixing_of(self, self.main_draws)

    @property
    def converged(self) -> bool:
        """Whether the chains have mixed, with few divergences."""
        return not convergence_notes(self)

    def intervals(self, prob: float) -> Array:
        """Return the limits (n_θ + 1, 2) of θ and σ̄²."""
        return quantiles(self.main_draws, prob)

    def standard_deviations(self) -> Array:
        """Return the standard deviations of θ and σ̄², which are zero for what was stated."""
        return np.where(_is_estimated(self.equation), self.main_draws.std(axis=0, ddof=1), 0.0)


def point_estimate(chains: Chains) -> Parameters:
    """Return the posterior means of θ, σ̄² and any curves, and the medians of the rest."""
    draws = chains.groups["posterior"]
    values: dict[str, Any] = {
        name: np.median(pooled(draws, name), axis=0) for name in chains.equation.problem.places
    }
    averaged = ["theta", "noise_variance"]
    if WEIGHTS.name in values:
        averaged.append(WEIGHTS.name)
    for name in averaged:
        values[name] = pooled(draws, name).mean(axis=0)
    return parameters_of(values)


def mixing_of(chains: Chains, columns: Array) -> dict[str, Array]:
    """Return the ``r_hat`` and the bulk ``ess`` of quantities (n_draws, n) of these draws."""
    if "imputation" in chains.statistics:
        columns = within_imputations(columns, chains.statistics["imputation"].to_numpy())
    return mixing(columns, chains.groups["posterior"].sizes["chain"])


def worst_mixing(chains: Chains) -> WorstMixing:
    """Return the worst diagnostics of θ and σ̄², apart from entries that were held fixed."""
    is_moving = _is_estimated(chains.equation)
    if FIXED in chains.groups["posterior"].attrs:
        is_moving &= np.ptp(chains.main_draws, axis=0) > 0
    return WorstMixing(
        r_hat=chains.main_mixing["r_hat"][is_moving].max(initial=1.0),
        ess=chains.main_mixing["ess"][is_moving].min(initial=np.inf),
    )


def convergence_notes(chains: Chains) -> list[str]:
    """Return a warning for each of R-hat, the ESS and the divergences that is out of bounds."""
    r_hat, ess = worst_mixing(chains)
    n_draws = len(chains.main_draws)
    notes = []
    if np.isnan(r_hat):
        notes.append("R-hat cannot be computed: it needs at least two chains that move.")
    elif r_hat > MOST_R_HAT:
        notes.append(
            f"The chains disagree: R-hat is {r_hat:.3f}, above {MOST_R_HAT}. Draw more, and "
            "look at the trace for rival optima."
        )
    if np.isnan(ess) or ess < LEAST_ESS:
        notes.append(
            f"The smallest effective sample size (ESS) is {ess:.0f}, below {LEAST_ESS}. Draw more."
        )
    if chains.divergences >= MOST_DIVERGENT * n_draws:
        notes.append(
            f"{chains.divergences} of {n_draws} draws ended in divergences, so the "
            "posterior may be biased. Raise target_accept."
        )
    return notes


def _is_estimated(equation: Equation) -> Mask:
    """Mark the entries of θ that the user has not stated, and σ̄² after them."""
    return np.append(~equation.is_stated, True)
