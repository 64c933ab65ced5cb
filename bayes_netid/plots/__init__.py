"""Plots. Each draws on the Matplotlib axes that it is given, or on new ones, and returns them."""

from bayes_netid.plots.fits import convergence, marginals, residuals
from bayes_netid.plots.grids import bode_grid, step_grid
from bayes_netid.plots.loops import nyquist
from bayes_netid.plots.modules import bode, curve, impulse, nuisance, poles, step
from bayes_netid.plots.networks import edges, network
from bayes_netid.plots.records import components, forecast, outliers, simulation

__all__ = [
    "bode",
    "bode_grid",
    "components",
    "convergence",
    "curve",
    "edges",
    "forecast",
    "impulse",
    "marginals",
    "network",
    "nuisance",
    "nyquist",
    "outliers",
    "poles",
    "residuals",
    "simulation",
    "step",
    "step_grid",
]
