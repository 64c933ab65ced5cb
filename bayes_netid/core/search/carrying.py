"""Carrying a fit's parameters over to a model of another structure, as a start there."""

import math

import numpy as np
from scipy.special import expit

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.parts.kernels import Kernel
from bayes_netid.core.parts.level import TREND_SCALE
from bayes_netid.core.parts.modules import Poles
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.start import REST_LEVEL

#: A new random walk begins with this many times the least variance that the record could show.
_FAINT = 10.0
_BRIEF = -2.0  # the logit of a transient's decay


def carried(known: Conditional, problem: Problem, theta: Array | None = None) -> Array:
    """Return a point of the problem with the parameters that it shares with a known fit."""
    return carried_point(known.point, known.problem, problem, theta)


def carried_point(point: Array, old: Problem, new: Problem, theta: Array | None = None) -> Array:
    """Return a point of the new problem with the parameters that it shares with the old one.

    The others get usual values, and ``theta`` replaces the old θ.
    """
    before, start = old.split(point), new.usual.copy()
    if TREND_SCALE.name in new.places:
        start[new.places[TREND_SCALE.name]] = before.log_noise + math.log(_FAINT / new.n_samples)
    for name, places in new.places.items():
        if name in old.places and old.places[name].shape == places.shape:
            start[places] = point[old.places[name]]
    if REST_LEVEL.name in new.places and old.resting != new.resting:
        start[new.places[REST_LEVEL.name]] = 0

    after = new.split(start)
    after.theta[:] = before.theta if theta is None else theta
    kernels = before.kernels
    if new.n_filters < old.n_filters:  # the first input has become the target
        kernels = np.delete(kernels, 1, axis=0)
    poles = old.poles(point)[old.n_filters - new.n_filters :]
    if old.modules.poles is new.modules.poles is Poles.OWN:
        after.pole[:] = before.pole[old.n_filters - new.n_filters :]
    after.kernels[:] = [_in_family(hyper, old.kernel, new.kernel) for hyper in kernels]
    if old.n_poles and not new.n_poles:
        _absorb_poles(after.kernels[1:], poles, new.kernel)
    return start


def with_short_filters(problem: Problem, point: Array) -> Array:
    """Return the point with the plainest hyperparameters, which leave the dynamics to the poles.

    The noise filter is faint, the transient is large but soon over, and a filter behind a pole is
    short. Long filters and a lasting transient hold each other in place, and can do the work of a
    slow pole that is missing. The way from here to a long filter is uphill wherever one is needed.
    """
    point = point.copy()
    parts = problem.split(point)
    if 0 in problem.active_filters:
        parts.kernels[0] = problem.kernel.guess(1 / problem.n_samples, 0.5)
    if problem.n_poles:
        parts.kernels[1:] = problem.kernel.guess(0.3, 0.3)
    if problem.start.is_mid_run:
        parts.start[:2] = -parts.log_noise, _BRIEF
    return point


def _in_family(hyper: Array, old: Kernel, new: Kernel) -> Array:
    """Return the hyperparameters of another family with the same first variance and decay."""
    if old.name == new.name:
        return hyper
    decay = min(max(expit(hyper[1]) ** old.decay_power, 1e-9), 1 - 1e-9)
    converted = new.guess(math.exp(hyper[0]), decay)
    converted[2:] = 2 * math.atanh(math.sqrt(decay))  # "tc" is "dc" with ρ = √β
    return converted


def _absorb_poles(kernels: Array, poles: Array, kernel: Kernel) -> None:
    """Change the inputs' kernels, so that the filters can do what the poles have done."""
    for hyper, pole in zip(kernels, poles, strict=True):
        decay = expit(hyper[1]) ** kernel.decay_power
        slower = min(max(decay, pole**2), 1 - 1e-3)
        shrinkage = (1 - slower) / (1 - min(decay, slower))
        hyper[:2] = kernel.guess(math.exp(hyper[0]) * shrinkage**2, slower)[:2]
