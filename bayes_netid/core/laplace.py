"""The Gaussian approximation around an optimum of the evidence."""

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.conditional import Conditional
from bayes_netid.core.evidence import ROUGH, Evidence
from bayes_netid.core.optimize import Probe, improve

_STEP = 1e-3  # in standard errors


def laplace_covariance(optimum: Conditional) -> tuple[Array, bool]:
    """Return the error covariance of (θ, log σ̄²), allowing for uncertain hyperparameters.

    The evidence often peaks where a kernel has collapsed (λ or β near zero). Its curvature there
    treats the lost lags as known, and gives intervals that are too narrow. So the curvature is
    taken at the nearby mode under a weak hyperprior, and the shift to that mode is added.

    The second value says whether the evidence curves down in every direction. Where it does not,
    the point is no peak, and the covariance is the inverse Fisher information instead.
    """
    n, evidence = optimum.problem.n_theta + 1, Evidence(optimum.problem, ROUGH)
    at = posterior_mode(optimum, steps=3)
    fisher = at.information + np.diag(optimum.problem.hyperprior[1] ** -2 + 1e-8)

    # Difference the gradient along axes that the information makes round, since θ can be badly
    # conditioned. Among the many hyperparameters the information itself is accurate enough.
    axes = inverse_root(fisher[:n, :n])
    steps = np.pad(_STEP * axes.T, [(0, 0), (0, len(at.point) - n)])
    moved = [evidence(at.point + step, at.regression.lengths).gradient for step in steps]
    changes = (at.gradient - np.array(moved)) / _STEP
    own, coupling = changes[:, :n] @ axes, changes[:, n:]
    marginal = (own + own.T) / 2 - coupling @ np.linalg.solve(fisher[n:, n:], coupling.T)
    is_peak = bool(np.linalg.eigvalsh(marginal)[0] > 0)
    root = axes @ inverse_root(marginal) if is_peak else axes
    shift = (at.point - optimum.point)[:n]
    return root @ root.T + np.outer(shift, shift), is_peak


def posterior_mode(optimum: Conditional, steps: int) -> Conditional:
    """Move from an optimum of the evidence towards the mode under the weak hyperprior."""
    problem, (mean, spread) = optimum.problem, optimum.problem.hyperprior
    evidence, visited = Evidence(problem, ROUGH), {optimum.point.tobytes(): optimum}

    def log_posterior(point: Array) -> Probe:
        here = visited[point.tobytes()] = visited.get(point.tobytes()) or evidence(point)
        score = (point - mean) / spread
        value, gradient = here.value - float(score @ score) / 2, here.gradient - score / spread
        return Probe(point, value, gradient, here.information + np.diag(spread**-2))

    return visited[improve(log_posterior, optimum.point, problem.box, steps, tol=0.01).tobytes()]


def inverse_root(precision: Array) -> Array:
    """Return R with R Rᵀ = precision⁻¹, reading any negative curvature as positive."""
    size = np.sqrt(np.abs(precision.diagonal())) + 1e-300
    values, vectors = np.linalg.eigh(precision / size / size[:, None])
    return vectors / size[:, None] / np.sqrt(np.maximum(np.abs(values), 1e-15))
