"""The result of maximizing the evidence."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.latent import whitened
from bayes_netid.core.threads import single_threaded
from bayes_netid.core.uncertainty.power_sums import WeightedDraws
from bayes_netid.core.uncertainty.sandwich import linear_excess
from bayes_netid.results.dimensions import labelled
from bayes_netid.results.error_distribution import ErrorDistribution
from bayes_netid.results.estimate import Estimate
from bayes_netid.results.storage.files import Saved
from bayes_netid.results.wording.report import Facts

KIND = "empirical-bayes"

_CHAINS, _DRAWS = 4, 500


@dataclass(frozen=True, eq=False, repr=False)
class EmpiricalBayes(Estimate):
    """The parameters at the peak of the evidence, with a Laplace approximation around them.

    The draws in `idata` are independent ones from that approximation, and are marked as such.

    Attributes
    ----------
    log_evidence
        log p(w_j; η) at `parameters`.
    converged
        Whether the method's stopping rule was met.
    method
        ``"auto"`` or ``"em"``.
    """

    log_evidence: float
    converged: bool
    method: str
    _history: dict[str, Any]
    _laplace: Array  # as `ErrorDistribution` stores it
    _weighted: WeightedDraws | None = None
    _priors: tuple[str, ...] = ()  # the names of those that were replaced
    _saved_groups: dict[str, xr.Dataset] | None = None
    _filter_shifts: Array | None = None  # as `Pooled` has them

    @cached_property
    def history(self) -> pd.DataFrame:
        """A row for each iterate: ``stage`` (start, em, quasi-newton), log evidence, θ and σ̄²."""
        return pd.DataFrame(self._history).rename_axis("iteration")

    @property
    def covariance(self) -> Array:
        """The covariance (n_θ, n_θ) of θ."""
        return self._errors.covariance[:-1, :-1].copy()

    @cached_property
    def _groups(self) -> dict[str, xr.Dataset]:
        if self._saved_groups is not None:
            return self._saved_groups
        equation = self._equation
        rng = np.random.default_rng(0)  # a result's bands must not change from call to call
        (main, offsets), at = self._errors.draws(rng, _CHAINS * _DRAWS), self._errors.at
        thetas, point = main[:, :-1], equation.to_point(self.parameters)
        with single_threaded():
            excess = linear_excess(at) if equation.problem.ignores_colour else None
            linear = at.draw(rng, offsets, excess)
            if self._filter_shifts is not None:
                linear.filters[:] += rng.choice(self._filter_shifts, len(thetas))
            white = whitened(equation.problem, point, linear.filters)
        # The hyperparameters are there too, or PyMC's predictions would draw them from the prior.
        values = equation.to_values(np.tile(point, (len(thetas), 1))) | {
            **equation.problem.target.values(thetas),
            "theta": thetas,
            "noise_variance": np.exp(main[:, -1]),
        }
        draws = labelled(
            equation,
            _CHAINS,
            **values,
            impulse_response=linear.filters * equation.units.filters[:, None],
            white_response=white,
            initial_state=linear.states,
            offset=linear.offsets,
        )
        draws.attrs = {
            "inference_library": "bayes-netid",
            "approximation": "Laplace",
            "comment": "Independent draws from a Laplace approximation at the EB fit, not MCMC.",
        }
        observed = labelled(equation, None, output=equation.observed())
        return {"posterior": draws, "observed_data": observed}

    def _intervals(self, prob: float) -> Array:
        limits = self._errors.intervals(prob)
        return np.vstack([limits[:-1], np.exp(limits[-1])])

    def _spreads(self) -> Array:
        sizes = [*np.ones_like(self.theta), self.noise_variance]
        return np.sqrt(self._errors.covariance.diagonal()) * sizes

    @cached_property
    def _errors(self) -> ErrorDistribution:
        return ErrorDistribution(self._equation, self.parameters, self._laplace, self._weighted)

    def _facts(self) -> Facts:
        method = "plain EM" if self.method == "em" else "empirical Bayes"
        method += f" under priors on {', '.join(self._priors)}" * bool(self._priors)
        outcome = "converged" if self.converged else "not converged"
        return [
            ("method", f"{method}, {outcome} after {len(self.history) - 1} iterations"),
            ("log evidence", f"{self.log_evidence:.2f}"),
        ]

    def _extras(self) -> tuple[str, dict[str, Any]]:
        return KIND, {
            "log_evidence": self.log_evidence,
            "converged": self.converged,
            "method": self.method,
            "history": self._history,
            "laplace": self._laplace,
            "cloud": self._weighted,
            "priors": self._priors,
        }

    def _without_draws(self) -> Saved:
        """Return what is to be saved where the draws would take too much room, and are redone."""
        kind, extras = self._extras()
        return Saved(self._common, kind, extras | {"filter_shifts": self._filter_shifts}, {}, {})

    @classmethod
    def _from_saved(cls, saved: Saved) -> Self:
        extras = saved.extras
        return cls(
            *saved.common,
            extras["log_evidence"],
            extras["converged"],
            extras["method"],
            extras["history"],
            np.array(extras["laplace"]),
            WeightedDraws(*map(np.array, extras["cloud"])) if extras.get("cloud") else None,
            tuple(extras.get("priors", ())),
            saved.groups or None,
            np.array(extras["filter_shifts"]) if extras.get("filter_shifts") else None,
            _attrs=saved.attrs,
        )
