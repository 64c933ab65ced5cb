"""From a stated problem to the chosen optimum: the search, and then the noise model."""

from dataclasses import dataclass, replace

from bayes_netid.choice.agreement import Disagreement, disagreement
from bayes_netid.choice.simulation import FEW_LAGS, FreeRunFits, as_predictor, best_free_run
from bayes_netid.choice.step_noise import without_spurious_filter
from bayes_netid.choice.structure_search import Search, search_structures
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import Optimum
from bayes_netid.core.search.multistart import full_effort, resumed
from bayes_netid.support.progress import stage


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


def choose(problem: Problem, unstated: Unstated, most_lags: int) -> Choice:
    """Settle what is open, with filters of at most ``most_lags``, and maximize the evidence."""
    record = as_predictor(problem)
    if problem.noise.is_multirate and unstated.length:
        record = record.with_modules(length=FEW_LAGS)
    search = search_structures(record, unstated, most_lags)

    predictor = search.best.optimum
    if problem.is_long:
        stage("maximizing the evidence of the whole record")
        whole = replace(search.best.candidate.given_to(record), delays=predictor.problem.delays)
        predictor = resumed(whole, predictor, full_effort(whole))
    predictor = without_spurious_filter(predictor) or predictor
    choice = Choice(predictor, predictor, search)

    if record.noise != problem.noise:
        stated = replace(predictor.problem, noise=problem.noise)
        stated = stated.with_modules(poles=problem.modules.poles)
        return replace(choice, optimum=FreeRunFits(predictor, unstated).fit(stated))
    if unstated.simulation and unstated.noise:
        stage("comparing free runs")
        best, held_out, of_predictor = best_free_run(predictor, unstated)
        choice = replace(choice, optimum=best, free_runs=(held_out, of_predictor))
    return _answering_to_the_guide(choice, unstated)


def _answering_to_the_guide(choice: Choice, unstated: Unstated) -> Choice:
    """Check the target against the non-parametric fit, and replace one that is too simple.

    One-step errors fit such a form at high frequencies, and leave the rest to the noise filter.
    Under white noise the same form approximates the response as a whole.
    """
    found = disagreement(choice.search, choice.optimum)
    problem = choice.optimum.problem
    if found and unstated.noise and problem.noise.has_filter:
        white = replace(problem, noise=problem.noise.for_simulation())
        approximation = FreeRunFits(choice.predictor, unstated).fit(white)
        if not disagreement(choice.search, approximation):
            return replace(choice, optimum=approximation, free_runs=None)
    return replace(choice, disagreement=found)
