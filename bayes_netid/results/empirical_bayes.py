"""The result of maximizing the evidence."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.latent import whitened
from bayes_netid.core.parts.problem import Coefficients
from bayes_netid.core.threads import single_threaded
from bayes_netid.core.uncertainty.hyperparameters import Share, shares
from bayes_netid.core.uncertainty.power_sums import WeightedDraws
from bayes_netid.core.uncertainty.sandwich import linear_excess
from bayes_netid.results.dimensions import labelled, level_variables
from bayes_netid.results.error_distribution import ErrorDistribution
from bayes_netid.results.estimate import Estimate
from bayes_netid.results.other_shapes import OtherShape
from bayes_netid.results.storage.files import Saved
from bayes_netid.results.wording.report import Facts

KIND = "empirical-bayes"

#: As many as `MISO.sample` makes by default, since ArviZ only draws results of one shape together.
_CHAINS, _DRAWS = 4, 1000


@dataclass(frozen=True, eq=False, repr=False)
class EmpiricalBayes(Estimate):
    """The result of `MISO.fit`: the most probable parameters, and their uncertainty.

    The parameters maximize the marginal likelihood, or evidence, and a Laplace approximation around
    them gives the intervals.

    The draws in `idata` are independent ones from that approximation, and are marked as such.

    Attributes
    ----------
    parameters
        The estimates of all the parameters, as `Parameters`.
    filters
        The non-parametric weights of the one-step predictor, with a row for each signal.
    notes
        The warnings that came with the fit.
    log_evidence
        The logarithm of the marginal likelihood at `parameters`.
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
    _off_centre: Array
    _weighted: WeightedDraws | None = None
    _priors: tuple[str, ...] = ()  # the names of those that were replaced
    _saved_groups: dict[str, xr.Dataset] | None = None
    _filter_shifts: Array | None = None  # as `Pooled` has them
    _imputations: int = 0
    _draws_per_chain: int = _DRAWS
    _draws_hyperparameters: bool = True

    @cached_property
    def history(self) -> pd.DataFrame:
        """The ``stage`` (start, em or quasi-newton), log evidence, θ and σ̄² of each iterate."""
        return pd.DataFrame(self._history).rename_axis("iteration")

    @property
    def covariance(self) -> Array:
        """The covariance (n_θ, n_θ) of θ."""
        return self._errors.covariance[:-1, :-1].copy()

    def to_arviz(self, like: Estimate | None = None) -> Any:
        """Return the draws for ArviZ, with the outputs along the record's own ``time``.

        Parameters
        ----------
        like
            Another result, whose numbers of chains and draws these draws then have. ArviZ needs
            that to plot the two together.
        """
        if like is None:
            return super().to_arviz()
        if not isinstance(like, Estimate):
            raise TypeError(f"like must be a result, not {type(like).__name__}.")
        sizes = like._groups["posterior"].sizes
        return self._on_times(self._drawn_groups(sizes["chain"], sizes["draw"]))

    @cached_property
    def _groups(self) -> dict[str, xr.Dataset]:
        return self._saved_groups or self._drawn_groups(_CHAINS, self._draws_per_chain)

    def _drawn_groups(self, chains: int, count: int) -> dict[str, xr.Dataset]:
        equation = self._equation
        rng = np.random.default_rng(0)  # a result's bands must not change from call to call
        points, moves = self._errors.draws(rng, chains * count)
        with single_threaded():
            linear, white = self._linear_draws(rng, points, moves)
        # The hyperparameters are there too, or PyMC's predictions would draw them from the prior.
        values = equation.to_values(points)
        draws = labelled(
            equation,
            chains,
            **values,
            impulse_response=linear.filters * equation.units.filters[:, None],
            white_response=white,
            initial_state=linear.states,
            **level_variables(equation.problem, points, linear.offsets),
        )
        draws.attrs = {
            "inference_library": "bayes-netid",
            "approximation": "Laplace",
            "comment": "Independent draws from a Laplace approximation at the EB fit, not MCMC.",
        }
        observed = labelled(equation, None, output=equation.observed())
        return {"posterior": draws, "observed_data": observed}

    def _linear_draws(
        self, rng: np.random.Generator, points: Array, moves: Array
    ) -> tuple[Coefficients, Array]:
        """Draw the linear unknowns and their whitened filters; give the points their kernels."""
        at, problem = self._errors.at, self._equation.problem
        excess = linear_excess(at) if problem.noise.is_nominal else None
        parts = [Share(at, np.arange(len(points)))]
        if self._draws_hyperparameters and excess is None:
            parts = shares(at, rng, len(points))
        drawn, whites = [], []
        for own, rows in parts:
            drawn.append(linear := own.draw(rng, moves[rows], excess))
            if self._filter_shifts is not None:
                linear.filters[:] += rng.choice(self._filter_shifts, len(rows))
            points[rows, problem.n_leading :] = own.point[problem.n_leading :]
            whites.append(whitened(problem, own.point, linear.filters))
        order = np.argsort(np.concatenate([rows for _, rows in parts]))
        joined = (np.concatenate(arrays)[order] for arrays in zip(*drawn, strict=True))
        return Coefficients(*joined), np.concatenate(whites)[order]

    @property
    def _has_converged(self) -> bool:
        return self.converged

    def _intervals(self, prob: float) -> Array:
        limits = self._errors.intervals(prob)
        return np.vstack([limits[:-1], np.exp(limits[-1])])

    def _spreads(self) -> Array:
        sizes = [*np.ones_like(self.theta), self.noise_variance]
        return np.sqrt(self._errors.covariance.diagonal()) * sizes

    @cached_property
    def _errors(self) -> ErrorDistribution:
        return ErrorDistribution(
            self._equation, self.parameters, self._laplace, self._weighted, self._off_centre
        )

    def _facts(self) -> Facts:
        method = "plain EM" if self.method == "em" else "empirical Bayes"
        method += f" under priors on {', '.join(self._priors)}" * bool(self._priors)
        outcome = "converged" if self.converged else "not converged"
        share = sum(shape.weight for shape in self._other_shapes)
        shapes = f"those of the responses give other structures a weight of {share:.2f}"
        pooling = f"multiple: fits to {self._imputations} imputations, pooled by Rubin's rules"
        count = len(self.history) - 1
        return [
            ("method", f"{method}, {outcome} after {count} iteration{'s' * (count != 1)}"),
            ("log evidence", f"{self.log_evidence:.2f}"),
            *([("bands", shapes)] if share >= 0.1 else []),
            *[("imputation", pooling)] * bool(self._imputations),
        ]

    def _extras(self) -> tuple[str, dict[str, Any]]:
        return KIND, {
            "log_evidence": self.log_evidence,
            "converged": self.converged,
            "method": self.method,
            "history": self._history,
            "laplace": self._laplace,
            "off_centre": self._off_centre,
            "weighted_draws": self._weighted,
            "priors": self._priors,
            "filter_shifts": self._filter_shifts,
            "imputations": self._imputations,
            "draws": self._draws_per_chain,
            "draws_hyperparameters": self._draws_hyperparameters,
            "other_shapes": [shape.saved() for shape in self._other_shapes],
        }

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
            np.array(extras["off_centre"]),
            WeightedDraws(*map(np.array, extras["weighted_draws"]))
            if extras["weighted_draws"]
            else None,
            tuple(extras["priors"]),
            saved.groups or None,
            np.array(extras["filter_shifts"]) if extras["filter_shifts"] else None,
            extras["imputations"],
            extras["draws"],
            extras["draws_hyperparameters"],
            _other_shapes=tuple(
                OtherShape.from_saved(saved.common[0], s) for s in extras["other_shapes"]
            ),
            _attrs=saved.attrs,
        )
