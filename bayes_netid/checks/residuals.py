"""Checks of what the model has left in its errors: curves, cycles, drift and late responses."""

import math
from collections.abc import Iterator

import numpy as np

from bayes_netid.checks.sizes import change
from bayes_netid.checks.subject import Subject
from bayes_netid.choice.free_run_check import FreeRunCheck
from bayes_netid.choice.hand_tests import has_lone_step
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.parts.level import RANDOM_WALK
from bayes_netid.core.parts.modules import LAST_LENGTH
from bayes_netid.core.simulation.transfer_functions import module
from bayes_netid.model.equation import Equation
from bayes_netid.results.finding import MATERIAL, UNBOUNDED, Cure, Finding, Kind
from bayes_netid.results.wording.grounds import held_out
from bayes_netid.support.errors import listing

_FOCUS = {"focus": "simulation"}


def nonlinearity(subject: Subject) -> Iterator[Finding]:
    """Say that the plant is not linear, and name any inputs whose curves explain that."""
    found = subject.refits.nonlinearity if subject.refits else None
    if found is None:
        return
    structure = subject.equation.structure
    names = [structure.inputs[k] for k in found.inputs]
    statement = (
        f"The plant is not linear, by about {min(found.size, 1):.0%} of the output's spread."
    )
    keywords = {}
    if names:
        share = "most" if found.is_explained else "a part"
        statement += f" A static curve on {listing(names)} explains {share} of that."
        keywords["nonlinear"] = [*structure.nonlinear, *names]
    else:
        statement += " No curve on an input explains that."
    if names and found.is_explained:
        cure = Cure(keywords)
    else:
        cure = Cure(
            keywords,
            advice="Use the model only around the recorded range: it is a linear approximation "
            "there, which its bands do not show.",
        )
    yield Finding(Kind.NONLINEARITY, statement, found.size, cure)


def cut_short(subject: Subject) -> Iterator[Finding]:
    """Report a filter that has grown to the longest automatic length, and has not died out.

    The size is the share of a filter's norm that lies in its last quarter.
    """
    at = subject.optimum.at
    problem = subject.optimum.problem
    if not subject.unstated.length or not subject.optimum.converged:
        return
    if problem.noise.is_nominal:  # its evidence gains from any lag, by fitting the noise
        return
    if max(at.regression.lengths) < LAST_LENGTH:
        return
    filters = at.mean().filters
    last_quarters = filters[:, -problem.length // 4 :]
    tails = np.linalg.norm(last_quarters, axis=1)
    size = float((tails / (np.linalg.norm(filters, axis=1) + 1e-300)).max())
    statement = (
        f"A response may outlast the longest automatic length, {problem.length} lags, and be cut "
        "short."
    )
    cure = Cure(advice="Decimate the data, or give a larger length.")
    yield Finding(Kind.CUT_SHORT, statement, size, cure)


def cycle(subject: Subject) -> Iterator[Finding]:
    """Report a line in the spectrum of the free run's errors, which the evidence confirms."""
    equation = subject.equation
    if subject.refits is None or equation.problem.noise.is_multirate or not subject.refits.cycle:
        return
    period, amplitude, fit = subject.refits.cycle
    exact_periods = (*equation.structure.level.periods, period * equation.dt)  # in the user's time
    periods = [float(f"{exact:.4g}") for exact in exact_periods]
    new_period = periods[-1]
    statement = (
        f"{equation.structure.output!r} has a cycle that the inputs do not explain, with a period "
        f"of {new_period:g} and an amplitude of {amplitude:.0%} of its spread."
    )
    cure = Cure(
        {"period": periods if len(periods) > 1 else new_period},
        effect=_effect_on_the_response(equation, subject.optimum.at, fit.at),
        alternative="Give the exact period if you know it.",
    )
    yield Finding(Kind.CYCLE, statement, max(amplitude, change(subject.optimum.at, fit.at)), cure)


def drift(subject: Subject) -> Iterator[Finding]:
    """Report a free run whose errors wander.

    The size is how far the response moves if the model gets a random walk for its trend. It is
    zero, which makes the finding a remark, if no such fit can be made or if it has a lower
    evidence.
    """
    refits = subject.refits
    structure = subject.equation.structure
    if refits is None or not _free_run(subject).drift:
        return
    statement = (
        f"The record drifts: {structure.output!r} wanders by {refits.free_run.drift:.0%} of its "
        "spread in a way that the inputs do not explain, and that no free run can foresee."
    )
    chosen = refits.choice.search.best
    can_add_a_walk = structure.level.offset and structure.level.trend != RANDOM_WALK
    walk = refits.with_a_walk if can_add_a_walk else None
    if walk is None or walk.evidence < chosen.evidence:
        yield Finding(Kind.DRIFT, statement, size=0.0)
        return
    before = chosen.optimum.at
    after = walk.optimum.at
    cure = Cure(
        {"trend": RANDOM_WALK},
        effect=_effect_on_the_response(subject.equation, before, after),
        alternative="Better still, add the cause as an input.",
    )
    yield Finding(Kind.DRIFT, statement, change(before, after), cure)


def unstable(subject: Subject) -> Iterator[Finding]:
    """Report a free run that diverges, although a stable model runs the record well."""
    fits = _free_run(subject).fits
    if fits and fits.diverges:
        statement = (
            "The model is unstable, so its free run diverges. That is right only for a plant that "
            "is unstable and held by feedback."
        )
        cure = Cure(_FOCUS, effect=held_out(fits.with_focus, fits.own))
        yield Finding(Kind.UNSTABLE, statement, UNBOUNDED, cure)


def short_record(subject: Subject) -> Iterator[Finding]:
    """Report a slow mode that does not settle within the record.

    The size is the share of that mode's step response that is still to come at the record's end.
    """
    spanned = _free_run(subject).time_constants
    if spanned:
        statement = (
            f"The record spans only {spanned:.1f} of the model's slowest time constant, and its "
            "free run is much worse on held-out parts than on fitted ones."
        )
        cure = Cure(
            _FOCUS,
            effect="fits the slow response directly",
            alternative="Better still, record for longer.",
        )
        yield Finding(Kind.SHORT_RECORD, statement, math.exp(-spanned), cure)


def free_run(subject: Subject) -> Iterator[Finding]:
    """Report a free run that the simulation focus betters on held-out parts of the record."""
    fits = _free_run(subject).fits
    if fits and not fits.diverges:
        better = fits.with_focus
        own = fits.own
        statement = f"The free run falls short of the simulation focus by {better - own:.2f}."
        cure = Cure(_FOCUS, effect=held_out(better, own))
        if has_lone_step(subject.optimum.problem):
            statement += " After a single step, that focus would take any drift for the response."
            cure = Cure(
                advice="If the plant was still warming up, use trend='warm-up'. If nothing but the "
                "step moved it, use focus='simulation'."
            )
        yield Finding(Kind.FREE_RUN, statement, better - own, cure)


def _free_run(subject: Subject) -> FreeRunCheck:
    """Return the check of the free run, or one that finds nothing where it does not apply.

    It needs the default search's fit. It is also skipped for a multirate output, whose fit already
    minimizes the errors of the free run.
    """
    if subject.refits is None or subject.equation.problem.noise.is_multirate:
        return FreeRunCheck()
    return subject.refits.free_run


def _effect_on_the_response(equation: Equation, before: Conditional, after: Conditional) -> str:
    """Return the words for a cure's effect, from the fits ``before`` and ``after`` it.

    They give the first module's new and old static gain. If the change is small, or the target
    integrates, they only say by what share the response moves.
    """
    size = change(before, after)
    if before.problem.target.integrator or size < MATERIAL:
        return f"moves the response by {size:.0%}"

    def static_gain(at: Conditional) -> float:
        """Return the static gain of a fit's first module, in the user's units."""
        first_module = module(at.problem, at.point[None], at.mean().filters[None], 0)
        return first_module.static_gain()[0] * equation.units.gain

    name = equation.structure.inputs[0]
    old, new = static_gain(before), static_gain(after)
    return f"gives {name!r} a static gain of {new:.3g} instead of {old:.3g}"
