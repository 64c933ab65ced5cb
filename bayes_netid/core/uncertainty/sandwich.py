"""Error bars for a fit that takes the noise to be white, although its residuals are not.

The fit stays what it is. Its covariance becomes a sandwich: the regressors are passed through an
autoregression of the residuals, which gives the scatter that such noise causes in the estimate.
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

_MOST_ORDER = 30


def moving_excess(at: Conditional) -> Array:
    """Return what correlated residuals add to the covariance of θ and any pole; never less."""
    root = inverse_root(at.moving_information)

    def scatter(rows: Regression) -> Array:
        slopes = root.T @ at.unexplained_slopes(rows)
        return (slopes * at.precision_of(rows)) @ slopes.T

    excess = root @ positive_root(scatter(_shaped_like_residuals(at)) - scatter(at.regression))
    return excess @ excess.T


def linear_excess(at: Conditional) -> Array:
    """Return a root of what it adds to the covariance of `Conditional.draw`'s standard shocks."""

    def scatter(rows: Regression) -> Array:
        scores = rows.combine(at.weights.T[:-1])
        return (scores * at.precision_of(rows)) @ scores.T

    return positive_root(scatter(_shaped_like_residuals(at)) - scatter(at.regression))


def _shaped_like_residuals(at: Conditional) -> Regression:
    """Return the regression of signals that have passed through the residuals' own filter."""
    problem = at.problem
    errors, _ = leading_part(problem, at.point, at.mean())
    most = max(min(_MOST_ORDER, len(errors) // 10), 1)
    products = cross_correlations(errors[None], errors, most)[0] + np.eye(1, most + 1)[0] * 1e-9
    models = [solve_toeplitz(products[:k], products[1 : k + 1]) for k in range(1, most + 1)]
    shares = [max(1 - a @ products[1 : len(a) + 1] / products[0], 1e-12) for a in models]
    best = int(np.argmin(len(errors) * np.log(shares) + 2 * np.arange(most)))  # Akaike's choice

    signals = filtered(problem, at.point)
    top, bottom = [math.sqrt(shares[best])], np.append(1, -models[best])
    shaped = signals._replace(segments=[lfilter(top, bottom, rows) for rows in signals.segments])
    plan = plan_for(problem, at.regression.lengths, shaped.slopes)
    return few_rows(problem, shaped, plan, at.regression.precise)
