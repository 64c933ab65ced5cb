"""Checks of what the user has stated against the alternatives that the search has fitted."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_netid.checks.sizes import change
from bayes_netid.checks.subject import Subject
from bayes_netid.choice.loop import Fit
from bayes_netid.choice.procedure import Choice
from bayes_netid.choice.simulation import free_run_of
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.search.climb import CLEAR
from bayes_netid.model.bounds import parameter_names
from bayes_netid.model.equation import Equation
from bayes_netid.model.structure import Structure
from bayes_netid.results.finding import UNBOUNDED, Cure, Finding, Kind, as_call
from bayes_netid.support.errors import listing

Keywords = dict[str, Any]

#: If the record spans fewer time constants of a pole and of a zero, it hardly shows them, and they
#: may pass for drift.
_UNSEEN = 2.0


def contradicted_prior(subject: Subject) -> Iterator[Finding]:
    """Report replaced priors that hold the fit far from the evidence's own optimum."""
    n_parameters = len(subject.optimum.at.point)
    if subject.priors and subject.prior_cost > CLEAR + n_parameters:
        statement = (
            f"The data contradict the prior on {listing(subject.priors)}: it costs "
            f"{subject.prior_cost:.0f} in log evidence."
        )
        cure = Cure(advice="Check its units, or widen it in priors.")
        yield Finding(Kind.PRIOR, statement, UNBOUNDED, cure)


def active_bounds(subject: Subject) -> Iterator[Finding]:
    """Report an estimate that lies at a bound, and bounds that exclude a far better fit."""
    if not subject.bounds:
        return
    target = subject.equation.problem.target
    sides = subject.bounds.limits(subject.equation).sides(subject.optimum.at.point)
    lower, upper = subject.bounds.of_coordinates(target)
    sentences = []
    for k, name in enumerate(parameter_names(target)):
        if sides[k] < 0:
            sentences.append(f"The estimate of {name} lies at its lower bound, {lower[k]:g}.")
        elif sides[k] > 0:
            sentences.append(f"The estimate of {name} lies at its upper bound, {upper[k]:g}.")
    if subject.bounds_cost > CLEAR:
        sentences.append(
            f"The data contradict the bounds {subject.bounds}: they cost "
            f"{subject.bounds_cost:.0f} in log evidence."
        )
    if sentences:
        cure = Cure(advice="All figures rest on the bounds, so check their units, or widen them.")
        yield Finding(Kind.BOUND, " ".join(sentences), UNBOUNDED, cure)


def contradicted_statement(subject: Subject) -> Iterator[Finding]:
    """Report a keyword that forbids a clearly better structure, and say what to state instead."""
    refits = subject.refits
    if refits is None or refits.better is None or _falls_far_short(refits.better, refits.choice):
        return
    stated = refits.choice.search.best
    better = refits.better
    statement, cure = _objection(subject, stated, better)
    effect = f"is {better.evidence - stated.evidence:.0f} higher in log evidence"
    size = _size(stated, better)
    yield Finding(Kind.CONTRADICTION, statement, size, replace(cure, effect=effect))


def evaded_statement(subject: Subject) -> Iterator[Finding]:
    """Report a stated gain or integrator that the target meets only by dynamics too slow to see.

    A pole and a zero close to z = 1 can give any static gain, while the record shows nothing of
    them. So the fit can obey a wrong statement without fitting any worse.
    """
    problem = subject.optimum.problem
    structure = subject.equation.structure
    target = problem.target
    if not target.has_orders or (target.gain is None and not target.integrator):
        return
    b, f = target.polynomials(subject.optimum.at.coordinates.theta)
    zeros = [zero for zero in np.roots(b) if abs(1 - zero) * problem.longest < _UNSEEN]
    poles = [pole for pole in np.roots(f) if abs(1 - pole) * problem.longest < _UNSEEN]
    if not zeros or not poles:
        return
    if target.integrator:
        stated = f"integrator={target.integrator}"
        size = UNBOUNDED
        cure = Cure({"integrator": target.one_integrator_less})
    else:
        stated = f"gain={dict(structure.gains)[0]:g}"
        size = abs((poles[0] - zeros[0]) / (1 - zeros[0]))  # their share of the static gain
        other_gains = {structure.inputs[k]: gain for k, gain in structure.gains if k > 0}
        cure = Cure({"gain": other_gains or None})
    statement = (
        f"The data do not bear out {stated}: the fit meets it only by a pole and a zero that are "
        "too slow for this record to show."
    )
    yield Finding(Kind.EVASION, statement, size, cure)


def too_simple(subject: Subject) -> Iterator[Finding]:
    """Report a target that misses the non-parametric fit, and give that fit's static gain."""
    found = subject.refits.choice.disagreement if subject.refits else None
    if found is None:
        return
    equation = subject.equation
    free_run = free_run_of(found.guide.fit.optimum)
    statement = (
        f"The target's form is too simple: its frequency response is {min(found.size, 1):.0%} of "
        "the peak gain outside the band of the non-parametric fit, which has the higher evidence."
    )
    effect = "gives the non-parametric fit"
    if not equation.structure.parametric.integrator and free_run.settles(0):
        static_gain = free_run.modules[0].static_gain()[0] * equation.units.gain
        effect += f", with a static gain of {static_gain:.3g}"
    keywords: Keywords = {"target": None}
    if equation.structure.parametric.process:
        keywords["process"] = None
    elif equation.problem.target.has_orders:
        keywords |= {name: None for name in ("nb", "nf") if name not in subject.unstated.orders}
    if equation.structure.parametric.integrator:
        keywords["integrator"] = False
    cure = Cure(keywords, effect, alternative="Or give the target more poles or zeros.")
    yield Finding(Kind.TOO_SIMPLE, statement, found.size, cure)


def delay_keyword(subject: Subject, k: int, delay: int) -> Keywords:
    """Return ``delay=`` with this value for input k, and with the others that were stated."""
    return {"delay": _stated_delays(subject) | {subject.equation.structure.inputs[k]: delay}}


def _stated_delays(subject: Subject) -> dict[str, int]:
    """Return the delays that the user has stated, by input."""
    structure = subject.equation.structure
    unstated = [structure.inputs[k] for k in subject.unstated.unstated_delays]
    delays = structure.keywords["delay"]
    return {name: delay for name, delay in delays.items() if name not in unstated}


def _falls_far_short(better: Fit, choice: Choice) -> bool:
    """Whether a better structure wins back less than half of the non-parametric fit's lead.

    The contradiction is then not the main flaw, and is left to the check `too_simple`.
    """
    if choice.disagreement is None:
        return False
    chosen = choice.search.best.score
    return better.score - chosen < (choice.disagreement.guide.fit.score - chosen) / 2


def _size(stated: Fit, better: Fit) -> float:
    """Return the size of the finding that a ``better`` fit contradicts the ``stated`` one.

    It is unbounded, unless the two are different processes that agree on any stated gain, on the
    integrator and on whether there is a dead time. A process's form is always an approximation. So
    the size is then the larger of the relative change in the frequency response, and the shift of
    the dead time over the response's duration.
    """
    old = stated.candidate.target
    new = better.candidate.target
    if not (isinstance(old, ProcessTarget) and isinstance(new, ProcessTarget)):
        return UNBOUNDED
    has_same_physics = (
        old.gain == new.gain and old.integrator == new.integrator and old.dead_time == new.dead_time
    )
    if old == new or not has_same_physics:
        return UNBOUNDED
    before = old.system(stated.theta[None])
    after = new.system(better.theta[None])
    # The coefficient of s is the sum of the time constants. A process without a lag has none.
    denominator = after.denominators[0]
    sum_of_lags = denominator[1] if len(denominator) > 1 else 0.0
    duration = sum_of_lags + after.dead_times[0] + 1
    shift = abs(after.dead_times[0] - before.dead_times[0]) / duration
    return max(change(stated.optimum.at, better.optimum.at), float(shift))


def _objection(subject: Subject, stated: Fit, better: Fit) -> tuple[str, Cure]:
    """Return the sentence that says which keyword the data contradict, and the cure.

    The keyword is found from the first part in which the ``better`` fit differs from the
    ``stated``.
    """
    structure = subject.equation.structure
    old = stated.candidate
    new = better.candidate
    was = structure.like(stated.problem)  # the same two, in the user's keywords
    wanted = structure.like(better.problem)

    if new.modules.length != old.modules.length:
        statement = f"length={old.modules.length} cuts a response short."
        return statement, Cure({"length": new.modules.length}, alternative="Or leave length out.")
    if new.noise != old.noise:
        others = {structure.signals[k]: size for k, size in structure.sensors.noise if k > 0}
        statement = f"The data contradict sensor_noise: {structure.output!r} has less."
        alternative = "Or lower it; it is a standard deviation."
        return statement, Cure({"sensor_noise": others or None}, alternative=alternative)
    if new.resting != old.resting and structure.start.at_rest:
        statement = "The data contradict at_rest: the record begins in mid-run."
        alternative = "Or check the inputs' levels before the first row."
        return statement, Cure({"at_rest": None}, alternative=alternative)
    differs_only_in_trend = new == replace(old, trend=new.trend)
    if differs_only_in_trend:
        statement = (
            f"The data contradict trend={old.trend!r}. The record drifts, which can bias the "
            "modules."
        )
        return statement, Cure({"trend": new.trend}, alternative="Or leave trend out.")
    if new.modules.gains != old.modules.gains or new.target.gain != old.target.gain:
        return _against_gains(subject.equation, stated, better)
    has_other_process = wanted.parametric.process != was.parametric.process
    if new.target.integrator != old.target.integrator:
        form = {"process": wanted.parametric.process} if has_other_process else {}
        behaviour = "integrates only once" if new.target.integrator else "settles"
        statement = (
            f"The data contradict integrator={old.target.integrator}: the response {behaviour}."
        )
        return statement, Cure({"integrator": new.target.integrator, **form})
    if has_other_process:
        statement = (
            f"The data contradict process={was.parametric.process}, and prefer "
            f"{wanted.parametric.process}."
        )
        keywords: Keywords = {"process": wanted.parametric.process}
        adds_a_dead_time = wanted.parametric.has_dead_time and not was.parametric.has_dead_time
        if adds_a_dead_time and was.delays[0] > 1:
            keywords |= delay_keyword(subject, 0, 1)  # the dead time takes the delay's place
        return statement, Cure(keywords)
    return _against_keywords(subject, was, wanted)


def _against_gains(equation: Equation, stated: Fit, better: Fit) -> tuple[str, Cure]:
    """Return the statement and the cure where a structure without some stated gains is better."""
    structure = equation.structure
    old = stated.candidate
    new = better.candidate
    # The inputs whose stated gains the better structure does without.
    freed = [] if new.modules.gains else [k for k, _ in old.modules.gains]
    if new.target.gain != old.target.gain:
        freed.append(0)
    scaled_gains = [module.static_gain()[0] for module in free_run_of(better.optimum).modules]
    output_scale, input_scales = equation.scales[0], equation.scales[1:]
    fitted = output_scale / input_scales * scaled_gains
    known = dict(structure.gains)
    doubted = {structure.inputs[k]: float(f"{known[k]:.3g}") for k in freed}
    found = {structure.inputs[k]: float(f"{fitted[k]:.3g}") for k in freed}
    kept = {structure.inputs[k]: gain for k, gain in known.items() if k not in freed}
    statement = f"The data contradict gain={doubted}: {found} fits them far better."
    cure = Cure({"gain": kept or None}, alternative="Or check for a missing input, and units.")
    return statement, cure


def _against_keywords(subject: Subject, was: Structure, wanted: Structure) -> tuple[str, Cure]:
    """Return the statement and the cure where other orders, delays or another kernel are better."""
    old = {name: value for name, value in was.keywords.items() if value != wanted.keywords[name]}
    new = {name: wanted.keywords[name] for name in old}
    if "delay" in old:
        moved = [name for name, delay in old["delay"].items() if delay != new["delay"][name]]
        old["delay"] = _delay_argument(subject, was, moved)
        new["delay"] = _delay_argument(subject, wanted, moved)
    if subject.equation.problem.is_papers:
        alternative = ""
    elif "kernel" in old:
        alternative = "Or leave kernel out."
    elif "nb" in was.keywords:
        alternative = "Or leave nb, nf and delay out."
    else:
        alternative = "Or leave delay out."
    return f"The data contradict {as_call(old)}.", Cure(new, alternative=alternative)


def _delay_argument(
    subject: Subject, structure: Structure, names: list[str]
) -> dict[str, int] | int:
    """Return a value for ``delay=``: the stated delays, with a structure's own for these inputs.

    For a model with one input it is a plain number.
    """
    delays = _stated_delays(subject) | {name: structure.keywords["delay"][name] for name in names}
    return delays if len(structure.inputs) > 1 else delays[structure.inputs[0]]
