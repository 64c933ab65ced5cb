"""Carrying a fit's parameters over to a model of another structure, as a start there."""

import math

import numpy as np
from scipy.special import expit

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.parts.kernels import LOG_SCALE, LOGIT_CORRELATION, LOGIT_DECAY, Kernel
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
    before = old.split(point)
    start = new.usual.copy()
    if TREND_SCALE.name in new.places:  # the loop below overwrites it if the old model has one too
        start[new.places[TREND_SCALE.name]] = before.log_noise + math.log(_FAINT / new.n_samples)
    for name, places in new.places.items():
        if name in old.places and old.places[name].shape == places.shape:
            start[places] = point[old.places[name]]
    if REST_LEVEL.name in new.places and old.resting != new.resting:
        start[new.places[REST_LEVEL.name]] = 0  # the old levels belong to other experiments

    after = new.split(start)  # views, through which the start is written
    after.theta[:] = before.theta if theta is None else theta
    # If the first input has become the target, its filter and its pole are dropped.
    n_dropped = old.n_filters - new.n_filters
    kernels = np.delete(before.kernels, 1, axis=0) if n_dropped > 0 else before.kernels
    if old.modules.poles is Poles.OWN and new.modules.poles is Poles.OWN:
        after.pole[:] = before.pole[n_dropped:]
    after.kernels[:] = [_in_family(hyper, old.kernel, new.kernel) for hyper in kernels]
    if old.n_poles and not new.n_poles:
        _absorb_poles(after.kernels[1:], old.poles(point)[n_dropped:], new.kernel)
    return start


def with_short_filters(problem: Problem, point: Array) -> Array:
    """Return the point with small, short kernels, which leave the slow dynamics to the poles.

    The noise filter gets a tiny prior variance, and a filter behind a pole a fast decay. The
    transient is large but soon over. Long filters and a lasting transient can stand in for a slow
    pole, and a climb does not leave such a local optimum. From short filters, it does find long
    ones wherever they are needed.
    """
    point = point.copy()
    parts = problem.split(point)
    if problem.noise.has_filter:
        parts.kernels[0] = problem.kernel.guess(variance=1 / problem.n_samples, decay=0.5)
    if problem.n_poles:
        parts.kernels[1:] = problem.kernel.guess(variance=0.3, decay=0.3)
    if problem.start.is_mid_run:
        log_scale = -parts.log_noise  # an extra variance of one at the start
        parts.start[:2] = log_scale, _BRIEF
    return point


def _in_family(hyper: Array, old: Kernel, new: Kernel) -> Array:
    """Return the hyperparameters of another family with the same first variance and decay."""
    if old.name == new.name:
        return hyper
    decay = expit(hyper[LOGIT_DECAY]) ** old.decay_power
    decay = min(max(decay, 1e-9), 1 - 1e-9)  # so that its logit is finite
    converted = new.guess(math.exp(hyper[LOG_SCALE]), decay)
    if new.n_hyper > LOGIT_CORRELATION:  # "dc", which equals "tc" if its ρ is √β
        converted[LOGIT_CORRELATION] = 2 * math.atanh(math.sqrt(decay))
    return converted


def _absorb_poles(kernels: Array, poles: Array, kernel: Kernel) -> None:
    """Change the inputs' kernels in place, so that the filters can replace the modules' poles.

    Behind a pole p, the square of a response decays no faster than by p² a lag. So each kernel gets
    at least that slow a decay, and a first variance that is smaller as the response is longer.
    """
    for hyper, pole in zip(kernels, poles, strict=True):
        decay = expit(hyper[LOGIT_DECAY]) ** kernel.decay_power
        slower = min(max(decay, pole**2), 1 - 1e-3)
        shrinkage = (1 - slower) / (1 - min(decay, slower))
        longer = kernel.guess(math.exp(hyper[LOG_SCALE]) * shrinkage**2, slower)
        hyper[LOG_SCALE] = longer[LOG_SCALE]
        hyper[LOGIT_DECAY] = longer[LOGIT_DECAY]
