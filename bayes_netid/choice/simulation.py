"""Models for a free run, and how well they run on parts of the record that they have not seen."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from bayes_netid.choice.candidate import Orders
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.arrays import Array, runs
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.kernels import KERNELS
from bayes_netid.core.parts.modules import Modules, Poles
from bayes_netid.core.parts.noise import Autoregressive
from bayes_netid.core.parts.polynomials import NO_TARGET
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.segment import Segment
from bayes_netid.core.search.carrying import carried
from bayes_netid.core.search.climb import GLANCE, QUICK, Optimum, climb
from bayes_netid.core.search.multistart import Start, highest_around, resumed, search
from bayes_netid.core.search.reduction import first_response, reduced_thetas, stabilized
from bayes_netid.core.search.starts import broad_start, pole_start
from bayes_netid.core.simulation.components import fitted_amplitudes, steady, without_components
from bayes_netid.core.simulation.drift import drift
from bayes_netid.core.simulation.free_run import FreeRun, share_explained
from bayes_netid.core.systems.frequency_response import FrequencyResponse

FOLDS = 4

FEW_LAGS = 12
_FEW_TIME_CONSTANTS, _EXCELLENT = 5.0, 0.97
_ROWS_PER_LAG = 3  # with fewer, a model that takes its errors for white merely fits them
_SHORTEST = 8  # rows of a piece that is worth fitting to
_RUNS: WeakKeyDictionary[Conditional, "OwnRun"] = WeakKeyDictionary()


def free_run_of(optimum: Optimum) -> FreeRun:
    """Return the model at an optimum, ready to run."""
    return FreeRun(optimum.problem, optimum.at.point, optimum.at.mean().filters)


class OwnRun:
    """An optimum's ``model``, run on the ``steady`` part of its own record.

    ``errors`` are None if that run diverges. Several checks ask for it, so `own_run` keeps it.
    """

    def __init__(self, optimum: Optimum) -> None:
        self.model, self.steady = free_run_of(optimum), steady(optimum.at).pilot
        diverges = self.model.divergent_input(optimum.problem.longest) is not None
        self.errors = None if diverges else self.model.record_errors(self.steady.segments)


def drifts(optimum: Optimum) -> bool:
    """Whether the errors of an optimum's free run plainly wander."""
    run = own_run(optimum)
    return run.errors is not None and drift(run.steady.segments, run.errors) > 0


def own_run(optimum: Optimum) -> OwnRun:
    """Return the `OwnRun` of an optimum."""
    if optimum.at not in _RUNS:
        _RUNS[optimum.at] = OwnRun(optimum)
    return _RUNS[optimum.at]


def best_free_run(predictor: Optimum, unstated: Unstated) -> tuple[Optimum, float, float]:
    """Return the stable model that runs best, its held-out fit, and that of the ``predictor``."""
    shapes = _shapes(Orders.of(predictor.problem), unstated.orders)
    models = [predictor, *FreeRunFits(predictor, unstated).candidates(shapes)]
    fits = [held_out_fit(model) for model in models]

    merits = np.nan_to_num(fits, nan=-1e300)
    merits[0] = _to_beat(predictor, merits[0])
    found = []
    for index in (index for index in np.argsort(-merits, kind="stable") if merits[index] > -np.inf):
        best = models[index]
        if best is not predictor:
            whole = replace(best.problem, segments=predictor.problem.segments)
            best = climb(Evidence(whole, ROUGH), best.at.point)
        found.append((best, fits[index], fits[0]))
        if best is predictor or not best.stalled:  # as one does at the edge of stability
            return found[-1]
    return found[0]


def _to_beat(predictor: Optimum, fit: float) -> float:
    """Return the held-out fit that displaces a predictor with this one.

    It wins a near tie, since it wastes less data. But one-step errors hardly feel a mode that takes
    much of the record to settle, and then a fit of the free run is the safer one.
    """
    model = free_run_of(predictor)
    if not model.is_stable:
        return -math.inf
    if model.time_constants < _FEW_TIME_CONSTANTS and fit < _EXCELLENT:
        return fit - 0.25 * (1 - fit)
    return fit + 0.05 * (1 - fit) + 0.002


def _shapes(chosen: Orders, open_orders: Collection[str]) -> list[Orders]:
    """Return some low orders and then the predictor's, which need not suit a free run."""
    lower = [
        chosen._replace(**{name: shape[name] for name in open_orders})
        for shape in ({"nb": order + (chosen.delay == 0), "nf": order} for order in (1, 2, 3))
    ]
    return list(dict.fromkeys([*lower, chosen]))


def held_out_fit(optimum: Optimum) -> float:
    """Refit without each quarter of the record in turn, and score the free runs on those quarters.

    Returns NaN if a run diverges.
    """
    problem = optimum.problem.pilot
    outputs = np.concatenate([segment.output for segment in problem.segments])
    ends = np.cumsum([len(segment.output) for segment in problem.segments])[:-1]
    experiments = np.repeat(
        [s.experiment for s in problem.segments], np.diff([0, *ends, len(outputs)])
    )
    errors = np.full(len(outputs), np.nan)
    for start, stop in pairwise(np.linspace(0, len(outputs), FOLDS + 1).astype(int)):
        seen = np.ones(len(outputs), bool)
        seen[start:stop] = False
        masks = np.split(seen, ends)
        if not (pieces := list(_pieces(problem, masks))):
            continue
        # Like the orders, a shared pole belongs to the candidate. A part cannot show a slow one.
        evidence = Evidence(problem.with_segments(pieces), ROUGH)
        refit = climb(evidence, optimum.at.point, GLANCE, keep_pole=True).at
        model = FreeRun(problem, refit.point, refit.mean().filters)
        if model.divergent_input(problem.longest) is not None:
            return math.nan
        segments = _less_components(problem, refit, {piece.experiment for piece in pieces})
        hidden = [
            replace(segment, output=np.where(mask, segment.output, np.nan))
            for segment, mask in zip(segments, masks, strict=True)
        ]
        levels = {}
        for number in set(experiments[start:stop].tolist()):
            # An experiment that is held out nearly whole can only supply its own level.
            source = hidden if seen[experiments == number].mean() > 0.3 else segments
            levels[number] = model.level([s for s in source if s.experiment == number])
        misses = [
            model.errors(s, levels[s.experiment]) if not mask.all() else np.zeros(len(mask))
            for s, mask in zip(segments, masks, strict=True)
        ]
        errors[start:stop] = np.concatenate(misses)[start:stop]
    return share_explained(errors, outputs) if np.isfinite(errors).any() else math.nan


def _less_components(problem: Problem, refit: Conditional, seen: set[int]) -> Sequence[Segment]:
    """Return the segments less the trend and cycles of a fit to parts of these experiments."""
    if not problem.level.terms:
        return problem.segments
    factors = np.zeros((problem.n_experiments, len(problem.level.terms)), complex)
    factors[sorted(seen)] = fitted_amplitudes(refit)
    return without_components(problem, factors).segments


def _pieces(problem: Problem, masks: Sequence[Array]) -> Iterator[Segment]:
    for segment, mask in zip(problem.segments, masks, strict=True):
        for rows in runs(mask):
            is_long = rows.stop - rows.start >= _SHORTEST + problem.lead
            can_start = problem.start.is_mid_run or not rows.start
            if is_long and can_start and np.isfinite(segment.output[rows]).any():
                yield segment.cut(rows.start, rows.stop)


def has_room(problem: Problem, length: int) -> bool:
    """Whether the record can carry a fit of the free run with so many lags of each other input."""
    return problem.n_samples >= _ROWS_PER_LAG * length * (problem.n_filters - 1)


class FreeRunFits:
    """Fits without a noise filter, which minimize the error of the free run.

    Their targets start from the ``predictor``'s, and from a non-parametric fit of the free run.
    """

    def __init__(self, predictor: Optimum, unstated: Unstated) -> None:
        self._predictor, self._unstated = predictor, unstated
        pilot = predictor.problem.pilot
        self._white = replace(pilot, noise=pilot.noise.for_simulation())

    def candidates(self, shapes: Sequence[Orders]) -> Iterator[Optimum]:
        """Yield each shape's fit: plainly, and behind a shared pole with few lags and with many."""
        unstated, base = self._unstated, self._white.with_modules(poles=Poles.NONE)
        if unstated.kernel:
            base = base.with_modules(kernel=KERNELS["tc"])
        for orders in shapes:
            problem = orders.given_to(base)
            plain = self._plain(problem)
            yield plain
            if problem.n_filters > 1:
                lengths = [FEW_LAGS] if unstated.length else [problem.length]
                if has_room(problem, problem.length):
                    lengths.append(problem.length)
                for length in dict.fromkeys(lengths):
                    shared = replace(problem.modules, length=length, poles=Poles.SHARED)
                    yield self._behind_poles(plain, shared)

    def fit(self, problem: Problem) -> Optimum:
        """Fit one problem in the same way, to its very peak."""
        optimum = self._plain(problem.pilot.with_modules(poles=Poles.NONE))
        if problem.n_poles:
            optimum = self._behind_poles(optimum, problem.modules)
        return highest_around(resumed(replace(problem, delays=optimum.problem.delays), optimum))

    def _plain(self, problem: Problem) -> Optimum:
        starts = [Start(broad_start(problem, theta)) for theta in self._thetas(problem)]
        return _found(search(problem, starts, QUICK))

    def _behind_poles(self, plain: Optimum, modules: Modules) -> Optimum:
        problem = replace(plain.problem, modules=modules)
        starts = [Start(pole_start(problem, carried(plain.at, problem)), is_near=True)]
        return _found(search(problem, starts, QUICK))

    def _thetas(self, problem: Problem) -> list[Array]:
        thetas, known = self._reduced(problem), self._predictor.at
        if Orders.of(problem) == Orders.of(known.problem):
            thetas.insert(0, stabilized(problem, known.coordinates.theta))
        return thetas

    def _reduced(self, problem: Problem) -> list[Array]:
        if not problem.target:
            return []
        return reduced_thetas(problem, self._response.loosened(problem.target.integrator))

    @cached_property
    def _response(self) -> FrequencyResponse:
        """The target's module in a fit of the free run that has short filters behind poles."""
        modules = Modules(KERNELS["tc"], FEW_LAGS, poles=Poles.OWN)
        problem = replace(self._white, target=NO_TARGET, modules=modules)
        start = pole_start(problem, broad_start(problem, np.empty(0)))
        return first_response(_found(search(problem, [Start(start)], GLANCE)).at)


def _found(optimum: Optimum | None) -> Optimum:
    assert optimum is not None  # a stable start always has a density
    return optimum


def as_predictor(problem: Problem) -> Problem:
    """Return the problem under the most general noise model that its record allows."""
    if problem.noise.has_filter or problem.noise.is_multirate:
        return problem
    predictor = replace(problem, noise=Autoregressive(floor=problem.noise.floor))
    return predictor.with_modules(poles=Poles.NONE)
