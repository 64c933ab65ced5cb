"""Targets and gains that the user has stated from physics: completing them, and testing them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.search.climb import QUICK, Optimum, carried_over, climb
from bayes_netid.core.search.multistart import search


def with_fitted_delay(optimum: Optimum) -> Optimum:
    """Let the start-up transient last for the dead time that was found."""
    problem = optimum.problem
    delay = problem.target.delay(optimum.at.coordinates.theta, problem.delays[0])
    if delay == problem.delays[0]:
        return optimum
    moved = problem.with_delay(0, delay)
    found = carried_over(optimum, moved, np.copy, -math.inf)
    assert found is not None
    return found


def freer_targets(optimum: Optimum) -> Iterator[Optimum]:
    """Fit each target that is freer than a process, a known gain or an integrator in one way."""
    problem = optimum.problem
    for target in problem.target.freer():
        yield search(replace(problem, target=target), effort=QUICK)


def without_gains(optimum: Optimum) -> Optimum:
    """Fit without the other inputs' known gains."""
    return climb(Evidence(optimum.problem.with_modules(gains=()), ROUGH), optimum.at.point, QUICK)


def without_sensor_noise(optimum: Optimum) -> Optimum:
    """Fit without the known noise of a multirate output's sensor."""
    problem, start = optimum.problem, optimum.at.point.copy()
    start[problem.n_theta] = np.logaddexp(
        start[problem.n_theta], math.log(problem.noise.sensor_variance)
    )
    start[problem.layout.noise] = problem.usual[problem.layout.noise]
    free = replace(problem, noise=replace(problem.noise, sensor_variance=0.0))
    return climb(Evidence(free, ROUGH), start, QUICK)


def fall_from(free: Optimum, constrained: Optimum) -> float:
    """Return what holding gains costs in log evidence, without the size of their own density."""
    return (
        free.at.value
        - constrained.at.value
        + (free.at.gain_determinant - constrained.at.gain_determinant) / 2
    )
