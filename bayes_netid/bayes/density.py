"""The posterior of η as the package's own sampler and `MISO.fit` see it.

It is the density of `to_pymc(marginalize=True)`. But the parameters that keep their default prior
are one vector, and that prior is a part of the evidence's operation. What is left of the graph is
so small that it runs fast without a compiler, unless the replaced priors are intricate.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.pytensorf import join_nonshared_inputs

from bayes_netid.bayes import ops
from bayes_netid.bayes.initial_point import InitialPoint, start_at
from bayes_netid.bayes.priors import with_noise_floor, with_stable_coordinates
from bayes_netid.bayes.user_priors import Priors, add_user_prior, checked_priors
from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.search.climb import Optimum
from bayes_netid.core.uncertainty.laplace import square_root
from bayes_netid.model.equation import Equation
from bayes_netid.model.packing import in_order
from bayes_netid.results.dimensions import coordinates
from bayes_netid.support.compat import exact_arithmetic, interpreted

#: The model's variable for the parameters that keep their default prior.
KEPT = "kept_parameters"

#: Compiling takes some seconds, which pays from so many draws times operations in the priors.
_WORTH_COMPILING = 150_000


class Term:
    """The log evidence plus the default log priors, with its gradient, computed in NumPy.

    ``kept`` has the places in a point of the parameters that keep their default prior, and
    ``others`` those of the parameters whose priors are PyMC's to evaluate.

    The argument x lists the kept coordinates first, and then the others. The point is
    centre + axes · x. That only puts them back in order, except for the kept entries of θ, which x
    measures from the start in standard errors.
    """

    def __init__(self, equation: Equation, start: InitialPoint, kept: Indices) -> None:
        problem = equation.problem
        size = len(start.point)
        self.evidence = Evidence(problem, ROUGH)
        self.constant = equation.log_jacobian  # from the scaled output to the user's units
        self.others = np.delete(np.arange(size), kept)

        spread = start.prior.spread.copy()
        spread[self.others] = np.inf  # their priors are the user's, and lie outside this term
        self.prior = replace(start.prior, spread=spread)

        in_theta = kept[kept < problem.n_theta]
        self.centre = np.zeros(size)
        self.centre[in_theta] = start.point[in_theta]
        self.axes = np.eye(size)[:, [*kept, *self.others]]
        self.axes[in_theta, : len(in_theta)] = square_root(start.root[in_theta])
        self._last: Conditional | None = None
        self._kept: Conditional | None = None

    def __call__(self, x: Array) -> tuple[float, Array]:
        """Return the log evidence plus the default log priors at x, and the gradient by x."""
        point = self.centre + self.axes @ x
        if not self.evidence.problem.supports(point):
            return -np.inf, np.zeros_like(x)
        at = self._at(point)
        value = at.value + self.prior.log_density(point) + self.constant
        return value, (at.gradient + self.prior.gradient(point)) @ self.axes

    def use(self, evidence: Evidence) -> None:
        """Switch to the evidence of another imputation, and drop the saved E-steps."""
        self.evidence = evidence
        self._last = None
        self._kept = None

    def keep(self, point: Array) -> Conditional:
        """Return the E-step at a point, and keep it: the next trajectory starts there."""
        self._kept = self._at(point)
        return self._kept

    def _at(self, point: Array) -> Conditional:
        """Return the E-step at a point, without computing the last or the kept one again."""
        for known in (self._last, self._kept):
            if known is not None and known.point.tobytes() == point.tobytes():
                return known
        self._last = self.evidence(point)
        return self._last


class Density:
    """A PyMC ``model`` of η, and its log density as a function of the *position*.

    The position is the vector of the model's unconstrained values, end to end.

    Attributes
    ----------
    stated
        The priors that the user has given.
    priors
        All priors that are variables of the model: the stated ones, and any default one that is
        truncated or needs a transform of PyMC's.
    kept
        The places in a point of all other parameters. They are the position's first entries.
    initial
        The position at which the model starts, as ``initial.data``, and its layout.
    """

    def __init__(
        self, equation: Equation, optimum: Optimum, priors: Priors | None, *, for_sampling: bool
    ) -> None:
        problem = equation.problem
        self.equation = equation
        self.start = start_at(optimum)
        self.stated = checked_priors(priors, equation)
        self.priors = with_noise_floor(self.stated, equation, self.start)
        if for_sampling:
            self.priors = with_stable_coordinates(self.priors, equation, self.start)
        replaced = [place for name in self.priors for place in problem.places[name].flat]
        self.kept = np.delete(np.arange(len(self.start.point)), replaced)
        self.term = Term(equation, self.start, self.kept)

        with interpreted(), pm.Model(coords=coordinates(equation), model=None) as self.model:
            argument = self._add_parameters()
            pm.Potential(
                "evidence", ops.scalar("LogPosterior", self.term, argument, len(self.start.point))
            )
            discrete = self.model.discrete_value_vars
            if discrete:
                raise ValueError(
                    f"The priors have a discrete variable, {discrete[0].name!r}. Sample such a "
                    "model with to_pymc() and pm.sample, and give the trace to posterior()."
                )
            initial = self.model.initial_point(random_seed=0)
            *prior_potentials, _evidence = self.model.potentials
            self._log_prior_graph = self.model.logp([*self.model.basic_RVs, *prior_potentials])
            (self._argument_graph,) = self.model.replace_rvs_by_values([argument])
        self.initial = DictToArrayBijection.map(
            {v.name: initial[v.name] for v in self.model.value_vars}
        )

    def position(self, point: Mapping[str, Array]) -> Array:
        """Return the position for PyMC's dictionary of values, by putting them end to end."""
        return np.concatenate([point[v.name].ravel() for v in self.model.value_vars])

    def point(self, position: Array) -> Array:
        """Return the core's point at a position."""
        argument = position
        if self.priors:
            (argument,) = self._argument(position)
        return self.term.centre + self.term.axes @ argument

    def replaced(self, position: Array) -> tuple[float, Array]:
        """Return the log density of the ``priors`` alone at a position, and its gradient."""
        if not self.priors:
            return 0.0, np.zeros_like(position)
        value, gradient = self._replaced(position)
        return float(value), gradient

    def __call__(self, position: Array) -> tuple[float, Array]:
        """Return the whole log density, and its gradient."""
        value, gradient = self.function(position) if self.priors else self.term(position)
        return float(value), gradient

    def keep(self, position: Array) -> Conditional:
        """Return the E-step at a position, and keep it for the next trajectory."""
        return self.term.keep(self.point(position))

    def prepare(self, draws: int) -> None:
        """Build ``function``, PyMC's function of the whole log density and its gradient.

        It is compiled only if so many ``draws`` would repay the time that compiling takes.
        """
        options = {"ravel_inputs": True, "initial_point": self.values(self.initial.data)}
        n_operations = len(self._replaced.maker.fgraph.apply_nodes) if self.priors else 0
        is_worth_compiling = draws * n_operations > _WORTH_COMPILING
        with exact_arithmetic() if is_worth_compiling else interpreted():
            self.function = self.model.logp_dlogp_function(**options)
        self.function.set_extra_values({})

    def values(self, position: Array) -> dict[str, Array]:
        """Return PyMC's dictionary of values for a position."""
        return DictToArrayBijection.rmap(RaveledVars(position, self.initial.point_map_info))

    def _add_parameters(self) -> Any:
        """Add the parameters to the current model, and return the `Term`'s argument as a graph.

        Those that keep their default prior form one flat vector, since the `Term` holds that prior.
        Each of the others is a variable with its own prior.
        """
        equation = self.equation
        problem = equation.problem
        term = self.term
        n_kept = len(self.kept)
        is_theta = self.kept < problem.n_theta  # which is measured from the start
        initial = np.where(is_theta, 0, self.start.point[self.kept])
        vector = pm.Flat(KEPT, shape=n_kept, initval=initial) if n_kept else pt.zeros(0)
        if not self.priors:
            return vector

        variables: dict[str, Any] = {}
        free: dict[str, Any] = {}
        for declared in in_order(problem.declarations):
            name = declared.name
            places = problem.places[name]
            if name in self.priors:
                prior = self.priors[name]
                variables[name] = add_user_prior(
                    declared, prior, declared.dims, equation, self.start
                )
                free[name] = declared.coordinate(variables, equation.units, pt)
            else:  # by name, for a prior of the user's that refers to it
                own = term.centre[places] + pt.dot(term.axes[places, :n_kept], vector)
                value = declared.value(own, variables, equation.units, pt)
                variables[name] = pm.Deterministic(name, value, dims=declared.dims)
        return pt.concatenate([vector, ops.point(problem, free, term.others)])

    @cached_property
    def _argument(self) -> Any:
        """The function from a position to the argument of the `Term`."""
        return self._compiled([self._argument_graph])

    @cached_property
    def _replaced(self) -> Any:
        """The function from a position to the log density of the `priors`, and its gradient."""
        value = self._log_prior_graph
        slopes = pt.grad(value, self.model.value_vars, disconnected_inputs="ignore")
        return self._compiled([value, pt.concatenate([slope.ravel() for slope in slopes])])

    def _compiled(self, graphs: list[Any]) -> Any:
        """Compile graphs of the model's value variables as one function of the position."""
        initial = self.values(self.initial.data)
        outputs, position = join_nonshared_inputs(initial, graphs, self.model.value_vars)
        with interpreted():
            return pm.compile([position], outputs)
