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
    at = evidence(posterior_mode(evidence, optimum.point, steps=3))
    ridge = optimum.problem.hyperprior[1] ** -2
    fisher = at.information + np.diag(ridge + 1e-8)

    # Difference along axes that the Fisher information makes round: θ can be badly conditioned.
    axes = np.zeros_like(fisher)
    axes[:n, :n] = inverse_root(fisher[:n, :n])
    axes[n:, n:] = np.diag(fisher.diagonal()[n:] ** -0.5)
    changes = [
        at.gradient - evidence(at.point + _STEP * axis, at.regression.lengths).gradient
        for axis in axes.T[::-1]  # θ last, so that its regression is built once for the others
    ]
    hessian = np.array(changes[::-1]) @ axes / _STEP
    hessian = (hessian + hessian.T) / 2

    values, vectors = np.linalg.eigh(hessian[n:, n:])
    hypers = (vectors * np.abs(values)) @ vectors.T + np.diag((ridge * axes.diagonal() ** 2)[n:])
    marginal = hessian[:n, :n] - hessian[:n, n:] @ np.linalg.solve(hypers, hessian[n:, :n])
    is_peak = bool(np.linalg.eigvalsh(marginal)[0] > 0)
    root = axes[:n, :n] @ inverse_root(marginal) if is_peak else axes[:n, :n]
    shift = (at.point - optimum.point)[:n]
    return root @ root.T + np.outer(shift, shift), is_peak


def posterior_mode(evidence: Evidence, optimum: Array, steps: int) -> Array:
    """Move from an optimum of the evidence towards the mode under the weak hyperprior."""
    mean, spread = evidence.problem.hyperprior

    def log_posterior(point: Array) -> Probe:
        here, score = evidence(point), (point - mean) / spread
        value, gradient = here.value - float(score @ score) / 2, here.gradient - score / spread
        return Probe(point, value, gradient, here.information + np.diag(spread**-2))

    return improve(log_posterior, optimum, evidence.problem.box, steps, tol=0.01)


def inverse_root(precision: Array) -> Array:
    """Return R with R Rᵀ = precision⁻¹, reading any negative curvature as positive."""
    size = np.sqrt(np.abs(precision.diagonal())) + 1e-300
    values, vectors = np.linalg.eigh(precision / size / size[:, None])
    return vectors / size[:, None] / np.sqrt(np.maximum(np.abs(values), 1e-15))
