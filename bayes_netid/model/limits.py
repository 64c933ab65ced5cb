"""The largest problems that are accepted, so that one too large fails at once."""

from bayes_netid.core.likelihood.evidence import n_formed_rows
from bayes_netid.core.parts.curve import N_WEIGHTS
from bayes_netid.core.parts.modules import LAST_LENGTH
from bayes_netid.core.parts.problem import Problem
from bayes_netid.support.memory import TooLargeError, check_memory, memory

#: The most inputs, and the highest nb or nf. At either limit a fit of 2000 samples takes a minute
#: or two, and the time grows faster than the size. docs/formats.md states all three limits.
MOST_INPUTS = 200
MOST_ORDER = 100
#: The most lags in all filters together. A square matrix of this size takes 3.2 GB.
MOST_LAGS = 20_000


def check_limit(what: str, size: int, most: int) -> None:
    """Refuse a size beyond its limit. The message calls the size ``what``."""
    if size > most:
        raise TooLargeError(
            f"The problem is too large: the limit on {what} is {most:,}, and it has {size:,}. "
            "Reduce that; decimating the data shortens the responses."
        )


def check_size(problem: Problem) -> None:
    """Refuse a problem beyond the stated limits or the machine's memory."""
    check_limit("nb and nf", max(problem.nb, problem.nf), MOST_ORDER)
    check_limit("length times the number of filters", problem.length * problem.n_filters, MOST_LAGS)
    to_reduce = "length, the number of inputs, the number of gaps or the samples (by decimating)"
    check_memory(_bytes_needed(problem), "This problem", to_reduce)


def expected_minutes(problem: Problem) -> int:
    """Return roughly how long a fit with many inputs or high orders takes; zero for a usual one.

    The time is taken as 1.5 minutes at either limit, and as quadratic in the size below it.
    """
    share_of_inputs = len(problem.delays) / MOST_INPUTS
    share_of_orders = (problem.nb + problem.nf) / (2 * MOST_ORDER)
    return round(1.5 * max(share_of_inputs, share_of_orders) ** 2)


def most_lags(problem: Problem) -> int:
    """Return how long the search may make the filters, as the record and the memory allow.

    That is `LAST_LENGTH` or twice their present length, whichever is more, but no more than the
    longest segment. It is halved until the fit would fit in memory, and is never below the present
    length.
    """
    length = min(max(2 * problem.length, LAST_LENGTH), problem.longest)
    while length > problem.length and _bytes_needed(problem.with_modules(length=length)) > memory():
        length //= 2
    return max(length, problem.length)


def _bytes_needed(problem: Problem) -> float:
    """Estimate a fit's peak memory in bytes, if no filter could be cut short of its full length.

    It counts the numbers in three kinds of array: filtered signals, the regression's rows with
    their derivatives by θ, and square matrices. The factors allow roughly for working copies.
    """
    # The signals, with their derivatives by F's coefficients and by the curves' weights.
    n_curve_slopes = N_WEIGHTS * sum(curve.place + 4 for curve in problem.curves)
    n_signals = (problem.n_filters + 2) * (problem.nf + 4) + 3 * n_curve_slopes

    n_lags = problem.length * problem.n_filters
    n_regressors = n_lags + problem.n_states * len(problem.segments) + problem.n_offsets
    n_slopes = problem.n_theta * problem.length + problem.nf * (n_regressors - problem.length)
    n_rows = n_formed_rows(problem, n_columns=n_lags * (1 + problem.n_theta))

    in_signals = 2 * n_signals * problem.n_rows
    in_rows = 3 * (n_regressors + n_slopes) * n_rows
    in_squares = 20 * n_regressors**2
    return 8.0 * (in_signals + in_rows + in_squares)  # bytes in a float
