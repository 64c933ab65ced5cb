"""A contradiction: a neighbour that the user's statement forbids, and that clearly wins."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_netid.choice.candidate import Candidate, Orders
from bayes_netid.choice.loop import Fit, Fits, Proposal
from bayes_netid.choice.score import log_prior
from bayes_netid.choice.structure_search import Search
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.level import NO_TREND
from bayes_netid.core.parts.polynomials import Polynomials
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.carrying import carried
from bayes_netid.core.search.climb import CLEAR
from bayes_netid.core.uncertainty.laplace import inverse_root

#: The coefficients that the score test adds to B. Two can stand in for one more pole and zero.
_ADDED_COEFFICIENTS = 2
#: A wrong gain, integrator or dead time is named as the cause if freeing it wins this share of the
#: greatest gain. More poles can imitate any of those, and may do a little better.
_LEADING_SHARE = 0.8
#: What another kernel must gain for each sample. A kernel is only a prior, so it must also predict
#: better: by about 1% of the errors' size.
_KERNEL_GAIN_PER_SAMPLE = 0.01


def contradiction(search: Search) -> Fit | None:
    """Return a forbidden structure that gains `CLEAR`, not counting prior odds against it."""
    chosen = search.best
    if chosen.optimum.at.coordinates.log_noise < math.log(1e-16):
        return None  # another model could only fit the rounding errors better
    objections = partial(_objections, search, _may_need_another_target(search))

    fits = Fits(search.fits.record)
    gains: dict[Fit, float] = {}
    for proposal in objections(chosen):
        if proposal.candidate not in fits.tried:
            goal = _score_to_beat(chosen, proposal.candidate, fits.record)
            found = fits.fit(proposal, goal)
            if found and found.score > goal:
                gains[found] = found.score - goal + CLEAR
    if not gains:
        return None
    leading = [fit for fit, gain in gains.items() if gain > _LEADING_SHARE * max(gains.values())]
    with_other_physics = [fit for fit in leading if _physics(fit) != _physics(chosen)]
    best = max(with_other_physics or leading, key=lambda fit: gains[fit])

    # The warning should name the best orders or the best length, which may lie several steps on.
    parts = _changed_parts(chosen.candidate, best.candidate) & {"length", "target"}
    if not parts or ("target" in parts and not best.candidate.target.has_orders):
        return best

    def further_steps(fit: Fit) -> Iterator[Proposal]:
        for proposal in objections(fit):
            if _changed_parts(fit.candidate, proposal.candidate) == parts:
                yield proposal

    fits.tried = {best.candidate: best}
    return fits.ascend(further_steps, slack=0)


def _objections(search: Search, tries_other_targets: bool, fit: Fit) -> Iterator[Proposal]:
    """Yield those neighbours of a fit that the user's statement forbids, where that can do harm."""
    stated = search.best.candidate
    for proposal in search.neighbours.all(fit):
        other = proposal.candidate
        if "target" in _changed_parts(stated, other) and not tries_other_targets:
            continue
        is_forbidden = not search.neighbours.unstated.allows(stated, other)
        if is_forbidden and not _is_harmless(stated, other):
            yield proposal


def _physics(fit: Fit) -> tuple[float | None, int, bool]:
    """Return a target's known gain, and whether it has an integrator and a free dead time."""
    target = fit.candidate.target
    return target.gain, target.integrator, target.finds_its_delay


def _may_need_another_target(search: Search) -> bool:
    """Whether anything speaks against a stated target, so that others are worth a fit."""
    chosen = search.best
    target = chosen.candidate.target
    if search.guides is None:
        return False
    if target.gain is not None or target.integrator:  # which can drive θ far off
        return True
    if search.neighbours.unstated.free_in_target == {"nb", "nf", "delay"}:
        return False  # the search has tried the others

    guide = search.guides.best
    misfit = guide.misfit(target, chosen.candidate.delays[0], chosen.optimum.at.coordinates.theta)
    is_inside_the_band = misfit < 2 * guide.response.freedom + CLEAR
    is_beaten = guide.fit.score > chosen.score
    return is_beaten or not is_inside_the_band or _promise_of_more(chosen.optimum.at) > CLEAR / 2


def _promise_of_more(at: Conditional) -> float:
    """Return the gain that one Newton step promises for a target with a longer, free B.

    This is the score test. To first order a longer F adds nothing that a longer B does not.
    """
    problem = at.problem
    b, f = problem.target.polynomials(at.coordinates.theta)
    larger = replace(problem, target=Polynomials(problem.nb + _ADDED_COEFFICIENTS, problem.nf))
    point = carried(at, larger, np.concatenate([b, np.zeros(_ADDED_COEFFICIENTS), f[1:]]))
    there = Evidence(larger, ROUGH)(point, at.regression.lengths)
    step = there.gradient[: larger.n_theta] @ inverse_root(there.theta_information)
    return float(step @ step) / 2


def _score_to_beat(chosen: Fit, other: Candidate, record: Problem) -> float:
    """Return the score from which another structure contradicts the chosen one."""
    margin = CLEAR
    if other.modules.kernel != chosen.candidate.modules.kernel:
        margin = max(CLEAR, _KERNEL_GAIN_PER_SAMPLE * chosen.optimum.problem.n_samples)
    # The margin takes the place of any prior odds against the other structure.
    odds = log_prior(other.given_to(record)) - log_prior(chosen.optimum.problem)
    return chosen.score + margin + min(odds, 0)


def _changed_parts(old: Candidate, new: Candidate) -> set[str]:
    """Return the names of the parts in which two candidates differ, such as "target"."""
    return {part for part, _ in new.changes_from(old)}


def _is_harmless(stated: Candidate, other: Candidate) -> bool:
    """Whether a statement does no harm even if the other structure is better.

    That holds where the stated structure only has more room than it needs, or allows for drift in
    any form. It also holds for the modules' poles, which no keyword states, and for lag 0, which
    `Feedthrough` judges.
    """
    changed = _changed_parts(stated, other)
    if "poles" in changed or other.target.hold != stated.target.hold:
        return True
    if changed == {"trend"}:
        return stated.trend != NO_TREND
    nonparametric_inputs = range(1 if stated.target else 0, len(stated.delays))
    if any(other.delays[k] > stated.delays[k] for k in nonparametric_inputs):
        return True
    if not stated.target.has_orders:
        return False
    differs_only_in_orders = other == stated.with_orders(Orders.of(other))
    return differs_only_in_orders and Orders.of(stated).contains(Orders.of(other))
