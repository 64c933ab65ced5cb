"""Draws of the linear unknowns as the latent PyMC model has them: whitened, and at full length."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.problem import Coefficients, Problem


class White(NamedTuple):
    """One draw: each filter's z for the lags that matter, the ``states`` and the ``offsets``."""

    filters: list[Array]
    states: Array
    offsets: Array


def completed(
    problem: Problem, points: Array, draws: Sequence[White], rng: np.random.Generator
) -> Coefficients:
    """Stack one draw for each point, and extend its whitened filters z to their full length.

    The E-step drops the lags that the data cannot see. Those are drawn here from their standard
    normal prior. The ``filters`` of the result are still z, which `filters_of` turns into L z.
    """
    white = rng.standard_normal((len(points), problem.n_filters, problem.length))
    for point, draw, rows in zip(points, draws, white, strict=True):
        kernels = problem.split(point).kernels
        for hyper, kept_lags, all_lags in zip(kernels, draw.filters, rows, strict=True):
            problem.kernel.embed(hyper, kept_lags, all_lags)  # in place
    states = np.array([draw.states for draw in draws])
    offsets = np.array([draw.offsets for draw in draws])
    return Coefficients(white, states, offsets)


def filters_of(problem: Problem, points: Array, white: Array) -> Array:
    """Return the filters L z (n_draws, n_filters, length), with z moved onto any known gains."""
    if problem.modules.gains:
        kernels = points[:, problem.layout.kernels]
        white = np.array([_onto_gains(problem, *pair) for pair in zip(kernels, white, strict=True)])
    hypers = points[:, problem.layout.kernels].reshape(-1, problem.kernel.n_hyper)
    filters = problem.kernel.unwhiten(hypers, white.reshape(len(hypers), -1))
    return filters.reshape(white.shape) * problem.in_use


def whitened(problem: Problem, point: Array, filters: Array) -> Array:
    """Return z with L z = ``filters`` (n_draws, n_filters, length), at one point."""
    kernels = problem.split(point).kernels
    return np.stack(
        [problem.kernel.whiten(h, filters[:, k]) for k, h in enumerate(kernels)], axis=1
    )


def lag_sums(problem: Problem, kernels: Array) -> Array:
    """Return the weights (n_filters, length) of z in each filter's sum, which a known gain fixes.

    A filter is m = L z, where z is standard normal and L Lᵀ is the kernel. ``kernels`` has each
    filter's hyperparameters.
    """
    roots = (problem.kernel.factor(hyper, problem.length).root for hyper in kernels)
    return np.array([root.sum(axis=0) for root in roots]) * problem.in_use


def _onto_gains(problem: Problem, kernels: Array, white: Array) -> Array:
    """Return the z nearest to ``white`` whose filters L z have the known static gains.

    The gains are linear constraints, rows · z = known. So this is an orthogonal projection.
    """
    weights, known = problem.known_sums
    rows = (weights[:, :, None] * lag_sums(problem, kernels)).reshape(len(known), -1)
    change = np.linalg.solve(rows @ rows.T, known - rows @ white.ravel()) @ rows
    return white + change.reshape(white.shape)
