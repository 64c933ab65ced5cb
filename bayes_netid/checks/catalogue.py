"""The list of all checks, and the loop that turns their findings into warnings and remarks."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from bayes_netid.checks import feedback, precision, record, residuals, statements
from bayes_netid.checks.subject import Subject
from bayes_netid.core.threads import single_threaded
from bayes_netid.model.restating import is_accepted
from bayes_netid.results.finding import Finding, Kind
from bayes_netid.results.fitted import FittedEquation
from bayes_netid.support.progress import stage


class Check(NamedTuple):
    """A function that makes findings of one ``kind``, and the later kinds that those explain."""

    kind: Kind
    find: Callable[[Subject], Iterable[Finding]]
    explains: frozenset[Kind] = frozenset()


#: The symptoms of each cause. Once a check has warned of a cause, the checks for its symptoms are
#: skipped, so that the user gets one warning with the cure that works.
_OF_A_FLAT_EVIDENCE = frozenset({Kind.RIDGE, Kind.RIVAL, Kind.STALL})
_OF_VAGUENESS = _OF_A_FLAT_EVIDENCE | {Kind.CANCELLATION, Kind.VAGUE}
_OF_THE_FREE_RUN = frozenset({Kind.UNSTABLE, Kind.SHORT_RECORD, Kind.FREE_RUN})
_OF_A_POOR_EXPERIMENT = _OF_VAGUENESS | _OF_THE_FREE_RUN
_OF_A_WRONG_MODEL = _OF_A_POOR_EXPERIMENT | {Kind.CORRELATED_INPUTS, Kind.CYCLE, Kind.DRIFT}
_OF_A_WRONG_FORM = _OF_A_WRONG_MODEL | {
    Kind.CONTRADICTION,
    Kind.EVASION,
    Kind.LAG_ZERO,
    Kind.TOO_SIMPLE,
}
_OF_FAULTS = _OF_VAGUENESS | {Kind.NONLINEARITY, Kind.TOO_SIMPLE, Kind.DRIFT}

#: Causes come before what they explain.
CHECKS = (
    Check(Kind.NO_CONVERGENCE, precision.no_convergence, _OF_VAGUENESS),
    Check(Kind.OUTLIERS, record.outliers, _OF_FAULTS),
    Check(Kind.UNIDENTIFIABLE, record.unidentifiable, _OF_VAGUENESS | {Kind.CORRELATED_INPUTS}),
    Check(Kind.CONTROLLER, feedback.only_the_controller, _OF_A_WRONG_FORM),
    Check(Kind.SENSOR_NOISE, record.sensor_noise, _OF_A_WRONG_MODEL),
    Check(Kind.BOUND, statements.active_bounds, _OF_VAGUENESS | {Kind.CORRELATED_INPUTS}),
    Check(Kind.PRIOR, statements.contradicted_prior, _OF_A_WRONG_MODEL),
    Check(Kind.NONLINEARITY, residuals.nonlinearity, _OF_VAGUENESS | {Kind.DRIFT}),
    Check(Kind.CUT_SHORT, residuals.cut_short, _OF_A_WRONG_FORM),
    Check(Kind.CONTRADICTION, statements.contradicted_statement, _OF_A_WRONG_FORM),
    Check(Kind.EVASION, statements.evaded_statement, _OF_A_WRONG_MODEL | {Kind.TOO_SIMPLE}),
    Check(Kind.LAG_ZERO, feedback.lag_zero, _OF_A_WRONG_MODEL | {Kind.TOO_SIMPLE}),
    Check(Kind.TOO_SIMPLE, statements.too_simple, _OF_A_WRONG_MODEL),
    Check(Kind.CYCLE, residuals.cycle, _OF_A_POOR_EXPERIMENT | {Kind.DRIFT}),
    Check(Kind.DRIFT, residuals.drift, _OF_VAGUENESS),
    Check(Kind.FEW_FREQUENCIES, record.few_frequencies, _OF_A_POOR_EXPERIMENT),
    Check(Kind.CORRELATED_INPUTS, precision.correlated_inputs, _OF_A_POOR_EXPERIMENT),
    Check(Kind.CANCELLATION, precision.cancellation, _OF_VAGUENESS),
    Check(Kind.INTEGRATION, precision.integration, _OF_A_POOR_EXPERIMENT),
    Check(Kind.UNSTABLE, residuals.unstable, _OF_VAGUENESS),
    Check(Kind.SHORT_RECORD, residuals.short_record, _OF_VAGUENESS),
    Check(Kind.VAGUE, precision.vague_response, _OF_A_FLAT_EVIDENCE | {Kind.FREE_RUN}),
    Check(Kind.RIDGE, precision.ridge, _OF_A_FLAT_EVIDENCE),
    Check(Kind.RIVAL, precision.rival, _OF_A_FLAT_EVIDENCE),
    Check(Kind.STALL, precision.stall),
    Check(Kind.FREE_RUN, residuals.free_run),
    Check(Kind.GAPS, record.gaps),
    Check(Kind.OVERSAMPLING, record.oversampling),
)


def examine(subject: Subject) -> tuple[Finding, ...]:
    """Make the checks in their order, and skip those that a warning has explained."""
    findings: list[Finding] = []
    explained: set[Kind] = set()
    for check in CHECKS:
        if check.kind in explained:
            continue
        found = [_with_a_possible_cure(finding, subject) for finding in check.find(subject)]
        if any(finding.is_warning for finding in found):
            explained |= check.explains
        findings += found
    return tuple(findings)


def with_findings(fit: FittedEquation, subject: Subject) -> FittedEquation:
    """Make the checks, and return the fit with their findings, after any notes that it has."""
    stage("checking the model")
    with single_threaded():
        findings = examine(subject)
    warnings = (finding.text for finding in findings if finding.is_warning)
    remarks = (finding.text for finding in findings if not finding.is_warning)
    return replace(fit, notes=(*fit.notes, *warnings), remarks=tuple(remarks), findings=findings)


def _with_a_possible_cure(finding: Finding, subject: Subject) -> Finding:
    """Take out of a warning's cure any keywords that the model would refuse."""
    keywords = finding.cure.keywords
    if not (finding.is_warning and keywords) or is_accepted(subject.equation, keywords):
        return finding
    return replace(finding, cure=replace(finding.cure, keywords={}, effect=""))
