"""Empirical Bayes: runs the core's search or plain EM, and wraps the outcome for the user."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.core.em import em_iterates
from bayes_netid.core.evidence import TIGHT, Evidence
from bayes_netid.core.laplace import laplace_covariance
from bayes_netid.core.length import LAST_LENGTH, lengthened
from bayes_netid.core.search import Iterate, Optimum, search
from bayes_netid.core.starts import starting_points
from bayes_netid.equation import Equation
from bayes_netid.limits import bytes_needed, memory
from bayes_netid.parameters import Parameters
from bayes_netid.results import diagnostics
from bayes_netid.results.empirical_bayes import EmpiricalBayes

#: The paper's stopping rule.
EM_MAX_ITER, EM_TOLERANCE = 50, 1e-2


def best_optimum(equation: Equation, automatic: bool) -> Optimum:
    """Maximize the evidence, letting the filters reach further for as long as that pays."""
    optimum = search(equation.problem)
    most = _affordable(optimum, LAST_LENGTH) if automatic else equation.problem.length
    while longer := lengthened(optimum, most):
        optimum = longer
    return optimum


def length_notes(optimum: Optimum, automatic: bool) -> list[str]:
    """Say so if the filters cut a response short."""
    length = optimum.at.problem.length
    if automatic:
        if length < LAST_LENGTH or max(optimum.at.regression.lengths) < length:
            return []
        return [
            f"A response may outlast the longest automatic length, {length} lags, and be cut "
            "short. Decimate the data, or give a larger length."
        ]
    longer = lengthened(optimum, _affordable(optimum, max(2 * length, LAST_LENGTH)))
    if longer and longer.at.problem.length > length:
        return [
            f"length={length} cuts a response short: with {longer.at.problem.length} lags the log "
            f"evidence rises by {longer.at.value - optimum.at.value:.1f}. Use length='auto'."
        ]
    return []


def plain_em(equation: Equation, start: Array | None, max_iter: int, tol: float) -> Optimum:
    """Run Algorithm 1 until η changes by less than ``tol`` of its norm."""
    if start is None:
        start = starting_points(equation.problem).likely[0]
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
    equation: Equation, optimum: Optimum, method: str, notes: Sequence[str]
) -> EmpiricalBayes:
    """Add the uncertainty and the diagnoses, in the user's units."""
    at = Evidence(equation.problem, TIGHT)(optimum.at.point)
    covariance, is_peak = laplace_covariance(optimum.at)
    units = np.append(equation.theta_units, 1)
    return EmpiricalBayes(
        _equation=equation,
        parameters=equation.to_parameters(at.point),
        filters=at.mean().filters * equation.filter_units[:, None],
        notes=(
            *diagnostics.search_notes(equation, optimum, method, is_peak),
            *notes,
            *diagnostics.data_notes(equation),
            *diagnostics.target_notes(equation, at.parts.theta, covariance[:-1, :-1]),
        ),
        log_evidence=at.value + equation.log_jacobian,
        converged=optimum.converged,
        method=method,
        _laplace=covariance * np.outer(units, units),
        history=_history(equation, optimum.path),
    )


def _affordable(optimum: Optimum, length: int) -> int:
    problem = optimum.at.problem
    length = min(length, problem.longest)
    while length > problem.length and bytes_needed(problem.with_length(length)) > memory():
        length //= 2
    return max(length, problem.length)


def _history(equation: Equation, path: Sequence[Iterate]) -> pd.DataFrame:
    points, n = np.array([step.point for step in path]), equation.problem.n_theta
    thetas = points[:, :n] * equation.theta_units
    columns = {
        "stage": [step.stage for step in path],
        "log_evidence": [step.log_evidence + equation.log_jacobian for step in path],
        **dict(zip(equation.structure.coefficients, thetas.T, strict=True)),
        "noise_variance": np.exp(points[:, n]) * equation.scales[0] ** 2,
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(len(path), name="iteration"))
