"""The record of a fitted equation, and the modules that follow from it.

`EmpiricalBayes` and `Posterior` each hold one `FittedEquation`. Everything that they can do is a
function of that record: see `responses`, `curves`, `export`, `summary`, `saving` and
`new_data.runs`.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.transfer import Transfers, stacked
from bayes_netid.model.equation import Equation
from bayes_netid.model.parameters import Parameters, as_dict
from bayes_netid.results.dimensions import pooled
from bayes_netid.results.empirical_bayes import Laplace
from bayes_netid.results.finding import Finding
from bayes_netid.results.new_data.replay import Replay
from bayes_netid.results.other_shapes import OtherShape, ShapeDraws
from bayes_netid.results.posterior import Chains
from bayes_netid.support.errors import check_choice


class Draws(NamedTuple):
    """The draws of a fit, with a row for each and the chains end to end.

    Attributes
    ----------
    points : (n_draws, n_coordinates)
        All the parameters η, in the core's coordinates.
    filters : (n_draws, n_filters, length)
        The non-parametric filters M, in the user's units.
    thetas : (n_draws, n_θ)
        The target's θ, in the user's units.
    noise_variances : (n_draws,)
        σ̄², in the user's units.
    """

    points: Array
    filters: Array
    thetas: Array
    noise_variances: Array


@dataclass(frozen=True, eq=False, repr=False)
class FittedEquation:
    """One equation, with its estimate, its uncertainty and what the checks have found.

    The properties follow from the fields. Those that take work are computed once, when first used.

    Attributes
    ----------
    equation
        The model, with every choice made, and the data that it was fitted to.
    parameters
        The point estimate of η, in the user's units.
    filters : (n_filters, length)
        The posterior means of the non-parametric filters M, in the user's units.
    inference
        Where the uncertainty comes from: the Laplace approximation of an EB fit, or Markov chains.
        Both give ``groups`` of draws, ``intervals``, ``standard_deviations`` and ``converged``.
    notes
        The text of each warning.
    reasons
        A line for each choice that the data made.
    remarks
        The text of each finding that is too slight for a warning.
    findings
        What the checks found. A file keeps only their text, so a loaded result has none.
    attrs
        The attributes of the ArviZ data as a whole.
    other_shapes
        The structures that came near the chosen one in the search. They widen the bands.
    drawn_modules
        The cache of `module_draws`, by input.
    """

    equation: Equation
    parameters: Parameters
    filters: Array
    inference: Laplace | Chains
    notes: tuple[str, ...] = ()
    reasons: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    attrs: dict[Any, Any] = field(default_factory=dict)
    other_shapes: tuple[OtherShape, ...] = ()
    drawn_modules: dict[str, Transfers] = field(default_factory=dict, init=False)

    @property
    def is_sampled(self) -> bool:
        """Whether this is the full posterior, and not an EB fit."""
        return isinstance(self.inference, Chains)

    @property
    def posterior(self) -> xr.Dataset:
        """The draws of every variable, labelled by chain and draw."""
        return self.inference.groups["posterior"]

    @cached_property
    def point(self) -> Array:
        """The estimate in the core's coordinates."""
        return self.equation.to_points(as_dict(self.parameters))

    @cached_property
    def replay(self) -> Replay:
        """The estimated model, ready to be run on a record."""
        return Replay(self.equation, self.point, self.filters)

    @cached_property
    def draws(self) -> Draws:
        """The draws as plain arrays. A parameter that was not drawn keeps its estimate."""
        posterior = self.posterior
        names = [name for name in self.equation.problem.places if name in posterior]
        drawn = {name: pooled(posterior, name) for name in [*names, "theta"]}
        return Draws(
            points=self.equation.to_points(as_dict(self.parameters) | drawn),
            filters=pooled(posterior, "impulse_response"),
            thetas=drawn["theta"],
            noise_variances=drawn["noise_variance"],
        )

    @cached_property
    def draws_by_shape(self) -> list[ShapeDraws]:
        """The draws for the bands, with one entry for each plausible structure, the chosen first.

        Each of the `other_shapes` gives its weight's share of the draws, and the chosen structure
        gives the rest. In all there are as many as `draws` has.
        """
        n_draws = len(self.draws.points)
        others = [shape.draws(n_draws) for shape in self.other_shapes]
        n_own = n_draws - sum(len(other.points) for other in others)
        own = ShapeDraws(self.equation, self.draws.points[:n_own], self.draws.filters[:n_own])
        return [shape for shape in (own, *others) if len(shape.points)]


def input_name(equation: Equation, input: str | None) -> str:
    """Check the name of an input. None stands for the target, or for the only input."""
    inputs = equation.structure.inputs
    has_default = equation.structure.target is not None or len(inputs) == 1
    if input is None and has_default:
        return inputs[0]
    check_choice("input", input, inputs)
    return inputs[inputs.index(input)]  # the model's own name, which is never None


def target_name(equation: Equation) -> str:
    """Return the input of the parametric module, and refuse a fit that has none."""
    if equation.structure.target is None:
        raise ValueError("Only a parametric target has poles and zeros, and this fit has none.")
    return equation.structure.target


def modules_at(equation: Equation, points: Array, filters: Array, input: str) -> Transfers:
    """Return the transfer function from an input, for each row of the points and the filters."""
    return equation.module(points, filters, equation.structure.inputs.index(input))


def estimated_module(fit: FittedEquation, input: str) -> Transfers:
    """Return the estimated transfer function from an input, as a stack of one row."""
    return modules_at(fit.equation, fit.point[None], fit.filters[None], input)


def module_draws(fit: FittedEquation, input: str) -> Transfers:
    """Return the transfer function from an input in each draw, under the chosen structure."""
    if input not in fit.drawn_modules:
        draws = fit.draws
        fit.drawn_modules[input] = modules_at(fit.equation, draws.points, draws.filters, input)
    return fit.drawn_modules[input]


def plausible_modules(fit: FittedEquation, input: str) -> Transfers:
    """Return draws of an input's transfer function that allow for the choice of the structure.

    Each plausible structure has its share of the rows, as in `FittedEquation.draws_by_shape`.
    """
    if not fit.other_shapes:
        return module_draws(fit, input)
    shapes = fit.draws_by_shape
    return stacked([modules_at(s.equation, s.points, s.filters, input) for s in shapes])


def plausible_thetas(fit: FittedEquation) -> Array:
    """Return θ for each row of the `plausible_modules`.

    If another structure has other entries in θ, the draws of the chosen one are returned instead.
    """
    names = fit.equation.problem.target.names
    shapes = fit.draws_by_shape
    have_same_entries = all(shape.equation.problem.target.names == names for shape in shapes)
    if fit.other_shapes and have_same_entries:
        return np.vstack([shape.equation.user_theta(shape.points) for shape in shapes])
    return fit.draws.thetas


def own_poles(equation: Equation, points: Array, input: str) -> Array:
    """Return for each point the pole p of an input's own lag 1 / (1 − p q⁻¹); zero without one."""
    if not equation.structure.modules.own_poles:
        return np.zeros(len(points))
    column = equation.structure.filters.index(input) - 1  # the output's filter comes first
    return equation.problem.poles(points)[:, column]


def plausible_poles(fit: FittedEquation, input: str) -> Array:
    """Return the `own_poles` for each row of the `plausible_modules`."""
    shapes = fit.draws_by_shape
    return np.concatenate([own_poles(shape.equation, shape.points, input) for shape in shapes])
