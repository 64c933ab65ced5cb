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
from bayes_netid.core.arrays import Array, delayed
from bayes_netid.core.likelihood.least_squares import regressed
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import Optimum
from bayes_netid.core.simulation.drift import drift
from bayes_netid.core.simulation.free_run import FreeRun, share_explained

_WORTHWHILE = 0.06  # a gain in a free run's fit that deserves a warning
_FAIR, _GOOD, _PERFECT = 0.8, 0.95, 0.995
_INTEGRATING, _SHORT = 0.3, 2.5  # time constants in a record
_WINDOW, _QUIET = 32, 0.01  # a spectrum's samples, and a share of its mean that is as nothing
_DIRECT_LAGS = 6


class HeldOutFits(NamedTuple):
    """How well the simulation focus and the model itself run held-out parts of the record."""

    with_focus: float
    own: float

    @property
    def diverges(self) -> bool:
        """Whether the model's own run does."""
        return math.isnan(self.own)


class FreeRunCheck(NamedTuple):
    """``drift`` is relative to the output's spread, and zero if there is none.

    ``fits`` are given if the simulation focus would help.
    ``time_constants`` is how few the record spans, if held-out runs show that to be too few.
    """

    drift: float = 0.0
    fits: HeldOutFits | None = None
    time_constants: float | None = None


def check_free_run(optimum: Optimum, unstated: Unstated) -> FreeRunCheck:
    """Run the model on its own record, and try the simulation focus if that looks promising."""
    run = own_run(optimum)
    problem, model = run.steady, run.model
    size, spanned = 0.0, model.time_constants
    is_free_run = unstated.simulation or problem.noise.is_nominal
    if (errors := run.errors) is not None:
        outputs = np.concatenate([segment.output for segment in problem.segments])
        size, fit = drift(problem.segments, errors), share_explained(np.hstack(errors), outputs)
        if is_free_run or fit > (_PERFECT if spanned > _INTEGRATING else _FAIR):
            return FreeRunCheck(size)
        # A record of few time constants flatters every model, so only held-out runs can tell.
        if _INTEGRATING < spanned < _SHORT and not size:
            carries_over = held_out_fit(optimum) > min(_GOOD, 1 - 3 * (1 - fit))
            if not carries_over:
                return FreeRunCheck(time_constants=spanned)
        if not _helps(_within_reach(problem, np.hstack(errors), outputs), fit, share=0.5):
            return FreeRunCheck(size)
    if is_free_run or problem.target.integrator or _is_held_by_feedback(model):
        return FreeRunCheck(size)

    if not has_room(problem, FEW_LAGS):
        return FreeRunCheck(size)

    # The first stable model that helps is proof enough. The focus itself tries more.
    own = held_out_fit(optimum)
    for stable in FreeRunFits(optimum, unstated).candidates([Orders.of(problem)]):
        better = held_out_fit(stable)
        if math.isnan(own) and better > 0:
            # Drift makes a predictor unstable, and then only a stable model shows it.
            errors = free_run_of(stable).record_errors(problem.segments)
            return FreeRunCheck(drift(problem.segments, errors), HeldOutFits(better, own))
        if _helps(better, own):
            return FreeRunCheck(size, HeldOutFits(better, own))
    return FreeRunCheck(size)


def _helps(better: float, fit: float, share: float = 1.0) -> bool:
    """Whether a free run's fit gains enough on another; ``share`` scales what is enough."""
    gain, error = (better - max(fit, 0)) / share, 1 - fit
    return gain > _WORTHWHILE or (gain > _WORTHWHILE / 2 and gain > error / 3)


def _is_held_by_feedback(model: FreeRun) -> bool:
    """Whether the model has unstable or integrating modes, and the record bears them out.

    Such a mode stays bounded only under feedback, and shows in the spectra of the output and of
    the input that holds it. One at a frequency where nothing happens has been fitted to noise.
    """
    problem = model.problem.pilot
    poles = np.concatenate(model.poles[:2])
    if not (unstable := poles[np.abs(poles) > 1 - 1 / problem.longest]).size:
        return False
    signals = max(problem.segments, key=lambda segment: len(segment.output)).signals
    signals -= signals.mean(axis=1, keepdims=True)
    frequencies, powers = welch(
        signals, 2 * np.pi, nperseg=min(_WINDOW, signals.shape[1]), detrend=False
    )
    angles = np.abs(np.angle(unstable))
    in_output, *in_inputs = (np.interp(angles, frequencies, p) > _QUIET * p.mean() for p in powers)
    return bool((in_output & np.any(in_inputs, axis=0)).all()) and has_feedback(problem)


def _within_reach(problem: Problem, errors: Array, outputs: Array) -> float:
    """Return a hopeful fit for the best stable model, at a hundredth of the cost of finding it.

    It is what least squares on a few lags and first-order lags of the inputs would leave.
    """
    poles = 1 - 0.4 ** np.arange(1, math.log(problem.longest / 4, 2.5))
    pieces = []
    for segment in problem.aligned:
        columns = [delayed(segment.inputs, lag) for lag in range(_DIRECT_LAGS)]
        columns += [lfilter([1 - pole], [1, -pole], columns[-1]) for pole in poles]
        pieces.append(np.vstack(columns))
    used = np.isfinite(errors)
    rows, n = np.hstack(pieces)[:, used], used.sum()
    if n < 2 * len(rows):
        return 1.0
    rows -= rows.mean(axis=1, keepdims=True)
    left = errors[used] - regressed(errors[used], rows) @ rows
    return share_explained((left - left.mean()) * math.sqrt(n / (n - len(rows))), outputs[used])
