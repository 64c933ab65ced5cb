"""Models for a free run, and how well they run on parts of the record that they have not seen.

A *free run* is a simulation from the inputs alone. Its *fit* is one for a perfect run, and zero for
one that is no better than the output's mean. The best one-step predictor need not have a good one.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bayes_netid.choice.candidate import Orders
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.arrays import Array, Mask, runs
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.kernels import KERNELS
from bayes_netid.core.parts.modules import Modules, Poles
from bayes_netid.core.parts.polynomials import NO_TARGET
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.segment import Segment
from bayes_netid.core.search.carrying import carried
from bayes_netid.core.search.climb import GLANCE, QUICK, Effort, Optimum, climb
from bayes_netid.core.search.multistart import Start, highest_around, resumed, search
from bayes_netid.core.search.reduction import first_response, reduced_thetas, stabilized
from bayes_netid.core.search.starts import broad_start, pole_start
from bayes_netid.core.simulation.components import fitted_amplitudes, steady, without_components
from bayes_netid.core.simulation.drift import drift
from bayes_netid.core.simulation.free_run import FreeRun, share_explained
from bayes_netid.core.systems.frequency_response import FrequencyResponse

#: The length of a short non-parametric filter. Behind a pole it can still model a slow module.
FEW_LAGS = 12
#: The parts of the record that are held out in turn. Each costs a refit, and each must be long
#: enough to show a slow response.
_FOLDS = 4
#: The rows that a fit of the free run needs for each lag. It takes its errors for white, so with
#: fewer it would merely fit them.
_ROWS_PER_LAG = 3
#: The rows that a piece beside a held-out part needs. A shorter one is all transient.
_SHORTEST_PIECE = 8


def free_run_of(optimum: Optimum) -> FreeRun:
    """Return the model at an optimum, ready to run."""
    return FreeRun(optimum.problem, optimum.at.point, optimum.at.mean().filters)


class OwnRun(NamedTuple):
    """A model's free run on the record that it was fitted to.

    Attributes
    ----------
    steady
        That record less its fitted trend and cycles, or the pilot of it if it is very long.
    errors
        The run's errors in each segment, or None if it diverges.
    """

    model: FreeRun
    steady: Problem
    errors: list[Array] | None


#: Several checks ask for the same run, so each is kept for as long as its fit lives.
_OWN_RUNS: WeakKeyDictionary[Conditional, OwnRun] = WeakKeyDictionary()


def own_run(optimum: Optimum) -> OwnRun:
    """Return the free run of the model at an optimum on its own record."""
    if optimum.at not in _OWN_RUNS:
        model = free_run_of(optimum)
        record = steady(optimum.at).pilot
        diverges = model.divergent_input(optimum.problem.longest) is not None
        # Behind a pole at one, the trend's size is undefined, and the steady output is all NaN.
        has_output = any(np.isfinite(segment.output).any() for segment in record.segments)
        errors = None if diverges or not has_output else model.record_errors(record.segments)
        _OWN_RUNS[optimum.at] = OwnRun(model, record, errors)
    return _OWN_RUNS[optimum.at]


def drifts(optimum: Optimum) -> bool:
    """Whether the errors of an optimum's free run plainly wander."""
    run = own_run(optimum)
    return run.errors is not None and drift(run.steady.segments, run.errors) > 0


class BestFreeRun(NamedTuple):
    """The model with the best free run, its held-out fit, and that of the best predictor."""

    optimum: Optimum
    fit: float
    fit_of_predictor: float


def best_free_run(predictor: Optimum, unstated: Unstated) -> BestFreeRun:
    """Choose among the ``predictor`` and some `FreeRunFits` by their held-out fits.

    The winner is then fitted to the whole record. If that climb stalls, as it does at the edge of
    stability, the next best model takes its place. If all of them stall, the winner stays.
    """
    orders = _orders_to_try(Orders.of(predictor.problem), unstated.orders)
    models = [predictor, *FreeRunFits(predictor, unstated).candidates(orders)]
    fits = [held_out_fit(model) for model in models]
    fit_of_predictor = fits[0]
    merits = np.nan_to_num(fits, nan=-1e300)  # a run that diverges comes last
    merits[0] = _merit_of_predictor(predictor, merits[0])

    stalled = []
    for index in np.argsort(-merits, kind="stable"):
        model = models[index]
        if merits[index] == -np.inf:  # an unstable predictor
            continue
        if model is predictor:
            return BestFreeRun(predictor, fit_of_predictor, fit_of_predictor)
        whole = replace(model.problem, segments=predictor.problem.segments)
        optimum = climb(Evidence(whole, ROUGH), model.at.point)
        finished = BestFreeRun(optimum, fits[index], fit_of_predictor)
        if not optimum.stalled:
            return finished
        stalled.append(finished)
    return stalled[0]


def _merit_of_predictor(predictor: Optimum, fit: float) -> float:
    """Return the held-out fit that another model needs to displace a predictor with this ``fit``.

    An unstable predictor is out. A stable one wins a near tie, since it wastes less data. But
    one-step errors hardly feel a mode that takes much of the record to settle. So if the record
    spans under five time constants, the predictor loses a near tie, unless its fit is excellent.
    """
    model = free_run_of(predictor)
    if not model.is_stable:
        return -math.inf
    error = 1 - fit
    if model.time_constants < 5 and fit < 0.97:
        return fit - 0.25 * error
    return fit + 0.05 * error + 0.002


def _orders_to_try(chosen: Orders, open_orders: Collection[str]) -> list[Orders]:
    """Return the orders at which to fit the free run: 1, 2 and 3, and then the ``chosen`` ones.

    The chosen ones are the predictor's, and need not suit a free run. Only the ``open_orders``, out
    of "nb" and "nf", are varied. Under delay 0, B gets one more coefficient, for lag 0.
    """
    found = []
    for order in (1, 2, 3):
        orders = chosen
        if "nb" in open_orders:
            orders = orders._replace(nb=order + 1 if chosen.delay == 0 else order)
        if "nf" in open_orders:
            orders = orders._replace(nf=order)
        found.append(orders)
    return list(dict.fromkeys([*found, chosen]))  # without repeats


def held_out_fit(optimum: Optimum) -> float:
    """Refit without each quarter of the record in turn, and return the free runs' fit on those.

    The result is NaN if a run diverges, or if the record is too short to hold anything out.
    """
    problem = optimum.problem.pilot
    outputs = np.concatenate([segment.output for segment in problem.segments])
    segment_ends = np.cumsum([len(segment.output) for segment in problem.segments])[:-1]
    errors = np.full(len(outputs), np.nan)
    for start, stop in pairwise(np.linspace(0, len(outputs), _FOLDS + 1).astype(int)):
        is_seen = np.ones(len(outputs), bool)
        is_seen[start:stop] = False
        seen_rows = np.split(is_seen, segment_ends)
        pieces = list(_seen_pieces(problem, seen_rows))
        if not pieces:
            continue

        # A shared pole is not refitted, since a part of the record cannot show a slow one.
        evidence = Evidence(problem.with_segments(pieces), ROUGH)
        refit = climb(evidence, optimum.at.point, GLANCE, keep_pole=True).at
        model = FreeRun(problem, refit.point, refit.mean().filters)
        if model.divergent_input(problem.longest) is not None:
            return math.nan
        segments = _without_fitted_components(problem, refit, pieces)
        errors[start:stop] = _run_errors(model, segments, seen_rows)[start:stop]
    return share_explained(errors, outputs) if np.isfinite(errors).any() else math.nan


def _seen_pieces(problem: Problem, seen_rows: Sequence[Mask]) -> Iterator[Segment]:
    """Yield the parts of the segments that are left to fit to, given a mask for each segment.

    A model without a transient can only use a part that begins where its segment does.
    """
    for segment, is_seen in zip(problem.segments, seen_rows, strict=True):
        for rows in runs(is_seen):
            is_long = rows.stop - rows.start >= _SHORTEST_PIECE + problem.lead
            can_start = problem.start.is_mid_run or rows.start == 0
            if is_long and can_start and np.isfinite(segment.output[rows]).any():
                yield segment.cut(rows.start, rows.stop)


def _without_fitted_components(
    problem: Problem, refit: Conditional, pieces: Sequence[Segment]
) -> Sequence[Segment]:
    """Return the problem's segments less the trend and the cycles of a fit to some ``pieces``.

    An experiment that has no piece is left as it is.
    """
    if not problem.level.terms:
        return problem.segments
    seen_experiments = sorted({piece.experiment for piece in pieces})
    amplitudes = np.zeros((problem.n_experiments, len(problem.level.terms)), complex)
    amplitudes[seen_experiments] = fitted_amplitudes(refit)
    return without_components(problem, amplitudes).segments


def _run_errors(model: FreeRun, segments: Sequence[Segment], seen_rows: Sequence[Mask]) -> Array:
    """Return the free run's errors in all segments, end to end.

    Each experiment's offset is estimated from its ``seen_rows``, which are those that are not held
    out. A segment that has no held-out row is not run, and gets zeros.
    """
    levels = {}
    errors = []
    for segment, is_seen in zip(segments, seen_rows, strict=True):
        if is_seen.all():
            errors.append(np.zeros(len(is_seen)))
            continue
        number = segment.experiment
        if number not in levels:
            levels[number] = model.level(_level_source(segments, seen_rows, number))
        errors.append(model.errors(segment, levels[number]))
    return np.concatenate(errors)


def _level_source(
    segments: Sequence[Segment], seen_rows: Sequence[Mask], experiment: int
) -> list[Segment]:
    """Return an experiment's segments without their held-out outputs, to find its level from.

    If over 70% of it is held out, the rest cannot give the level, and all its outputs stay.
    """
    places = [k for k, segment in enumerate(segments) if segment.experiment == experiment]
    share_seen = np.concatenate([seen_rows[k] for k in places]).mean()
    if share_seen <= 0.3:
        return [segments[k] for k in places]
    return [
        replace(segments[k], output=np.where(seen_rows[k], segments[k].output, np.nan))
        for k in places
    ]


def has_room(problem: Problem, length: int) -> bool:
    """Whether the record can carry a fit of the free run with so many lags of each other input."""
    return problem.n_samples >= _ROWS_PER_LAG * length * (problem.n_filters - 1)


class FreeRunFits:
    """Fits without a noise filter, which minimize the error of the free run.

    Their targets start from the ``predictor``'s, and from a non-parametric fit of the free run.
    """

    def __init__(self, predictor: Optimum, unstated: Unstated) -> None:
        self._predictor = predictor
        self._unstated = unstated
        pilot = predictor.problem.pilot
        self._white = replace(pilot, noise=pilot.noise.for_simulation())

    def candidates(self, target_orders: Sequence[Orders]) -> Iterator[Optimum]:
        """Yield quick fits with a target of each of these orders.

        The other modules are first plain impulse responses, and then behind a shared pole with few
        lags and with many.
        """
        base = self._white.with_modules(poles=Poles.NONE)
        if self._unstated.kernel:
            base = base.with_modules(kernel=KERNELS["tc"])
        for orders in target_orders:
            problem = orders.given_to(base)
            plain = self._without_poles(problem)
            yield plain
            for length in self._lengths_behind_a_pole(problem):
                shared = replace(problem.modules, length=length, poles=Poles.SHARED)
                yield self._behind_poles(plain, shared)

    def fit(self, problem: Problem) -> Optimum:
        """Fit one given problem that has no noise filter, to its very peak on the whole record."""
        optimum = self._without_poles(problem.pilot.with_modules(poles=Poles.NONE))
        if problem.n_poles:
            optimum = self._behind_poles(optimum, problem.modules)
        whole = replace(problem, delays=optimum.problem.delays)
        return highest_around(resumed(whole, optimum))

    def _lengths_behind_a_pole(self, problem: Problem) -> list[int]:
        """Return the lengths at which the non-parametric modules, if any, are tried with a pole."""
        if problem.n_filters <= 1:
            return []
        if not self._unstated.length:
            return [problem.length]
        if problem.length != FEW_LAGS and has_room(problem, problem.length):
            return [FEW_LAGS, problem.length]
        return [FEW_LAGS]

    def _without_poles(self, problem: Problem) -> Optimum:
        """Fit a problem whose non-parametric modules are plain impulse responses."""
        starts = [Start(broad_start(problem, theta)) for theta in self._initial_thetas(problem)]
        return _best_optimum(problem, starts, QUICK)

    def _behind_poles(self, plain: Optimum, modules: Modules) -> Optimum:
        """Fit the problem of a ``plain`` fit again, with these modules and their poles."""
        problem = replace(plain.problem, modules=modules)
        start = Start(pole_start(problem, carried(plain.at, problem)), is_near=True)
        return _best_optimum(problem, [start], QUICK)

    def _initial_thetas(self, problem: Problem) -> list[Array]:
        """Return initial values of θ for a fit of the free run.

        They are the predictor's θ, made stable, if it has the same orders, and then the θs whose
        frequency response is closest to the non-parametric `_response`.
        """
        thetas = []
        if Orders.of(problem) == Orders.of(self._predictor.problem):
            thetas.append(stabilized(problem, self._predictor.at.coordinates.theta))
        if problem.target:
            thetas += reduced_thetas(problem, self._response.loosened(problem.target.n_integrators))
        return thetas

    @cached_property
    def _response(self) -> FrequencyResponse:
        """The target's frequency response in a non-parametric fit of the free run.

        Every module there is a short filter behind a pole of its own.
        """
        modules = Modules(KERNELS["tc"], FEW_LAGS, poles=Poles.OWN)
        problem = replace(self._white, target=NO_TARGET, modules=modules)
        no_theta = np.empty(0)
        start = Start(pole_start(problem, broad_start(problem, no_theta)))
        return first_response(_best_optimum(problem, [start], GLANCE).at)


def _best_optimum(problem: Problem, starts: list[Start], effort: Effort) -> Optimum:
    """Search from stable starts. Those always have a density, so there is always an optimum."""
    optimum = search(problem, starts, effort)
    assert optimum is not None
    return optimum


def as_predictor(problem: Problem) -> Problem:
    """Return the problem under the most general noise model that its record allows.

    If that replaces the stated noise model, the non-parametric modules also lose any poles.
    """
    noise = problem.noise.for_prediction()
    if noise is problem.noise:
        return problem
    return replace(problem, noise=noise).with_modules(poles=Poles.NONE)
