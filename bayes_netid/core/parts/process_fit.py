"""Least squares on a frequency response: over a grid of shapes and dead times, and from there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.optimize import Box, Probe, improve
from bayes_netid.core.systems.frequency_response import FrequencyResponse
from bayes_netid.core.systems.transfer import Transfers

_STEPS = 12
_DIFFERENCE = 1e-6  # the step of the finite differences


class GridFit(NamedTuple):
    """The row of the grid, with the gain and the whole samples of dead time that suit it."""

    shape: int
    gain: float
    lag: int


def best_on_grid(
    response: FrequencyResponse, shapes: Transfers, n_lags: int, gain: float | None
) -> GridFit:
    """Try each of the shapes at every dead time, with the best gain unless that is known."""
    rows = shapes.at(response.angles) / response.errors
    delays = np.exp(-1j * np.outer(response.angles, np.arange(n_lags)))
    matches = ((rows * (response.values / response.errors).conj()) @ delays).real
    energies = (np.abs(rows) ** 2).sum(axis=1, keepdims=True)
    gains = matches / energies if gain is None else np.full(matches.shape, gain)
    explained = gains * (2 * matches - gains * energies)
    shape, lag = divmod(int(explained.argmax()), n_lags)
    return GridFit(shape, gains[shape, lag], lag)


def refined(
    response: FrequencyResponse, transfers: Callable[[Array], Transfers], theta: Array, box: Box
) -> Array:
    """Lower the χ² by Gauss–Newton steps. ``transfers`` gives the module for each row of θ."""
    steps = _DIFFERENCE * np.eye(len(theta) + 1, len(theta), k=-1)

    def log_likelihood(trial: Array) -> Probe:
        residuals = response.residuals(transfers(trial + steps))
        here = residuals[0]
        slopes = (residuals[1:] - here) / _DIFFERENCE
        value = -float(np.vdot(here, here).real) / 2
        return Probe(trial, value, -(slopes @ here.conj()).real, (slopes @ slopes.T.conj()).real)

    return improve(log_likelihood, box.clip(theta), box, _STEPS, tol=0.05)
