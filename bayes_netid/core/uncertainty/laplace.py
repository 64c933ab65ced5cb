"""Laplace's approximation: the Gaussian around an optimum of the evidence."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.optimize import Probe, improve
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.uncertainty.prior import Prior, hyperprior

#: The step of the finite differences, in standard errors. The curvature hardly changes over it, and
#: the gradient changes by far more than its own error.
_DIFFERENCE_STEP = 0.02
#: The mirrored pairs of hyperparameter values that are tried around the mode. Each value costs an
#: E-step, and more of them would make the bands less random.
_N_PAIRS = 16
#: The power to which the importance weights are raised. Among many hyperparameters one value would
#: otherwise take all the weight.
_TEMPERING = 0.5


class LogPosterior:
    """The log evidence plus a log ``prior``, as an objective for `improve`.

    The default prior is the weak `hyperprior` that suits the ``optimum`` of the evidence. The
    E-steps are kept until `forget` is called, so that no point is computed twice.
    """

    def __init__(self, optimum: Conditional, prior: Prior | None = None) -> None:
        self.optimum = optimum
        self.prior = prior or hyperprior(optimum.problem, optimum.point)
        self.evidence = Evidence(optimum.problem, ROUGH)
        self._e_steps = {optimum.point.tobytes(): optimum}

    def __call__(self, point: Array) -> Probe:
        """Return the log posterior at a point, with its gradient and its information."""
        at = self._e_step(point)
        return Probe(
            point,
            gradient=at.gradient + self.prior.gradient(point),
            information=at.information + self.prior.precision,
            value=at.value + self.prior.log_density(point),
        )

    def mode(self, steps: int) -> Conditional:
        """Return the E-step that at most so many steps reach, from the optimum towards the mode."""
        point = improve(self, self.optimum.point, self.optimum.problem.box, steps, tol=0.01)
        at = self._e_step(point)
        self.forget()
        return at

    def forget(self) -> None:
        """Free the memory of the E-steps so far."""
        self._e_steps.clear()

    def _e_step(self, point: Array) -> Conditional:
        """Return the E-step at a point, which is computed only the first time."""
        key = point.tobytes()
        if key not in self._e_steps:
            self._e_steps[key] = self.evidence(point)
        return self._e_steps[key]


class Gaussian(NamedTuple):
    """An approximation around the ``mode`` of a `LogPosterior`.

    Attributes
    ----------
    root : (n_point, n_leading)
        A draw is mode + root z, for standard normal z. So its first rows are a square root of the
        covariance of the leading coordinates, and the others say how the hyperparameters follow.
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

    With the curvature H split into the leading coordinates (a) and the hyperparameters (h), the
    covariance is the inverse of the Schur complement H_aa − H_ah H_hh⁻¹ H_ha. H_aa and H_ah come
    from differences of the gradient. For the many hyperparameters, and for the noise model's own
    parameters, the Fisher information is accurate enough as H_hh.
    """
    problem = optimum.problem
    posterior = LogPosterior(optimum, prior)
    mode = posterior.mode(steps=3)
    fisher = mode.information + posterior.prior.precision + 1e-8 * np.eye(len(mode.point))

    axes = _unit_axes(problem, fisher)
    n = len(axes)
    along_axes = _curvature_along(axes, posterior, mode, fisher)
    own = along_axes[:, :n] @ axes  # H_aa, in the units of the axes
    coupling = along_axes[:, n:]  # H_ah
    following = -np.linalg.solve(fisher[n:, n:], coupling.T)  # how h moves along each axis
    schur_complement = (own + own.T) / 2 + coupling @ following
    least_curvature = np.linalg.eigvalsh(schur_complement)[0]
    is_peak = bool(least_curvature > 0)
    root = np.vstack([axes, following])
    if is_peak:
        root = root @ inverse_root(schur_complement)

    n_noise_parameters = problem.n_leading - n
    if n_noise_parameters:  # they also vary where the other leading coordinates are fixed
        spread = np.linalg.cholesky(np.linalg.inv(fisher[n:, n:]))[:, :n_noise_parameters]
        root = np.hstack([root, np.pad(spread, [(n, 0), (0, 0)])])
    return Gaussian(posterior, mode, root, is_peak)


def _unit_axes(problem: Problem, fisher: Array) -> Array:
    """Return columns (n, n) that span log σ̄² and the moving coordinates, one standard error each.

    θ can be badly conditioned, but along these axes the information is the identity. It has no term
    between θ and σ̄². So σ̄² gets the first axis to itself, and a step there needs no new regression.
    """
    moving = problem.moving
    log_noise = problem.n_theta
    axes = np.zeros((len(moving) + 1, len(moving) + 1))
    axes[log_noise, 0] = fisher[log_noise, log_noise] ** -0.5
    axes[moving, 1:] = inverse_root(fisher[np.ix_(moving, moving)])
    return axes


def _curvature_along(
    axes: Array, posterior: LogPosterior, mode: Conditional, fisher: Array
) -> Array:
    """Return axesᵀ H (n_axes, n_point), where H is the negative Hessian of the log posterior.

    Each row is a forward difference of the gradient along one axis.
    """
    steps = np.pad(_DIFFERENCE_STEP * axes.T, [(0, 0), (0, len(mode.point) - len(axes))])
    if mode.problem.is_long:  # there the information is as good as the curvature
        return steps @ fisher / _DIFFERENCE_STEP
    lengths = mode.regression.lengths  # the same lags at every step, or the gradient would jump
    gradients = np.array([posterior.evidence(mode.point + s, lengths).gradient for s in steps])
    return (mode.gradient - gradients + steps @ posterior.prior.precision) / _DIFFERENCE_STEP


def posterior_mode(optimum: Conditional, steps: int) -> Conditional:
    """Move from an optimum of the evidence towards the mode under the weak hyperprior."""
    return LogPosterior(optimum).mode(steps)


def inverse_root(precision: Array) -> Array:
    """Return R with R Rᵀ = precision⁻¹, reading any negative curvature as positive."""
    size = np.sqrt(np.abs(precision.diagonal())) + 1e-300
    values, vectors = np.linalg.eigh(precision / size / size[:, None])
    return vectors / size[:, None] / np.sqrt(np.maximum(np.abs(values), 1e-15))


def square_root(rows: Array) -> Array:
    """Return a square R with R Rᵀ = rows rowsᵀ."""
    return np.asarray(np.linalg.qr(rows.T, mode="r")).T


def positive_root(matrix: Array) -> Array:
    """Return R such that R Rᵀ is this symmetric matrix, with negative eigenvalues made zero."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0))


class Share(NamedTuple):
    """An E-step at some values of the hyperparameters, and the numbers of the draws made there."""

    at: Conditional
    rows: Array


def shares(at: Conditional, rng: np.random.Generator, count: int) -> list[Share]:
    """Share ``count`` draws out among values of σ̄² and the hyperparameters, with θ fixed.

    The evidence often peaks where a kernel has collapsed, and then takes the lost lags as known. So
    values are proposed from the Gaussian at the mode under the weak hyperprior, and get draws in
    proportion to their tempered importance weights, (posterior / proposal)^`_TEMPERING`.
    """
    problem = at.problem
    prior = hyperprior(problem, at.point)
    hyperparameters = np.arange(problem.n_leading, len(at.point))
    varied = np.append(problem.slices.log_noise, hyperparameters)
    mode = posterior_mode(at, steps=6)
    root = inverse_root((mode.information + prior.precision)[np.ix_(varied, varied)])

    half = rng.standard_normal((_N_PAIRS, len(varied)))
    shocks = np.vstack([np.zeros(len(varied)), half, -half])  # the mode itself comes first
    points = np.tile(at.point, (len(shocks), 1))
    points[:, varied] = problem.box.part(varied).clip(mode.point[varied] + shocks @ root.T)

    evidence = Evidence(problem, ROUGH)
    log_posterior = np.array([evidence(point).value + prior.log_density(point) for point in points])
    log_proposal = -(shocks**2).sum(axis=1) / 2
    weights = softmax(_TEMPERING * np.nan_to_num(log_posterior - log_proposal, nan=-np.inf))
    chosen = rng.choice(len(points), count, p=weights)
    return [Share(evidence(points[k]), np.flatnonzero(chosen == k)) for k in np.unique(chosen)]
