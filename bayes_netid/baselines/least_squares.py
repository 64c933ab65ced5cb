"""Finite impulse responses and ARX models, by least squares."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.lagged import lagged
from bayes_netid.core.parts.segment import Segment


class Arx(NamedTuple):
    """The model A y = Σ B_k w_k + e.

    ``a`` (order + 1,) begins with its leading one, and ``numerators`` (n_inputs, order) are the
    B_k. ``noise_variance`` is that of e.
    """

    a: Array
    numerators: Array
    noise_variance: float


def delays_of(signals: Array, order: int) -> Array:
    """Return lags 0..order−1 of each of the signals (n_signals, n), as (n_signals · order, n)."""
    which = np.repeat(np.arange(len(signals)), order)
    lags = np.tile(np.arange(order), len(signals))
    return lagged(signals, which, lags, 0, signals.shape[1])


def arx_regressors(output: Array, inputs: Array, na: int, nb: int) -> tuple[Array, Array]:
    """Return the regressors of A, which are −y at lags 1..na, and those of the B_k."""
    return -delays_of(output[None], na + 1)[1:], delays_of(inputs, nb)


def regress(regressors: Sequence[Array], responses: Sequence[Array], skip: int) -> Array:
    """Return the least-squares coefficients over all segments, less the first ``skip`` of each.

    Each segment has regressors (n_coefficients, n), and a response (n,) or several (n_responses,
    n). The result is (n_coefficients,) or (n_coefficients, n_responses).
    """
    matrix = np.hstack([part[:, skip:] for part in regressors]).T
    n_samples, n_coefficients = matrix.shape
    if n_samples < 1.5 * n_coefficients:
        raise ValueError(
            f"Too few samples: {n_samples} cannot fix {n_coefficients} coefficients. "
            "Lower the order."
        )
    response = np.hstack([part[..., skip:] for part in responses]).T
    return np.linalg.lstsq(matrix, response)[0]


def fit_arx(segments: Sequence[Segment], order: int, skip: int) -> Arx:
    """Fit an ARX model to segments whose inputs have been shifted by their delays."""
    outputs = [segment.output for segment in segments]
    regressors = [
        np.vstack(arx_regressors(segment.output, segment.inputs, order, order))
        for segment in segments
    ]
    coefficients = regress(regressors, outputs, skip)
    errors = np.concatenate(
        [(y - coefficients @ x)[skip:] for x, y in zip(regressors, outputs, strict=True)]
    )
    return Arx(
        a=np.append(1, coefficients[:order]),
        numerators=coefficients[order:].reshape(-1, order),
        noise_variance=float(errors @ errors) / (len(errors) - len(coefficients)),
    )
