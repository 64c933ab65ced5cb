"""A first look at when each input begins to act, by least squares. It takes a millisecond.

The output is regressed on its own past and on the first lags of every input, and on later lags
where the residuals ask for them. In that ARX model signal 0 is the output, and signal k + 1 is
input k. The evidence later tests what is proposed here.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayes_netid.core.arrays import Array, Indices, convolved
from bayes_netid.core.likelihood.lagged import triangular_root
from bayes_netid.core.likelihood.late_lags import LONGEST_DELAY, late_lags
from bayes_netid.core.likelihood.least_squares import LeastSquares, Solution, affordable_depth
from bayes_netid.core.parts.problem import Problem

#: The most lags of the output, of each input, and of all the inputs together. More would cost time
#: and precision, and a later onset is found from the residuals anyway.
_OUTPUT_LAGS = 10
_INPUT_LAGS = 20
_ALL_INPUT_LAGS = 300
#: The order of the autoregression that whitens an input, so that a dead time shows as a sharp peak
#: in its correlation with the residuals.
_WHITENING_ORDER = 6
#: The χ² from which lag 0, or a run of later lags, counts as real. That is 3.5 standard errors,
#: which one lag exceeds by chance about once in 2000 times.
_CLEAR_CHI_SQUARE = 12.0
#: What each lag in a run must pay in χ². It is two standard errors, so that a run of lags without
#: a response soon falls below zero.
_PRICE_OF_A_LAG = 4.0
#: A delay is proposed only if it should gain this much log evidence. Less is not worth a fit.
_WORTHWHILE_GAIN = 4.0


class Onset(NamedTuple):
    """Whether an input moves with the output ``at_once``, and the first later lag that matters.

    That ``lag`` is None where no response stands out, and errs on the late side.
    """

    at_once: bool
    lag: int | None


class Scan(NamedTuple):
    """Each input's onset, and the noise variance that the regression leaves."""

    onsets: list[Onset]
    noise: float


def scan_onsets(problem: Problem, fed_back: Collection[int] = ()) -> Scan:
    """Return each input's onset, whatever the problem's own delays are.

    The inputs that are ``fed_back`` within the sample are not given a lag 0.
    """
    segments = [segment.signals for segment in problem.pilot.segments]
    n_inputs = len(problem.delays)
    most_lags = min(_INPUT_LAGS, max(_ALL_INPUT_LAGS // n_inputs, 2))
    depth = affordable_depth(segments, most_lags)
    if depth == 0:
        return Scan([Onset(at_once=False, lag=None)] * n_inputs, noise=1.0)

    lags = [set(range(min(depth, _OUTPUT_LAGS) + 1))]  # a set for each signal, the output's first
    for k in range(n_inputs):
        first_lag = 1 if k in fed_back else 0
        lags.append(set(range(first_lag, depth + 1)))
    data, fit = _fit_arx(segments, lags)

    for _ in range(2):  # a strong late response can hide a weaker one
        wider = [own.copy() for own in lags]
        for signal, lag in _late_onsets(data, fit).items():
            lags_around = range(max(lag - depth // 2, 1), lag + depth // 2 + 2)
            wider[signal] |= set(lags_around)
        if wider == lags or not _has_enough_rows(segments, wider):
            break
        lags = wider
        data, fit = _fit_arx(segments, lags)

    return Scan([_onset(data, fit, k) for k in range(n_inputs)], fit.variance)


def _fit_arx(segments: list[Array], lags: list[set[int]]) -> tuple[LeastSquares, Solution]:
    """Regress column 0, which is the output's present, on all the other lags of each signal."""
    data = LeastSquares(segments, [sorted(own) for own in lags])
    return data, data.solve(0, np.arange(1, len(data.which)))


def _has_enough_rows(segments: list[Array], lags: list[set[int]]) -> bool:
    """Whether a regression on these lags of each signal has 1.5 rows for each of its columns."""
    longest_lag = max(max(own) for own in lags)
    n_rows = sum(max(signals.shape[1] - longest_lag - 1, 0) for signals in segments)
    return n_rows >= 1.5 * sum(len(own) for own in lags)


def _onset(data: LeastSquares, fit: Solution, k: int) -> Onset:
    """Return the onset of input k, from a χ² for each of its lags.

    Each tests that lag's coefficient, given that the earlier ones are zero and leaving the later
    ones free. They come from whitening the coefficients by a lower triangular root of their
    covariance.
    """
    columns = data.columns(k + 1)
    places = columns - 1  # among the coefficients, since column 0 is the response
    lower = triangular_root(fit.root[places]).T
    whitened = solve_triangular(lower, fit.coefficients[places], lower=True, check_finite=False)
    chi_squares = whitened**2

    lags = data.lags[columns]
    at_once = bool(lags[0] == 0 and chi_squares[0] > _CLEAR_CHI_SQUARE)
    return Onset(at_once, _first_lag(lags[lags > 0], chi_squares[lags > 0]))


def _first_lag(lags: Indices, chi_squares: Array) -> int | None:
    """Return the lag at which the response begins, by a CUSUM test on the χ² of each lag.

    The sum adds each χ² less `_PRICE_OF_A_LAG`, and starts afresh whenever it falls to zero. The
    response begins with the first run of lags whose sum exceeds `_CLEAR_CHI_SQUARE`. The result is
    1 if so short a delay would gain little, and None if there is no such run.
    """
    start = 0
    total = 0.0
    for index, chi_square in enumerate(chi_squares):
        total += chi_square - _PRICE_OF_A_LAG
        if total > _CLEAR_CHI_SQUARE:
            # Each lag that a filter need not fit saves Occam's penalty: half the log of the χ².
            gain = (lags[start] - 1) * np.log(chi_squares[start:].sum()) / 2
            return int(lags[start]) if gain > _WORTHWHILE_GAIN else 1
        if total <= 0:
            start = index + 1
            total = 0.0
    return None


def _late_onsets(data: LeastSquares, fit: Solution) -> dict[int, int]:
    """Return, by signal, a lag outside the regression at which the residuals follow that input.

    That takes a correlation of 4.5 standard errors, which is rare among even a thousand lags.
    """
    output, regressors = data.rows[0], data.rows[1:]
    residuals = output - fit.coefficients @ regressors
    residuals = residuals / (np.sqrt(np.mean(residuals**2)) + 1e-300)
    # The first rows of each segment have no residual. Zeros there keep the rest in step.
    sizes = [signals.shape[1] for signals in data.used]
    ends = np.cumsum([size - data.depth for size in sizes])
    padded = [np.pad(own, (data.depth, 0)) for own in np.split(residuals, ends[:-1])]

    n_signals = len(data.used[0])
    taken = [data.lags[data.which == signal] for signal in range(1, n_signals)]
    longest = min(max(sizes) // 3, LONGEST_DELAY)
    found = late_lags(_whitened_inputs(data), np.concatenate(padded), taken, longest, striking=4.5)
    return {k + 1: late.first for k, late in found.items()}


def _whitened_inputs(data: LeastSquares) -> Array:
    """Return each input's innovations (n_inputs, n) under an autoregression of its own."""
    filters = []
    for signal in range(1, len(data.used[0])):
        columns = data.columns(signal, last=_WHITENING_ORDER)
        if len(columns) > 1:
            present, past = columns[0], columns[1:]
            filters.append(np.append(1, -data.solve(present, past).coefficients))
        else:
            filters.append(np.ones(1))

    pieces = []
    for signals in data.used:
        inputs = signals[1:] - signals[1:].mean(axis=1, keepdims=True)
        innovations = np.array([convolved(own, u) for own, u in zip(filters, inputs, strict=True)])
        innovations[:, :_WHITENING_ORDER] = 0  # the filters' transient
        pieces.append(innovations)
    return np.hstack(pieces)
