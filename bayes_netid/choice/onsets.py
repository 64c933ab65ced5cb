"""A first look at when each input begins to act, by least squares. It takes a millisecond."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayes_netid.core.arrays import Array, convolved
from bayes_netid.core.likelihood.lagged import triangular_root
from bayes_netid.core.likelihood.late_lags import LONGEST_DELAY, late_lags
from bayes_netid.core.likelihood.least_squares import LeastSquares, affordable_depth
from bayes_netid.core.parts.problem import Problem

_OWN_LAGS, _INPUT_LAGS, _MOST_COLUMNS = 10, 20, 300
_WHITENING_LAGS = 6
_SPARED = 4.0  # in log evidence: less is not worth a closer look
_STRIKING = 4.5  # a late correlation, in standard errors
# In squared standard errors: a lag 0 that is real, the price of any other lag, and what a
# response must exceed that price by in all.
_AT_ONCE, _PRICE, _PRESENT = 12.0, 4.0, 12.0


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
    depth = affordable_depth(segments, min(_INPUT_LAGS, max(_MOST_COLUMNS // n_inputs, 2)))
    if not depth:
        return Scan([Onset(False, None)] * n_inputs, 1.0)
    lags = [
        set(range(min(depth, _OWN_LAGS) + 1)),
        *(set(range(k in fed_back, depth + 1)) for k in range(n_inputs)),
    ]

    for attempt in range(3):  # a strong late response can hide a weaker one
        data = LeastSquares(segments, [sorted(group) for group in lags])
        coefficients, root, noise = data.solve(0, np.arange(1, len(data.which)))
        late = _late_lags(data, data.rows[0] - coefficients @ data.rows[1:]) if attempt < 2 else {}
        wider = [group.copy() for group in lags]
        for signal, lag in late.items():
            wider[signal] |= set(range(max(lag - depth // 2, 1), lag + depth // 2 + 2))
        rows = sum(max(s.shape[1] - max(map(max, wider)) - 1, 0) for s in segments)
        if wider == lags or rows < 1.5 * sum(map(len, wider)):
            break
        lags = wider

    onsets = []
    for k in range(n_inputs):
        own = data.columns(k + 1) - 1
        # Each lag's test, given that the earlier ones are zero and leaving the later ones free.
        lower = triangular_root(root[own]).T
        squares = solve_triangular(lower, coefficients[own], lower=True, check_finite=False) ** 2
        lags_of, later = data.lags[own + 1], data.lags[own + 1] > 0
        at_once = bool(not later[0] and squares[0] > _AT_ONCE)
        onsets.append(Onset(at_once, _first_lag(lags_of[later], squares[later])))
    return Scan(onsets, noise)


def _first_lag(lags: Array, squares: Array) -> int | None:
    """Return where the first run of lags begins that clearly pays its price, or 1 if no matter."""
    start, total = 0, 0.0
    for index, excess in enumerate(squares - _PRICE):
        total += excess
        if total > _PRESENT:
            # Each lag that a filter is spared gains about the logarithm of the response's clarity.
            spared = (lags[start] - 1) * np.log(squares[start:].sum()) / 2
            return int(lags[start]) if spared > _SPARED else 1
        if total <= 0:
            start, total = index + 1, 0.0
    return None


def _late_lags(data: LeastSquares, residuals: Array) -> dict[int, int]:
    """Return, by signal, a lag outside the regression at which the residuals follow its news."""
    news, errors, at = [], [], 0
    whitening = [_whitening(data, signal) for signal in range(1, len(data.used[0]))]
    for signals in data.used:
        inputs = signals[1:] - signals[1:].mean(axis=1, keepdims=True)
        news.append(np.array(list(map(convolved, whitening, inputs))))
        news[-1][:, :_WHITENING_LAGS] = 0
        n = signals.shape[1] - data.depth
        errors += [np.zeros(data.depth), residuals[at : at + n]]
        at += n
    depth = min(max(s.shape[1] for s in data.used) // 3, LONGEST_DELAY)
    error = np.concatenate(errors) / (np.sqrt(np.mean(residuals**2)) + 1e-300)
    taken = [data.lags[data.which == signal] for signal in range(1, len(data.used[0]))]
    found = late_lags(np.hstack(news), error, taken, depth, _STRIKING)
    return {k + 1: late.first for k, late in found.items()}


def _whitening(data: LeastSquares, signal: int) -> Array:
    present, *past = data.columns(signal, 0, _WHITENING_LAGS)
    return np.append(1, -data.solve(present, np.array(past)).coefficients if past else [])
