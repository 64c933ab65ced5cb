"""The regularized least-squares problem of the E-step, by the cheapest route that is accurate.

`e_step` explains the symbols.
"""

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
    """The form ‖u − W L z‖²/σ̄² + ‖z‖² = ‖``root`` z − ``projection``‖² + ``misfit``.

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


def factorize(
    regression: Regression, precision: Array, prior: LinearPrior, allowed: float
) -> Factorization:
    """Find R with RᵀR = I + LᵀWᵀW L/σ̄², with an error of at most ``allowed`` in the evidence."""
    fast = by_normal_equations(regression, precision, prior, allowed)
    return fast or by_triangularization(regression, precision, prior)


def by_normal_equations(
    regression: Regression, precision: Array, prior: LinearPrior, allowed: float
) -> Factorization | None:
    """Take the Cholesky factor of the Gram matrix, or return None if that loses too many digits."""
    gram = regression.gram(precision)
    products = prior.whiten(gram[1:])  # LᵀWᵀ[u W]/σ̄²
    matrix = prior.whiten(products[:, 1:].T)  # LᵀWᵀW L/σ̄²
    diagonal = matrix.reshape(-1)[:: len(matrix) + 1]  # a view, through which I is added
    diagonal += 1
    root, has_failed = lapack.dpotrf(matrix.T)
    if has_failed:
        return None
    projection, _ = lapack.dtrtrs(root, products[:, 0], trans=1)
    energy_of_u = gram[0, 0]  # ‖u‖²/σ̄²
    found = Factorization(regression, root, projection, energy_of_u - projection @ projection)

    # The misfit and the squared pivots are differences. Neither may be far below its first term.
    is_misfit_sound = energy_of_u < CANCELLATION_LIMIT * found.misfit and not regression.precise
    if is_misfit_sound and (diagonal / root.diagonal() ** 2).max() < CANCELLATION_LIMIT:
        return found
    return _refined(found, precision, prior, max(allowed, _LEAST_ERROR))


def _refined(
    rough: Factorization, precision: Array, prior: LinearPrior, allowed: float
) -> Factorization | None:
    """Correct the projection and the misfit by one step of iterative refinement.

    Where terms have cancelled in the Gram matrix, the residuals u − W L z still have their digits.
    A Newton step from the rough mean of z, computed from them, corrects both. The result is None if
    the root is so inexact that the log evidence could still err by more than ``allowed``.
    """
    regression, root = rough.regression, rough.root
    inverse, _ = lapack.dtrtri(root)
    # The rounding of the Gram matrix, as a relative error of RᵀR.
    sizes = prior.bound(regression.sizes(precision)[1:, None])
    error = float(np.finfo(float).eps * np.square(inverse * sizes).sum())
    if not error < allowed:
        return None

    mean, _ = lapack.dtrtrs(root, rough.projection)
    white = mean[:, None]  # z, as a column
    coefficients = np.append(1, -prior.unwhiten(white))  # c = (1, −m)
    residuals = regression.combine(coefficients[None])
    gradient = prior.whiten(regression.dot(residuals * precision)[1:]) - white
    step, _ = lapack.dtrtrs(root, gradient[:, 0], trans=1)
    if not error * (step @ step) < allowed:
        return None
    misfit = residuals[0] ** 2 @ precision + np.vdot(white, white) - step @ step
    projection = rough.projection + step
    return Factorization(_as_precise(regression), root, projection, misfit, error, inverse)


def by_triangularization(
    regression: Regression, precision: Array, prior: LinearPrior
) -> Factorization:
    """Take a QR factorization of the rows themselves, as nearly noise-free data need.

    The rows [W L  u]/σ̄ above those of the prior, [I 0], have the triangle [R p; 0 √misfit].
    """
    rows = regression.root(precision)
    of_data = np.vstack([prior.whiten(rows[1:]), rows[0]])
    of_prior = np.eye(len(rows), len(rows) - 1)
    triangle = triangular_root(np.hstack([of_data, of_prior]))
    return Factorization(
        regression=_as_precise(regression),
        root=triangle[:-1, :-1],
        projection=triangle[:-1, -1],
        misfit=triangle[-1, -1] ** 2,
        error=1.0,  # as a Gram matrix, it is not to be trusted at all
    )


def _as_precise(regression: Regression) -> Regression:
    """Return the regression marked as one whose terms cancel, so that later steps take care."""
    return regression if regression.precise else replace(regression, precise=True)
