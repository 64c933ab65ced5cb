"""The search for the best predictor: first without a target, and from there with it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayes_netid.choice.candidate import Candidate
from bayes_netid.choice.delays import Delays, propose_delays
from bayes_netid.choice.guide import CLOSER, PLAUSIBLE_LOSS, Guide, Guides
from bayes_netid.choice.hand_tests import stepped_experiments
from bayes_netid.choice.loop import Fit, Fits, Proposal
from bayes_netid.choice.neighbours import Neighbours, may_be_slow
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.parts.kernels import KERNELS
from bayes_netid.core.parts.modules import FIRST_LENGTH, Modules, Poles
from bayes_netid.core.parts.polynomials import NO_TARGET
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.arx import arx_model, arx_start
from bayes_netid.core.search.climb import CLEAR, QUICK, SIGNIFICANT, Effort, best_of
from bayes_netid.core.search.multistart import Start, highest_around, resumed, search
from bayes_netid.core.search.starts import pole_start
from bayes_netid.support.progress import stage

#: The most lags of a guide, and how far it climbs. It only supplies initial values and a band, so
#: longer filters and a finer peak would not repay their time.
_GUIDE_LAGS = 100
_GUIDE_EFFORT = Effort(20, 0.5)


@dataclass(frozen=True)
class Search:
    """The ``fits`` that were tried, and the ``neighbours`` that led from each to the next."""

    fits: Fits
    neighbours: Neighbours

    @property
    def best(self) -> Fit:
        """The fit with the highest score."""
        return self.fits.best

    @property
    def guides(self) -> Guides | None:
        """The non-parametric fits that have guided the target, or None without a target."""
        return self.neighbours.guides

    def fresh_starts(self, problem: Problem) -> list[Start]:
        """Return starts for the chosen problem that owe nothing to its own optimum."""
        if self.guides is None:
            return nonparametric_starts(problem, arx_model(problem))
        return list(self.guides.nearest(self.best.candidate).starts(problem))


def search_structures(record: Problem, unstated: Unstated, most_lags: int) -> Search:
    """Find the structure with the highest score, among those that differ in what is unstated."""
    stage("finding the delays")
    delays = propose_delays(record)
    first = _first_candidate(record, unstated, delays)
    stage("fitting the non-parametric model")
    fits = Fits(record)
    if record.target:
        guides = _guides(record, first, unstated, delays)
        stage("fitting the target")
        neighbours = Neighbours(record, unstated, delays, most_lags, guides)
        _begin_with_a_target(fits, _first_proposals(record, first, unstated, guides), neighbours)
    else:
        neighbours = Neighbours(record, unstated, delays, most_lags)
        _begin_without_a_target(fits, first, unstated)
    _settle(fits, neighbours)
    return Search(fits, neighbours)


def _begin_with_a_target(fits: Fits, proposals: Iterator[Proposal], neighbours: Neighbours) -> None:
    """Fit the first proposals, and ascend from the simplest of them unless it has clearly lost.

    High orders can imitate a dead time, and no single step leads from them to the low ones.
    """
    for proposal in proposals:
        goal = fits.best.score - SIGNIFICANT if fits.tried else -math.inf
        fits.fit(proposal, goal)
    simplest = min(fits.tried.values(), key=lambda fit: fit.problem.n_theta)
    if simplest.score > fits.best.score - CLEAR:
        fits.ascend(neighbours, first=simplest)


def _settle(fits: Fits, neighbours: Neighbours) -> None:
    """Move to better neighbours until there is none, and then refine the winner's optimum.

    The search compares quick fits. The winner alone gets further starts and a full climb, after
    which other neighbours may win. So both steps are repeated until a refined structure stays best.
    """
    refined: set[Candidate] = set()
    while True:
        best = fits.ascend(neighbours)
        if best.candidate in refined:
            return
        refined.add(best.candidate)
        optimum = best.optimum
        problem = best.candidate.given_to(fits.record).pilot
        starts = _further_starts(fits, neighbours, problem)
        rival = search(problem, starts, QUICK, goal=optimum.at.value)
        if rival and (rival.converged or rival.at.value > optimum.at.value):
            optimum = best_of([optimum, rival])
        optimum = highest_around(resumed(optimum.problem, optimum))
        fits.keep(best.candidate, optimum)


def _further_starts(fits: Fits, neighbours: Neighbours, problem: Problem) -> Iterator[Start]:
    """Yield fresh starts for the winner, where the way to it may have led to a local optimum.

    Without a target that is so after a change of the start or the trend. With one, it is so if θ
    has strayed from the guide, if the kernel has changed, or if the guide scores about as well.
    """
    first = next(iter(fits.tried))  # the structure that the search began with
    best = fits.best
    guides = neighbours.guides
    if guides is None:
        if best.candidate.start_and_trend != first.start_and_trend and not problem.n_poles:
            yield from nonparametric_starts(problem, arx_model(problem))
        return
    guide = guides.nearest(best.candidate)
    target = best.candidate.target
    delay = best.candidate.delays[0]
    least_misfit = guide.misfit(target, delay)  # that of any θ
    has_strayed = guide.misfit(target, delay, best.theta) > least_misfit + CLOSER
    if has_strayed or problem.kernel != first.modules.kernel:
        yield from guide.starts(problem)
    if guides.best.fit.score > best.score - CLEAR:
        yield from guide.rough_starts(problem)


def _begin_without_a_target(fits: Fits, first: Candidate, unstated: Unstated) -> None:
    """Make the first fits of a search without a target, from ARX models.

    The ``first`` candidate is always fitted. If its modules may be slow, the same with a pole for
    each comes before it, since that is quicker and sets a score to beat. If it begins at rest, it
    is also fitted with the open delays cut to at most one sample.
    """
    problem = first.given_to(fits.record).pilot
    arx = arx_model(problem)
    goal = -math.inf
    if unstated.pole and first.modules.poles is Poles.NONE and may_be_slow(problem):
        with_poles = first.with_modules(poles=Poles.OWN)
        found = fits.fit(Proposal(with_poles, partial(nonparametric_starts, arx=arx)))
        if found:
            goal = found.score - SIGNIFICANT
    fits.fit(Proposal(first, partial(nonparametric_starts, arx=arx)), goal)

    # Least squares cannot see a step in the first rows, and then proposes too long a delay.
    undelayed = first
    for k in unstated.delays:
        undelayed = undelayed.with_delay(k, min(first.delays[k], 1))
    if first.resting and undelayed != first:
        arx = arx_model(undelayed.given_to(fits.record).pilot)
        fits.fit(Proposal(undelayed, partial(nonparametric_starts, arx=arx)), goal)


def nonparametric_starts(problem: Problem, arx: Conditional) -> list[Start]:
    """Return the start of a model without a target, from an ARX model."""
    point = arx_start(problem, arx, np.empty(0))
    return [Start(pole_start(problem, point) if problem.n_poles else point)]


def _first_candidate(record: Problem, unstated: Unstated, delays: Delays) -> Candidate:
    """Return the stated structure, with first guesses at the delays and the start."""
    candidate = Candidate.of(record)
    for k in unstated.delays:
        is_nonparametric = k > 0 or not record.target  # a target gets its delay from the guide
        if is_nonparametric:
            candidate = candidate.with_delay(k, delays.proposed[k])
    if unstated.rest:
        candidate = replace(candidate, resting=stepped_experiments(record))
    return candidate


def _guides(record: Problem, first: Candidate, unstated: Unstated, delays: Delays) -> Guides:
    """Search the structures in which the target is one more non-parametric module.

    These fits only supply initial values and a band, so they keep the kernel "tc" and climb with
    little effort. Their length and the first input's delay are open, whatever the user has stated.
    """
    length = FIRST_LENGTH
    poles = record.modules.poles
    if record.noise.is_multirate:  # its few readings only determine short filters behind a pole
        length = min(record.length, length)
        if poles is Poles.NONE:
            poles = Poles.SHARED
    modules = Modules(KERNELS["tc"], length, poles=poles)
    candidate = replace(first, target=NO_TARGET, modules=modules).with_delay(0, delays.proposed[0])
    free = replace(
        unstated,
        orders=frozenset(),
        delays=unstated.delays | {0},
        kernel=False,
        length=True,
        pole=poles is Poles.NONE and record.output_error,
    )
    fits = Fits(record, _GUIDE_EFFORT)
    _begin_without_a_target(fits, candidate, free)
    longest = min(record.longest, _GUIDE_LAGS)
    fits.ascend(Neighbours(record, free, delays, longest), slack=PLAUSIBLE_LOSS / 2)
    return Guides(fits)


def _first_proposals(
    record: Problem, first: Candidate, unstated: Unstated, guides: Guides
) -> Iterator[Proposal]:
    """Yield the first structures with a target, which are reduced from the best non-parametric fit.

    After a single step, a fit in mid-run can take the response for noise, and win for that reason.
    So if the ``first`` candidate begins at rest and the best guide does not, the guide at rest
    yields structures too, however low its score is.
    """
    yield from _reductions(record, first, unstated, guides.best)
    at_rest = guides.under(first, most_loss=math.inf)
    if at_rest and first.resting and first.resting != guides.best.fit.candidate.resting:
        yield from _reductions(record, first, unstated, at_rest)


def _reductions(
    record: Problem, first: Candidate, unstated: Unstated, guide: Guide
) -> Iterator[Proposal]:
    """Yield up to three structures whose target's orders and delay suit a guide's response.

    They take over the guide's start, its trend, the other inputs' delays and, if that is open,
    their poles. Each starts from the θs that come closest to that response.
    """
    chosen = guide.fit.candidate
    candidate = first.with_start_and_trend_of(chosen)
    candidate = replace(candidate, delays=(first.delays[0], *chosen.delays[1:]))
    if unstated.pole and candidate.n_filters > 1:
        candidate = candidate.with_modules(poles=chosen.modules.poles)
    target = candidate.target
    if 0 in unstated.delays and target.is_continuous and not record.noise.is_multirate:
        hold = min(chosen.delays[0], 1)  # 0 if the guide responds within the sample
        candidate = replace(candidate, target=target.with_fields(hold=hold)).with_delay(0, hold)

    candidates = [candidate]
    if unstated.orders:
        free = unstated.free_in_target
        candidates = guide.suggested_orders(
            candidate, free, record.n_samples, scans_dead_times="delay" in free
        )
    for suggested in candidates[:3]:
        yield Proposal(suggested, guide.starts)
