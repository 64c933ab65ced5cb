"""The delays of a multirate record, in which least squares cannot regress on the output."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from bayes_netid.choice.delays import Delays
from bayes_netid.choice.orders import Orders, score
from bayes_netid.choice.physics import with_fitted_delay
from bayes_netid.choice.reshaping import Reshaping
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.search.climb import QUICK, SIGNIFICANT, Optimum
from bayes_netid.core.search.multistart import search_around

_PROMPTED = 2.0  # the squared steps of an input at the readings, over those elsewhere
_NO_NOISE = 1e-300


def multirate_delays(problem: Problem, unknown: Collection[int]) -> Delays:
    """Return the target's delay from a scan of first-order shapes, and the others' earliest."""
    found = [
        earliest_lag(problem, k) if k in unknown else delay
        for k, delay in enumerate(problem.delays)
    ]
    if problem.target.has_orders:
        integrator = problem.target.integrator
        process = ProcessTarget(
            int(not integrator), integrator=integrator, hold=earliest_lag(problem, 0)
        )
        found[0] = process.delay(process.initial_values(problem.observations)[1], 1)
    elif problem.target:
        found[0] = problem.delays[0]
    return Delays(tuple(found), {}, {}, _NO_NOISE)


def earliest_lag(problem: Problem, k: int) -> int:
    """Return 0, or 1 for an input that moves when the output is read: as if in reply to that."""
    steps = np.concatenate([np.diff(segment.inputs[k]) ** 2 for segment in problem.segments])
    is_read = np.concatenate([np.isfinite(segment.output[1:]) for segment in problem.segments])
    return int(steps[is_read].mean() > _PROMPTED * steps.mean())


def within_the_sample(optimum: Optimum) -> Optimum | None:
    """Return the fit of a target that begins at lag 0 instead of 1, if that is clearly better."""
    problem, target = optimum.problem, optimum.problem.target
    if not target or problem.delays[0] != 1 or earliest_lag(problem, 0):
        return None
    if target.is_continuous:
        earlier = replace(problem, target=target.with_fields(hold=0)).with_delay(0, 0)
    else:
        earlier = Orders(problem.nb + 1, problem.nf, 0).given_to(problem)
    start = Reshaping(optimum).start(earlier)
    found = search_around(earlier, start, QUICK)
    return with_fitted_delay(found) if score(found) > score(optimum) + SIGNIFICANT else None
