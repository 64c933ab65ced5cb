"""Empirical Bayes: runs the core's search or plain EM, and wraps the outcome for the user."""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import TIGHT, Evidence
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import Iterate, Optimum
from bayes_netid.core.search.em import em_iterates
from bayes_netid.core.search.starts import em_start
from bayes_netid.core.uncertainty.covariance import uncertainty
from bayes_netid.core.uncertainty.importance import importance_sample, is_sampled
from bayes_netid.core.uncertainty.laplace import Gaussian, laplace
from bayes_netid.core.uncertainty.pooling import pooled
from bayes_netid.core.uncertainty.power_sums import in_power_sums, power_sum_prior
from bayes_netid.core.uncertainty.prior import Prior, sampler_prior
from bayes_netid.model.equation import Equation
from bayes_netid.model.parameters import Parameters
from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.error_distribution import stored_covariance
from bayes_netid.support.progress import stage

#: The paper's stopping rule.
_EM_MAX_ITER, _EM_TOLERANCE = 50, 1e-2


def plain_em(
    equation: Equation, start: Array | None, max_iter: int | None, tol: float | None
) -> Optimum:
    """Run Algorithm 1 until η changes by less than ``tol`` of its norm."""
    max_iter, tol = max_iter or _EM_MAX_ITER, _EM_TOLERANCE if tol is None else tol
    if start is None:
        start = em_start(equation.problem)
    path: list[Iterate] = []
    before, converged = None, False
    for here in islice(em_iterates(Evidence(equation.problem, 0), start), max_iter + 1):
        path.append(Iterate("em" if path else "start", here.point, here.value))
        after = equation.to_parameters(here.point)
        if converged := before is not None and relative_change(before, after) < tol:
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


def to_result(
    equation: Equation,
    optimum: Optimum,
    method: str,
    between_structures: Array | None,
    imputations: Iterable[Problem],
    prior: Prior | None = None,
) -> tuple[EmpiricalBayes, float]:
    """Add the uncertainty, in the user's units. Also return by what factor a ridge widened it."""
    stage("finding the intervals")
    problem, point = equation.problem, optimum.at.point
    gaussian = _approximated(optimum.at, prior)
    errors = uncertainty(gaussian, between_structures, ridges=not is_sampled(gaussian.mode.problem))
    whole_prior = sampler_prior(optimum.problem, point, prior.quadratic if prior else None)
    covariance, weighted = errors.covariance, importance_sample(gaussian, errors, whole_prior)
    others = pooled(gaussian, imputations)
    if others:
        point, covariance, weighted = others.joined(gaussian, point, covariance, weighted)
    at = Evidence(problem, TIGHT, slopes=False)(point)
    shifts = others.filters if others else np.zeros((1, 1, 1))
    after_the_noise = slice(problem.n_theta + 1, problem.n_leading)
    result = EmpiricalBayes(
        _equation=equation,
        parameters=equation.to_parameters(at.point),
        filters=(at.mean().filters + shifts.mean(axis=0)) * equation.units.filters[:, None],
        notes=(),
        _reasons=(),
        log_evidence=at.value + equation.log_jacobian,
        converged=optimum.converged,
        method=method,
        _laplace=stored_covariance(equation, covariance),
        _off_centre=(gaussian.mode.point - optimum.at.point)[after_the_noise],
        _weighted=weighted,
        _filter_shifts=others and others.filters,
        _imputations=len(others.filters) if others else 0,
        _history=_history(equation, optimum.path),
    )
    return result, errors.widening


def widening(at: Conditional, imputations: Iterable[Problem]) -> float:
    """Return the most that the imputations of a record widen an interval of θ, or else of σ̄²."""
    gaussian, n = _approximated(at), at.problem.n_theta or 1
    if not (others := pooled(gaussian, imputations)):
        return 1.0
    return float(
        np.sqrt(1 + (others.covariance.diagonal()[:n] / (gaussian.root[:n] ** 2).sum(axis=1)).max())
    )


def _approximated(at: Conditional, prior: Prior | None = None) -> Gaussian:
    return laplace(power_sums := in_power_sums(at), power_sum_prior(prior, at, power_sums))


def _history(equation: Equation, path: Sequence[Iterate]) -> dict[str, Any]:
    n = equation.problem.n_theta
    points = np.array([step.point[: n + 1] for step in path])  # the kernel may change on the way
    thetas = equation.user_theta(points)
    return {
        "stage": [step.stage for step in path],
        "log_evidence": [step.log_evidence + equation.log_jacobian for step in path],
        **dict(zip(equation.problem.target.names, thetas.T, strict=True)),
        "noise_variance": np.exp(points[:, n]) * equation.scales[0] ** 2,
    }
