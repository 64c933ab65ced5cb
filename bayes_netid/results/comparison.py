"""Empirical Bayes beside the full posterior."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.core.uncertainty.rounding import is_coarse
from bayes_netid.results.bands import band
from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.estimate import Estimate
from bayes_netid.results.posterior import Posterior
from bayes_netid.results.wording import differences
from bayes_netid.support.errors import warn

_ROUNDING = 1e-7


def compare_modules(eb: Any, posterior: Any, prob: float) -> pd.DataFrame:
    """Do `compare` for the results of one module."""
    check_comparable(eb, posterior)
    point, full = eb.table(prob), posterior.table(prob)
    if quoted := quoted_figures(eb, posterior):
        estimates, *draws = zip(*quoted.values(), strict=True)
        by_eb, sampled = (np.column_stack(columns) for columns in draws)
        names = pd.Index(quoted, name=point.index.name)
        point = pd.concat([point, _rows(np.array(estimates), by_eb, prob, names)])
        more = _rows(sampled.mean(axis=0), sampled, prob, names)
        full = pd.concat([full, more.assign(**posterior._mixing_of(sampled))])
    return side_by_side(point, full)


def side_by_side(point: pd.DataFrame, full: pd.DataFrame) -> pd.DataFrame:
    """Join the tables of an EB fit and of a posterior, which have the same rows."""
    return pd.DataFrame(
        {
            "eb": point["estimate"],
            "eb_sd": point["sd"],
            "mean": full["estimate"],
            **full[["sd", "lower", "upper"]],
            "shift": (point["estimate"] - full["estimate"]) / full["sd"].replace(0, np.nan),
            "width_ratio": (point["upper"] - point["lower"]) / (full["upper"] - full["lower"]),
            **full[["r_hat", "ess"]],
        }
    )


def check_comparable(eb: object, posterior: object) -> None:
    """Refuse results of different modules or data, and warn where their models differ."""
    if not (isinstance(eb, EmpiricalBayes) and isinstance(posterior, Posterior)):
        raise TypeError(
            "compare takes the result of fit() and then that of sample(), not "
            f"{type(eb).__name__} and {type(posterior).__name__}."
        )
    modules = [
        (s.output, s.target, s.process)
        if s.process
        else (s.output, s.target, s.nb, s.nf, s.delays[0])
        for s in (eb._equation.structure, posterior._equation.structure)
    ]
    if modules[0] != modules[1]:
        raise ValueError(
            "The results are of different modules: the output, the target, and its process or its "
            f"nb, nf and delay are {modules[0]} in one and {modules[1]} in the other."
        )
    if not np.array_equal(eb._equation.observed(), posterior._equation.observed()):
        raise ValueError("The results were fitted to different data.")

    structures = eb._equation.structure, posterior._equation.structure
    if structures[0].noise != structures[1].noise:
        warn(differences.other_noise(*(structure.noise for structure in structures)))
    elif eb._equation.problem.noise.is_nominal:
        warn(differences.WHITE_NOISE)
    if is_coarse(eb._equation.problem, eb._point):
        warn(differences.ROUNDING)
    if posterior._imputations == 1:
        warn(differences.single_imputation())


class Figure(NamedTuple):
    """A quantity's EB ``estimate``, and its draws in both results."""

    estimate: float
    by_eb: Array
    sampled: Array


def quoted_figures(eb: EmpiricalBayes, posterior: Posterior) -> dict[str, Figure]:
    """Return what `compare` shows besides θ and σ̄², by name."""
    timed = eb.dt == posterior.dt
    estimates = _figures(eb, eb._point[None], eb.filters[None], eb.theta[None], timed)
    by_eb, sampled = (_figures(result, *result._draws[:3], timed) for result in (eb, posterior))
    found = {
        name: Figure(float(estimate[0]), by_eb[name], sampled[name])
        for name, estimate in estimates.items()
        if name in by_eb and name in sampled
    }
    return {name: figure for name, figure in found.items() if _is_informative(figure)}


def _figures(
    result: Estimate, points: Array, filters: Array, thetas: Array, timed: bool
) -> dict[str, Array]:
    equation, structure = result._equation, result._equation.structure
    values, names = equation.to_values(points), equation.problem.target.names
    figures = {name: values[name] for name in equation.problem.shape_names}
    modules = {
        name: result._modules(points, filters, name)
        for name in structure.inputs
        if name not in structure.derived
    }
    for name, module in modules.items():
        if not (name == structure.target and "gain" in names):
            figures[f"static gain from {name}"] = module.static_gain()
    if structure.target is not None and timed:
        own = result._figures(structure.target, modules[structure.target], thetas)
        taken = {"static gain", *(name.replace("_", " ") for name in names)}
        figures |= {name: draws for name, draws in own.items() if name not in taken}
    return figures


def _is_informative(figure: Figure) -> bool:
    """Whether every draw has the figure, and most of them differ in it."""
    if not all(np.isfinite(values).all() for values in figure):
        return False
    low, high = np.quantile(figure.sampled, [0.25, 0.75])
    return bool(high - low > _ROUNDING * abs(high))


def _rows(estimates: Array, draws: Array, prob: float, names: pd.Index) -> pd.DataFrame:
    return band(estimates, draws, prob, names).assign(sd=draws.std(axis=0, ddof=1))
