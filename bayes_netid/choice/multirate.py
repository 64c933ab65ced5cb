"""What is chosen for a rare output: the delays, the noise's colour and the shared pole."""

import math
from collections.abc import Collection
from dataclasses import astuple, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from bayes_netid.choice.delays import Delays
from bayes_netid.choice.orders import Orders, reshaped, score
from bayes_netid.choice.physics import with_fitted_delay
from bayes_netid.choice.simulation import best_pole
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.optimize import Box
from bayes_netid.core.parts.multirate import Colour
from bayes_netid.core.parts.polynomials import Polynomials
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.parts.process_grid import process_thetas
from bayes_netid.core.search.climb import QUICK, SIGNIFICANT, Effort, Optimum, carried_over, climb
from bayes_netid.core.search.multistart import search

_GLANCE = Effort(3, 0.2)
_MOST_TRIALS = 60
_MOST_LOGIT, _SHARE_SPREAD = 7.0, 3.0
_DRAWS, _THINNING = 20, 5
_PROBE = 0.1  # a step in a log time constant
_FEW_READINGS = 200  # with more, the chain's steps shrink
_PROMPTED = 2.0  # the squared steps of an input at the readings, over those elsewhere
_NO_NOISE = 1e-300


def multirate_delays(problem: Problem, unknown: Collection[int]) -> Delays:
    """Return the target's delay from a scan of first-order shapes, and the others' earliest."""
    found = [
        earliest_lag(problem, k) if k in unknown else delay
        for k, delay in enumerate(problem.delays)
    ]
    if isinstance(problem.target, Polynomials) and problem.target:
        integrator = problem.target.integrator
        process = ProcessTarget(
            int(not integrator), integrator=integrator, hold=earliest_lag(problem, 0)
        )
        found[0] = process.delay(process_thetas(problem, process)[1], 1)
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
    if isinstance(target, ProcessTarget):
        earlier = replace(problem, target=replace(target, hold=0), delays=(0, *problem.delays[1:]))
    else:
        earlier = Orders(problem.nb + 1, problem.nf, 0).given_to(problem)
    start = earlier.join(reshaped(optimum, earlier), *optimum.at.coordinates[1:])
    found = search(earlier, known=[start], effort=QUICK)
    return with_fitted_delay(found) if score(found) > score(optimum) + SIGNIFICANT else None


def first_fit(problem: Problem) -> Optimum:
    """Fit with the best shared pole on a ladder, and then with the noise's colour too."""
    has_others, spacing = problem.n_filters > 1, _spacing(problem)
    if has_others:
        problem = replace(problem, shared_pole=_pole(math.log(spacing)))
    optimum = search(problem, effort=QUICK)
    optimum = best_pole(optimum, problem) if has_others else optimum
    outer = _Outer(optimum.problem)
    places = (np.array([1, math.log(k * spacing), *outer.start[2:]]) for k in (1, 4, 16))
    trials = (outer.trial(outer.box.clip(place), optimum, QUICK) for place in places)
    return tuned(max(trials, key=lambda trial: trial[0])[1])


def tuned(optimum: Optimum) -> Optimum:
    """Move the noise's colour and any shared pole to their most probable values."""
    outer, best = _Outer(optimum.problem), (-math.inf, optimum)

    def loss(place: Array) -> float:
        nonlocal best
        found = outer.trial(place, best[1])
        best = max(best, found, key=lambda trial: trial[0])
        return -found[0]

    first, (lower, upper, stride) = outer.start, astuple(outer.box)
    inwards = np.diag(stride * np.where(2 * first > lower + upper, -1, 1))
    simplex = [first, *(first + inwards)]
    options = {"initial_simplex": simplex, "maxfev": _MOST_TRIALS, "fatol": 0.1, "xatol": np.inf}
    minimize(loss, first, method="Nelder-Mead", bounds=np.c_[lower, upper], options=options)
    found = replace(best[1], rivals=optimum.rivals)
    settled = carried_over(found, found.problem, np.copy, -math.inf)
    assert settled is not None
    return settled


def plausible(optimum: Optimum) -> list[Problem]:
    """Draw the problem under other colours and shared poles, by a short Metropolis chain."""
    outer, rng, drawn = _Outer(optimum.problem), np.random.default_rng(0), []
    place, steps = outer.start, outer.box.stride.copy()
    here = outer.trial(place, optimum)
    if len(place) > 2:  # the data can fix the pole far more tightly than the colour
        sides = (outer.trial(place + np.array([0, 0, s]), optimum)[0] for s in (-_PROBE, _PROBE))
        steps[2] = 1.5 * _PROBE / math.sqrt(max(2 * here[0] - sum(sides), 4 * _PROBE**2))
    steps[:2] *= min(1.5, (_FEW_READINGS / optimum.problem.n_samples) ** 0.5)
    for _ in range(_DRAWS * _THINNING):
        proposal = place + steps * rng.standard_normal(len(place))
        if (proposal == outer.box.clip(proposal)).all():
            there = outer.trial(proposal, here[1])
            if there[0] - here[0] > -rng.exponential():
                place, here = proposal, there
        drawn.append(here[1].problem)
    return drawn[_THINNING - 1 :: _THINNING]


class _Outer:
    """A *place* is the logit of the colour's share, and the log time constant of each pole."""

    def __init__(self, problem: Problem) -> None:
        assert problem.colour is not None
        self.problem, size = problem, 2 + (problem.shared_pole > 0)
        share, *poles = np.clip([*problem.colour, problem.shared_pole][:size], 1e-9, 1 - 1e-9)
        slowest = math.log(problem.longest)
        lower, upper = (
            [-_MOST_LOGIT, math.log(_spacing(problem) / 5), -1],
            [_MOST_LOGIT, slowest, slowest],
        )
        self.box = Box(*np.array([lower, upper, [1.5, 0.7, 0.3]])[:, :size])
        self.start = self.box.clip(np.array([logit(share), *-np.log(-np.log(poles))]))

    def trial(self, place: Array, near: Optimum, effort: Effort = _GLANCE) -> tuple[float, Optimum]:
        """Return the log density of a place, with θ integrated out, and the optimum there."""
        colour = Colour(float(expit(place[0])), _pole(place[1]))
        pole = _pole(place[2]) if len(place) > 2 else 0.0
        problem = replace(self.problem, colour=colour, shared_pole=pole)
        found = climb(Evidence(problem, ROUGH), near.at.point, effort)
        information = found.at.theta_information + np.eye(problem.n_theta)
        prior = -((place[0] / _SHARE_SPREAD) ** 2) / 2
        return found.at.value - np.linalg.slogdet(information)[1] / 2 + prior, found


def _spacing(problem: Problem) -> float:
    """Return the mean number of samples from one reading to the next."""
    return sum(len(segment.output) for segment in problem.segments) / problem.n_samples


def _pole(log_time: float) -> float:
    return math.exp(-math.exp(-log_time))
