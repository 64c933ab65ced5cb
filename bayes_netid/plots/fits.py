"""Plots of how a fit went."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.stats import gaussian_kde, norm

from bayes_netid.plots.parts import EB_COLOUR, POSTERIOR_COLOUR, axes_for, common_legend, plain
from bayes_netid.results.comparison import compare
from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.new_data.validation import Validation
from bayes_netid.results.posterior import Posterior

_NOISE = r"noise variance $\bar\sigma^2$"


def marginals(eb: EmpiricalBayes, posterior: Posterior, *, ax: Any = None) -> np.ndarray:
    """Draw the EB estimate and its Laplace density over the posterior of θ and σ̄², an axis each."""
    is_free = np.append(~eb._equation.is_stated, True)
    table = compare(eb, posterior)[is_free]
    axes = axes_for(ax, len(table), columns=5 if len(table) < 6 else 4, size=(2.3, 2.7))
    for axis, (name, row), draws in zip(
        axes, table.iterrows(), posterior._main_draws.T[is_free], strict=True
    ):
        axis.hist(
            draws, 40, density=True, color=POSTERIOR_COLOUR, alpha=0.45, label="full posterior"
        )
        z = np.linspace(-4, 4, 200)
        grid, density = row["eb"] + z * row["eb_sd"], norm.pdf(z) / row["eb_sd"]
        if eb._equation.structure.process and name != "noise_variance":  # it is no Gaussian
            own = eb._groups["posterior"][name].to_numpy().ravel()
            grid = np.linspace(own.min(), own.max(), 200)
            density = gaussian_kde(own)(grid)
        axis.plot(grid, density, color=EB_COLOUR, label="EB, Laplace approximation")
        axis.axvline(row["eb"], color=EB_COLOUR, linestyle=":", label="EB estimate")
        axis.set(xlabel=_NOISE if name == "noise_variance" else name, yticks=[])
        axis.xaxis.set_major_locator(MaxNLocator(3))
    axes[0].set_ylabel("density")
    common_legend(axes, own_figure=ax is None)
    return axes


def convergence(eb: EmpiricalBayes, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the log evidence at each iteration: dots for EM steps, squares for quasi-Newton ones."""
    (axis,) = axes_for(ax, 1)
    values, stages = eb.history["log_evidence"], eb.history["stage"]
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
        subject = "whiteness" if axis is axes[0] else f"against {plain(name)}"
        outcome = "passed" if test["passed"] else "failed"
        axis.set(xlabel="lag", ylabel="correlation")
        axis.set_title(f"{subject}: {outcome}, p = {test['p_value']:.2g}")
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    common_legend(axes, own_figure=ax is None)
    return axes
