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
    """Return a fit that the user's statement forbids and that clearly wins, if there is one.

    Each forbidden neighbour of the chosen structure is fitted, and must reach `_score_to_beat`. The
    one that gains most is returned, but one with another gain, integrator or dead time is preferred
    if it gains nearly as much.
    """
    chosen = search.best
    is_exact_fit = chosen.optimum.at.coordinates.log_noise < math.log(1e-16)
    if is_exact_fit:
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
    greatest_gain = max(gains.values())
    leading = [fit for fit, gain in gains.items() if gain > _LEADING_SHARE * greatest_gain]
    with_other_physics = [fit for fit in leading if _physics(fit) != _physics(chosen)]
    best = max(with_other_physics or leading, key=lambda fit: gains[fit])

    # The warning should name the best orders or the best length, which may lie several steps on.
    parts = _changed_parts(chosen.candidate, best.candidate) & {"length", "target"}
    if not parts or ("target" in parts and not best.candidate.target.has_orders):
        return best

    def further_steps(fit: Fit) -> Iterator[Proposal]:
        """Yield the forbidden neighbours that change the same parts again, and no others."""
        for proposal in objections(fit):
            if _changed_parts(fit.candidate, proposal.candidate) == parts:
                yield proposal

    fits.tried = {best.candidate: best}  # so that the ascent begins there
    return fits.ascend(further_steps, slack=0)


def _objections(search: Search, tries_other_targets: bool, fit: Fit) -> Iterator[Proposal]:
    """Yield the neighbours of a fit that the user's statement forbids, if that can do harm.

    Those with another target are left out unless ``tries_other_targets`` is true.
    """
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
    """Whether the stated target is doubtful enough that other targets are worth fitting.

    A stated gain or integrator always is. Otherwise it is if the non-parametric fit scores higher,
    if the target's frequency response is far from that fit's, or if a score test asks for more
    coefficients.
    """
    chosen = search.best
    target = chosen.candidate.target
    if search.guides is None:
        return False
    if target.gain is not None or target.integrator:  # a wrong one can drive θ far off
        return True
    if search.neighbours.unstated.free_in_target == {"nb", "nf", "delay"}:
        return False  # the search has tried the others

    guide = search.guides.best
    theta = chosen.optimum.at.coordinates.theta
    chi_square = guide.misfit(target, chosen.candidate.delays[0], theta)
    is_inside_the_band = chi_square < 2 * guide.response.freedom + CLEAR
    is_beaten = guide.fit.score > chosen.score
    return is_beaten or not is_inside_the_band or _promise_of_more(chosen.optimum.at) > CLEAR / 2


def _promise_of_more(at: Conditional) -> float:
    """Return the log evidence that one Newton step in θ should gain if B is made longer.

    This is the score test: ½ gᵀ I⁻¹ g, with the gradient g and the information I of the larger
    target where its added coefficients are zero. To first order a longer F adds nothing that a
    longer B does not.
    """
    problem = at.problem
    b, f = problem.target.polynomials(at.coordinates.theta)
    larger = replace(problem, target=Polynomials(problem.nb + _ADDED_COEFFICIENTS, problem.nf))
    padded_theta = np.concatenate([b, np.zeros(_ADDED_COEFFICIENTS), f[1:]])
    point = carried(at, larger, padded_theta)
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
    """Whether the stated structure needs no warning, even if the other one scores higher.

    That holds if the other only has lower orders or a later delay of a non-parametric input, or if
    it changes the trend of a structure that has one already. It also holds for the modules' poles,
    which no keyword states, and for a process's response at lag 0, which `judge_feedthrough`
    decides.
    """
    changed = _changed_parts(stated, other)
    if "poles" in changed or other.target.hold != stated.target.hold:
        return True
    if changed == {"trend"}:
        return stated.trend != NO_TREND
    if any(other.delays[k] > stated.delays[k] for k in stated.nonparametric_inputs):
        return True
    if not stated.target.has_orders:
        return False
    differs_only_in_orders = other == stated.with_orders(Orders.of(other))
    return differs_only_in_orders and Orders.of(stated).contains(Orders.of(other))
