"""The paper's Algorithm 1: expectation–maximization (EM) of the marginal likelihood.

The regression is u = W m + ē, with m ~ N(0, K) and ē ~ N(0, σ̄² I). Here u and W depend on θ, and
K on each filter's λ and β. One iteration takes η = (θ, λ, β, σ̄²) to a point where the marginal
likelihood is no lower.

- The E-step is the Gaussian posterior of m at the old η, a `Conditional`. It gives the second
  moment M̂ = E[m mᵀ].
- The M-step maximizes Q(η) = E[log p(u, m; η)]. By the paper's Lemma 2, Q is a sum of one term for
  θ and σ̄², and one for each kernel. Theorems 1 to 3 maximize those in turn.

Where the model goes beyond the paper's, a term may have no closed-form maximum. Its step then only
raises it, which makes a generalized EM iteration.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import brentq

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.core.likelihood.regression import Regression
from bayes_netid.core.likelihood.rows import Rows
from bayes_netid.core.optimize import Probe, improve
from bayes_netid.core.parts.kernels import (
    LOG_SCALE,
    LOGIT_RANGE,
    Modulated,
    TunedCorrelated,
)

#: A step in θ is given up once it has been halved so often, to a four-thousandth of its length.
_HALVINGS = 12


def em_iterates(evidence: Evidence, start: Array) -> Iterator[Conditional]:
    """Yield the E-step at ``start`` and after each iteration, without end."""
    posterior = evidence(start)
    while True:
        yield posterior
        posterior = evidence(m_step(evidence, posterior))


def m_step(evidence: Evidence, posterior: Conditional) -> Array:
    """Return the next η as a point, given the E-step at the present one."""
    problem, eta = posterior.problem, posterior.coordinates

    kernels = eta.kernels.copy()
    for k in problem.active_filters:
        kernels[k] = update_kernel(posterior, k)  # Theorem 1
    theta, regression = update_theta(evidence, posterior)  # Theorem 2
    noise_variance = update_noise_variance(posterior, regression)  # Theorem 3

    # The start-up transient, from E[ē²]/σ̄² in its rows. The paper's model has none of the
    # parameters from here on.
    squares = posterior.expected_squares(regression.head) / noise_variance
    box = problem.box.part(problem.layout.start)
    start = problem.start.update(eta.start, regression.ages, squares, box)
    eta = eta._replace(
        theta=theta, log_noise=math.log(noise_variance), kernels=kernels, start=start
    )
    return _with_other_parameters_raised(evidence, problem.join(**eta._asdict()))


def rough_m_step(evidence: Evidence, posterior: Conditional) -> Array:
    """Do a cheaper `m_step`, which brings a poor start to size before a quasi-Newton climb.

    It keeps each kernel's decay, never raises the transient's scale, and leaves alone the
    parameters that have no M-step.
    """
    problem, eta = posterior.problem, posterior.coordinates

    kernels = eta.kernels.copy()
    for k in problem.active_filters:
        # At a fixed decay, the M-step multiplies λ by the mean of E[z²].
        kernels[k, LOG_SCALE] += math.log(posterior.white_moment(k).diagonal().mean())
    theta, regression = update_theta(evidence, posterior)
    noise_variance = update_noise_variance(posterior, regression)

    squares = posterior.expected_squares(regression.head) / noise_variance
    start = problem.start.lowered(eta.start, regression.ages, squares)
    eta = eta._replace(
        theta=theta, log_noise=math.log(noise_variance), kernels=kernels, start=start
    )
    return problem.join(**eta._asdict())


# Theorem 1: the kernels


def update_kernel(posterior: Conditional, k: int) -> Array:
    """Return the hyperparameters that maximize filter k's term of Q, or for other kernels raise it.

    That term is the paper's Q_m(λ, β) = −log det K − tr(K⁻¹ M̂_k), where M̂_k is (l, l).
    """
    kernel, hyper = posterior.problem.kernel, posterior.coordinates.kernels[k]
    moment = posterior.white_moment(k)
    if isinstance(kernel, Modulated):
        return _raised_by_scoring(kernel, hyper, moment)
    return _update_stable_spline(hyper, moment)


def _update_stable_spline(hyper: Array, white_moment: Array) -> Array:
    """Apply Theorem 1, a scalar search for β and then λ in closed form:

        β = argmin Q_β,    Q_β = log det K_β + l log tr(K_β⁻¹ M̂),    λ = tr(K_β⁻¹ M̂) / l.

    With K_β = U D Uᵀ the trace is Σ E[d²] / D, where d = U⁻¹ m are the differences of neighbouring
    lags. All of it is done in logarithms, since β^l underflows.
    """
    n_lags = len(white_moment)
    old_log_scale, old_logit = hyper
    old_log_steps, _ = TunedCorrelated.log_steps(old_logit, n_lags)
    log_squares = old_log_scale + old_log_steps + np.log(white_moment.diagonal())  # log E[d²]

    def best_log_scale_and_slope(logit: float) -> tuple[float, float]:
        """Return the best log λβ for this β, and the derivative of Q_β there."""
        log_steps, slopes = TunedCorrelated.log_steps(logit, n_lags)
        log_terms = log_squares - log_steps
        shares = np.exp(log_terms - log_terms.max())
        log_scale = log_terms.max() + math.log(shares.sum() / n_lags)
        return log_scale, slopes.sum() - n_lags * (shares @ slopes) / shares.sum()

    def slope(logit: float) -> float:
        return best_log_scale_and_slope(logit)[1]

    lowest, highest = LOGIT_RANGE
    low, high = min(lowest, old_logit), max(highest, old_logit)
    if n_lags == 1:  # only the product λβ is defined
        logit = old_logit
    elif slope(low) >= 0:
        logit = low
    elif slope(high) <= 0:
        logit = high
    else:
        logit = brentq(slope, low, high, xtol=1e-10)
    log_scale, _ = best_log_scale_and_slope(logit)
    return np.array([log_scale, logit])


def _raised_by_scoring(kernel: Modulated, hyper: Array, white_moment: Array) -> Array:
    """Raise Q_m / 2 by three steps of Fisher scoring, for a kernel with no closed form."""
    n_lags = len(white_moment)
    old_log_envelope, old_root, _ = kernel.parts(hyper, n_lags)

    def expected_log_prior(trial: Array) -> Probe:
        """Return E[log N(m; 0, K)] under trial hyperparameters, with its derivatives."""
        log_envelope, root, slopes = kernel.parts(trial, n_lags)
        ratio = np.exp(np.minimum(old_log_envelope - log_envelope, 100))  # kept from overflowing
        old_to_new = solve_triangular(root, ratio[:, None] * old_root, lower=True)
        moment = old_to_new @ white_moment @ old_to_new.T  # L⁻¹ M̂ L⁻ᵀ
        value = -log_envelope.sum() - np.log(root.diagonal()).sum() - moment.trace() / 2
        flat = slopes.reshape(len(trial), -1)
        gradient = flat @ (moment - np.eye(n_lags)).ravel() / 2
        return Probe(trial, value, gradient, flat @ flat.T / 2)

    return improve(expected_log_prior, hyper, kernel.box(), steps=3)


# Theorem 2: the target


def update_theta(evidence: Evidence, posterior: Conditional) -> tuple[Array, Regression]:
    """Return the θ that minimizes the `expected_misfit`, and the regression at that θ.

    In the paper's form u and W are affine in θ. The misfit is then the quadratic θᵀÂθ − 2 b̂ᵀθ of
    Theorem 2, and one Newton step reaches its minimum Â⁻¹ b̂. In any other form that is a
    Gauss–Newton step, which has to be checked. So has the step of a long record that is not held as
    `Rows`, since its Â leaves out the posterior covariance.

    With c = (1, −m), the residuals are Xᵀc, where X holds u and the regressors. If S_k is the
    derivative of X by θ_k, then Â_kl = E[cᵀ S_k S_lᵀ c] and (b̂ − Âθ)_k = −E[cᵀ S_k Xᵀ c]. At the
    E-step's θ, the latter over σ̄² is also the gradient of the log evidence (Fisher's identity).
    """
    problem, regression = posterior.problem, posterior.regression
    theta, n = posterior.coordinates.theta, problem.n_theta
    if not n:
        return theta, regression

    curvature = regression.curvature(posterior.weights, posterior.precision)[:n, :n]  # Â / σ̄²
    if not (curvature.diagonal() >= 0).all():  # an exact fit has left only rounding errors
        return theta, regression
    gradient = posterior.gradient[:n]  # (b̂ − Âθ) / σ̄², by Fisher's identity
    sizes = np.sqrt(curvature.diagonal()) + 1e-300
    unit_diagonal = curvature / sizes / sizes[:, None]
    scaled_step, *_ = np.linalg.lstsq(unit_diagonal, gradient / sizes, rcond=None)
    step = scaled_step / sizes

    if problem.is_linear and isinstance(regression, Rows) and problem.allows(theta + step):
        return theta + step, regression.shifted(step)
    return _shortened_until_it_gains(evidence, posterior, step)


def _shortened_until_it_gains(
    evidence: Evidence, posterior: Conditional, step: Array
) -> tuple[Array, Regression]:
    """Keep a step of θ within the bounds, and halve it until the expected misfit does not rise.

    Returns the new θ with its regression, or the old ones if no such step is found.
    """
    problem, theta = posterior.problem, posterior.coordinates.theta
    box = problem.box.part(problem.slices.theta)
    step = step / max(np.abs(step / box.stride).max(), 1)  # no entry moves over one stride
    room_below = np.minimum(box.lower - theta, 0)
    room_above = np.maximum(box.upper - theta, 0)
    step = np.clip(step, room_below, room_above)

    before = expected_misfit(posterior, posterior.regression)
    trial = posterior.point.copy()
    for _ in range(_HALVINGS):
        trial[problem.slices.theta] = theta + step
        regression = evidence.regression(trial, posterior.regression.lengths)
        if expected_misfit(posterior, regression) <= before and problem.allows(theta + step):
            return theta + step, regression
        step = step / 2
    return theta, posterior.regression


def expected_misfit(posterior: Conditional, regression: Regression) -> float:
    """Return E‖u − W m‖² / σ̄² for the u and W of any θ, with the E-step's m and σ̄².

    The expectation is ‖u‖² − 2 uᵀW m̂ + tr(WᵀW M̂), the bracket in the paper's Q_0.
    """
    return regression.expected_misfit(posterior.weights, posterior.precision_of(regression))


# Theorem 3: the noise


def update_noise_variance(posterior: Conditional, regression: Regression) -> float:
    """Apply Theorem 3: σ̄² = E‖u − W m‖² / N, with the ``regression`` of the new θ."""
    problem = posterior.problem
    old_variance = math.exp(posterior.coordinates.log_noise)
    if problem.noise.sensor_variance:  # σ̄² is then no common factor of the rows' variances
        return old_variance
    variance = old_variance * expected_misfit(posterior, regression) / problem.n_samples
    return max(variance, problem.noise.floor)


def _with_other_parameters_raised(evidence: Evidence, point: Array) -> Array:
    """Take one step on the evidence itself in the parameters that have no M-step.

    That is Liu and Rubin's ECME algorithm.
    """
    problem = evidence.problem
    layout = problem.layout
    others = np.concatenate([layout.pole, layout.noise, layout.rest, layout.curves, layout.level])
    if not len(others):
        return point
    fixed = np.delete(np.arange(len(point)), others)
    return improve(evidence, point, problem.box.pinned(fixed, point[fixed]), steps=1)
