"""Checks of the record and of the experiment, which hold whatever model is fitted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_netid.checks.subject import Subject
from bayes_netid.choice.hand_tests import is_stepped
from bayes_netid.core.arrays import Array, autocorrelation, moves_in_steps
from bayes_netid.core.parts.problem import Problem
from bayes_netid.data.record import Record
from bayes_netid.results.finding import UNBOUNDED, Cure, Finding, Kind
from bayes_netid.results.wording.outliers import fault_statement
from bayes_netid.sensors.faults import Fault
from bayes_netid.sensors.gaps import SHORTEST_SEGMENT
from bayes_netid.sensors.suspects import FaultKind

#: A record is oversampled if every signal's autocorrelation exceeds this at the first of these
#: lags. The remark names the longest of them at which that still holds.
_SMOOTH_CORRELATION = 0.9
_SMOOTH_LAGS = (10, 20, 40, 100, 200)


def outliers(subject: Subject) -> Iterator[Finding]:
    """Report faulty samples that were left in the record, where they can ruin the fit."""
    equation = subject.equation
    if not equation.faults or equation.structure.sensors.outliers == "remove":
        return
    cure = Cure(
        {"outliers": "remove"},
        effect="treats them as missing",
        alternative="If they are true, use outliers='keep'.",
    )
    if any(_is_output_at_a_limit(equation.measured, fault) for fault in equation.faults):
        # The record does not tell the two apart, and removing a true limit does harm.
        cure = Cure(
            advice="If that limit is the sensor's, use outliers='remove', which treats them as "
            "missing. If the plant itself saturates, as a tank overflows, use outliers='keep'."
        )
    statement = fault_statement(equation.measured, equation.faults)
    yield Finding(Kind.OUTLIERS, statement, UNBOUNDED, cure)


def _is_output_at_a_limit(record: Record, fault: Fault) -> bool:
    """Whether the output is clipped, or stands still once at its highest or its lowest value."""
    if fault.signal != 0 or fault.kind not in (FaultKind.CLIPPED, FaultKind.FROZEN):
        return False
    output = record.experiments[fault.experiment].values[0]
    return bool(np.isin(output[fault.rows], [np.nanmin(output), np.nanmax(output)]).any())


def unidentifiable(subject: Subject) -> Iterator[Finding]:
    """Pass on what the network's graph says against the experiment."""
    for flaw in subject.flaws:
        yield Finding(Kind.UNIDENTIFIABLE, flaw, UNBOUNDED)


def sensor_noise(subject: Subject) -> Iterator[Finding]:
    """Report a stated sensor noise that is larger than what the signal holds."""
    if subject.noise_limits:
        most = ", ".join(f"{size:.3g} in {name!r}" for name, size in subject.noise_limits.items())
        statement = (
            f"The data contradict sensor_noise: there is room for white noise of at most {most}. "
            "Too large a value biases the fit."
        )
        cure = Cure(advice="Lower it; it is a standard deviation.")
        yield Finding(Kind.SENSOR_NOISE, statement, UNBOUNDED, cure)


def few_frequencies(subject: Subject) -> Iterator[Finding]:
    """Report a target's input that is not persistently exciting of the order of θ."""
    problem = subject.equation.problem
    name = subject.equation.structure.target
    order = problem.n_theta
    if order < 2:
        return
    gram = _excitation_matrix(problem, order)
    eigenvalues = np.linalg.eigvalsh(gram)
    rank = np.count_nonzero(eigenvalues > 1e-12 * eigenvalues[-1])
    if gram.any() and rank + 1 < order:  # a rank that is short by only one passes
        statement = (
            f"Weak excitation: input {name!r} holds too few frequencies. It excites about {rank} "
            f"of the target's {order} coefficients."
        )
        cure = Cure(advice=f"Add steps or more frequencies to {name!r}.")
        yield Finding(Kind.FEW_FREQUENCIES, statement, UNBOUNDED, cure)


def _excitation_matrix(problem: Problem, order: int) -> Array:
    """Return the Gram matrix (order, order) of the lags of the changes in the target's input.

    Its rank is the order of which that input is persistently exciting. The changes are taken so
    that an offset counts for nothing.
    """
    gram = np.zeros((order, order))
    for segment in problem.segments:
        if not problem.start.is_mid_run:  # the model takes the input for zero before the record
            segment = replace(segment, rest=np.zeros(1))
        signal = segment.inputs[0]
        if segment.rest is not None and is_stepped(segment, 0):
            signal = np.pad(signal, (order, 0))  # an early step has its past before the record
        if len(signal) > order:
            changes = np.lib.stride_tricks.sliding_window_view(np.diff(signal), order)
            gram += changes.T @ changes
    return gram


def gaps(subject: Subject) -> Iterator[Finding]:
    """Report samples that are lost between gaps, and a model that assumes rest after each gap."""
    problem = subject.equation.problem
    experiments = subject.equation.record.experiments
    # The rows in which no signal is missing.
    complete = sum(np.isfinite(experiment.values).all(axis=0).sum() for experiment in experiments)
    lost = complete - problem.n_samples
    if lost > 0:
        statement = (
            f"{lost} of {complete} complete samples were left out, because they lie in runs of "
            f"fewer than {SHORTEST_SEGMENT} between missing ones."
        )
        yield Finding(Kind.GAPS, statement, lost / complete)
    if not problem.start.is_mid_run and len(problem.segments) > len(experiments):
        statement = (
            "The record has gaps, and transient=False takes it to be at rest after each of them."
        )
        yield Finding(Kind.GAPS, statement, UNBOUNDED, Cure({"transient": True}))


def oversampling(subject: Subject) -> Iterator[Finding]:
    """Remark on a record that has many more samples than it needs. That does the fit no harm."""
    problem = subject.equation.problem
    segment = max(problem.segments, key=lambda segment: len(segment.output))

    def is_smooth_over(lag: int) -> bool:
        """Whether every signal is still highly correlated with itself so many samples later."""
        if lag >= len(segment.output) / 10:
            return False
        return all(
            autocorrelation([signal], lag) > _SMOOTH_CORRELATION for signal in segment.signals
        )

    is_step_test = segment.rest is not None and any(map(moves_in_steps, segment.inputs))
    if problem.noise.is_multirate or is_step_test or not is_smooth_over(_SMOOTH_LAGS[0]):
        return
    lag = max(lag for lag in _SMOOTH_LAGS if is_smooth_over(lag))
    statement = f"The data are oversampled: no signal changes much in {lag} samples."
    yield Finding(Kind.OVERSAMPLING, statement, size=0.0)
