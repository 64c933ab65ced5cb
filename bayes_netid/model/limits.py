"""The largest problems that are accepted, so that one too large fails at once."""

from bayes_netid.core.likelihood.rows import explicit_rows
from bayes_netid.core.parts.curve import N_WEIGHTS
from bayes_netid.core.parts.modules import LAST_LENGTH
from bayes_netid.core.parts.problem import Problem
from bayes_netid.support.memory import TooLargeError, check_memory, memory

MOST_INPUTS = 200
MOST_ORDER = 100
MOST_LAGS = 20_000  # in all filters together


def check_limit(what: str, size: int, most: int) -> None:
    """Refuse a size beyond its limit."""
    if size > most:
        raise TooLargeError(
            f"The problem is too large: the limit on {what} is {most:,}, and it has {size:,}. "
            "Reduce that; decimating the data shortens the responses."
        )


def check_size(problem: Problem) -> None:
    """Refuse a problem beyond the stated limits or the machine's memory."""
    check_limit("nb and nf", max(problem.nb, problem.nf), MOST_ORDER)
    check_limit("length times the number of filters", problem.length * problem.n_filters, MOST_LAGS)
    reduce = "length, the number of inputs, the number of gaps or the samples (by decimating)"
    check_memory(bytes_needed(problem), "This problem", reduce)


def expected_minutes(problem: Problem) -> int:
    """Return roughly what many inputs or high orders cost: a minute or two at their limits."""
    shares = len(problem.delays) / MOST_INPUTS, (problem.nb + problem.nf) / (2 * MOST_ORDER)
    return round(1.5 * max(shares) ** 2)


def most_lags(problem: Problem) -> int:
    """Return how long the filters may grow, as far as the record and the memory allow."""
    length = min(max(2 * problem.length, LAST_LENGTH), problem.longest)
    while length > problem.length and bytes_needed(problem.with_modules(length=length)) > memory():
        length //= 2
    return max(length, problem.length)


def bytes_needed(problem: Problem) -> float:
    """Estimate a fit's peak memory, were every lag to matter."""
    lags = problem.length * problem.n_filters
    regressors = lags + problem.n_states * len(problem.segments) + problem.n_offsets
    slopes = problem.n_theta * problem.length + problem.nf * (regressors - problem.length)
    most_rows = explicit_rows(lags * (1 + problem.n_theta))
    rows = sum(
        size if problem.noise.is_multirate else min(size, most_rows) for size in problem.sizes
    )
    by_weights = N_WEIGHTS * sum(curve.place + 4 for curve in problem.curves)
    signals = (problem.n_filters + 2) * (problem.nf + 4) + 3 * by_weights
    signals *= sum(len(segment.output) for segment in problem.segments)
    return 8.0 * (2 * signals + 3 * (regressors + slopes) * rows + 20 * regressors**2)
