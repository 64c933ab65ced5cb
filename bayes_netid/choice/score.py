"""The one score of a structure: its log evidence with θ integrated out, plus its log prior."""

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from bayes_netid.choice.hand_tests import stepped_experiments
from bayes_netid.core.arrays import Array, unit_impulse
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.level import LINEAR, NO_TREND, OFFSET_SPREAD, RANDOM_WALK, WARM_UP
from bayes_netid.core.parts.modules import FIRST_LENGTH, Poles
from bayes_netid.core.parts.problem import Problem

#: The log prior odds of each feature of a structure, against a structure that lacks it.
LOG_ODDS = {
    # An input's delay, against delay 1. Lags that begin too late bias the other modules.
    "delay 0": -3.0,
    "later delay": -6.0,
    # The filters. Their hyperparameters are not integrated out, so each further one is paid here.
    "tc": 0.0,
    "dc": -3.0,
    "ss": -3.0,
    "correlation of a filter": -1 / 3,
    "a pole for each module": -5.0,
    "doubled length": -2.0,
    # The start of an experiment. A test of a few steps by hand is likely to begin at rest.
    "rest": -6.0,
    "rest, in a test by hand": 3.0,
    # The trend. After a few steps from rest, any misfit looks like drift.
    NO_TREND: 0.0,
    LINEAR: -1.0,
    WARM_UP: -4.0,
    RANDOM_WALK: -3.0,
    "a random walk beside a target": -8.0,  # the noise filter can wander without biasing θ
    "any trend, in a test by hand from rest": -7.0,
}
#: Fits that predict seven digits are all exact, and differ only in their rounding errors.
_LEAST_LOG_NOISE = 2 * math.log(1e-7)


def score(at: Conditional) -> float:
    """Return the log posterior probability of a structure, less a constant, from its optimum."""
    return integrated_evidence(at) + log_prior(at.problem)


def integrated_evidence(at: Conditional) -> float:
    """Return the log evidence with θ and any levels at rest integrated out.

    θ costs BIC's (n_θ/2) log N, and the modules' poles pay for lying far out in their prior. If
    gains of other inputs are known, the evidence is conditional on them, and the normalizing
    constant of their prior density is taken out again.
    """
    at = _above_rounding(at)
    penalties = theta_penalty(at.problem) + _pole_penalty(at) + _rest_penalty(at)
    return at.value + at.gain_determinant / 2 - penalties


def _above_rounding(at: Conditional) -> Conditional:
    """Return the E-step with its noise variance raised to `_LEAST_LOG_NOISE`, if it is below that.

    All exact fits are then scored under the same variance, and the simplest one wins.
    """
    rise = _LEAST_LOG_NOISE - at.coordinates.log_noise
    if rise <= 0:
        return at
    point = at.point.copy()
    layout = at.problem.layout
    point[layout.log_noise] += rise
    if len(layout.start):
        log_transient_size = layout.start[0]
        point[log_transient_size] -= rise  # it is relative to the noise
    return Evidence(at.problem, ROUGH)(point)


def theta_penalty(problem: Problem) -> float:
    """Return Occam's penalty for θ, which is BIC's (n_θ/2) log N."""
    return problem.n_theta / 2 * math.log(problem.n_samples)


def log_prior(problem: Problem) -> float:
    """Return the sum of the `LOG_ODDS` of a structure's features."""
    features = [problem.kernel.name, problem.level.trend]
    if problem.kernel.name == "dc":
        features += ["correlation of a filter"] * problem.n_filters
    if problem.modules.poles is Poles.OWN:
        features.append("a pole for each module")

    delays = problem.delays[problem.first_other :]  # of the non-parametric modules
    if not problem.noise.is_multirate:  # between its readings, lag 0 is as likely as lag 1
        features += ["delay 0" for delay in delays if delay == 0]
    features += ["later delay" for delay in delays if delay > 1]
    if problem.target.is_continuous and problem.target.hold == 0:
        features.append("delay 0")

    by_hand = stepped_experiments(problem) if problem.resting else frozenset()
    features += ["rest, in a test by hand" if k in by_hand else "rest" for k in problem.resting]
    if problem.resting & by_hand and problem.level.trend != NO_TREND:
        features.append("any trend, in a test by hand from rest")

    if problem.target and problem.level.trend == RANDOM_WALK:
        features.append("a random walk beside a target")

    doublings = math.log2(problem.length / FIRST_LENGTH)
    return sum(LOG_ODDS[feature] for feature in features) + doublings * LOG_ODDS["doubled length"]


def _pole_penalty(at: Conditional) -> float:
    """Return the log evidence that the modules' poles lose for lying far from their prior's centre.

    Without this cost a very slow pole could imitate drift for free. Along each principal axis of
    the poles' information, with the eigenvalue p, a distance d from the centre costs ½ d² p / (1 +
    p). Both are in units of the prior's standard deviation.

    The poles pay no Occam's penalty, since they do the work of a kernel's decay, which pays none.
    """
    problem = at.problem
    if not problem.n_poles:
        return 0.0
    (declared,) = problem.modules.pole_declarations(problem.longest)
    centre, spread = declared.prior
    places = problem.moving.searchsorted(problem.layout.pole)
    precision = at.moving_information[np.ix_(places, places)] * spread**2
    precisions, axes = np.linalg.eigh(precision)
    precisions = precisions.clip(0)
    distances = (at.coordinates.pole - centre) / spread @ axes
    return float(distances**2 @ (precisions / (1 + precisions))) / 2


def _rest_penalty(at: Conditional) -> float:
    """Return Occam's penalty for the levels of the experiments that begin at rest.

    In mid-run each experiment's offset is integrated out. At rest a fitted level takes its place,
    so for a fair comparison that is integrated out too, under the same prior. By Laplace's method
    each costs ½ log(1 + its information · the prior's variance).
    """
    problem = at.problem
    if not problem.resting:
        return 0.0
    if problem.level.terms:  # with a trend or cycles, the offsets stay in the regression
        return _cost_of_equilibrium(at)
    places = problem.moving.searchsorted(problem.layout.rest)
    precisions = np.abs(at.moving_information.diagonal()[places])
    return float(np.log1p(precisions * OFFSET_SPREAD**2).sum() / 2)


def _cost_of_equilibrium(at: Conditional) -> float:
    """Return the log evidence that it costs to begin each resting experiment in equilibrium.

    It applies to a model with a trend or cycles. True rest requires that their sum with the offset
    be zero in the first row. A first value v other than zero acts as a step into the noise filter 1
    / (1 − M_j), and so gives the transient that only a start in mid-run should have.

    The cost is the lesser of two ways to remove v. One sets it to zero. The other first raises the
    level at rest by v / (1 − M_j(1)), which under white noise changes nothing, and then sets what
    is left of v to zero.
    """
    problem = at.problem
    fitted = _first_values(at)
    noise_filter = at.mean().filters[0]
    static_whitening = max(1 - noise_filter.sum(), 1e-3)  # 1 − M_j(1), kept from zero
    point = at.point.copy()
    point[problem.layout.rest] += fitted.means / static_whitening
    moved = Evidence(problem, ROUGH, slopes=False)(point)
    cost_if_moved = max(at.value - moved.value, 0) + _first_values(moved).cost
    return min(fitted.cost, cost_if_moved)


class _FirstValues(NamedTuple):
    """The level's first value in each resting experiment, and the cost of setting all to zero."""

    means: Array
    cost: float


def _first_values(at: Conditional) -> _FirstValues:
    """Return the fitted value v of offset, trend and cycles in each resting experiment's first row.

    The values come with the log evidence that setting them all to zero would cost. For each that is
    ½ v² / (its posterior variance + the variance that the noise gives it).
    """
    problem = at.problem
    whitening = np.append(1, -at.mean().filters[0])  # 1 − M_j
    impulse = unit_impulse(min(len(whitening), problem.longest))
    with np.errstate(over="ignore", invalid="ignore"):
        noise_response = whitening.sum() * lfilter([1.0], whitening, impulse)
        noise_variance = np.exp(at.coordinates.log_noise) * (noise_response @ noise_response)

    block = at.regression.blocks.offsets
    width = problem.level.width  # each experiment's coefficients: its offset, trend and cycles
    means = np.zeros(problem.n_resting)
    cost = 0.0
    for segment, terms in zip(problem.segments, problem.level_terms, strict=True):
        if segment.rest is None:
            continue
        first_row = np.zeros(problem.n_offsets)
        start = segment.experiment * width
        first_row[start : start + width] = [1, *terms[:, 0]]
        mean = first_row @ at.mean().offsets
        posterior_variance = first_row @ at.covariance[block, block] @ first_row
        means[segment.rest_number] = mean
        cost += mean**2 / (noise_variance + posterior_variance) / 2
    return _FirstValues(means, float(np.nan_to_num(cost)))
