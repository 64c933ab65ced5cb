"""Targets and gains that the user has stated from physics: completing them, and testing them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.parts.target import Target
from bayes_netid.core.search.climb import QUICK, Optimum, carried_over, climb
from bayes_netid.core.search.multistart import search


def with_fitted_delay(optimum: Optimum) -> Optimum:
    """Let the start-up transient last for the dead time that was found."""
    problem = optimum.problem
    delay = problem.target.delay(optimum.at.coordinates.theta, problem.delays[0])
    if delay == problem.delays[0]:
        return optimum
    moved = replace(problem, delays=(delay, *problem.delays[1:]))
    found = carried_over(optimum, moved, np.copy, -math.inf)
    assert found is not None
    return found


def freer_targets(optimum: Optimum) -> Iterator[Optimum]:
    """Fit each target that is freer than a process, a known gain or an integrator in one way."""
    problem = optimum.problem
    for target in _freer(problem.target):
        yield search(replace(problem, target=target), effort=QUICK)


def without_gains(optimum: Optimum) -> Optimum:
    """Fit without the other inputs' known gains."""
    return climb(Evidence(replace(optimum.problem, gains=()), ROUGH), optimum.at.point, QUICK)


def fall_from(free: Optimum, held: Optimum) -> float:
    """Return what holding gains costs in log evidence, without the size of their own density."""
    return free.at.value - held.at.value + (free.at.gain_determinant - held.at.gain_determinant) / 2


def _freer(target: Target) -> Iterator[Target]:
    if target.gain is not None:
        yield replace(target, gain=None)  # type: ignore[type-var]
    if not isinstance(target, ProcessTarget):
        if target.integrator:
            yield replace(target, integrator=False)  # type: ignore[type-var]
        return
    if target.poles < 3:
        yield replace(target, poles=target.poles + 1)
        if target.integrator:
            yield replace(target, poles=target.poles + 1, integrator=False)
    if not target.underdamped and target.poles:
        yield replace(target, poles=max(target.poles, 2), underdamped=True)
    if not target.zero and target.poles:
        yield replace(target, poles=max(target.poles, 2), zero=True)
    if not target.dead_time:
        yield replace(target, dead_time=True)
