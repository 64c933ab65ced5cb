"""Testing a chosen model against its rivals, which takes further fits."""

from typing import NamedTuple

from bayes_netid.choice.agreement import Disagreement
from bayes_netid.choice.contradictions import contradiction
from bayes_netid.choice.cycles import missing_period
from bayes_netid.choice.feedthrough import shows_only_a_controller
from bayes_netid.choice.free_run_check import check_free_run
from bayes_netid.choice.loop import Fit
from bayes_netid.choice.nonlinearity import find_nonlinearity
from bayes_netid.choice.procedure import Choice
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.parts.level import RANDOM_WALK
from bayes_netid.core.parts.modules import LAST_LENGTH
from bayes_netid.core.search.climb import Optimum
from bayes_netid.model.equation import Equation
from bayes_netid.results.wording import choices, contradictions


class Checks(NamedTuple):
    """Warnings about a model. If it ``is_refuted``, those that follow from that are left out."""

    notes: tuple[str, ...] = ()
    is_refuted: bool = False


def check_model(equation: Equation, choice: Choice, unstated: Unstated) -> Checks:
    """Check that the plant is linear, and the rest of the model."""
    checks, structure = _check_linear_model(equation, choice, unstated), equation.structure
    derived = range(len(structure.inputs) - len(structure.derived), len(structure.inputs))
    skipped = frozenset([*derived, *(curve.place for curve in structure.curves)])
    if found := find_nonlinearity(choice.predictor.at, skipped):
        return checks._replace(notes=(choices.not_linear(structure, found), *checks.notes))
    return checks


def _check_linear_model(equation: Equation, choice: Choice, unstated: Unstated) -> Checks:
    """Check the stated choices and, if they stand, the free run."""
    structure = equation.structure
    notes = choices.feedthrough_notes(structure, choice, unstated)
    is_stated_at_once = structure.delays[0] == 0 and 0 not in unstated.unstated_delays
    verdict = choice.search.neighbours.delays.feedthrough.get(0)
    if not is_stated_at_once and shows_only_a_controller(choice.predictor.problem, verdict):
        return Checks((choices.only_the_controller(structure),), True)
    # Under a stated noise model the predictor only served as a start, and refutes nothing.
    is_tested = unstated.noise or choice.optimum is choice.predictor
    better = contradiction(choice.search) if is_tested else None
    departure = choice.disagreement
    if better and not (departure and _falls_far_short(better, departure, choice)):
        return Checks((*notes, contradictions.worded(equation, choice.search.best, better)), True)
    if departure:
        return Checks((*notes, choices.too_simple(equation, departure)), True)
    if structure.is_multirate:  # its fit is one of the free run already
        return Checks(tuple(notes))
    period = missing_period(choice.optimum)
    if not period and unstated.trend and structure.trend == RANDOM_WALK:
        return Checks((*notes, choices.added_walk(structure)))
    cycle = [choices.missing_cycle(equation, period)] if period else []
    found = check_free_run(choice.optimum, unstated)
    if period:  # which is the drift's cause
        found = found._replace(drift=0.0)
    notes = [*notes, *cycle, *choices.free_run_notes(structure, found, unstated)]
    return Checks(tuple(notes), bool(period))


def _falls_far_short(better: Fit, departure: Disagreement, choice: Choice) -> bool:
    """Whether a better structure wins back less than half of the non-parametric fit's lead."""
    chosen = choice.search.best.score
    return better.score - chosen < (departure.guide.fit.score - chosen) / 2


def length_notes(optimum: Optimum, unstated: Unstated) -> list[str]:
    """Say so if a response has outgrown the longest automatic length."""
    length = optimum.problem.length
    if optimum.problem.noise.is_nominal:  # its evidence gains from any lag, by fitting the noise
        return []
    if not unstated.length or length < LAST_LENGTH or max(optimum.at.regression.lengths) < length:
        return []
    return [
        f"A response may outlast the longest automatic length, {length} lags, and be cut "
        "short. Decimate the data, or give a larger length."
    ]
