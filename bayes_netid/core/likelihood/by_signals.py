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
    """Return the log evidence's derivative by every sample of the output and of the inputs.

    The result is (1 + n_inputs, n), with the segments end to end. The E-step must be of an
    `Evidence` that ``keeps_rows``. For an input with a static curve, the derivative is by the
    curve's output.
    """
    regression = at.regression
    if isinstance(regression, WhitenedRows):
        by_filtered = _whitened_derivatives(at, regression)
    else:
        assert isinstance(regression, Toeplitz)
        by_filtered = list(regression.by_signals(at.weights, at.precision, at.problem.n_delayed))
    return -unfiltered(at.problem, at.point, by_filtered)


def unfiltered(problem: Problem, point: Array, by_filtered: Sequence[Array]) -> Array:
    """Turn derivatives by the filtered signals into those by the measured ones: the chain rule.

    ``by_filtered`` has an array for each segment, with the rows of `Signals`. The result is (1 +
    n_inputs, n), with the segments end to end. Each signal's filter is applied transposed, which is
    the same filter with time reversed.
    """
    by_raw = []
    for path in paths(problem, point):
        by_segment = []
        for derivatives in by_filtered:
            backwards = lfilter(path.numerator, path.denominator, derivatives[path.row, ::-1])
            by_segment.append(delayed(backwards, path.delay)[::-1])
        by_raw.append(np.concatenate(by_segment))
    return np.array(by_raw)


def _whitened_derivatives(at: Conditional, rows: WhitenedRows) -> list[Array]:
    """Return the derivatives of E[cᵀ X Λ Xᵀ c] / 2 by each segment's filtered signals.

    The symbols are those of `Regression`. The derivative by the whitened X is E[c cᵀ] X Λ. It is
    taken back through the whitening, and then summed over the entries of X that hold the same
    sample.
    """
    problem = at.problem
    by_white = at.weights @ at.weights.T @ rows.columns * at.precision
    by_columns = rows.whitening.transposed(by_white[:, np.argsort(rows.order)])
    by_segment = np.split(by_columns, np.cumsum(problem.sizes)[:-1], axis=1)

    # Each entry of a column is one sample of one signal, where its derivative is added.
    plan = plan_for(problem, rows.lengths, ())
    depth = plan.lags.max()
    n_signals = plan.which.max() + 1
    found = []
    for index, segment in enumerate(problem.segments):
        # The samples are numbered signal by signal, with `depth` zeros ahead of each signal.
        width = depth + len(segment.output)
        column_starts = plan.which * width + depth - plan.lags
        samples = column_starts[:, None] + problem.readings[index]
        by_entries = by_segment[index][places_of(problem, plan, index)]
        sums = np.bincount(samples.ravel(), by_entries.ravel(), n_signals * width)
        found.append(sums.reshape(n_signals, width)[:, depth:])
    return found
