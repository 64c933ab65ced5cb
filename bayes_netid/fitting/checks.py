"""Testing a chosen model against its rivals, which takes further fits."""

from typing import NamedTuple

from bayes_netid.choice.contradictions import better_structure
from bayes_netid.choice.free_run_check import check_free_run
from bayes_netid.choice.nonlinearity import find_nonlinearity
from bayes_netid.choice.physics import without_sensor_noise
from bayes_netid.choice.procedure import Choice
from bayes_netid.choice.rest import gain_in_mid_run
from bayes_netid.choice.trend import missing_period
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.parts.level import RANDOM_WALK
from bayes_netid.core.search.climb import CLEAR, Optimum
from bayes_netid.core.search.length import LAST_LENGTH, lengthened
from bayes_netid.model.equation import Equation
from bayes_netid.model.limits import most_lags
from bayes_netid.results.wording import choices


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
    notes = choices.feedthrough_notes(equation.structure, choice, unstated)
    if choice.optimum.problem.noise.sensor_variance:
        gain = without_sensor_noise(choice.optimum).at.value - choice.optimum.at.value
        if gain > CLEAR:
            return Checks((*notes, choices.overstated_noise(equation.structure, gain)), True)
    structure = equation.structure
    if (
        structure.at_rest
        and structure.transient
        and (gain := gain_in_mid_run(choice.predictor)) > CLEAR
    ):
        return Checks((*notes, choices.contradicted_rest(gain)), True)
    # Under a stated noise model the predictor only served as a start, and refutes nothing.
    is_tested = unstated.noise or choice.optimum is choice.predictor
    if is_tested and (better := better_structure(choice, unstated)):
        return Checks((*notes, choices.contradiction(equation, choice.predictor, better)), True)
    if structure.is_multirate:  # its fit is one of the free run already
        return Checks(tuple(notes))
    period = missing_period(choice.optimum)
    if not period and choice.trend_gain and structure.trend == RANDOM_WALK:
        return Checks((*notes, choices.added_walk(structure)))
    cycle = [choices.missing_cycle(equation, period)] if period else []
    found = check_free_run(choice.optimum, unstated)
    if period:  # which is the drift's cause
        found = found._replace(drift=0.0)
    notes = [*notes, *cycle, *choices.free_run_notes(structure, found, unstated)]
    return Checks(tuple(notes), bool(period))


def length_notes(optimum: Optimum, automatic: bool) -> list[str]:
    """Say so if the filters cut a response short."""
    length = optimum.problem.length
    if optimum.problem.noise.is_nominal:  # its evidence gains from any lag, by fitting the noise
        return []
    if automatic:
        if length < LAST_LENGTH or max(optimum.at.regression.lengths) < length:
            return []
        return [
            f"A response may outlast the longest automatic length, {length} lags, and be cut "
            "short. Decimate the data, or give a larger length."
        ]
    longer = lengthened(optimum, most_lags(optimum.problem, True, max(2 * length, LAST_LENGTH)))
    if longer and longer.problem.length > length:
        return [
            f"length={length} cuts a response short: with {longer.problem.length} lags the log "
            f"evidence rises by {longer.at.value - optimum.at.value:.1f}. Use length='auto'."
        ]
    return []
