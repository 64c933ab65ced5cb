"""Empirical Bayes beside the full posterior, for one equation."""

from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.core.uncertainty.rounding import is_coarse
from bayes_netid.model.structure import Structure
from bayes_netid.results import responses
from bayes_netid.results.bands import band
from bayes_netid.results.estimate import EmpiricalBayes, Posterior, fitted_of
from bayes_netid.results.fitted import FittedEquation, modules_at
from bayes_netid.results.posterior import Chains, mixing_of
from bayes_netid.results.summary import parameter_table
from bayes_netid.results.wording import differences
from bayes_netid.support.errors import warn

#: Draws that differ by less than this share of their size differ only by rounding.
_ROUNDING = 1e-7


class Figure(NamedTuple):
    """One number to compare, such as a gain: its EB ``estimate``, and its draws in both results."""

    estimate: float
    by_eb: Array
    sampled: Array


def compare_modules(eb_result: object, posterior_result: object, prob: float) -> pd.DataFrame:
    """Return the table of `compare` for two results of one module."""
    eb, posterior = comparable_fits(eb_result, posterior_result)
    eb_table = parameter_table(eb, prob)
    full_table = parameter_table(posterior, prob)
    figures = quoted_figures(eb, posterior)
    if figures:
        names = pd.Index(figures, name=eb_table.index.name)
        estimates = np.array([figure.estimate for figure in figures.values()])
        by_eb = np.column_stack([figure.by_eb for figure in figures.values()])
        sampled = np.column_stack([figure.sampled for figure in figures.values()])
        diagnostics = mixing_of(cast(Chains, posterior.inference), sampled)
        sampled_rows = _rows(sampled.mean(axis=0), sampled, prob, names).assign(**diagnostics)
        eb_table = pd.concat([eb_table, _rows(estimates, by_eb, prob, names)])
        full_table = pd.concat([full_table, sampled_rows])
    return side_by_side(eb_table, full_table)


def side_by_side(eb: pd.DataFrame, full: pd.DataFrame) -> pd.DataFrame:
    """Join the tables of an EB fit and of the full posterior, which have the same rows.

    ``shift`` is the EB estimate less the posterior mean, in posterior standard deviations, and
    ``width_ratio`` is the width of the EB interval over that of the posterior's.
    """
    return pd.DataFrame(
        {
            "eb": eb["estimate"],
            "eb_sd": eb["sd"],
            "mean": full["estimate"],
            **full[["sd", "lower", "upper"]],
            "shift": (eb["estimate"] - full["estimate"]) / full["sd"].replace(0, np.nan),
            "width_ratio": (eb["upper"] - eb["lower"]) / (full["upper"] - full["lower"]),
            **full[["r_hat", "ess"]],
        }
    )


def comparable_fits(
    eb_result: object, posterior_result: object
) -> tuple[FittedEquation, FittedEquation]:
    """Return the records of an EB result and a posterior, and warn where their models differ.

    Results of other kinds, of different modules or of different data are refused.
    """
    if not (isinstance(eb_result, EmpiricalBayes) and isinstance(posterior_result, Posterior)):
        raise TypeError(
            "compare takes the result of fit() and then that of sample(), not "
            f"{type(eb_result).__name__} and {type(posterior_result).__name__}."
        )
    eb = fitted_of(eb_result)
    posterior = fitted_of(posterior_result)
    one = eb.equation.structure
    other = posterior.equation.structure
    if _target_form(one) != _target_form(other):
        raise ValueError(
            "The results are of different modules: the output, the target, and its process or its "
            f"nb, nf and delay are {_target_form(one)} in one and {_target_form(other)} in the "
            "other."
        )
    if not np.array_equal(eb.equation.observed(), posterior.equation.observed()):
        raise ValueError("The results were fitted to different data.")

    if one.noise.name != other.noise.name:
        warn(differences.other_noise(one.noise.name, other.noise.name))
    elif eb.equation.problem.noise.is_nominal:
        warn(differences.WHITE_NOISE)
    if is_coarse(eb.equation.problem, eb.point):
        warn(differences.ROUNDING)
    if posterior.inference.imputations == 1:
        warn(differences.single_imputation())
    return eb, posterior


def _target_form(structure: Structure) -> tuple[object, ...]:
    """Return what two fits must have in common for their θ to mean the same."""
    if structure.parametric.process:
        return structure.output, structure.target, structure.parametric.process
    return (
        structure.output,
        structure.target,
        structure.parametric.nb,
        structure.parametric.nf,
        structure.delays[0],
    )


def quoted_figures(eb: FittedEquation, posterior: FittedEquation) -> dict[str, Figure]:
    """Return the rows that `compare` shows besides θ and σ̄², such as static gains, by name.

    A quantity is left out unless both results have it, it is finite, and it varies among the draws.
    """
    has_same_dt = eb.equation.dt == posterior.equation.dt

    def drawn_figures(fit: FittedEquation) -> dict[str, Array]:
        return _figures(fit, fit.draws.points, fit.draws.filters, fit.draws.thetas, has_same_dt)

    theta = eb.parameters.theta
    estimates = _figures(eb, eb.point[None], eb.filters[None], theta[None], has_same_dt)
    by_eb = drawn_figures(eb)
    sampled = drawn_figures(posterior)
    found = {
        name: Figure(float(estimate[0]), by_eb[name], sampled[name])
        for name, estimate in estimates.items()
        if name in by_eb and name in sampled
    }
    return {name: figure for name, figure in found.items() if _is_informative(figure)}


def _figures(
    fit: FittedEquation, points: Array, filters: Array, thetas: Array, with_characteristics: bool
) -> dict[str, Array]:
    """Return, for each point, the figures that θ does not hold already.

    They are any shared pole and parameters of the noise model, each input's static gain, and if
    wanted the target's characteristics.
    """
    equation = fit.equation
    structure = equation.structure
    in_theta = equation.problem.target.names
    values = equation.to_values(points)
    figures = {name: values[name] for name in equation.problem.shape_names}
    modules = {
        name: modules_at(equation, points, filters, name)
        for name in structure.inputs
        if name not in structure.derived
    }
    for name, module in modules.items():
        is_gain_in_theta = name == structure.target and "gain" in in_theta
        if not is_gain_in_theta:
            figures[f"static gain from {name}"] = module.static_gain()
    if structure.target is not None and with_characteristics:
        of_target = responses.figures(fit, structure.target, modules[structure.target], thetas)
        shown_already = {"static gain", *(name.replace("_", " ") for name in in_theta)}
        figures |= {name: draws for name, draws in of_target.items() if name not in shown_already}
    return figures


def _is_informative(figure: Figure) -> bool:
    """Whether a quantity is finite in all draws, and its quartiles differ by more than rounding."""
    if not all(np.isfinite(values).all() for values in figure):
        return False
    low, high = np.quantile(figure.sampled, [0.25, 0.75])
    return bool(high - low > _ROUNDING * abs(high))


def _rows(estimates: Array, draws: Array, prob: float, names: pd.Index) -> pd.DataFrame:
    """Return rows like those of a result's table, for the quantities in the columns of draws."""
    return band(estimates, draws, prob, names).assign(sd=draws.std(axis=0, ddof=1))
