"""A contradiction: a neighbour that the user's statement forbids, and that clearly wins."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_netid.choice.candidate import Candidate, Orders
from bayes_netid.choice.loop import Fit, Fits, Proposal
from bayes_netid.choice.score import log_prior
from bayes_netid.choice.structure_search import Search
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.level import NO_TREND
from bayes_netid.core.parts.polynomials import Polynomials
from bayes_netid.core.search.carrying import carried
from bayes_netid.core.search.climb import CLEAR
from bayes_netid.core.uncertainty.laplace import inverse_root

_MORE = 2  # the coefficients that the score test adds to B
_MOST_OF = 0.8  # of the greatest gain, which the plainest objection must reach
_ROUNDING = 1e-16  # a noise variance below which another model could only fit rounding errors
_MATERIAL = 0.01  # per sample: a kernel is only a prior, so another must also predict better


def contradiction(search: Search) -> Fit | None:
    """Return a forbidden structure that gains `CLEAR`, not counting prior odds against it."""
    chosen, neighbours = search.best, search.neighbours
    if chosen.optimum.at.coordinates.log_noise < math.log(_ROUNDING):
        return None

    may_need_more = _may_need_another_target(search)

    def objections(fit: Fit) -> Iterator[Proposal]:
        for proposal in neighbours.all(fit):
            is_forbidden = not neighbours.unstated.allows(chosen.candidate, proposal.candidate)
            has_other_target = "target" in _changed_parts(chosen.candidate, proposal.candidate)
            if has_other_target and not may_need_more:
                continue
            if is_forbidden and not _is_harmless(chosen.candidate, proposal.candidate):
                yield proposal

    fits = Fits(search.fits.record)
    gains: dict[Fit, float] = {}
    for proposal in objections(chosen):
        if proposal.candidate not in fits.tried:
            goal = _score_to_beat(chosen, proposal.candidate, fits)
            found = fits.fit(proposal, goal)
            if found and found.score > goal:
                gains[found] = found.score - goal + CLEAR
    if not gains:
        return None
    # A wrong gain, integrator or dead time is the cause, even if more poles do a little better.
    leading = [fit for fit, gain in gains.items() if gain > _MOST_OF * max(gains.values())]
    freed = [fit for fit in leading if _physics(fit) != _physics(chosen)]
    best = max(freed or leading, key=gains.__getitem__)

    # The warning should name the best orders or the best length, which may lie several steps on.
    part = _changed_parts(chosen.candidate, best.candidate) & {"length", "target"}
    if not part or ("target" in part and not best.candidate.target.has_orders):
        return best

    def further(fit: Fit) -> Iterator[Proposal]:
        return (p for p in objections(fit) if _changed_parts(fit.candidate, p.candidate) == part)

    fits.tried = {best.candidate: best}
    return fits.ascend(further, slack=0)


def _physics(fit: Fit) -> tuple[float | None, bool, bool]:
    """Return a target's known gain, and whether it has an integrator and a free dead time."""
    target = fit.candidate.target
    return target.gain, target.integrator, target.finds_its_delay


def _may_need_another_target(search: Search) -> bool:
    """Whether anything speaks against a stated target, so that others are worth a fit."""
    chosen, guides, unstated = search.best, search.guides, search.neighbours.unstated
    target, at = chosen.candidate.target, chosen.optimum.at
    if guides is None:
        return False
    if target.gain is not None or target.integrator:  # which can drive θ far off
        return True
    if len(unstated.free_in_target) == len(Orders._fields):
        return False
    misfit = guides.best.misfit(target, chosen.candidate.delays[0], at.coordinates.theta)
    is_inside_the_band = misfit < 2 * guides.best.response.freedom + CLEAR
    is_beaten = guides.best.fit.score > chosen.score
    return is_beaten or not is_inside_the_band or _promise_of_more(at) > CLEAR / 2


def _promise_of_more(at: Conditional) -> float:
    """Score test: the gain that the first step towards a longer, free B and F promises.

    To first order a longer F adds nothing that a longer B does not.
    """
    problem = at.problem
    b, f = problem.target.polynomials(at.coordinates.theta)
    larger = replace(problem, target=Polynomials(problem.nb + _MORE, problem.nf))
    point = carried(at, larger, np.concatenate([b, np.zeros(_MORE), f[1:]]))
    there = Evidence(larger, ROUGH)(point, at.regression.lengths)
    step = there.gradient[: larger.n_theta] @ inverse_root(there.theta_information)
    return float(step @ step) / 2


def _score_to_beat(chosen: Fit, other: Candidate, fits: Fits) -> float:
    margin = CLEAR
    if other.modules.kernel != chosen.candidate.modules.kernel:
        margin = max(CLEAR, _MATERIAL * chosen.optimum.problem.n_samples)
    # The margin takes the place of any prior odds against the other structure.
    odds = log_prior(other.given_to(fits.record)) - log_prior(chosen.optimum.problem)
    return chosen.score + margin + min(odds, 0)


def _changed_parts(old: Candidate, new: Candidate) -> set[str]:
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
    first = 1 if stated.target else 0
    if any(new > old for new, old in zip(other.delays[first:], stated.delays[first:], strict=True)):
        return True
    has_other_orders = stated.target.has_orders and other == stated.with_orders(Orders.of(other))
    return has_other_orders and Orders.of(stated).contains(Orders.of(other))
