"""What was chosen from the data and what they contradict, in the user's words."""

import math
from typing import Any

from bayes_netid.choice.feedthrough import Feedthrough
from bayes_netid.choice.free_run_check import FreeRunCheck
from bayes_netid.choice.nonlinearity import Nonlinearity
from bayes_netid.choice.orders import Orders, score
from bayes_netid.choice.physics import fall_from
from bayes_netid.choice.procedure import Choice
from bayes_netid.choice.rest import DECISIVE
from bayes_netid.choice.simulation import free_run_of
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.parts.level import LINEAR
from bayes_netid.core.search.climb import SIGNIFICANT, Optimum
from bayes_netid.model.equation import Equation
from bayes_netid.model.structure import Structure
from bayes_netid.results.wording.causes import Finding
from bayes_netid.support.errors import listing


def reasons(structure: Structure, choice: Choice, unstated: Unstated) -> tuple[str, ...]:
    """Return a line for each choice that the data made, with how sure it is."""
    lines = []
    if choice.shares:
        (best, share), *others = choice.shares.items()
        line = f"{_shape(best, unstated)}: probability {share:.2f} among {len(others) + 1} tried"
        if others and others[0][1] >= 0.005:
            line += f"; next {_shape(others[0][0], unstated)} ({others[0][1]:.2f})"
        if best != Orders.of(choice.optimum.problem):
            line = f"for prediction, {line}"
        lines.append(line)

    if structure.process and not structure.hold and 0 in unstated.delays:
        lines.append(
            f"delay 0 for {structure.target}: it acts within the sample, as an average does"
        )
    usual = []
    for k in sorted(unstated.delays - ({0} if structure.nb else set())):
        if k in choice.delays.gains:
            lines.append(
                f"delay {structure.delays[k]} for {structure.inputs[k]}: the log evidence is "
                f"{choice.delays.gains[k]:.1f} above that of delay 1"
            )
        else:
            usual.append(str(structure.inputs[k]))
    if usual and (unstated.orders or not structure.nb) and not structure.is_multirate:
        lines.append(f"delay 1 for {', '.join(usual)}: no other is clearly better")
    for k, verdict in choice.delays.feedthrough.items():
        if verdict is Feedthrough.CONTROLLER and k in unstated.unstated_delays:
            lines.append(
                f"not lag 0 for {structure.inputs[k]}: that looks like a controller's work"
            )

    lines += _starts(choice)
    if choice.trend_gain:
        lines.append(
            f"a {structure.trend} trend: the record drifts, and the log evidence is "
            f"{choice.trend_gain:.1f} above that of none"
        )

    is_predictor = choice.optimum is choice.predictor
    if choice.kernel_gain and is_predictor:
        lines.append(
            f"{structure.kernel} kernel: the log evidence is {choice.kernel_gain:.1f} above that "
            "of tc"
        )
    elif unstated.kernel and is_predictor:
        lines.append("tc kernel: no other is clearly better")
    if not (is_predictor or choice.free_runs) and unstated.noise:
        lines.append("a fit of the free run: a noise filter would stand in for the step's response")
    if choice.free_runs:
        best_fit, own = choice.free_runs
        if not is_predictor:
            lines.append(f"a fit of the free run: {_held_out(best_fit, own)}")
        else:
            lines.append(f"the predictor: its held-out free runs fit at {own:.2f}, unbeaten")
    return tuple(lines)


def _starts(choice: Choice) -> list[str]:
    lines, problem = [], choice.predictor.problem
    for k, gain in choice.rest_gains.items():
        taken, other = ("at rest", "in mid-run")[:: 1 if k in problem.resting else -1]
        gain *= 1 if k in problem.resting else -1
        reason = f"the log evidence is {gain:.1f} above that of one {other}"
        if gain > DECISIVE:
            reason = f"the log evidence is far above that of one {other}"
        elif gain < SIGNIFICANT:
            reason = f"one {other} is not clearly better"
        lines.append(
            f"a start {taken}"
            + f" for experiment {k}" * (problem.n_experiments > 1)
            + f": {reason}"
        )
    return lines


def contradiction(equation: Equation, fitted: Optimum, better: Optimum) -> str:
    """Report stated choices that the data clearly contradict, and name the ``better`` ones."""
    stated, wanted = (equation.structure.like(o.problem) for o in (fitted, better))
    if physical := _physics_note(equation, fitted, better):
        return physical
    changed = [name for name, value in wanted.keywords.items() if value != stated.keywords[name]]
    leave_out = (
        "kernel"
        if "kernel" in changed
        else "nb, nf and delay"
        if "nb" in stated.keywords
        else "delay"
    )
    return Finding.CONTRADICTION.note(
        f"The data contradict {_call(stated, wanted, changed)}. Use "
        f"{_call(wanted, stated, changed)}, which is {score(better) - score(fitted):.0f} "
        "higher in log evidence after the price of its coefficients"
        + ("." if better.problem.is_papers else f", or leave {leave_out} out."),
    )


def _physics_note(equation: Equation, stated: Optimum, better: Optimum) -> str | None:
    """Word the objection, if it is to a known gain, an integrator or the form of a process."""
    old, new, names = stated.problem, better.problem, equation.structure.inputs
    known, evidence = dict(equation.structure.gains), f"{fall_from(better, stated):.0f}"
    freed = [k for k, _ in old.modules.gains if not new.modules.gains] + [0] * (
        new.target.gain != old.target.gain
    )
    if freed:
        fitted = (
            equation.scales[0]
            / equation.scales[1:]
            * [m.static_gain()[0] for m in free_run_of(better).modules]
        )
        stated_gains, found = (
            {names[k]: float(f"{g[k]:.3g}") for k in freed} for g in (known, fitted)
        )
        return Finding.CONTRADICTION.note(
            f"The data contradict gain={stated_gains}: {found} is {evidence} higher in log "
            "evidence. Check the units and for a missing input, or leave gain out."
        )
    process = equation.structure.like(new).process
    if new.target.integrator != old.target.integrator:
        return Finding.CONTRADICTION.note(
            f"The data contradict integrator=True: a response that settles is {evidence} higher in "
            "log evidence. Leave integrator out"
            + (f", and use process={process}." if process else "."),
        )
    if process == equation.structure.process:
        return None
    return Finding.CONTRADICTION.note(
        f"The data contradict process={equation.structure.process}. Use process={process}, which "
        f"is {evidence} higher in log evidence."
    )


def overstated_noise(structure: Structure, gain: float) -> str:
    """Report that a multirate output holds less white noise than its sensor was said to add."""
    return Finding.CONTRADICTION.note(
        f"The data contradict sensor_noise: without that of {structure.output!r} the log evidence "
        f"is {gain:.0f} higher. Lower it; it is a standard deviation."
    )


def contradicted_rest(gain: float) -> str:
    """Report a record that does not begin as it was said to."""
    return Finding.CONTRADICTION.note(
        f"The data contradict at_rest: a start in mid-run is {gain:.0f} higher in log evidence. "
        "Check the inputs' levels before the first row, or leave at_rest out."
    )


def missing_cycle(equation: Equation, period: float) -> str:
    """Report a line in the errors' spectrum, at a period in samples."""
    periods = [float(f"{p:.4g}") for p in (*equation.structure.periods, period * equation.dt)]
    return Finding.DRIFT.note(
        f"{equation.structure.output!r} has a cycle that the inputs do not explain, which can bias "
        f"the modules. Use period={periods if periods[1:] else f'{periods[0]:g}'}, or the exact "
        "value if you know it."
    )


def added_walk(structure: Structure) -> str:
    """Report a drift that the model allows for, but cannot foresee."""
    return Finding.DRIFT.note(
        f"The record drifts: {structure.output!r} wanders in a way that the inputs do not explain. "
        "The bands allow for that, but a free run cannot foresee it. Add the cause as an input, "
        "or confirm this fit with trend='random-walk'; for a free run, try focus='simulation'."
    )


def feedthrough_notes(structure: Structure, choice: Choice, unstated: Unstated) -> list[str]:
    """Report a lag 0 that the data cannot place, or that they put down to a controller."""
    notes = []
    for k, verdict in choice.delays.feedthrough.items():
        name, output = structure.inputs[k], structure.output
        if name in structure.derived:
            continue
        if k == 0 and structure.process and structure.hold and verdict is Feedthrough.PLANT:
            notes.append(
                Finding.CONTRADICTION.note(
                    f"The data contradict delay={{{name!r}: 1}}: {output!r} responds within the "
                    f"sample, as averaged signals do. Use delay={{{name!r}: 0}}, or leave it out."
                )
            )
        elif verdict is Feedthrough.UNCLEAR and k in unstated.unstated_delays:
            notes.append(
                Finding.FEEDBACK.note(
                    f"{name!r} and {output!r} move together within one sample, and the data "
                    "cannot tell which acts on which. This fit takes it for feedback from "
                    f"{output!r}, such as a controller's: delay={{{name!r}: 1}} confirms that. If "
                    f"{name!r} acts at once, use delay={{{name!r}: 0}}."
                )
            )
        elif verdict is Feedthrough.CONTROLLER and structure.delays[k] == 0:
            notes.append(
                Finding.FEEDBACK.note(
                    f"Lag 0 of {name!r} looks like a controller that acts on {output!r} within the "
                    f"sample, and then this fit is its inverse. If there is one, use "
                    f"delay={{{name!r}: 1}}."
                )
            )
    return notes


def free_run_notes(structure: Structure, found: FreeRunCheck, unstated: Unstated) -> list[str]:
    """Report drift, and a free run that the simulation focus would clearly better."""
    notes = []
    if found.drift:
        trend = "'random-walk'" if structure.trend == LINEAR else "'linear' or 'random-walk'"
        cure = "" if unstated.simulation else "; for a free run, try focus='simulation'"
        notes.append(
            Finding.DRIFT.note(
                f"The record drifts: {structure.output!r} wanders by {found.drift:.0%} of its "
                "spread in a way that the inputs do not explain, so static gains and long free "
                f"runs are in doubt. Add the cause as an input, or use trend={trend}{cure}."
            )
        )
    if found.time_constants:
        notes.append(
            Finding.FREE_RUN.note(
                f"The record spans only {found.time_constants:.1f} of the model's slowest time "
                "constant, and its free run is much worse on held-out parts than on fitted ones. "
                "Record for longer, or use focus='simulation', which fits the slow response "
                "directly."
            )
        )
    if found.free_runs:
        better, own = found.free_runs
        if math.isnan(own):
            notes.append(
                Finding.FREE_RUN.note(
                    "The model is unstable, so its free run diverges, yet a stable one runs "
                    f"held-out parts of the record at a fit of {better:.2f}. Unless the plant is "
                    "unstable and held by feedback, use focus='simulation'."
                )
            )
        else:
            notes.append(
                Finding.FREE_RUN.note(
                    f"The free run falls short. Use focus='simulation': {_held_out(better, own)}."
                )
            )
    return notes


def _held_out(fit: float, predictor: float) -> str:
    other = "diverges" if math.isnan(predictor) else f"reaches {predictor:.2f}"
    return (
        f"it runs held-out parts of the record at a fit of {fit:.2f}, where the predictor {other}"
    )


def _shape(orders: Orders, unstated: Unstated) -> str:
    names = [*sorted(unstated.orders), *["delay"] * (0 in unstated.delays)]
    return ", ".join(f"{name}={getattr(orders, name)}" for name in names)


def _call(structure: Structure, other: Structure, names: list[str]) -> str:
    """Write these keywords as in a call, with the delays that differ from the other's."""
    values: dict[str, Any] = structure.keywords
    delays = {k: d for k, d in values["delay"].items() if d != other.keywords["delay"][k]}
    values["delay"] = delays if len(structure.inputs) > 1 else structure.delays[0]
    return ", ".join(f"{name}={values[name]!r}" for name in names)


def not_linear(structure: Structure, found: Nonlinearity) -> str:
    """Say that the plant is not linear, and name any inputs whose curves explain that."""
    finding = f"The plant is not linear, by about {min(found.size, 1):.0%} of the output's spread."
    approximation = "a linear approximation at this operating range, which its bands do not show."
    if not found.inputs:
        return Finding.NONLINEARITY.note(
            f"{finding} No curve on an input explains that. The model is {approximation}"
        )
    names = [structure.inputs[k] for k in found.inputs]
    share = "most" if found.is_explained else "a part"
    rest = f" For the rest, the model is {approximation}" * (not found.is_explained)
    return Finding.NONLINEARITY.note(
        f"{finding} A static curve on {listing(names)} explains {share} of that: use "
        f"nonlinear={[*structure.nonlinear, *names]}.{rest}"
    )
