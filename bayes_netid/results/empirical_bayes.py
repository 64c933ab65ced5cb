"""The uncertainty of an EB fit: intervals and draws from the Laplace approximation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.latent import whitened
from bayes_netid.core.parts.problem import Coefficients
from bayes_netid.core.threads import single_threaded
from bayes_netid.core.uncertainty.laplace import Share, shares
from bayes_netid.core.uncertainty.sandwich import linear_excess
from bayes_netid.results.dimensions import labelled, level_variables
from bayes_netid.results.error_distribution import ErrorDistribution

#: As many as `MISO.sample` makes by default, since ArviZ only draws results of one shape together.
_CHAINS, _DRAWS = 4, 1000


@dataclass(frozen=True, eq=False, repr=False)
class Laplace:
    """How an EB estimate was reached, and the Laplace approximation around it.

    Attributes
    ----------
    errors
        The distribution of the errors in θ, σ̄² and the noise model.
    log_evidence, converged, method
        As `EmpiricalBayes` shows them.
    history
        The columns of `EmpiricalBayes.history`.
    priors
        The names of the parameters whose priors the user replaced.
    imputations
        The number of imputations of the record whose fits were pooled; zero if there are none.
    filter_shifts : (imputations, n_filters, length)
        How far each of those fits moves the filters, in the core's units.
    saved_groups
        The draws that a file held. They are used instead of new ones.
    draws_per_chain, draws_hyperparameters
        How new draws are made. Only files of earlier releases differ from the defaults.
    """

    errors: ErrorDistribution
    log_evidence: float
    converged: bool
    method: str
    history: dict[str, Any]
    priors: tuple[str, ...] = ()
    imputations: int = 0
    filter_shifts: Array | None = None
    saved_groups: dict[str, xr.Dataset] | None = None
    draws_per_chain: int = _DRAWS
    draws_hyperparameters: bool = True

    @cached_property
    def groups(self) -> dict[str, xr.Dataset]:
        """The groups of the ArviZ data."""
        return self.saved_groups or draw_groups(self, _CHAINS, self.draws_per_chain)

    def intervals(self, prob: float) -> Array:
        """Return the limits (n_θ + 1, 2) of θ and σ̄²."""
        limits = self.errors.intervals(prob)  # whose last row is of log σ̄²
        return np.vstack([limits[:-1], np.exp(limits[-1])])

    def standard_deviations(self) -> Array:
        """Return the standard deviations of θ and σ̄²."""
        deviations = np.sqrt(self.errors.covariance.diagonal())
        deviations[-1] *= self.errors.parameters.noise_variance  # from log σ̄² to σ̄²
        return deviations


def draw_groups(laplace: Laplace, chains: int, draws_per_chain: int) -> dict[str, xr.Dataset]:
    """Draw every variable of the PyMC model, and return ArviZ's groups of draws and of data.

    The draws are independent. They are laid out in chains only because ArviZ expects that.
    """
    equation = laplace.errors.equation
    rng = np.random.default_rng(0)  # a result's bands must not change from call to call
    points, moves = laplace.errors.draws(rng, chains * draws_per_chain)
    with single_threaded():
        linear, white_filters = _draw_linear_unknowns(laplace, rng, points, moves)
    # The hyperparameters are there too, or PyMC's predictions would draw them from the prior.
    draws = labelled(
        equation,
        chains,
        **equation.to_values(points),
        impulse_response=linear.filters * equation.units.filters[:, None],
        white_response=white_filters,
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


def _draw_linear_unknowns(
    laplace: Laplace, rng: np.random.Generator, points: Array, moves: Array
) -> tuple[Coefficients, Array]:
    """Draw the filters, initial states and offsets, which are Gaussian given each of the points.

    ``moves`` are the points' departures from the estimate. The second result is the same filters in
    the coordinates in which their prior is a standard normal.

    An E-step for each point would be slow, so the points are shared among a few values of the
    hyperparameters, with one E-step for each. This writes each point's value into ``points``.
    """
    e_step = laplace.errors.at
    problem = laplace.errors.equation.problem
    # If the noise is only assumed to be white, the residuals' colour adds to the covariance.
    excess = linear_excess(e_step) if problem.noise.is_nominal else None
    if laplace.draws_hyperparameters and excess is None:
        parts = shares(e_step, rng, len(points))
    else:
        parts = [Share(e_step, np.arange(len(points)))]

    drawn: list[Coefficients] = []
    white_filters = []
    for conditional, rows in parts:
        linear = conditional.draw(rng, moves[rows], excess)
        if laplace.filter_shifts is not None:
            linear.filters[:] += rng.choice(laplace.filter_shifts, len(rows))
        points[rows, problem.n_leading :] = conditional.point[problem.n_leading :]
        drawn.append(linear)
        white_filters.append(whitened(problem, conditional.point, linear.filters))

    order = np.argsort(np.concatenate([rows for _, rows in parts]))  # back to that of the points
    joined = Coefficients(
        filters=np.concatenate([part.filters for part in drawn])[order],
        states=np.concatenate([part.states for part in drawn])[order],
        offsets=np.concatenate([part.offsets for part in drawn])[order],
    )
    return joined, np.concatenate(white_filters)[order]
