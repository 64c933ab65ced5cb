"""Finite impulse responses and ARX models, by least squares."""

from collections.abc import Sequence

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.lagged import lagged
from bayes_netid.core.parts.segment import Segment


def delays_of(signals: Array, order: int) -> Array:
    """Return lags 0..order−1 of each signal in turn, as (n_signals · order, n)."""
    which, lags = np.divmod(np.arange(len(signals) * order), order)
    return lagged(signals, which, lags, 0, signals.shape[1])


def regress(columns: Sequence[Array], targets: Sequence[Array], skip: int) -> Array:
    """Solve over all segments, leaving out the first ``skip`` samples of each."""
    matrix = np.hstack([part[:, skip:] for part in columns]).T
    if len(matrix) < 1.5 * matrix.shape[1]:
        raise ValueError(
            f"Too few samples: {len(matrix)} cannot fix {matrix.shape[1]} coefficients. "
            "Lower the order."
        )
    return np.linalg.lstsq(matrix, np.hstack([part[..., skip:] for part in targets]).T)[0]


def fit_arx(segments: Sequence[Segment], order: int, skip: int) -> tuple[Array, Array, float]:
    """Fit A y = Σ B_k w_k + e. Returns A, the B_k (n_inputs, order) and the variance of e."""
    outputs = [segment.output for segment in segments]
    columns = [
        np.vstack([-delays_of(s.output[None], order + 1)[1:], delays_of(s.inputs, order)])
        for s in segments
    ]
    solution = regress(columns, outputs, skip)
    errors = np.concatenate(
        [(y - solution @ x)[skip:] for x, y in zip(columns, outputs, strict=True)]
    )
    variance = float(errors @ errors) / (len(errors) - len(solution))
    return np.append(1, solution[:order]), solution[order:].reshape(-1, order), variance
