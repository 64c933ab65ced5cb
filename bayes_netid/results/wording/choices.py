"""What the data say against the chosen model, in the user's words."""

import math

from bayes_netid.choice.agreement import Disagreement
from bayes_netid.choice.feedthrough import Feedthrough
from bayes_netid.choice.free_run_check import FreeRunCheck
from bayes_netid.choice.nonlinearity import Nonlinearity
from bayes_netid.choice.procedure import Choice
from bayes_netid.choice.simulation import free_run_of
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.parts.level import NO_TREND, RANDOM_WALK, TRENDS
from bayes_netid.model.equation import Equation
from bayes_netid.model.structure import Structure
from bayes_netid.results.wording.causes import Finding
from bayes_netid.results.wording.grounds import held_out
from bayes_netid.support.errors import listing


def too_simple(equation: Equation, found: Disagreement) -> str:
    """Report a target that misses the non-parametric fit, and give that fit's static gain."""
    gain = ""
    free_run = free_run_of(found.guide.fit.optimum)
    if not equation.structure.integrator and free_run.settles(0):
        static_gain = free_run.modules[0].static_gain()[0] * equation.units.gain
        gain = f", which has a static gain of {static_gain:.3g}"
    return Finding.CONTRADICTION.note(
        f"The target's form is too simple: its frequency response is {min(found.size, 1):.0%} of "
        f"the peak gain outside the band of the non-parametric fit{gain}. That fit has the higher "
        "evidence. Leave target out to get it, or give the target more poles or zeros."
    )


def only_the_controller(structure: Structure) -> str:
    """Report an input that follows from the output, so that nothing excites the loop."""
    name, output = structure.inputs[0], structure.output
    return Finding.FEEDBACK.note(
        f"{name!r} follows almost exactly from {output!r}, as it does when a controller holds one "
        "setpoint. Such a record shows the controller and not the plant, so this fit may be the "
        f"controller's inverse. Move the setpoint, or add a test signal to {name!r}. If there is "
        f"no controller and {name!r} acts at once, use delay={{{name!r}: 0}}."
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
    for k, verdict in choice.search.neighbours.delays.feedthrough.items():
        name, output = structure.inputs[k], structure.output
        if name in structure.derived:
            continue
        fitted = structure.keywords["delay"][name]
        is_held = k == 0 and structure.process and structure.hold and 0 not in unstated.delays
        if is_held and verdict is Feedthrough.PLANT:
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
                    f"{output!r}, such as a controller's: delay={{{name!r}: {fitted}}} confirms "
                    f"that. If {name!r} acts at once, use delay={{{name!r}: 0}}."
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
        freer = TRENDS[TRENDS.index(structure.trend or NO_TREND) + 1 :] or (RANDOM_WALK,)
        trend = " or ".join(map(repr, freer))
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
                    f"The free run falls short. Use focus='simulation': {held_out(better, own)}."
                )
            )
    return notes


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
