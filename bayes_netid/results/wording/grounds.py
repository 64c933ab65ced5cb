"""What was chosen from the data, and how sure each choice is: the lines of the summary."""

import math
from collections.abc import Callable

from scipy.special import softmax

from bayes_netid.choice.candidate import Candidate, Orders
from bayes_netid.choice.feedthrough import Feedthrough
from bayes_netid.choice.loop import Fits
from bayes_netid.choice.procedure import Choice
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.parts.level import NO_TREND
from bayes_netid.core.parts.modules import Poles
from bayes_netid.core.search.climb import SIGNIFICANT
from bayes_netid.model.structure import Structure

#: A lead in log evidence beyond this is called "far". A structure that loses by so much has not
#: been followed to its optimum, so the figure would mean little.
_FAR = 100.0


def reasons(structure: Structure, choice: Choice, unstated: Unstated) -> tuple[str, ...]:
    """Return a line for each choice that the data made."""
    fits = choice.search.fits
    lines = []
    if unstated.orders:
        lines.append(_orders_line(choice, unstated))
    lines += _delay_lines(structure, choice, unstated)
    lines += _feedthrough_lines(structure, choice, unstated)
    if unstated.rest:
        lines += _start_lines(fits)
    if unstated.trend and structure.level.trend not in (None, NO_TREND):
        lead = _lead(fits, lambda other: other.trend == NO_TREND)
        lines.append(
            f"a {structure.level.trend} trend: the record drifts, and {_above(lead, 'none')}"
        )
    if choice.is_predictor:
        lines += _filter_lines(structure, fits, unstated)
    lines += _focus_lines(choice, unstated)
    return tuple(lines)


def _lead(fits: Fits, is_alternative: Callable[[Candidate], bool]) -> float:
    """Return the chosen structure's log evidence less that of the best alternative that was tried.

    ``is_alternative`` picks the candidates to compare with. If there is none, the lead is infinite.
    """
    other = fits.best_where(is_alternative)
    if other is None:
        return math.inf
    return fits.best.evidence - other.evidence


def _above(lead: float, other: str) -> str:
    """Return a phrase such as "the log evidence is 4.2 above that of delay 1"."""
    amount = "far" if lead > _FAR else f"{lead:.1f}"
    return f"the log evidence is {amount} above that of {other}"


def _orders_line(choice: Choice, unstated: Unstated) -> str:
    """Return the line on the target's orders, with their probability and that of the runner-up."""
    best_scores: dict[Orders, float] = {}  # of the structures with each set of orders, best first
    for fit in sorted(choice.search.fits.tried.values(), key=lambda fit: -fit.score):
        best_scores.setdefault(Orders.of(fit.candidate), fit.score)
    probabilities = softmax(list(best_scores.values()))
    chosen = [name for name in Orders._fields if name in unstated.free_in_target]
    labels = [
        ", ".join(f"{name}={getattr(orders, name)}" for name in chosen) for orders in best_scores
    ]

    line = f"{labels[0]}: probability {probabilities[0]:.2f} among {len(labels)} tried"
    if len(labels) > 1 and probabilities[1] >= 0.005:  # less would be printed as 0.00
        line += f"; next {labels[1]} ({probabilities[1]:.2f})"
    if Orders.of(choice.predictor.problem) != Orders.of(choice.optimum.problem):
        line = f"for prediction, {line}"
    return line


def _delay_lines(structure: Structure, choice: Choice, unstated: Unstated) -> list[str]:
    """Return a line for each chosen delay other than 1, and one for all inputs that keep 1.

    The delay of a parametric target, which is input 0, is in the line on its orders instead.
    """

    def lead_over_delay_1(k: int) -> float:
        return _lead(choice.search.fits, lambda other: other.delays[k] == 1)

    lines = []
    is_process_without_hold = structure.parametric.process and not structure.parametric.hold
    is_target_delay_chosen = 0 in unstated.delays
    if is_process_without_hold and is_target_delay_chosen:
        lines.append(
            f"delay 0 for {structure.target}: it acts within the sample, as an average does"
        )
    if choice.search.neighbours.delays.are_final:
        return lines

    nonparametric = unstated.delays - {0} if structure.parametric.nb else unstated.delays
    with_delay_1 = []
    for k in sorted(nonparametric):
        name = structure.inputs[k]
        delay = structure.delays[k]
        if delay == 1:
            with_delay_1.append(str(name))
        else:
            lines.append(f"delay {delay} for {name}: {_above(lead_over_delay_1(k), 'delay 1')}")
    if with_delay_1 and (unstated.orders or not structure.parametric.nb):
        lines.append(f"delay 1 for {', '.join(with_delay_1)}: no other is clearly better")
    return lines


def _feedthrough_lines(structure: Structure, choice: Choice, unstated: Unstated) -> list[str]:
    """Return a line for each input whose link at lag 0 was taken for feedback, and left out."""
    verdicts = choice.search.neighbours.delays.feedthrough
    return [
        f"not lag 0 for {structure.inputs[k]}: that looks like a controller's work"
        for k, verdict in verdicts.items()
        if verdict is Feedthrough.CONTROLLER and k in unstated.unstated_delays
    ]


def _start_lines(fits: Fits) -> list[str]:
    """Return a line for each experiment that was fitted both from rest and from mid-run."""
    resting = fits.best.candidate.resting

    def lead_over_other_start(k: int) -> float:
        """Return by how much the evidence favours the chosen start of experiment k."""
        return _lead(fits, lambda other: (k in other.resting) != (k in resting))

    lines = []
    compared = {k for other in fits.tried for k in other.resting.symmetric_difference(resting)}
    for k in sorted(compared):
        taken, other = ("at rest", "in mid-run") if k in resting else ("in mid-run", "at rest")
        lead = lead_over_other_start(k)
        is_clear = lead >= SIGNIFICANT
        reason = _above(lead, f"one {other}") if is_clear else f"one {other} is not clearly better"
        where = f" for experiment {k}" if fits.record.n_experiments > 1 else ""
        lines.append(f"a start {taken}{where}: {reason}")
    return lines


def _filter_lines(structure: Structure, fits: Fits, unstated: Unstated) -> list[str]:
    """Return the lines on the non-parametric modules: their own poles, and their kernel."""
    lines = []
    if unstated.pole and structure.modules.own_poles:
        lead = _lead(fits, lambda other: other.modules.poles is not Poles.OWN)
        lines.append(f"a pole for each non-parametric module: {_above(lead, 'none')}")
    if unstated.kernel and structure.modules.kernel == "tc":
        lines.append("tc kernel: no other is clearly better")
    elif unstated.kernel:
        lead = _lead(fits, lambda other: other.modules.kernel.name == "tc")
        lines.append(f"{structure.modules.kernel} kernel: {_above(lead, 'tc')}")
    return lines


def _focus_lines(choice: Choice, unstated: Unstated) -> list[str]:
    """Return the line on whether the one-step predictor or a fit of the free run was taken."""
    if choice.free_runs:  # the two were compared on held-out data
        chosen_fit, predictor_fit = choice.free_runs
        if choice.is_predictor:
            return [f"the predictor: its held-out free runs fit at {predictor_fit:.2f}, unbeaten"]
        return [f"a fit of the free run: it {held_out(chosen_fit, predictor_fit)}"]
    if not choice.is_predictor and unstated.noise:
        return ["a fit of the free run: a noise filter would stand in for what the target lacks"]
    return []


def held_out(fit: float, predictor: float) -> str:
    """Return a phrase that compares a model's fit in held-out free runs with the predictor's."""
    other = "diverges" if math.isnan(predictor) else f"reaches {predictor:.2f}"
    return f"runs held-out parts of the record at a fit of {fit:.2f}, where the predictor {other}"
