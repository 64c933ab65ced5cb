"""Models for a free run, and how well they run on parts of the record that they have not seen."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from weakref import WeakKeyDictionary

import numpy as np

from bayes_netid.choice.orders import Orders
from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.arrays import Array, runs
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.kernels import KERNELS
from bayes_netid.core.parts.noise import Autoregressive
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.segment import Segment
from bayes_netid.core.search.climb import GLANCE, QUICK, Optimum, best_of, climb
from bayes_netid.core.search.initial_values import broad_start, slow_starts, stable_theta
from bayes_netid.core.search.multistart import Basins, over_poles, search
from bayes_netid.core.simulation.components import fitted_amplitudes, steady, without_components
from bayes_netid.core.simulation.free_run import FreeRun, share_explained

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


def own_run(optimum: Optimum) -> OwnRun:
    """Return the `OwnRun` of an optimum."""
    if optimum.at not in _RUNS:
        _RUNS[optimum.at] = OwnRun(optimum)
    return _RUNS[optimum.at]


def best_free_run(predictor: Optimum, unstated: Unstated) -> tuple[Optimum, float, float]:
    """Return the stable model that runs best, its held-out fit, and that of the ``predictor``."""
    shapes = _shapes(Orders.of(predictor.problem), unstated.orders)
    models = [predictor, *free_run_fits(predictor, shapes, unstated)]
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


def free_run_fits(
    predictor: Optimum, shapes: Sequence[Orders], unstated: Unstated
) -> Iterator[Optimum]:
    """Fit the free run itself: plainly, and behind a shared pole with few lags and with many."""
    pilot = predictor.problem.pilot
    base = replace(pilot, noise=pilot.noise.for_simulation()).with_modules(has_pole=False)
    if unstated.kernel:
        base = base.with_modules(kernel=KERNELS["tc"])
    for orders in shapes:
        problem = orders.given_to(base)
        is_own = orders == Orders.of(pilot)
        thetas = _initial_thetas(
            problem, predictor.at.coordinates.theta if is_own else None, 1 + unstated.simulation
        )
        yield (plain := _fit_from(thetas, problem))
        if problem.n_filters > 1:
            roomy = has_room(problem, problem.length)
            lengths = [FEW_LAGS, *[problem.length] * roomy] if unstated.length else [problem.length]
            for length in dict.fromkeys(lengths):
                yield _fit_from(
                    thetas if unstated.simulation else [plain.at.coordinates.theta],
                    problem.with_modules(length=length, has_pole=True),
                )


def fit_without_filter(problem: Problem, known: Array) -> Optimum:
    """Fit one of the `free_run_fits` in the same way, given the predictor's θ."""
    pilot = problem.pilot
    return climb(
        Evidence(problem, ROUGH), _fit_from(_initial_thetas(pilot, known, 2), pilot).at.point
    )


def as_predictor(problem: Problem) -> Problem:
    """Return the problem under the most general noise model that its record allows."""
    if problem.noise.has_filter or problem.noise.is_multirate:
        return problem
    return replace(problem, noise=Autoregressive(floor=problem.noise.floor)).with_modules(
        has_pole=False
    )


def _initial_thetas(problem: Problem, known: Array | None, n_slow: int) -> list[Array]:
    """Return a predictor's θ and those of slow responses, whatever the other modules are like."""
    if not problem.target:
        return [np.empty(0)]
    plain = problem.with_modules(kernel=KERNELS["tc"], length=FEW_LAGS, has_pole=False)
    thetas = [
        search(as_predictor(plain), effort=QUICK).at.coordinates.theta if known is None else known
    ]
    slow = islice(slow_starts(plain, broad_start(plain, thetas[0])), n_slow)
    thetas += [plain.split(point).theta for point in slow]
    if problem.target.has_orders:
        return [stable_theta(problem, *problem.target.polynomials(theta)) for theta in thetas]
    return [theta for theta in thetas if problem.allows(theta)] or problem.target.initial_values(
        problem.observations
    )


def _fit_from(thetas: Sequence[Array], problem: Problem) -> Optimum:
    plain = problem.with_modules(has_pole=False)
    basins = Basins(plain, QUICK)
    basins.explore([broad_start(plain, theta) for theta in thetas], alike=1)
    found = best_of(basins.found)
    return over_poles(problem, found.at.coordinates, QUICK) if problem.modules.has_pole else found
