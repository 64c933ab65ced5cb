"""The trend and the cycles as they show in the output."""

from dataclasses import replace

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.parts.level import RANDOM_WALK, Level
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.simulation.free_run import FreeRun
from bayes_netid.core.simulation.transfer_functions import noise_filter

_SMOOTHING = 0.02  # in rows, for the slowest cosine: it carries the walk across gaps


def amplitudes(problem: Problem, point: Array, filters: Array, offsets: Array) -> Array:
    """Return the factors (n_experiments, n_terms) that take `Level.waves` to the output.

    The weights are those in the equation, so they pass through the noise filter.
    """
    level = problem.level
    factors = offsets.reshape(-1, level.width)[:, 1:] + 0j
    if not problem.is_whitened:  # such noise is added after them
        frequencies = np.array([term.frequency for term in level.terms])
        factors *= noise_filter(problem, point[None], filters[None]).at(frequencies)
    if level.trend == RANDOM_WALK:
        model = FreeRun(problem, point, filters)
        if model.divergent_input(problem.longest) is None:
            _take_slow_noise(model, factors)
    return factors


def _take_slow_noise(model: FreeRun, factors: Array) -> None:
    """Make the random walk all the free run's slow error, of which the noise filter has a part."""
    problem, level = model.problem, model.problem.level
    in_walk = np.array([not term.period for term in level.terms])
    factors[:, in_walk] = 0
    segments = without_components(problem, factors).segments
    errors = model.record_errors(segments)
    roughness = _SMOOTHING * np.diag(np.arange(1 + in_walk.sum()) ** 2.0 + 1e-6)
    for k, own in enumerate(factors):
        rows = np.hstack(
            [
                np.vstack([misses, np.ones(len(misses)), terms[in_walk]])[:, np.isfinite(misses)]
                for misses, terms, segment in zip(
                    errors, problem.level_terms, segments, strict=True
                )
                if segment.experiment == k
            ]
        )
        own[in_walk] = np.linalg.solve(rows[1:] @ rows[1:].T + roughness, rows[1:] @ rows[0])[1:]


def fitted_amplitudes(at: Conditional) -> Array:
    """Return the `amplitudes` of the posterior mean."""
    filters, _, offsets = at.mean()
    return amplitudes(at.problem, at.point, filters, offsets)


def without_components(problem: Problem, factors: Array) -> Problem:
    """Return the problem of the output less its trend and cycles, which have these amplitudes."""
    segments = (
        replace(s, output=s.output - (factors[s.experiment] @ problem.level.waves(s.times)).real)
        for s in problem.segments
    )
    return replace(problem, segments=tuple(segments), level=Level(problem.level.has_offset))


def steady(at: Conditional) -> Problem:
    """Return an E-step's problem without the trend and the cycles that it found."""
    problem = at.problem
    return without_components(problem, fitted_amplitudes(at)) if problem.level.terms else problem
