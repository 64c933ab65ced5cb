"""Starts that need no earlier fit: for plain EM, for the modules' poles and for several runs."""

import math
from collections.abc import Iterator

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.modules import Poles
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.arx import arx_model, arx_start
from bayes_netid.core.search.carrying import with_short_filters
from bayes_netid.core.search.climb import CLEAR, GLANCE, climb
from bayes_netid.core.search.reduction import first_response, reduced_thetas

#: The least decay β of a kernel at the start of plain EM. The default search allows 0.1.
_LEAST_DECAY = 0.3


def em_start(problem: Problem) -> Array:
    """Return the start for plain EM, which can hardly lengthen a kernel that begins too short.

    θ is reduced from an ARX model. Under its broad prior that model is noisy, which now and then
    gives a θ from which EM finds no way. So θ is also reduced from the same model with fitted
    kernels, and the start with the higher evidence is taken.
    """
    arx = arx_model(problem)
    if not problem.target:
        return arx_start(problem, arx, np.empty(0), _LEAST_DECAY)
    fitted = climb(Evidence(arx.problem, ROUGH), arx.point, GLANCE, em_steps=1).at
    thetas = [reduced_thetas(problem, first_response(model))[0] for model in (arx, fitted)]
    starts = [arx_start(problem, arx, theta, _LEAST_DECAY) for theta in thetas]
    evidence = Evidence(problem, ROUGH, slopes=False)
    return max(starts, key=lambda start: evidence(start).value)


def broad_start(problem: Problem, theta: Array) -> Array:
    """Return a point with this θ, and with noise and kernels of an ordinary size."""
    kernels = np.tile(problem.kernel.guess(variance=0.05, decay=0.8), (problem.n_filters, 1))
    transient = [2.0, 1.0]  # log κ and logit γ
    point = problem.join(theta=theta, log_noise=math.log(0.05), kernels=kernels, start=transient)
    return problem.box.clip(point)


def pole_start(problem: Problem, point: Array) -> Array:
    """Return the point with the modules' poles at the best of a grid of time constants.

    All modules get the same pole. Where each has its own, short filters will do, and the evidence
    is compared with those. A shared pole leaves more to the filters, so each value gets a brief
    climb of the other parameters. That goes from the slowest pole on, until two in a row are
    clearly worse than the best.
    """
    if problem.modules.poles is Poles.OWN:
        evidence = Evidence(problem, ROUGH, slopes=False)
        trials = _on_ladder(problem, with_short_filters(problem, point))
        return max(trials, key=lambda trial: evidence(trial).value)

    point = point.copy()
    hyperparameters = slice(problem.n_leading, problem.slices.start.stop)
    point[hyperparameters] = broad_start(problem, point[: problem.n_theta])[hyperparameters]
    evidence = Evidence(problem, ROUGH)
    glances = []
    for trial in _on_ladder(problem, point):
        glances.append(climb(evidence, trial, GLANCE, em_steps=1, keep_pole=True).at)
        best = max(glances, key=lambda at: at.value)
        if all(at.value < best.value - CLEAR for at in glances[-2:]):
            break
    return best.point


def _on_ladder(problem: Problem, point: Array) -> Iterator[Array]:
    """Yield the point with all the modules' poles at each value of their grid, slowest first."""
    for logit in problem.modules.pole_ladder(problem.longest):
        trial = point.copy()
        trial[problem.layout.pole] = logit
        yield problem.box.clip(trial)


def random_start(problem: Problem, around: Array, rng: np.random.Generator) -> Array:
    """Return a point near ``around``, so that each chain of `EMStep` begins elsewhere.

    θ is scattered by a tenth of its size, and each logarithm or logit by one.
    """
    spread = np.ones(len(around))
    spread[: problem.n_theta] = 0.1 * np.abs(around[: problem.n_theta])
    return problem.box.clip(around + spread * rng.standard_normal(len(spread)))
