"""The regularized least-squares problem of the E-step, by the cheapest route that is accurate."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.lagged import CANCELLATION_LIMIT, triangular_root
from bayes_netid.core.likelihood.linear_prior import LinearPrior
from bayes_netid.core.likelihood.regression import Regression

#: The rounding error in the log evidence that is never worth avoiding.
_LEAST_ERROR = 1e-7


class Factorization(NamedTuple):
    """‖u − Φ L z‖²_W + ‖z‖² = ‖``root`` z − ``projection``‖² + ``misfit``.

    Attributes
    ----------
    regression
        The one that was given, marked as ``precise`` if its terms turned out to cancel.
    error
        A bound on the relative error of rootᵀ root, in any direction.
    inverse
        That of the root, if it was needed.
    """

    regression: Regression
    root: Array
    projection: Array
    misfit: float
    error: float = _LEAST_ERROR
    inverse: Array | None = None


def by_normal_equations(
    regression: Regression, precision: Array, prior: LinearPrior, allowed: float
) -> Factorization | None:
    """Factor the Gram matrix, unless that costs the log evidence more than is ``allowed``.

    Where terms cancel, the mean and the misfit are corrected from the residuals themselves.
    """
    gram = regression.gram(precision)
    half = prior.whiten(gram[1:])
    matrix = prior.whiten(half[:, 1:].T)
    diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
    diagonal += 1
    root, failed = lapack.dpotrf(matrix.T)
    if failed:
        return None
    projection = lapack.dtrtrs(root, half[:, 0], trans=1)[0]
    misfit = gram[0, 0] - projection @ projection
    is_plain = gram[0, 0] < CANCELLATION_LIMIT * misfit and not regression.precise
    if is_plain and (diagonal / root.diagonal() ** 2).max() < CANCELLATION_LIMIT:
        return Factorization(regression, root, projection, misfit)

    inverse, allowed = lapack.dtrtri(root)[0], max(allowed, _LEAST_ERROR)
    sizes = prior.bound(regression.sizes(precision)[1:, None])
    error = float(np.finfo(float).eps * np.square(inverse * sizes).sum())
    if not error < allowed:
        return None
    white = lapack.dtrtrs(root, projection)[0][:, None]
    residuals = regression.combine(np.append(1, -prior.unwhiten(white))[None])
    pull = prior.whiten(regression.dot(residuals * precision)[1:]) - white
    step = lapack.dtrtrs(root, pull[:, 0], trans=1)[0]
    if not error * (step @ step) < allowed:
        return None
    misfit = residuals[0] ** 2 @ precision + np.vdot(white, white) - step @ step
    return Factorization(_as_precise(regression), root, projection + step, misfit, error, inverse)


def by_triangularization(
    regression: Regression, precision: Array, prior: LinearPrior
) -> Factorization:
    """Take the square-root route, for nearly noise-free data."""
    rows = regression.root(precision)
    identity = np.eye(len(rows), len(rows) - 1)
    factor = triangular_root(np.hstack([np.vstack([prior.whiten(rows[1:]), rows[0]]), identity]))
    return Factorization(
        _as_precise(regression), factor[:-1, :-1], factor[:-1, -1], factor[-1, -1] ** 2, 1.0
    )


def _as_precise(regression: Regression) -> Regression:
    return regression if regression.precise else replace(regression, precise=True)
