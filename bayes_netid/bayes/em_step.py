"""Algorithm 1 as a PyMC step method."""

import logging
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator

from bayes_netid.bayes.names import OWN_LIKELIHOOD
from bayes_netid.bayes.origin import Origin, origin_of
from bayes_netid.bayes.own_variables import OwnVariables, Point
from bayes_netid.bayes.recorded import check_unchanged
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.core.search.em import m_step
from bayes_netid.core.search.starts import em_start, random_start
from bayes_netid.core.threads import single_threaded
from bayes_netid.fitting.empirical import relative_change
from bayes_netid.model.packing import parameters_of
from bayes_netid.results.dimensions import SIGNALS
from bayes_netid.support.errors import listing, warn


class EMStep(BlockedStep):
    """One EM iteration per step, for a model from `MISO.to_pymc`.

    Run it with ``pm.sample(50, tune=0, step=EMStep())``. Each chain climbs the evidence from a
    random start of its own, or from ``initvals``. The priors on η play no part, and the latent
    variables are set to their posterior means.

    **The values are an optimizer's iterates, not posterior draws**, although PyMC files them under
    ``posterior``. Only the last of a chain is an estimate; their spread and R-hat mean nothing.

    The sampler statistics are ``log_evidence``, ``relative_change`` (of η, on which the paper
    stops) and ``em_iterate``, which is always true and marks the trace as such. Where no other
    sampler has variables to move, ``step_size`` repeats the second.

    In a model of several equations, ``name`` says which one this step is for.
    """

    name = "em"
    default_blocked = True
    default_tune_steps = 0
    stats_dtypes_shapes: dict[str, Any] = {  # noqa: RUF012
        "log_evidence": (np.float64, []),
        "relative_change": (np.float64, []),
        "em_iterate": (bool, []),
    }

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        blocked: bool = True,
        rng: Any = None,
        name: str | None = None,
    ) -> None:
        model = pm.modelcontext(model)
        origin = origin_of(model, name)
        _check_model(model, origin)
        self._equation = origin.equation
        own = [rv for rv in model.free_RVs if rv.name in origin.terms]
        self._is_alone = len(own) == len(model.free_RVs)
        if self._is_alone:  # otherwise it would clash with the statistic of that name of NUTS
            self.stats_dtypes_shapes = self.stats_dtypes_shapes | {"step_size": (np.float64, [])}
            dtypes = {key: dtype for key, (dtype, _) in self.stats_dtypes_shapes.items()}
            self.stats_dtypes = [dtypes]
        parameters = origin.equation.problem.places
        derived = [name for name in parameters if model[origin.full(name)] not in own]
        if derived:
            raise ValueError(f"EMStep cannot set {listing(derived)}: it is not a free variable.")
        self.vars = [model.rvs_to_values[rv] for rv in own]
        if vars is not None and {model.rvs_to_values.get(v, v) for v in vars} != set(self.vars):
            raise ValueError("EMStep updates all of the equation's variables together; omit vars.")
        self.rng = get_random_generator(rng)

        terms = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        ignored = [f"the prior on {name}" for name in origin.replaced_priors]
        ignored += [repr(term.name) for term in terms if term.name not in origin.terms]
        if ignored:
            warn(f"EMStep maximizes the evidence alone, and ignores {', '.join(ignored)}.")
        logging.getLogger("pymc").warning(
            "EMStep gives EM iterates, not posterior draws: use the last of each chain."
        )

        self._own = OwnVariables(model, origin)
        self._default = model.initial_point(random_seed=0)
        with single_threaded():
            self._start = em_start(self._equation.problem)
        self._evidence = Evidence(self._equation.problem, tolerance=0)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Do one E-step and one M-step."""
        equation = self._equation
        evidence = self._evidence
        is_at_default = all(
            np.allclose(point[v.name], self._default[v.name], rtol=0, atol=1e-9) for v in self.vars
        )
        if is_at_default:  # PyMC starts every chain there, so each draws a start of its own
            before = equation.to_parameters(random_start(equation.problem, self._start, self.rng))
        else:
            before = parameters_of(self._own.parameters(point))

        with single_threaded():
            posterior = evidence(equation.to_point(before))  # the E-step
            here = evidence(m_step(evidence, posterior))
            after = equation.to_parameters(here.point)
            updated = self._own.moved_to(here, point)
        statistics = {
            "log_evidence": here.value + equation.log_jacobian,
            "relative_change": relative_change(before, after),
            "em_iterate": True,
        }
        if self._is_alone:
            statistics["step_size"] = statistics["relative_change"]
        return updated, [statistics]


def _check_model(model: pm.Model, origin: Origin) -> None:
    """Refuse a model whose likelihood is not the evidence that Algorithm 1 climbs."""
    if origin.equation.problem.curves or origin.full(SIGNALS) in origin.terms:
        raise ValueError("EMStep has no step for a curve or for an expression in signals.")
    if origin.full(OWN_LIKELIHOOD) in origin.terms:
        raise ValueError("EMStep needs normal errors, and this model has a likelihood of its own.")
    data = {
        variable.name.removeprefix(origin.full("")): variable.get_value()
        for variable in model.data_vars
        if variable.name in origin.terms
    }
    check_unchanged(origin.equation, data)
