"""From a stated problem to the chosen optimum: the search, and then the noise model."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_netid.choice.guide import Guide
from bayes_netid.choice.simulation import FEW_LAGS, FreeRunFits, as_predictor, best_free_run
from bayes_netid.choice.structure_search import Search, search_structures
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import SIGNIFICANT, Optimum
from bayes_netid.core.search.multistart import Start, full_effort, highest_around, resumed, search
from bayes_netid.support.progress import stage


class Disagreement(NamedTuple):
    """How far a target lies outside the band of the non-parametric fit, which is the ``guide``.

    ``size`` is a share of that fit's peak gain.
    """

    size: float
    guide: Guide


@dataclass(frozen=True)
class Choice:
    """The chosen model's optimum, and the grounds for choosing it.

    Attributes
    ----------
    predictor
        The best one-step predictor, which is the ``optimum`` unless that is a fit of the free run.
    search
        The structures that were tried.
    free_runs
        Under the simulation focus, the held-out fits of the ``optimum`` and of the ``predictor``.
    disagreement
        How the ``optimum`` departs from the non-parametric fit, if the evidence sides with that.
    """

    optimum: Optimum
    predictor: Optimum
    search: Search
    free_runs: tuple[float, float] | None = None
    disagreement: Disagreement | None = None

    @property
    def is_predictor(self) -> bool:
        """Whether the best predictor was chosen, and no fit of the free run has replaced it."""
        return self.optimum is self.predictor


def choose(problem: Problem, unstated: Unstated, most_lags: int) -> Choice:
    """Choose what is unstated, with filters of at most ``most_lags``, and maximize the evidence.

    The search finds the best one-step predictor. A fit without a noise filter takes its place in
    three cases: if the user has stated such a noise model, if it runs better under the simulation
    focus, or if it mends a target that misses the non-parametric fit.
    """
    record = as_predictor(problem)
    if problem.noise.is_multirate and unstated.length:
        record = record.with_modules(length=FEW_LAGS)
    structures = search_structures(record, unstated, most_lags)

    predictor = structures.best.optimum
    if problem.is_long:
        stage("maximizing the evidence of the whole record")
        whole = replace(structures.best.candidate.given_to(record), delays=predictor.problem.delays)
        predictor = resumed(whole, predictor, full_effort(whole))
    predictor = _without_spurious_filter(predictor)
    choice = Choice(optimum=predictor, predictor=predictor, search=structures)

    if record.noise != problem.noise:  # the user has stated a noise model without a filter
        stated = replace(predictor.problem, noise=problem.noise)
        stated = stated.with_modules(poles=problem.modules.poles)
        return replace(choice, optimum=FreeRunFits(predictor, unstated).fit(stated))
    if unstated.simulation and unstated.noise:
        stage("comparing free runs")
        best = best_free_run(predictor, unstated)
        choice = replace(choice, optimum=best.optimum, free_runs=(best.fit, best.fit_of_predictor))
    return _checked_against_the_guide(choice, unstated)


def _without_spurious_filter(optimum: Optimum) -> Optimum:
    """Return a step test's fit under white noise if its noise filter is spurious, or else as it is.

    A step excites only the lowest frequencies, so the fitted θ absorbs the noise there. The noise
    filter can then gain evidence by claiming that there is no such noise, which makes θ look far
    more certain than it is. Such a filter is kept only if it still wins by `SIGNIFICANT` once θ is
    integrated out.
    """
    problem = optimum.problem
    if not (problem.resting and problem.target):
        return optimum
    # The noise has the static gain 1 / (1 − M_j(1)), which must have fallen by about a tenth.
    # Under a noise model without a filter, M_j is zero.
    noise_filter = optimum.at.mean().filters[0]
    if noise_filter.sum() > -0.1:
        return optimum

    white_noise = replace(problem, noise=problem.noise.for_simulation())
    white_fit = search(white_noise, [Start(optimum.at.point)])
    if white_fit is None:
        return optimum
    white_fit = highest_around(white_fit)

    # That fit in the original problem, where a kernel of almost no size switches the filter off.
    problem = replace(problem, delays=white_fit.problem.delays)
    point = white_fit.at.point.copy()
    noise_kernel = problem.layout.kernels[0]
    point[noise_kernel] = problem.kernel.guess(variance=1e-3 / problem.n_samples, decay=0.5)
    without_filter = Evidence(problem, ROUGH)(point)
    if _laplace_evidence(optimum.at) > _laplace_evidence(without_filter) + SIGNIFICANT:
        return optimum
    return replace(white_fit, at=without_filter)


def _laplace_evidence(at: Conditional) -> float:
    """Return the log evidence with θ integrated out by Laplace's method, less a constant."""
    information = at.moving_information + np.eye(len(at.problem.moving))
    return at.value - float(np.linalg.slogdet(information).logabsdet) / 2


def _checked_against_the_guide(choice: Choice, unstated: Unstated) -> Choice:
    """Compare the target with the non-parametric fit, and refit it under white noise if it misses.

    One-step errors fit a target that is too simple at the high frequencies, and leave the rest to
    the noise filter. Under white noise the same form approximates the response as a whole. If that
    fit misses too, the first one stays, with its disagreement noted.
    """
    disagreement = _disagreement(choice.search, choice.optimum)
    problem = choice.optimum.problem
    if disagreement and unstated.noise and problem.noise.has_filter:
        white = replace(problem, noise=problem.noise.for_simulation())
        approximation = FreeRunFits(choice.predictor, unstated).fit(white)
        if _disagreement(choice.search, approximation) is None:
            return replace(choice, optimum=approximation, free_runs=None)
    return replace(choice, disagreement=disagreement)


def _disagreement(structures: Search, optimum: Optimum) -> Disagreement | None:
    """Return how far the target misses the non-parametric fit, if that has the higher score.

    The band is three standard errors wide on either side. A miss counts if, at some frequency, it
    exceeds the band by a tenth of the peak gain.
    """
    if structures.guides is None or structures.guides.best.fit.score < structures.best.score:
        return None
    guide = structures.guides.best
    problem = optimum.problem
    module = problem.target.transfers(optimum.at.coordinates.theta[None], problem.delays[0])
    # An integrator's gain has no peak, so any integrators are taken out of both responses.
    n_integrators = problem.target.n_integrators
    nonparametric = guide.response.differenced(n_integrators)
    parametric = guide.response.of(module).differenced(n_integrators)
    outside = np.abs(parametric.values - nonparametric.values) - 3 * nonparametric.errors
    size = float(outside.max() / (nonparametric.peak + 1e-300))
    return Disagreement(size, guide) if size > 0.1 else None
