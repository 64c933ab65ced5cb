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
    "a random walk beside a target": -8.0,  # whose noise filter can wander without bending it
    "any trend, in a test by hand from rest": -7.0,
}
#: Fits that predict seven digits are all exact, and differ only in their rounding errors.
_LEAST_LOG_NOISE = 2 * math.log(1e-7)


def score(at: Conditional) -> float:
    """Return the log posterior probability of a structure, less a constant, from its optimum."""
    return integrated_evidence(at) + log_prior(at.problem)


def integrated_evidence(at: Conditional) -> float:
    """Return the log evidence with θ and any levels at rest integrated out.

    θ costs BIC's (n_θ/2) log N, and the modules' poles pay for lying far out in their prior.
    Known gains of other inputs are conditioned on, so the size of their own density is left out.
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
    point[layout.start[:1]] -= rise  # the size of any transient is relative to the noise
    return Evidence(at.problem, ROUGH)(point)


def theta_penalty(problem: Problem) -> float:
    """Return Occam's penalty for θ, under a prior that holds the information of one sample."""
    return problem.n_theta / 2 * math.log(problem.n_samples)


def log_prior(problem: Problem) -> float:
    """Return the sum of the `LOG_ODDS` of a structure's features."""
    features = [problem.kernel.name, problem.level.trend]
    if problem.kernel.name == "dc":
        features += ["correlation of a filter"] * problem.n_filters
    if problem.modules.poles is Poles.OWN:
        features.append("a pole for each module")

    delays = problem.delays[problem.first_other :]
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
    """Return what the modules' poles lose far out in their prior, where they can act as drift.

    Along each axis of their information p, a distance d from the prior's centre costs
    ½ d² p / (1 + p), both in the prior's standard deviations.

    They pay no Occam's penalty. A pole does the work of a kernel's decay, which pays none either.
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
    """Return Occam's penalty for the levels at rest.

    In mid-run each experiment's offset is integrated out. A level at rest takes its place, so it
    must be integrated out too, under the same prior.
    """
    problem = at.problem
    if not problem.resting:
        return 0.0
    if problem.level.terms:  # then the offsets stay in the regression
        return _cost_of_equilibrium(at)
    places = problem.moving.searchsorted(problem.layout.rest)
    precisions = np.abs(at.moving_information.diagonal()[places])
    return float(np.log1p(precisions * OFFSET_SPREAD**2).sum() / 2)


def _cost_of_equilibrium(at: Conditional) -> float:
    """Return the log evidence that it costs to begin each resting experiment in equilibrium.

    Rest requires that the level (offset, trend and cycles) be zero in the first row. Otherwise it
    acts as a step on the noise filter 1 / (1 − M_j), whose response is that of a start in mid-run.
    But a first value v can also be moved into the level at rest, which rises by v / (1 − M_j(1)).
    Under white noise that changes nothing. The cost is the lesser of those with and without it.
    """
    problem = at.problem
    fitted = _first_values(at)
    static_whitening = max(1 - at.mean().filters[0].sum(), 1e-3)  # 1 − M_j(1)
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
    """Return the level's fitted value v in the first row of each resting experiment, and its cost.

    Setting v to zero costs ½ v² / (its posterior variance + the variance that noise gives it).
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
