"""How far the non-parametric modules of an output can be reduced."""

from collections.abc import Sequence

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.reduction import frequency_responses, reductions
from bayes_netid.core.systems.state_space import Modes
from bayes_netid.results.estimate import Estimate
from bayes_netid.support.errors import warn

_DRAWS = 200
_FINEST = 1e-3  # of a module's peak gain: no controller notices less
_POINT = 0.01  # of the output's spread, which is one point of a free run's fit


def low_order(result: Estimate, inputs: Sequence[str], most: int) -> Modes:
    """Return the modules from these inputs, with the fewest states that the data cannot object to.

    At its worst frequency, in units of the bands, the approximation may stray from the estimate no
    farther than a typical draw does. And it may move the run on the fitted inputs by one percent
    at most, since errors within their bands can add up where inputs are correlated. If no order
    up to the ``most`` does that, the nearest is taken.
    """
    longest = result._equation.problem.longest
    lowest = min(1 / longest, 0.01)
    angles = np.pi * np.unique([*np.geomspace(lowest, 1, 150), *np.linspace(0.01, 1, 300)])
    modules = [result._module(u).trimmed() for u in inputs]
    poles = [float(result._own_poles(result._equation, result._point[None], u)[0]) for u in inputs]
    wanted = np.array([module.at(angles)[0] for module in modules])
    every = slice(None, None, max(len(result._draws.points) // _DRAWS, 1))
    drawn = np.array([result._module_draws(u).rows(every).at(angles) for u in inputs])
    strays = np.abs(drawn - wanted[:, None])
    finest = _FINEST * np.abs(wanted).max(axis=1, keepdims=True) + 1e-100
    radii = np.maximum(np.quantile(strays, 0.9, axis=1), finest)
    radii *= max(np.median((strays / radii[:, None]).max(axis=2)), 1)

    spectra, identity = _cross_spectra(result, inputs, angles), np.eye(len(inputs))
    # Both demands in one least-squares problem; the worst ratio is some three times the typical.
    costs = spectra * (1 + 1e-9 * identity) / _POINT**2
    costs += identity * 9 / radii.size / radii.T[:, None] ** 2
    weights = np.linalg.cholesky(costs).conj().transpose(0, 2, 1)
    found: list[tuple[float, float, float, Modes]] = []
    for modes in reductions(modules, poles, angles, weights, 1 - 1 / longest):
        if found and len(modes.a) > most:
            break
        errors = frequency_responses(modes, np.exp(1j * angles)) - wanted
        stray = (np.abs(errors) / radii).max()
        change = np.sqrt(abs(np.einsum("if,fik,kf", errors.conj(), spectra, errors)))
        found.append((max(stray, change / _POINT), stray, change, modes))
        if found[-1][0] < 1:
            return modes
    _, stray, change, modes = min(found, key=lambda candidate: candidate[0])
    if stray > 1 or change > _tolerable_change(result):
        warn(
            f"With order={most}, the modules into {result._equation.structure.output} leave their "
            f"bands or run worse than the fitted ones: their free run differs by {change:.1%} of "
            "the output's spread. Raise order for a closer match."
        )
    return modes


def _cross_spectra(result: Estimate, inputs: Sequence[str], angles: Array) -> np.ndarray:
    """Return the inputs' covariance matrix around each angle, over the output's variance."""
    equation = result._equation
    places = [equation.structure.inputs.index(u) for u in inputs]
    signals = max(equation.problem.segments, key=lambda s: len(s.output)).inputs[places]
    n, units = signals.shape[1], equation.scales[1:][places, None] / equation.scales[0]
    waves = (units * np.fft.rfft(signals)[:, 1:] * np.sqrt(2) / n).T
    bins = ((angles[1:] + angles[:-1]) / 2).searchsorted(
        np.arange(1, len(waves) + 1) * 2 * np.pi / n
    )
    parts = np.split(waves, bins.searchsorted(np.arange(1, len(angles))))
    return np.array([part.conj().T @ part for part in parts])


def _tolerable_change(result: Estimate) -> float:
    """Return the change of the free run, over the output's spread, that costs its fit a point."""
    replay, record, misfit = result._replay, result._equation.measured, 0.0
    if replay.divergent_input(record) is None:
        errors = np.concatenate(replay.free_run_errors(record).errors)
        misfit = np.sqrt(np.nanmean(errors**2)) / result._equation.scales[0]
    return float(np.sqrt((misfit + _POINT) ** 2 - misfit**2))
