"""Reducing the non-parametric modules into an output to a state-space model of low order."""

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

    ``worst_error`` is its largest error at any frequency, in units of the `_tolerances`.
    ``change`` is the RMS change of the free run on the fitted inputs, over the output's spread.
    """

    modes: Modes
    worst_error: float
    change: float

    @property
    def misfit(self) -> float:
        """The larger of the two errors, each over its limit. Below one the model is acceptable."""
        return max(self.worst_error, self.change / _POINT)


def low_order(fit: FittedEquation, inputs: Sequence[str], most_states: int) -> Modes:
    """Return the reduced model of the modules from these inputs that has the fewest states needed.

    It must meet two demands. Its frequency responses must stay within the `_tolerances` of the
    estimate's, which a typical posterior draw does too. And it must change the free run on the
    fitted inputs by less than 1% of the output's spread, since small errors can add up where the
    inputs are correlated. If no order up to ``most_states`` meets both, the nearest is taken.
    """
    longest = fit.equation.problem.longest
    lowest = min(1 / longest, 0.01)  # as a share of the Nyquist frequency
    angles = np.pi * np.unique([*np.geomspace(lowest, 1, 150), *np.linspace(0.01, 1, 300)])
    modules = [estimated_module(fit, u).trimmed() for u in inputs]
    poles = [float(own_poles(fit.equation, fit.point[None], u)[0]) for u in inputs]
    wanted = np.array([module.at(angles)[0] for module in modules])
    tolerances = _tolerances(fit, inputs, angles, wanted)
    spectra = _cross_spectra(fit, inputs, angles)
    weights = _least_squares_weights(tolerances, spectra)

    candidates: list[_Candidate] = []
    # A mode whose time constant is longer than the record is kept as it is.
    for modes in reductions(modules, poles, angles, weights, slowest=1 - 1 / longest):
        if candidates and len(modes.a) > most_states:
            break
        errors = frequency_responses(modes, np.exp(1j * angles)) - wanted
        worst_error = (np.abs(errors) / tolerances).max()
        # Parseval: the change's variance is the sum of errorsᴴ · spectra · errors over the angles.
        change = np.sqrt(abs(np.einsum("if,fik,kf", errors.conj(), spectra, errors)))
        candidate = _Candidate(modes, worst_error, change)
        if candidate.misfit < 1:
            return modes
        candidates.append(candidate)

    nearest = min(candidates, key=lambda candidate: candidate.misfit)
    if nearest.worst_error > 1 or nearest.change > _tolerable_change(fit):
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
    """Return the weights W (n_angles, n_inputs, n_inputs) with which a reduced model is fitted.

    With e the errors of its frequency responses at an angle, Σ ‖W e‖² over the angles is the sum of
    two terms. One is the squared change of the free run, in units of 1% of the output's spread. The
    other is the mean square of the errors over their ``tolerances``, times 9, since the worst of
    those ratios is some three times the typical one.
    """
    identity = np.eye(len(tolerances))
    costs = spectra * (1 + 1e-9 * identity) / _POINT**2  # the ridge is for collinear inputs
    costs += identity * 9 / tolerances.size / tolerances.T[:, None] ** 2
    return np.linalg.cholesky(costs).conj().transpose(0, 2, 1)


def _cross_spectra(fit: FittedEquation, inputs: Sequence[str], angles: Array) -> np.ndarray:
    """Return the inputs' cross-spectra (n_angles, n_inputs, n_inputs), over the output's variance.

    They are the periodogram of the longest segment, with each Fourier frequency added to the
    nearest of the angles. So the real part of their sum is about the inputs' covariance matrix,
    over that variance.
    """
    equation = fit.equation
    places = [equation.structure.inputs.index(u) for u in inputs]
    longest = max(equation.problem.segments, key=lambda segment: len(segment.output))
    signals = longest.inputs[places]
    n = signals.shape[1]
    output_scale = equation.scales[0]
    input_scales = equation.scales[1:]
    units = input_scales[places, None] / output_scale  # the segments hold scaled signals
    # The complex RMS amplitude of each input at each Fourier frequency but zero.
    waves = (units * np.fft.rfft(signals)[:, 1:] * np.sqrt(2) / n).T
    fourier_angles = np.arange(1, len(waves) + 1) * 2 * np.pi / n
    midpoints = (angles[1:] + angles[:-1]) / 2
    nearest = midpoints.searchsorted(fourier_angles)
    waves_by_angle = np.split(waves, nearest.searchsorted(np.arange(1, len(angles))))
    return np.array([part.conj().T @ part for part in waves_by_angle])


def _tolerable_change(fit: FittedEquation) -> float:
    """Return the change of the free run that would lower its fit by one percentage point.

    Let m be its RMS error, and c the change, both over the output's spread. If they are
    uncorrelated, the error becomes √(m² + c²). This is the c at which that equals m + 0.01.
    """
    record = fit.equation.measured
    misfit = 0.0
    if fit.replay.divergent_input(record) is None:
        errors = np.concatenate(fit.replay.free_run_errors(record).errors)
        misfit = np.sqrt(np.nanmean(errors**2)) / fit.equation.scales[0]
    return float(np.sqrt((misfit + _POINT) ** 2 - misfit**2))
