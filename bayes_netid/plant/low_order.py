"""How far the non-parametric modules of an output can be reduced."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.reduction import frequency_responses, reductions
from bayes_netid.core.systems.state_space import Modes
from bayes_netid.results.fitted import FittedEquation, estimated_module, module_draws, own_poles
from bayes_netid.results.new_data.runs import thinned
from bayes_netid.support.errors import warn

#: No band counts as narrower than this share of its module's peak gain: no controller notices less.
_FINEST = 1e-3
#: The share of the output's spread that makes one percentage point of a free run's fit.
_POINT = 0.01


class _Candidate(NamedTuple):
    """A reduced model, and how it differs from the estimate.

    ``stray`` is its largest error at any frequency, in units of the `_tolerances`. ``change`` is
    how much it moves the free run on the fitted inputs, as a share of the output's spread.
    """

    modes: Modes
    stray: float
    change: float

    @property
    def misfit(self) -> float:
        """The worse of the two, in units of what is allowed."""
        return max(self.stray, self.change / _POINT)


def low_order(fit: FittedEquation, inputs: Sequence[str], most_states: int) -> Modes:
    """Return the modules from these inputs, with the fewest states that the data cannot object to.

    At its worst frequency, in units of the bands, the approximation may stray from the estimate no
    farther than a typical draw does. And it may move the run on the fitted inputs by one percent
    at most, since errors within their bands can add up where inputs are correlated. If no order
    up to ``most_states`` does that, the nearest is taken.
    """
    longest = fit.equation.problem.longest
    lowest = min(1 / longest, 0.01)
    angles = np.pi * np.unique([*np.geomspace(lowest, 1, 150), *np.linspace(0.01, 1, 300)])
    modules = [estimated_module(fit, u).trimmed() for u in inputs]
    poles = [float(own_poles(fit.equation, fit.point[None], u)[0]) for u in inputs]
    wanted = np.array([module.at(angles)[0] for module in modules])
    tolerances = _tolerances(fit, inputs, angles, wanted)
    spectra = _cross_spectra(fit, inputs, angles)
    weights = _least_squares_weights(tolerances, spectra)

    candidates: list[_Candidate] = []
    for modes in reductions(modules, poles, angles, weights, 1 - 1 / longest):
        if candidates and len(modes.a) > most_states:
            break
        errors = frequency_responses(modes, np.exp(1j * angles)) - wanted
        stray = (np.abs(errors) / tolerances).max()
        change = np.sqrt(abs(np.einsum("if,fik,kf", errors.conj(), spectra, errors)))
        candidates.append(_Candidate(modes, stray, change))
        if candidates[-1].misfit < 1:
            return modes

    nearest = min(candidates, key=lambda candidate: candidate.misfit)
    if nearest.stray > 1 or nearest.change > _tolerable_change(fit):
        warn(
            f"With order={most_states}, the modules into {fit.equation.structure.output} leave "
            "their bands or run worse than the fitted ones: their free run differs by "
            f"{nearest.change:.1%} of the output's spread. Raise order for a closer match."
        )
    return nearest.modes


def _tolerances(fit: FittedEquation, inputs: Sequence[str], angles: Array, wanted: Array) -> Array:
    """Return how far a frequency response may lie from the ``wanted`` one, as (n_inputs, n_angles).

    These are the radii that hold 90% of the draws at each angle, widened until half of the draws
    stay within them at all angles at once.
    """
    drawn = np.array([module_draws(fit, u).rows(thinned(fit)).at(angles) for u in inputs])
    distances = np.abs(drawn - wanted[:, None])  # (n_inputs, n_draws, n_angles)
    finest = _FINEST * np.abs(wanted).max(axis=1, keepdims=True) + 1e-100
    radii = np.maximum(np.quantile(distances, 0.9, axis=1), finest)
    worst_ratios = (distances / radii[:, None]).max(axis=2)
    return radii * max(np.median(worst_ratios), 1)


def _least_squares_weights(tolerances: Array, spectra: np.ndarray) -> np.ndarray:
    """Return a matrix W for each angle, so that the sum of ‖W · errors‖² weighs both demands.

    One term is the squared change of the free run. The other is the mean square of the errors over
    their tolerances, times 9, since the worst of those ratios is some three times the typical one.
    """
    identity = np.eye(len(tolerances))
    costs = spectra * (1 + 1e-9 * identity) / _POINT**2
    costs += identity * 9 / tolerances.size / tolerances.T[:, None] ** 2
    return np.linalg.cholesky(costs).conj().transpose(0, 2, 1)


def _cross_spectra(fit: FittedEquation, inputs: Sequence[str], angles: Array) -> np.ndarray:
    """Return the inputs' covariance matrix around each angle, over the output's variance.

    It comes from the periodogram of the longest segment. Each Fourier frequency counts towards the
    nearest of the angles.
    """
    equation = fit.equation
    places = [equation.structure.inputs.index(u) for u in inputs]
    longest = max(equation.problem.segments, key=lambda segment: len(segment.output))
    signals = longest.inputs[places]
    n = signals.shape[1]
    units = equation.scales[1:][places, None] / equation.scales[0]
    waves = (units * np.fft.rfft(signals)[:, 1:] * np.sqrt(2) / n).T
    fourier_angles = np.arange(1, len(waves) + 1) * 2 * np.pi / n
    midpoints = (angles[1:] + angles[:-1]) / 2
    nearest = midpoints.searchsorted(fourier_angles)
    waves_by_angle = np.split(waves, nearest.searchsorted(np.arange(1, len(angles))))
    return np.array([part.conj().T @ part for part in waves_by_angle])


def _tolerable_change(fit: FittedEquation) -> float:
    """Return the change of the free run, over the output's spread, that costs its fit a point."""
    record = fit.equation.measured
    misfit = 0.0
    if fit.replay.divergent_input(record) is None:
        errors = np.concatenate(fit.replay.free_run_errors(record).errors)
        misfit = np.sqrt(np.nanmean(errors**2)) / fit.equation.scales[0]
    return float(np.sqrt((misfit + _POINT) ** 2 - misfit**2))
