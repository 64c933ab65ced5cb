"""The Gaussian approximation around an optimum of the evidence."""

from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.optimize import Probe, improve
from bayes_netid.core.uncertainty.prior import Prior, hyperprior

_STEP = 0.02  # in standard errors


class LogPosterior:
    """The log evidence plus a ``prior``: by default the weak hyperprior of its ``optimum``."""

    def __init__(self, optimum: Conditional, prior: Prior | None = None) -> None:
        self.problem, self.evidence = optimum.problem, Evidence(optimum.problem, ROUGH)
        self.optimum, self.prior = optimum, prior or hyperprior(optimum.problem, optimum.point)
        self.visited = {optimum.point.tobytes(): optimum}

    def __call__(self, point: Array) -> Probe:
        key = point.tobytes()
        here = self.visited[key] = self.visited.get(key) or self.evidence(point)
        gradient = here.gradient + self.prior.gradient(point)
        information = here.information + self.prior.precision
        return Probe(point, here.value + self.prior.log_density(point), gradient, information)


class Gaussian(NamedTuple):
    """An approximation around the ``mode`` of a `LogPosterior`.

    Attributes
    ----------
    root : (n_point, n_leading)
        Its first rows are a square root of the covariance of the leading coordinates. The others
        say how the hyperparameters follow.
    is_peak
        Whether the evidence curves down in every direction. Where it does not, the covariance is
        the inverse Fisher information instead.
    """

    posterior: LogPosterior
    mode: Conditional
    root: Array
    is_peak: bool


def laplace(optimum: Conditional, prior: Prior | None = None) -> Gaussian:
    """Approximate the posterior of the leading coordinates, allowing for uncertain hyperparameters.

    The evidence often peaks where a kernel has collapsed (λ or β near zero). Its curvature there
    treats the lost lags as known, and gives intervals that are too narrow. So the curvature is
    taken at the nearby mode under a weak hyperprior.
    """
    problem, posterior = optimum.problem, LogPosterior(optimum, prior)
    moving, by_variance, n = problem.moving, problem.n_theta, len(problem.moving) + 1
    at = _mode(posterior, optimum, steps=3)
    fisher = at.information + posterior.prior.precision + 1e-8 * np.eye(len(at.point))

    # Difference the gradient along axes that the information makes round, since θ can be badly
    # conditioned. Among the many hyperparameters the information itself is accurate enough.
    # The information has no term between θ and σ̄², whose own axis then needs no new regression.
    axes = np.zeros((n, n))
    axes[by_variance, 0] = fisher[by_variance, by_variance] ** -0.5
    axes[moving, 1:] = inverse_root(fisher[np.ix_(moving, moving)])
    steps = np.pad(_STEP * axes.T, [(0, 0), (0, len(at.point) - n)])
    if problem.is_long:  # there the information is as good as the curvature
        changes = steps @ fisher / _STEP
    else:
        lengths = at.regression.lengths
        moved = np.array([posterior.evidence(at.point + step, lengths).gradient for step in steps])
        changes = (at.gradient - moved + steps @ posterior.prior.precision) / _STEP
    own, coupling = changes[:, :n] @ axes, changes[:, n:]
    following = -np.linalg.solve(fisher[n:, n:], coupling.T)
    marginal = (own + own.T) / 2 + coupling @ following
    is_peak = bool(np.linalg.eigvalsh(marginal)[0] > 0)
    root = np.vstack([axes, following])
    if is_peak:
        root = root @ inverse_root(marginal)
    if own_noise := problem.n_leading - n:  # its parameters also vary where the others are fixed
        spread = np.linalg.cholesky(np.linalg.inv(fisher[n:, n:]))[:, :own_noise]
        root = np.hstack([root, np.pad(spread, [(n, 0), (0, 0)])])
    return Gaussian(posterior, at, root, is_peak)


def posterior_mode(optimum: Conditional, steps: int) -> Conditional:
    """Move from an optimum of the evidence towards the mode under the weak hyperprior."""
    return _mode(LogPosterior(optimum), optimum, steps)


def _mode(posterior: LogPosterior, optimum: Conditional, steps: int) -> Conditional:
    point = improve(posterior, optimum.point, optimum.problem.box, steps, tol=0.01)
    mode = posterior.visited[point.tobytes()]
    posterior.visited.clear()
    return mode


def inverse_root(precision: Array) -> Array:
    """Return R with R Rᵀ = precision⁻¹, reading any negative curvature as positive."""
    size = np.sqrt(np.abs(precision.diagonal())) + 1e-300
    values, vectors = np.linalg.eigh(precision / size / size[:, None])
    return vectors / size[:, None] / np.sqrt(np.maximum(np.abs(values), 1e-15))


def square_root(rows: Array) -> Array:
    """Return a square R with R Rᵀ = rows rowsᵀ."""
    return np.asarray(np.linalg.qr(rows.T, mode="r")).T


def positive_root(matrix: Array) -> Array:
    """Return R such that R Rᵀ is a symmetric matrix less its negative eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0))
