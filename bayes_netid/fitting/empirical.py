"""Empirical Bayes: runs the core's search or plain EM, and wraps the outcome for the user."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from bayes_netid.checks.subject import Errors
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, TIGHT, Evidence
from bayes_netid.core.optimize import improve
from bayes_netid.core.parts.bounds import Limits
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import FULL, Iterate, Optimum
from bayes_netid.core.search.em import em_iterates
from bayes_netid.core.search.starts import em_start
from bayes_netid.core.uncertainty.bounds import with_limits
from bayes_netid.core.uncertainty.covariance import uncertainty
from bayes_netid.core.uncertainty.importance import importance_sample, is_sampled
from bayes_netid.core.uncertainty.laplace import Gaussian, LogPosterior, laplace
from bayes_netid.core.uncertainty.pooling import pooled
from bayes_netid.core.uncertainty.power_sums import in_power_sums, power_sum_prior
from bayes_netid.core.uncertainty.prior import Prior, sampler_prior
from bayes_netid.model.bounds import Bounds
from bayes_netid.model.equation import Equation
from bayes_netid.model.parameters import Parameters
from bayes_netid.results.empirical_bayes import Laplace
from bayes_netid.results.error_distribution import ErrorDistribution, stored_covariance
from bayes_netid.results.fitted import FittedEquation
from bayes_netid.support.progress import stage

#: The paper's stopping rule: the most iterations, and the relative change of η that ends them.
_EM_MAX_ITER = 50
_EM_TOLERANCE = 1e-2


def plain_em(
    equation: Equation, start: Array | None, max_iter: int | None, tol: float | None
) -> Optimum:
    """Run Algorithm 1 until η changes by less than ``tol`` of its norm."""
    if max_iter is None:
        max_iter = _EM_MAX_ITER
    if tol is None:
        tol = _EM_TOLERANCE
    if start is None:
        start = em_start(equation.problem)
    path: list[Iterate] = []
    before = None
    converged = False
    evidence = Evidence(equation.problem, tolerance=0)
    for here in islice(em_iterates(evidence, start), max_iter + 1):  # the start comes first
        path.append(Iterate("em" if path else "start", here.point, here.value))
        after = equation.to_parameters(here.point)
        converged = before is not None and relative_change(before, after) < tol
        if converged:
            break
        before = after
    return Optimum(here, tuple(path), converged)


def relative_change(before: Parameters, after: Parameters) -> float:
    """Return the paper's ‖η_new − η_old‖ / ‖η_old‖."""
    old, new = (
        np.concatenate([p.theta, p.kernel_scale, p.kernel_decay, [p.noise_variance]])
        for p in (before, after)
    )
    return float(np.linalg.norm(new - old) / np.linalg.norm(old))


def within_limits(optimum: Optimum, prior: Prior, limits: Limits | None) -> Optimum:
    """Return the optimum under the user's priors, moved within the user's bounds if need be.

    One that lies outside is clipped, and then climbs within the ``limits``. For that climb the
    user's priors are replaced by their Gaussian approximation, ``prior.quadratic``.
    """
    if limits is None:
        return optimum
    problem = replace(optimum.problem, limits=limits)
    evidence = Evidence(problem, ROUGH)
    at = evidence(limits.clip(problem.target, optimum.at.point))
    if not limits.hold(problem.target, optimum.at.point):
        quadratic_alone = replace(prior, spread=np.full(len(at.point), np.inf))
        posterior = LogPosterior(at, quadratic_alone)
        at = evidence(improve(posterior, at.point, problem.box, FULL.max_iter, FULL.tol))
    return replace(optimum, at=at)


def with_uncertainty(
    equation: Equation,
    optimum: Optimum,
    method: str,
    imputations: Iterable[Problem],
    between_structures: Array | None = None,
    prior: Prior | None = None,
    prior_names: tuple[str, ...] = (),
    bounds: Bounds | None = None,
) -> tuple[FittedEquation, Errors]:
    """Return the fitted equation at an optimum, and its errors as the checks take them.

    Parameters
    ----------
    imputations
        The problem on each imputation of the record. Their fits are pooled by Rubin's rules.
    between_structures
        What the other plausible structures add to the uncertainty of θ.
    prior, prior_names
        The user's priors, if the optimum was found under any, and the parameters that they are of.
    bounds
        The user's bounds, which cut the distribution of the errors off.
    """
    stage("finding the intervals")
    problem = equation.problem
    point = optimum.at.point
    limits = optimum.problem.limits

    # The distribution of the errors: Laplace's, reweighted, and pooled over the imputations.
    confining = prior if limits is None else with_limits(prior, optimum.at, limits)
    gaussian = _laplace_in_power_sums(optimum.at, confining)
    errors = uncertainty(gaussian, between_structures, ridges=not is_sampled(gaussian.mode.problem))
    whole_prior = sampler_prior(optimum.problem, point, prior.quadratic if prior else None)
    covariance = errors.covariance
    weighted = importance_sample(gaussian, errors, whole_prior, limits)
    pooling = pooled(gaussian, imputations)
    if pooling:
        point, covariance, weighted = pooling.joined(gaussian, point, covariance, weighted)
    if limits is not None:  # the imputations' mean may lie outside
        point = limits.clip(problem.target, point)

    # The estimate, with the filters at their posterior mean.
    e_step = Evidence(problem, TIGHT, slopes=False)(point)
    parameters = equation.to_parameters(e_step.point)
    filters = e_step.mean().filters
    if pooling:
        filters = filters + pooling.filters.mean(axis=0)
    after_the_noise_variance = slice(problem.n_theta + 1, problem.n_leading)
    distribution = ErrorDistribution(
        equation=equation,
        parameters=parameters,
        stored=stored_covariance(equation, covariance),
        weighted=weighted,
        off_centre=(gaussian.mode.point - optimum.at.point)[after_the_noise_variance],
        bounds=bounds or Bounds(),
    )
    inference = Laplace(
        errors=distribution,
        log_evidence=e_step.value + equation.log_jacobian,
        converged=optimum.converged,
        method=method,
        history=_history(equation, optimum.path),
        priors=prior_names,
        imputations=len(pooling.filters) if pooling else 0,
        filter_shifts=pooling.filters if pooling else None,
    )
    fit = FittedEquation(equation, parameters, filters * equation.units.filters[:, None], inference)
    # The checks get a copy, so that the result does not carry the E-step that they leave cached.
    return fit, Errors(replace(distribution), errors.widening, others=[])


def widening(at: Conditional, imputations: Iterable[Problem]) -> float:
    """Return the factor by which the spread among a record's imputations widens an interval.

    It is √(1 + added variance / own variance), for the entry of θ where that is largest. Without a
    target it is that of σ̄².
    """
    gaussian = _laplace_in_power_sums(at)
    pooling = pooled(gaussian, imputations)
    if not pooling:
        return 1.0
    n = at.problem.n_theta or 1  # without a target, σ̄² is the first coordinate
    own_variances = (gaussian.root[:n] ** 2).sum(axis=1)
    added_variances = pooling.covariance.diagonal()[:n]
    return float(np.sqrt(1 + (added_variances / own_variances).max()))


def _laplace_in_power_sums(at: Conditional, prior: Prior | None = None) -> Gaussian:
    """Return the Laplace approximation at an optimum.

    For a process, it is taken in the power sums (Σ τ^k)^(1/k) of the time constants τ. The evidence
    is nearly Gaussian in those, even where two time constants are almost equal.
    """
    in_sums = in_power_sums(at)
    return laplace(in_sums, power_sum_prior(prior, at, in_sums))


def _history(equation: Equation, path: Sequence[Iterate]) -> dict[str, Any]:
    """Return the columns of `EmpiricalBayes.history`, in the user's units."""
    n_theta = equation.problem.n_theta
    # Only θ and log σ̄² are read, since the kernel's coordinates may change along the path.
    points = np.array([step.point[: n_theta + 1] for step in path])
    thetas = equation.user_theta(points)
    log_noise = points[:, n_theta]
    return {
        "stage": [step.stage for step in path],
        "log_evidence": [step.log_evidence + equation.log_jacobian for step in path],
        **dict(zip(equation.problem.target.names, thetas.T, strict=True)),
        "noise_variance": np.exp(log_noise) * equation.scales[0] ** 2,
    }
