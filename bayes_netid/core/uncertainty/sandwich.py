"""The sandwich covariance, for residuals that are correlated although the fit takes them as white.

The fit stays what it is. For regressors X, information J and a covariance Σ of the residuals, the
estimate has the covariance J⁻¹ X Σ Xᵀ J⁻¹. The *surplus* is what the middle factor exceeds that of
white noise by, and the *excess* is J⁻¹ · surplus · J⁻¹. The excess is added to the usual
covariance, and nothing is taken off in directions where it is negative.

Σ is modelled in two cases. A fit without a noise filter leaves coloured residuals, whose Σ is that
of an autoregression. Otherwise a coarse sensor may leave rounding errors, whose Σ is in `rounding`.
"""

import math

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.columns import plan_for
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.lagged import cross_correlations
from bayes_netid.core.likelihood.prediction import leading_part
from bayes_netid.core.likelihood.regression import Regression
from bayes_netid.core.likelihood.rows import few_rows
from bayes_netid.core.likelihood.signals import filtered
from bayes_netid.core.uncertainty.laplace import inverse_root, positive_root
from bayes_netid.core.uncertainty.rounding import is_coarse, rounding_surplus

#: The highest order of the residuals' autoregression. A higher one follows slower noise, and each
#: order up to this is fitted.
_HIGHEST_ORDER = 30


def moving_excess(at: Conditional) -> Array:
    """Return what correlated residuals add to the covariance of the moving coordinates."""
    problem = at.problem
    n_moving = len(problem.moving)
    if n_moving and problem.noise.is_nominal:
        surplus_of = _coloured_surplus
    elif n_moving and is_coarse(problem, at.point):
        surplus_of = rounding_surplus
    else:
        return np.zeros((n_moving, n_moving))
    root = inverse_root(at.moving_information)
    excess = root @ positive_root(surplus_of(at, root))
    return excess @ excess.T


def _coloured_surplus(at: Conditional, root: Array) -> Array:
    """Return X Σ Xᵀ for the residuals' colour, less its value for white noise.

    X holds the residuals' derivatives by the moving coordinates, along the columns of ``root``, a
    square root of their usual covariance. Filtering the signals by the colour puts Σ in.
    """

    def scatter(rows: Regression) -> Array:
        """Return X Xᵀ/σ̄² for these rows."""
        slopes = root.T @ at.unexplained_slopes(rows)
        return (slopes * at.precision_of(rows)) @ slopes.T

    return scatter(_coloured_regression(at)) - scatter(at.regression)


def linear_excess(at: Conditional) -> Array:
    """Return a square root of what coloured residuals add to the linear unknowns' covariance.

    Those are the filters, initial states and offsets. The result is in the units of the standard
    normal shocks from which `Conditional.draw` makes them.
    """

    def scatter(rows: Regression) -> Array:
        """Return the Gram matrix of these rows' regressors of the shocks, over σ̄²."""
        regressors = rows.combine(at.weights.T[:-1])
        return (regressors * at.precision_of(rows)) @ regressors.T

    return positive_root(scatter(_coloured_regression(at)) - scatter(at.regression))


def _coloured_regression(at: Conditional) -> Regression:
    """Return the regression with every signal passed through the residuals' colouring filter.

    That filter is g/A(q) of their `_autoregression`. Up to the record's ends, the Gram matrix of
    the result is X Σ Xᵀ, where Σ is the residuals' correlation matrix.
    """
    problem = at.problem
    residuals, _ = leading_part(problem, at.point, at.mean())
    gain, denominator = _autoregression(residuals)
    signals = filtered(problem, at.point)
    segments = [lfilter([gain], denominator, rows) for rows in signals.segments]
    coloured = signals._replace(segments=segments)
    plan = plan_for(problem, at.regression.lengths, coloured.slopes)
    return few_rows(problem, coloured, plan, at.regression.precise)


def _autoregression(residuals: Array) -> tuple[float, Array]:
    """Return g and A such that g/A(q) gives white noise the residuals' colour, at equal variance.

    A solves the Yule–Walker equations, at the order that Akaike's criterion prefers.
    """
    highest = max(min(_HIGHEST_ORDER, len(residuals) // 10), 1)
    covariances = cross_correlations(residuals[None], residuals, highest)[0]
    covariances[0] += 1e-9
    models = []
    unexplained = []  # the share of the variance that each model leaves
    for order in range(1, highest + 1):
        lagged = covariances[1 : order + 1]
        coefficients = solve_toeplitz(covariances[:order], lagged)
        models.append(coefficients)
        unexplained.append(max(1 - coefficients @ lagged / covariances[0], 1e-12))
    akaike = len(residuals) * np.log(unexplained) + 2 * np.arange(highest)
    best = int(np.argmin(akaike))
    return math.sqrt(unexplained[best]), np.append(1, -models[best])
