"""Whether a predictor is also a sound model: does the record drift, and is its free run poor?"""

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter, welch

from bayes_netid.choice.candidate import Orders
from bayes_netid.choice.feedthrough import has_feedback
from bayes_netid.choice.simulation import (
    FEW_LAGS,
    FreeRunFits,
    free_run_of,
    has_room,
    held_out_fit,
    own_run,
)
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.arrays import Array, Mask, delayed
from bayes_netid.core.likelihood.least_squares import regressed
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import Optimum
from bayes_netid.core.simulation.drift import drift
from bayes_netid.core.simulation.free_run import FreeRun, share_explained

#: The gain in a free run's fit from which the simulation focus is recommended. Held-out fits are
#: noisy, so a lower limit would often warn in vain.
_WORTHWHILE_GAIN = 0.06
#: If the record spans fewer time constants of the model's slowest mode than this, the mode acts as
#: an integrator, and every free run wanders.
_INTEGRATING = 0.3
#: If it spans fewer than this, the mode has not been seen to settle: 8% of its response is left.
_UNSETTLED = 2.5


class HeldOutFits(NamedTuple):
    """The free runs' fits on held-out data: under the simulation focus, and of the model itself."""

    with_focus: float
    own: float

    @property
    def diverges(self) -> bool:
        """Whether the model's own free run diverges, which `held_out_fit` reports as NaN."""
        return math.isnan(self.own)


class FreeRunCheck(NamedTuple):
    """What is wrong with a model's free run. The defaults say that nothing is.

    Attributes
    ----------
    drift
        How far its errors wander, relative to the output's spread.
    fits
        The held-out fits, if the simulation focus would help.
    time_constants
        How many of the model's slowest time constant the record spans, if held-out runs show that
        to be too few.
    """

    drift: float = 0.0
    fits: HeldOutFits | None = None
    time_constants: float | None = None


def check_free_run(optimum: Optimum, unstated: Unstated) -> FreeRunCheck:
    """Simulate the model on its own record, and return what is wrong with that free run.

    A good fit ends the check. After a poor one, or a run that diverges, stable models are fitted to
    see whether the simulation focus would do better. That takes time, so it is skipped where the
    focus is in use already, promises little, or does not suit the plant.
    """
    run = own_run(optimum)
    problem = run.steady
    has_focus_already = unstated.simulation or problem.noise.is_nominal
    drift_size = 0.0

    if run.errors is not None:
        drift_size = drift(problem.segments, run.errors)
        errors = np.hstack(run.errors)
        outputs = np.concatenate([segment.output for segment in problem.segments])
        fit = share_explained(errors, outputs)
        spanned = run.model.time_constants
        good_enough = 0.995 if spanned > _INTEGRATING else 0.8  # an integrator's run wanders
        if has_focus_already or fit > good_enough:
            return FreeRunCheck(drift_size)
        is_short = _INTEGRATING < spanned < _UNSETTLED
        if is_short and not drift_size and not _holds_on_unseen_data(optimum, fit):
            return FreeRunCheck(time_constants=spanned)
        # This estimate is rough, so it need only promise half of what would be worth a warning.
        attainable = _attainable_fit(problem, errors, outputs)
        if not _is_worthwhile(attainable, fit, share=0.5):
            return FreeRunCheck(drift_size)

    if has_focus_already or problem.target.integrator or _is_held_by_feedback(run.model):
        return FreeRunCheck(drift_size)
    if not has_room(problem, FEW_LAGS):
        return FreeRunCheck(drift_size)
    return _try_the_focus(optimum, unstated, drift_size)


def _try_the_focus(optimum: Optimum, unstated: Unstated, drift_size: float) -> FreeRunCheck:
    """Compare the model's held-out fit with those of stable models that have the same orders.

    The first one that is clearly better is proof enough. The simulation focus itself tries more.
    """
    problem = own_run(optimum).steady
    own_fit = held_out_fit(optimum)
    for stable in FreeRunFits(optimum, unstated).candidates([Orders.of(problem)]):
        fits = HeldOutFits(with_focus=held_out_fit(stable), own=own_fit)
        if fits.diverges and fits.with_focus > 0:
            # Drift makes a predictor unstable, and then only a stable model shows it.
            errors = free_run_of(stable).record_errors(problem.segments)
            return FreeRunCheck(drift(problem.segments, errors), fits)
        if _is_worthwhile(fits.with_focus, fits.own):
            return FreeRunCheck(drift_size, fits)
    return FreeRunCheck(drift_size)


def _holds_on_unseen_data(optimum: Optimum, fit: float) -> bool:
    """Whether the held-out fit is above 0.95, or has under three times the error of this ``fit``.

    A record of few time constants flatters every model, so only held-out runs can tell.
    """
    return held_out_fit(optimum) > min(0.95, 1 - 3 * (1 - fit))


def _is_worthwhile(better: float, fit: float, share: float = 1.0) -> bool:
    """Whether raising a free run's fit from ``fit`` to ``better`` is worth a warning.

    It must gain `_WORTHWHILE_GAIN`, or half of that if it also removes a third of the error. Both
    limits are multiplied by ``share``.
    """
    gain = (better - max(fit, 0)) / share
    error = 1 - fit
    return gain > _WORTHWHILE_GAIN or (gain > _WORTHWHILE_GAIN / 2 and gain > error / 3)


def _is_held_by_feedback(model: FreeRun) -> bool:
    """Whether the model has unstable or integrating modes, and the record bears them out.

    Such a mode stays bounded only under feedback, and shows in the spectra of the output and of
    the input that holds it. One at a frequency where nothing happens has been fitted to noise.
    """
    problem = model.problem.pilot
    # The first two modules have every pole that can be unstable. The later modules share those
    # with the second, and their own poles are stable.
    poles = np.concatenate(model.poles[:2])
    unstable = poles[np.abs(poles) > 1 - 1 / problem.longest]  # or too slow to decay in the record
    if not len(unstable):
        return False
    angles = np.abs(np.angle(unstable))
    longest = max(problem.segments, key=lambda segment: len(segment.output))
    in_output = _has_power_at(longest.output, angles)
    in_an_input = np.any([_has_power_at(signal, angles) for signal in longest.inputs], axis=0)
    return bool((in_output & in_an_input).all()) and has_feedback(problem)


def _has_power_at(signal: Array, angles: Array) -> Mask:
    """Return at which angles a coarse spectrum of the signal exceeds a hundredth of its mean."""
    window = min(32, len(signal))
    grid, powers = welch(signal - signal.mean(), 2 * np.pi, nperseg=window, detrend=False)
    return np.interp(angles, grid, powers) > 0.01 * powers.mean()


def _attainable_fit(problem: Problem, errors: Array, outputs: Array) -> float:
    """Return a cheap, optimistic estimate of the best free-run fit that a stable model can reach.

    It is the fit after least squares has explained what it can of the free run's ``errors``. The
    regressors are six lags of each input, and the last of those through first-order filters, whose
    time constants rise by factors of 2.5 up to a quarter of the record.
    """
    poles = 1 - 0.4 ** np.arange(1, math.log(problem.longest / 4, 2.5))
    pieces = []
    for segment in problem.aligned:
        direct = [delayed(segment.inputs, lag) for lag in range(6)]
        slow = [lfilter([1 - pole], [1, -pole], direct[-1]) for pole in poles]
        pieces.append(np.vstack(direct + slow))

    is_read = np.isfinite(errors)
    regressors = np.hstack(pieces)[:, is_read]
    n_regressors, n = regressors.shape
    if n < 2 * n_regressors:  # too few rows to rule anything out
        return 1.0
    regressors -= regressors.mean(axis=1, keepdims=True)
    residuals = errors[is_read] - regressed(errors[is_read], regressors) @ regressors
    unbiased = (residuals - residuals.mean()) * math.sqrt(n / (n - n_regressors))
    return share_explained(unbiased, outputs[is_read])
