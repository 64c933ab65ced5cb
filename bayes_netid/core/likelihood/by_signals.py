"""Derivatives by the samples of the output and of the inputs.

By Fisher's identity, that of the log evidence is the expected residual, filtered backwards through
the predictor's filter on that signal.
"""

from collections.abc import Sequence

import numpy as np
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array, delayed
from bayes_netid.core.likelihood.columns import places_of, plan_for
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.rows import WhitenedRows
from bayes_netid.core.likelihood.signals import paths
from bayes_netid.core.likelihood.toeplitz import Toeplitz
from bayes_netid.core.parts.problem import Problem


def evidence_by_signals(at: Conditional) -> Array:
    """Return the log evidence's derivatives (1 + n_inputs, n), with the segments end to end.

    The E-step must be of an `Evidence` that ``keeps_rows``. An input with a curve counts as it is
    behind that curve.
    """
    regression = at.regression
    if isinstance(regression, WhitenedRows):
        by_filtered = _whitened_derivatives(at, regression)
    else:
        assert isinstance(regression, Toeplitz)
        by_filtered = list(regression.by_signals(at.weights, at.precision, at.problem.n_delayed))
    return -unfiltered(at.problem, at.point, by_filtered)


def unfiltered(problem: Problem, point: Array, by_filtered: Sequence[Array]) -> Array:
    """Turn each segment's derivatives by its filtered signals into those by the raw ones.

    The transpose of a filter is that filter with time reversed.
    """
    by_raw = []
    for path in paths(problem, point):
        backwards = [
            delayed(lfilter(path.numerator, path.denominator, own[path.row, ::-1]), path.delay)
            for own in by_filtered
        ]
        by_raw.append(np.concatenate([each[::-1] for each in backwards]))
    return np.array(by_raw)


def _whitened_derivatives(at: Conditional, rows: WhitenedRows) -> list[Array]:
    """Return the derivatives of half the expected misfit by each segment's filtered signals."""
    problem = at.problem
    by_white = at.weights @ at.weights.T @ rows.columns * at.precision
    by_columns = rows.whitening.transposed(by_white[:, np.argsort(rows.order)])
    by_segment = np.split(by_columns, np.cumsum(problem.sizes)[:-1], axis=1)

    # Each entry of a column is one sample of one signal, where its derivative is added.
    plan = plan_for(problem, rows.lengths, ())
    depth, n_signals = plan.lags.max(), plan.which.max() + 1
    found = []
    for index, segment in enumerate(problem.segments):
        width = depth + len(segment.output)
        samples = (plan.which * width + depth - plan.lags)[:, None] + problem.readings[index]
        own = by_segment[index][places_of(problem, plan, index)]
        sums = np.bincount(samples.ravel(), own.ravel(), n_signals * width)
        found.append(sums.reshape(n_signals, width)[:, depth:])
    return found
