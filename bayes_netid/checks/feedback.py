"""Checks for a controller that acts within the sample, and may be taken for the plant."""

from collections.abc import Iterator

import numpy as np

from bayes_netid.checks.sizes import frequencies
from bayes_netid.checks.statements import delay_keyword
from bayes_netid.checks.subject import Refits, Subject
from bayes_netid.choice.feedthrough import (
    Feedthrough,
    has_feedback,
    immediate_gain,
    shows_only_a_controller,
)
from bayes_netid.choice.simulation import free_run_of
from bayes_netid.results.finding import MATERIAL, UNBOUNDED, Cure, Finding, Kind


def only_the_controller(subject: Subject) -> Iterator[Finding]:
    """Report an input that follows from the output, so that nothing excites the loop."""
    refits = subject.refits
    structure = subject.equation.structure
    is_stated_at_once = structure.delays[0] == 0 and 0 not in subject.unstated.unstated_delays
    if refits is None or is_stated_at_once:
        return
    verdict = refits.feedthrough.get(0)
    if shows_only_a_controller(refits.choice.predictor.problem, verdict):
        name = structure.inputs[0]
        statement = (
            f"{name!r} follows almost exactly from {structure.output!r}, as it does when a "
            "controller holds one setpoint. Such a record shows the controller and not the plant, "
            "so this fit may be the controller's inverse."
        )
        advice = (
            f"Move the setpoint, or add a test signal to {name!r}. If there is no controller and "
            f"{name!r} acts at once, use delay={{{name!r}: 0}}."
        )
        yield Finding(Kind.CONTROLLER, statement, UNBOUNDED, Cure(advice=advice))


def lag_zero(subject: Subject) -> Iterator[Finding]:
    """Report an input whose lag 0 may have been taken for feedback, or feedback for its lag 0.

    There are three cases. A process was stated without lag 0, but responds at once. The verdict is
    unclear, and the search has left lag 0 out. Or lag 0 was stated, but looks like a controller.
    """
    refits = subject.refits
    if refits is None:
        return
    structure = subject.equation.structure
    output = structure.output
    for k, verdict in refits.feedthrough.items():
        name = structure.inputs[k]
        if name in structure.derived:
            continue
        is_stated = k not in subject.unstated.unstated_delays
        has_lag_zero = structure.delays[k] == 0
        is_held_process = k == 0 and structure.parametric.process and structure.parametric.hold
        if verdict is Feedthrough.PLANT and is_held_process and is_stated and not has_lag_zero:
            statement = (
                f"The data contradict delay={{{name!r}: 1}}: {output!r} responds within the "
                "sample, as averaged signals do."
            )
            yield Finding(Kind.LAG_ZERO, statement, UNBOUNDED, Cure(delay_keyword(subject, k, 0)))
        elif verdict is Feedthrough.UNCLEAR and not is_stated and not has_lag_zero:
            yield _unclear(subject, refits, k)
        elif verdict is Feedthrough.CONTROLLER and has_lag_zero and is_stated:
            statement = (
                f"Lag 0 of {name!r} looks like a controller that acts on {output!r} within the "
                "sample, and then this fit is its inverse."
            )
            yield Finding(Kind.LAG_ZERO, statement, UNBOUNDED, Cure(delay_keyword(subject, k, 1)))


def _unclear(subject: Subject, refits: Refits, k: int) -> Finding:
    """Report a lag 0 that was taken for feedback, which may also be why a module is vague."""
    structure = subject.equation.structure
    name = structure.inputs[k]
    output = structure.output
    statement = (
        f"{name!r} and {output!r} move together within one sample. This fit takes that for "
        f"feedback from {output!r}, such as a controller's."
    )
    advice = (
        f"If {name!r} acts at once, use delay={{{name!r}: 0}}. Otherwise "
        f"delay={{{name!r}: {structure.keywords['delay'][name]}}} confirms this fit."
    )
    size = _neglected_feedthrough(refits, k)
    vagueness = subject.vagueness
    if vagueness.place == k and vagueness.size >= MATERIAL:
        size = max(size, vagueness.size)
        statement += f" The data fix the response only to {min(vagueness.size, 1):.0%} of its size."
        advice += " Under feedback the plant needs a change of the setpoint, or a test signal."
    return Finding(Kind.LAG_ZERO, statement, size, Cure(advice=advice))


def _neglected_feedthrough(refits: Refits, k: int) -> float:
    """Return the coefficient at lag 0 of input k that the fit may lack, over the largest gain.

    That is the largest gain of any module. The result is zero if the output is fed back and the
    coefficient has the opposite sign to the fitted module, since that is an ordinary controller.
    """
    optimum = refits.choice.optimum
    angles = frequencies(optimum.problem)
    responses = np.vstack([module.at(angles) for module in free_run_of(optimum).modules])
    gain = immediate_gain(optimum.problem, k)
    # At a low frequency a module of positive gain has a phase from 0 to −90°, which an integrator
    # reaches. With 45° added, its response therefore has a positive real part.
    at_lowest_frequency = responses[k, 0]
    if k == 0 and optimum.problem.target.n_integrators == 2:
        at_lowest_frequency *= 1j  # takes off the second integrator's −90°
    is_module_positive = (at_lowest_frequency * np.exp(0.25j * np.pi)).real > 0
    opposes = gain < 0 if is_module_positive else gain >= 0
    if opposes and has_feedback(optimum.problem):
        return 0.0
    return float(abs(gain) / (np.abs(responses).max() + 1e-300))
