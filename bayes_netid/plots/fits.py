"""Plots of how a fit went."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.stats import gaussian_kde, norm

from bayes_netid.plots.parts import EB_COLOUR, POSTERIOR_COLOUR, axes_for, common_legend, plain
from bayes_netid.results.comparison import Figure, check_comparable, quoted_figures
from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.new_data.validation import Validation
from bayes_netid.results.posterior import Posterior
from bayes_netid.support.errors import check_choice

_NOISE = r"noise variance $\bar\sigma^2$"
_SHOWN = (0.001, 0.999)


def marginals(
    eb: EmpiricalBayes, posterior: Posterior, *, names: Sequence[str] | None = None, ax: Any = None
) -> np.ndarray:
    """Draw the EB estimate and its density over the posterior, an axis for each row of `compare`.

    ``names`` picks some of those rows. So does an ``ax`` with just enough axes for θ and σ̄².
    """
    check_comparable(eb, posterior)
    table, is_free = eb.table(), np.append(~eb._equation.is_stated, True)
    by_eb = np.column_stack([eb._draws.thetas, eb._draws.noise_variances])
    columns = zip(table.index, table["estimate"], by_eb.T, posterior._main_draws.T, strict=True)
    figures = {name: Figure(*rest) for name, *rest in compress(columns, is_free)}
    if names is not None or ax is None or np.size(ax) != len(figures):
        figures |= quoted_figures(eb, posterior)
    names = list(figures) if names is None else [names] if isinstance(names, str) else names
    for name in names:
        check_choice("A name in names", name, figures)

    axes = axes_for(ax, len(names), columns=5, size=(2.3, 2.7 if len(names) < 6 else 2.0))
    for axis, name in zip(axes, names, strict=True):
        estimate, own, sampled = figures[name]
        # A gain can have tails so long that they would leave nothing to see.
        ends = np.hstack([np.quantile(own, _SHOWN), np.quantile(sampled, _SHOWN), estimate])
        grid = np.linspace(ends.min(), ends.max(), 200)
        style = {"color": POSTERIOR_COLOUR, "alpha": 0.45, "label": "full posterior"}
        axis.hist(sampled, 40, range=(grid[0], grid[-1]), density=True, **style)
        if name in table.index[:-1] and eb._equation.problem.target.is_affine:
            density = norm.pdf(grid, estimate, table.loc[name, "sd"])
        else:
            shown = own[(own >= grid[0]) & (own <= grid[-1])]
            density = gaussian_kde(shown)(grid) if np.ptp(shown) else np.nan * grid
        axis.plot(grid, density, color=EB_COLOUR, label="EB, Laplace approximation")
        axis.axvline(estimate, color=EB_COLOUR, linestyle=":", label="EB estimate")
        axis.set(xlabel=_NOISE if name == "noise_variance" else plain(name), yticks=[])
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
