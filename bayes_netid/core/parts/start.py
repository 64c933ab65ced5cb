"""The start-up transient: extra noise of variance σ̄² κ γ^age at the start of each segment.

It stands for the samples before the record, which the filters would have seen. It equals a
nuisance input, a unit impulse with a diagonal kernel, but adds no column to the regression.
"""

import math
from dataclasses import replace

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.optimize import Probe
from bayes_netid.core.parts.declaration import Declaration, Range
from bayes_netid.core.parts.kernels import LOGIT_RANGE, log_sigmoid

#: The functions below get their coordinates as ``hyper``, in this order.
DECLARATIONS = (
    Declaration(
        "transient_scale",
        "κ: at the start of a segment the noise variance is σ̄² (1 + κ γ^t).",
        Range.POSITIVE,
        prior=(0.0, 4.0),
        bounds=(-12.0, 70.0),
        default=1.0,
    ),
    Declaration(
        "transient_decay",
        "γ, in (0, 1). A model with ``transient=False`` ignores both.",
        Range.FRACTION,
        prior=(0.0, 1.0),
        bounds=LOGIT_RANGE,
        default=0.5,
    ),
)


def declarations(rows: float) -> tuple[Declaration, ...]:
    """Return them for a transient that fades within ``rows``, or it would be more plain noise."""
    (scale, decay), slowest = DECLARATIONS[:2], math.log(rows / 4 - 1)
    return scale, replace(decay, bounds=(decay.bounds[0], slowest)), *DECLARATIONS[2:]


def inflation(hyper: Array, ages: Array) -> Array:
    """Return the noise variance at these ages, relative to σ̄²."""
    if not len(hyper):
        return np.ones_like(ages)
    return 1 + np.exp(np.maximum(hyper[0] + ages * log_sigmoid(hyper[1]), -50))


def log_slopes(hyper: Array, ages: Array, inflated: Array) -> Array:
    """Return the derivatives (n_hyper, n_head) of the logarithm of `inflation`."""
    slopes = np.empty((len(hyper), len(ages)))
    if len(hyper):
        slopes[0] = 1 - 1 / inflated
        slopes[1] = slopes[0] * ages * math.exp(log_sigmoid(-hyper[1]))
    return slopes


def lowered(hyper: Array, ages: Array, squares: Array) -> Array:
    """Return the best of a coarse grid of smaller transients, as `expected_log_likelihood` scores.

    From above, a Newton step lowers log κ by one at most, and with little noise it starts at 30.
    """
    scales, logits = hyper[0] - np.arange(0, max(hyper[0], 1), 2), hyper[1] + np.arange(-3, 2)
    log_decays = np.array([log_sigmoid(logit) for logit in logits])
    inflated = 1 + np.exp(np.maximum(scales[:, None, None] + np.outer(log_decays, ages), -50))
    losses = (np.log(inflated) + squares / inflated).sum(axis=2)
    row, column = np.unravel_index(losses.argmin(), losses.shape)
    return np.array([scales[row], logits[column], *hyper[2:]])


def expected_log_likelihood(hyper: Array, ages: Array, squares: Array) -> Probe:
    """Score the hyperparameters, given each row's expected squared residual over σ̄²."""
    inflated = inflation(hyper, ages)
    slopes = log_slopes(hyper, ages, inflated)
    value = -(np.log(inflated) + squares / inflated).sum() / 2
    return Probe(hyper, value, slopes @ (squares / inflated - 1) / 2, slopes @ slopes.T / 2)
