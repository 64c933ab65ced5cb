"""Plots of how a fit went."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.stats import gaussian_kde, norm

from bayes_netid.plots.parts import EB_COLOUR, POSTERIOR_COLOUR, axes_for, common_legend, plain
from bayes_netid.results.comparison import Figure, comparable_fits, quoted_figures
from bayes_netid.results.estimate import EmpiricalBayes, Posterior
from bayes_netid.results.fitted import FittedEquation
from bayes_netid.results.new_data.validation import Validation
from bayes_netid.support.errors import check_choice


def marginals(
    eb: EmpiricalBayes, posterior: Posterior, *, names: Sequence[str] | None = None, ax: Any = None
) -> np.ndarray:
    """Draw the EB estimate and its density over the posterior, an axis for each row of `compare`.

    ``names`` picks some of those rows. Without it, an ``ax`` with just enough axes for θ and σ̄²
    gets only those.
    """
    eb_fit, sampled_fit = comparable_fits(eb, posterior)
    table = eb.table()
    figures = _parameter_figures(eb_fit, sampled_fit)
    has_axes_for_parameters_only = names is None and ax is not None and np.size(ax) == len(figures)
    if not has_axes_for_parameters_only:
        figures |= quoted_figures(eb_fit, sampled_fit)
    if names is None:
        names = list(figures)
    elif isinstance(names, str):
        names = [names]
    for name in names:
        check_choice("A name in names", name, figures)

    target = eb_fit.equation.problem.target
    axes = axes_for(ax, len(names), columns=5, size=(2.3, 2.7 if len(names) < 6 else 2.0))
    for axis, name in zip(axes, names, strict=True):
        is_gaussian = name in target.names and target.is_affine
        _draw_marginal(axis, figures[name], table.loc[name, "sd"] if is_gaussian else None)
        label = r"noise variance $\bar\sigma^2$" if name == "noise_variance" else plain(name)
        axis.set(xlabel=label, yticks=[])
        axis.xaxis.set_major_locator(MaxNLocator(3))
    axes[0].set_ylabel("density")
    common_legend(axes, own_figure=ax is None)
    return axes


def _parameter_figures(eb: FittedEquation, posterior: FittedEquation) -> dict[str, Figure]:
    """Return the entries of θ that were not stated, and σ̄², by name."""
    figures = {}
    for k, name in enumerate(eb.equation.problem.target.names):
        if not eb.equation.is_stated[k]:
            estimate = eb.parameters.theta[k]
            figures[name] = Figure(estimate, eb.draws.thetas[:, k], posterior.draws.thetas[:, k])
    figures["noise_variance"] = Figure(
        eb.parameters.noise_variance, eb.draws.noise_variances, posterior.draws.noise_variances
    )
    return figures


def _draw_marginal(axis: Axes, figure: Figure, sd: float | None) -> None:
    """Draw the posterior's histogram under the EB density.

    That density is the Gaussian with this ``sd``, or without one a kernel estimate from the draws.
    """
    # A gain can have tails so long that they would leave nothing to see.
    ends = [np.quantile(draws, (0.001, 0.999)) for draws in (figure.by_eb, figure.sampled)]
    low = min(np.min(ends), figure.estimate)
    high = max(np.max(ends), figure.estimate)
    grid = np.linspace(low, high, 200)
    style: dict[str, Any] = {"color": POSTERIOR_COLOUR, "alpha": 0.45, "label": "full posterior"}
    axis.hist(figure.sampled, 40, range=(low, high), density=True, **style)
    if sd is None:
        shown = figure.by_eb[(figure.by_eb >= low) & (figure.by_eb <= high)]
        has_spread = np.ptp(shown) > 0
        density = gaussian_kde(shown)(grid) if has_spread else np.full_like(grid, np.nan)
    else:
        density = norm.pdf(grid, figure.estimate, sd)
    axis.plot(grid, density, color=EB_COLOUR, label="EB, Laplace approximation")
    axis.axvline(figure.estimate, color=EB_COLOUR, linestyle=":", label="EB estimate")


def convergence(eb: EmpiricalBayes, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the log evidence at each iteration: dots for EM steps, squares for quasi-Newton ones."""
    (axis,) = axes_for(ax, 1)
    values = eb.history["log_evidence"]
    stages = eb.history["stage"]
    (line,) = axis.plot(values, linewidth=1)
    for stage, name, marker in (("em", "EM", "o"), ("quasi-newton", "quasi-Newton", "s")):
        if (stages == stage).any():
            name = f"{label}: {name} steps" if label else f"{name} steps"
            axis.plot(
                values[stages == stage], marker, color=line.get_color(), markersize=4, label=name
            )
    axis.set(xlabel="iteration", ylabel="log evidence")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(values) > 1:
        axis.legend()
    return axis


def residuals(validation: Validation, *, ax: Any = None) -> np.ndarray:
    """Draw the residuals' correlations with their bands, an axis for each test."""
    axes = axes_for(ax, len(validation.tests), columns=2, size=(4.6, 2.5))
    for axis, (name, test) in zip(axes, validation.tests.iterrows(), strict=True):
        lags = validation.correlations.loc[name]
        label = f"{1 - validation.level:.0%} band for one lag"
        axis.fill_between(lags.index, -lags["band"], lags["band"], color="0.87", label=label)
        axis.bar(lags.index, lags["correlation"], 0.4, color="C0" if test["passed"] else "C3")
        is_whiteness_test = axis is axes[0]
        subject = "whiteness" if is_whiteness_test else f"against {plain(name)}"
        outcome = "passed" if test["passed"] else "failed"
        axis.set(xlabel="lag", ylabel="correlation")
        axis.set_title(f"{subject}: {outcome}, p = {test['p_value']:.2g}")
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    common_legend(axes, own_figure=ax is None)
    return axes
