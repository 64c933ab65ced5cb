"""Whether the filters of an optimum end too early, and the better optimum if they do."""

from collections.abc import Callable

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.likelihood.late_lags import late_lags
from bayes_netid.core.likelihood.prediction import leading_part
from bayes_netid.core.likelihood.signals import FIRST_INPUT, OUTPUT
from bayes_netid.core.search.climb import FULL, SIGNIFICANT, Effort, Optimum, carried_over

#: An automatic length starts at the first, and grows up to the second while the evidence gains.
FIRST_LENGTH, LAST_LENGTH = 50, 400


def with_enough_lags(optimum: Optimum, most: int, effort: Effort = FULL) -> Optimum:
    """Let the filters reach further, to at most ``most`` lags, for as long as that pays.

    Without a target the filters are the result, and their cut-off tails would be missing from the
    static gains and their bands. Any gain in evidence is then enough to double them.
    """
    margin = SIGNIFICANT if optimum.problem.target else ROUGH
    while longer := lengthened(optimum, most, effort, margin):
        optimum = longer
    return optimum


def lengthened(
    optimum: Optimum, most: int, effort: Effort = FULL, margin: float = SIGNIFICANT
) -> Optimum | None:
    """Return a clearly better optimum whose filters reach further, to at most ``most`` lags."""
    at, problem = optimum.at, optimum.problem

    def retry(length: int, convert: Callable[[Array], Array], margin: float) -> Optimum | None:
        return carried_over(optimum, problem.with_modules(length=length), convert, margin, effort)

    lengths = at.regression.lengths
    if most > problem.length and max(lengths) == problem.length:
        needed = Evidence(problem, ROUGH, slopes=False).regression(at.point).lengths
        doubled = min(max(2 * problem.length, FIRST_LENGTH), most)
        if max(needed) == problem.length and (better := retry(doubled, np.copy, margin)):
            return better
    depth = min(most, LAST_LENGTH, problem.longest // 3)
    if problem.noise.is_multirate or not (late := _late_responses(at, depth)):
        return None

    def reaching(point: Array) -> Array:
        point = point.copy()
        for k, (_, hyper) in late.items():
            problem.split(point).kernels[k] = hyper
        return point

    last = max(lag for lag, _ in late.values())
    return retry(max(problem.length, min(2 * last, most)), reaching, SIGNIFICANT)


def _late_responses(at: Conditional, depth: int) -> dict[int, tuple[int, Array]]:
    """Find responses behind a dead time, to which no slope of the evidence leads.

    Returns, by filter, the late lag that the residuals still follow and a kernel that reaches it.
    """
    problem, late = at.problem, {}
    errors, signals = leading_part(problem, at.point, at.mean())
    sources = [OUTPUT, *range(FIRST_INPUT, FIRST_INPUT + problem.n_filters - 1)]
    taken = [np.arange(active + 1) for active in at.regression.lengths]
    for k, (_, lag, size) in late_lags(signals[sources], errors, taken, depth).items():
        variance = max(
            np.exp(at.coordinates.log_noise) * size**2, np.exp(at.coordinates.kernels[k, 0])
        )
        late[k] = lag, problem.kernel.guess(variance, 1 - 1 / lag)
    return late
