"""The trend and the cycles as they show in the output."""

from dataclasses import replace

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.parts.level import RANDOM_WALK, Level
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.simulation.disturbance import disturbance
from bayes_netid.core.simulation.free_run import FreeRun

#: The ridge on cosine k of a random walk is this times k², where one row of data weighs about one.
#: It is too weak to matter where there are data, and carries the walk smoothly across gaps.
_SMOOTHING = 0.02


def amplitudes(problem: Problem, point: Array, filters: Array, offsets: Array) -> Array:
    """Return the complex amplitudes (n_experiments, n_terms) of the trend's and cycles' terms.

    An experiment's output holds Re(amplitudes @ `Level.waves`). ``offsets`` has the terms' weights
    in the equation, so each is multiplied by the noise filter's response at its frequency. At a
    pole of that filter the amplitude is NaN.
    """
    level = problem.level
    factors = offsets.reshape(-1, level.width)[:, 1:].astype(complex)  # column 0 is the offset
    frequencies = np.array([term.frequency for term in level.terms])
    factors *= disturbance(problem, point, filters).gains_of_level(frequencies)
    if level.trend == RANDOM_WALK:
        model = FreeRun(problem, point, filters)
        if model.divergent_input(problem.longest) is None:
            return _with_walk_refitted(model, factors)
    return factors


def _with_walk_refitted(model: FreeRun, factors: Array) -> Array:
    """Return the `amplitudes` with the random walk fitted to all the slow error of the free run.

    In the equation, the noise filter takes a part of the walk. So the walk's cosines and a constant
    are fitted anew, by ridge regression, to what a free run with the cycles leaves of the output.
    """
    problem = model.problem
    in_walk = np.array([not term.period for term in problem.level.terms])  # the others are cycles
    factors = factors.copy()
    factors[:, in_walk] = 0
    segments = without_components(problem, factors).segments
    errors = model.record_errors(segments)
    orders = np.arange(1 + in_walk.sum())  # zero for the constant, and then each cosine's k
    ridge = _SMOOTHING * np.diag(orders**2.0 + 1e-6)
    for experiment in range(len(factors)):
        own = [k for k, segment in enumerate(segments) if segment.experiment == experiment]
        own_errors = np.concatenate([errors[k] for k in own])
        cosines = np.hstack([problem.level_terms[k][in_walk] for k in own])
        is_used = np.isfinite(own_errors)
        regressors = np.vstack([np.ones(len(own_errors)), cosines])[:, is_used]
        gram = regressors @ regressors.T + ridge
        weights = np.linalg.solve(gram, regressors @ own_errors[is_used])
        factors[experiment, in_walk] = weights[1:]
    return factors


def fitted_amplitudes(at: Conditional) -> Array:
    """Return the `amplitudes` of an E-step's posterior mean."""
    mean = at.mean()
    return amplitudes(at.problem, at.point, mean.filters, mean.offsets)


def without_components(problem: Problem, factors: Array) -> Problem:
    """Return the problem of the output less its trend and cycles, which have these amplitudes."""
    segments = []
    for segment in problem.segments:
        components = (factors[segment.experiment] @ problem.level.waves(segment.times)).real
        segments.append(replace(segment, output=segment.output - components))
    return replace(problem, segments=tuple(segments), level=Level(problem.level.has_offset))


def steady(at: Conditional) -> Problem:
    """Return an E-step's problem without the trend and the cycles that it found."""
    if not at.problem.level.terms:
        return at.problem
    return without_components(at.problem, fitted_amplitudes(at))
