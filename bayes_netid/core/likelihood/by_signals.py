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
from bayes_netid.core.likelihood.rows import Rows
from bayes_netid.core.likelihood.signals import paths
from bayes_netid.core.likelihood.toeplitz import Toeplitz
from bayes_netid.core.parts.problem import Problem


def evidence_by_signals(at: Conditional) -> Array:
    """Return the log evidence's derivatives (1 + n_inputs, n), with the segments end to end.

    The E-step must be of an `Evidence` that ``keeps_rows``. An input with a curve counts as it is
    behind that curve.
    """
    if isinstance(at.regression, Toeplitz):
        pulls = list(at.regression.pulls(at.weights, at.precision, at.problem.n_delayed))
    else:
        pulls = _whitened_pulls(at)
    return -unfiltered(at.problem, at.point, pulls)


def unfiltered(problem: Problem, point: Array, pulls: Sequence[Array]) -> Array:
    """Turn each segment's derivatives by its filtered signals into those by the raw ones."""
    return np.array(
        [
            np.concatenate([delayed(lfilter(b, a, pull[row, ::-1]), delay)[::-1] for pull in pulls])
            for row, b, a, delay in paths(problem, point)
        ]
    )


def _whitened_pulls(at: Conditional) -> list[Array]:
    """Do `Toeplitz.pulls` for a regression with a row for each reading."""
    problem, rows = at.problem, at.regression
    assert isinstance(rows, Rows)
    assert rows.order is not None
    white = (at.weights @ at.weights.T @ rows.columns * at.precision)[:, np.argsort(rows.order)]
    by_columns = problem.whitening(at.point).transposed(white)
    plan, pulls = plan_for(problem, rows.lengths, ()), []
    depth, parts = plan.lags.max(), np.split(by_columns, np.cumsum(problem.sizes)[:-1], axis=1)
    for k, (segment, readings, own) in enumerate(
        zip(problem.segments, problem.readings, parts, strict=True)
    ):
        width, count = depth + len(segment.output), plan.which.max() + 1
        index = (plan.which * width + depth - plan.lags)[:, None] + readings
        pull = np.bincount(index.ravel(), own[places_of(problem, plan, k)].ravel(), count * width)
        pulls.append(pull.reshape(count, width)[:, depth:])
    return pulls
