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

#: A structure that loses by this much has not been followed to its optimum.
_FAR = 100.0


def reasons(structure: Structure, choice: Choice, unstated: Unstated) -> tuple[str, ...]:
    """Return a line for each choice that the data made."""
    lines = _orders(choice, unstated) if unstated.orders else []
    lines += _delays(structure, choice, unstated)
    lines += _starts(choice.search.fits) if unstated.rest else []
    if unstated.trend and structure.trend not in (None, NO_TREND):
        lead = _lead(choice.search.fits, lambda other: other.trend == NO_TREND)
        lines.append(f"a {structure.trend} trend: the record drifts, and {_above(lead, 'none')}")
    if choice.optimum is choice.predictor:
        lines += _filters(structure, choice.search.fits, unstated)
    return (*lines, *_noise(choice, unstated))


def _lead(fits: Fits, is_alternative: Callable[[Candidate], bool]) -> float:
    """Return how far the chosen structure's log evidence lies above the best alternative's."""
    other = fits.best_where(is_alternative)
    if other is None:
        return math.inf
    return fits.best.evidence - other.evidence


def _above(lead: float, other: str) -> str:
    amount = "far" if lead > _FAR else f"{lead:.1f}"
    return f"the log evidence is {amount} above that of {other}"


def _orders(choice: Choice, unstated: Unstated) -> list[str]:
    scores: dict[Orders, float] = {}
    for fit in sorted(choice.search.fits.tried.values(), key=lambda fit: -fit.score):
        scores.setdefault(Orders.of(fit.candidate), fit.score)
    names = [name for name in Orders._fields if name in unstated.free_in_target]
    shapes = [", ".join(f"{name}={getattr(orders, name)}" for name in names) for orders in scores]
    shares = softmax(list(scores.values()))

    line = f"{shapes[0]}: probability {shares[0]:.2f} among {len(shapes)} tried"
    if len(shapes) > 1 and shares[1] >= 0.005:
        line += f"; next {shapes[1]} ({shares[1]:.2f})"
    if Orders.of(choice.predictor.problem) != Orders.of(choice.optimum.problem):
        line = f"for prediction, {line}"
    return [line]


def _delays(structure: Structure, choice: Choice, unstated: Unstated) -> list[str]:
    lines, usual = [], []
    if structure.process and not structure.hold and 0 in unstated.delays:
        lines.append(
            f"delay 0 for {structure.target}: it acts within the sample, as an average does"
        )
    nonparametric = unstated.delays - {0} if structure.nb else unstated.delays
    for k in sorted(nonparametric) if not structure.is_multirate else []:
        name, delay = structure.inputs[k], structure.delays[k]
        if delay == 1:
            usual.append(str(name))
        else:
            lead = _lead(choice.search.fits, lambda other, k=k: other.delays[k] == 1)  # type: ignore[misc]
            lines.append(f"delay {delay} for {name}: {_above(lead, 'delay 1')}")
    if usual and (unstated.orders or not structure.nb):
        lines.append(f"delay 1 for {', '.join(usual)}: no other is clearly better")
    for k, verdict in choice.search.neighbours.delays.feedthrough.items():
        if verdict is Feedthrough.CONTROLLER and k in unstated.unstated_delays:
            lines.append(
                f"not lag 0 for {structure.inputs[k]}: that looks like a controller's work"
            )
    return lines


def _starts(fits: Fits) -> list[str]:
    lines, resting = [], fits.best.candidate.resting
    compared = {k for other in fits.tried for k in other.resting ^ resting}
    for k in sorted(compared):
        taken, other = ("at rest", "in mid-run") if k in resting else ("in mid-run", "at rest")
        lead = _lead(fits, lambda other, k=k: k in other.resting ^ resting)  # type: ignore[misc]
        is_clear = lead >= SIGNIFICANT
        reason = _above(lead, f"one {other}") if is_clear else f"one {other} is not clearly better"
        where = f" for experiment {k}" if fits.record.n_experiments > 1 else ""
        lines.append(f"a start {taken}{where}: {reason}")
    return lines


def _filters(structure: Structure, fits: Fits, unstated: Unstated) -> list[str]:
    lines = []
    if unstated.pole and structure.module_poles:
        lead = _lead(fits, lambda other: other.modules.poles is not Poles.OWN)
        lines.append(f"a pole for each non-parametric module: {_above(lead, 'none')}")
    if unstated.kernel and structure.kernel == "tc":
        lines.append("tc kernel: no other is clearly better")
    elif unstated.kernel:
        lead = _lead(fits, lambda other: other.modules.kernel.name == "tc")
        lines.append(f"{structure.kernel} kernel: {_above(lead, 'tc')}")
    return lines


def _noise(choice: Choice, unstated: Unstated) -> list[str]:
    is_predictor = choice.optimum is choice.predictor
    if choice.free_runs:
        best, own = choice.free_runs
        if is_predictor:
            return [f"the predictor: its held-out free runs fit at {own:.2f}, unbeaten"]
        return [f"a fit of the free run: it {held_out(best, own)}"]
    if not is_predictor and unstated.noise:
        return ["a fit of the free run: a noise filter would stand in for what the target lacks"]
    return []


def held_out(fit: float, predictor: float) -> str:
    """Compare the held-out free runs of a model with those of the best predictor."""
    other = "diverges" if math.isnan(predictor) else f"reaches {predictor:.2f}"
    return f"runs held-out parts of the record at a fit of {fit:.2f}, where the predictor {other}"
