"""Starting points from the data. The evidence has bad local optima, so there are several."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array, autocorrelation
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.likelihood.least_squares import LeastSquares, affordable_depth
from bayes_netid.core.optimize import improve
from bayes_netid.core.parts.kernels import KERNELS
from bayes_netid.core.parts.polynomials import NO_TARGET, Polynomials
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.systems.poles import stable_twin

_REWEIGHTINGS = 6
_SLOW = 0.7  # the correlation of neighbouring outputs from which on a module may be slow
_SETTLING = 8  # steps
_MISFIT_MARGIN = 30.0  # in χ²
_BROAD = 10.0  # the first ARX model's prior variance of a leading coefficient
_FELT = 1e-3  # the share of that variance, left in the posterior, at which the prior may matter
#: (f1, f2) to begin with: no pole, a slow one, an alternating one, and a slow pair.
_POLES = ([0.0], [-0.9], [0.8], [-1.7, 0.72])


class InitialValues(NamedTuple):
    """Points to search from: the ``likely`` ones, best first, and rougher ``spare`` ones.

    ``misfit`` is the χ² by which the best of them misses the ARX model, if they come from that.
    """

    likely: list[Array]
    spare: list[Array]
    misfit: float = math.nan


class Starts:
    """High-order ARX models of a problem, which serve targets of any orders at its delays."""

    def __init__(self, problem: Problem, orders: int = 0) -> None:
        self._broad = _high_order_arx(problem, orders or problem.nb + problem.nf)
        self._plain = _least_squares_arx(self._broad)

    def __call__(self, problem: Problem, least_decay: float = 0.1) -> InitialValues:
        """Derive starts from the ARX model, and from least squares if that fits better."""
        starts = _from_arx(problem, self._broad, least_decay)
        if self._plain is None:
            return starts
        likely, spare, misfit = _from_arx(problem, self._plain, least_decay)
        # Without spare starts θ does not come from the ARX model, and the first ones add nothing.
        return InitialValues(likely, [*starts.likely, *spare] if spare else [], misfit)


def initial_values(problem: Problem, least_decay: float = 0.1) -> InitialValues:
    """Return the data's starts for one problem."""
    if problem.noise.is_multirate:
        return InitialValues(_multirate_starts(problem), [])
    return Starts(problem)(problem, least_decay)


def em_start(problem: Problem) -> Array:
    """Return the start for plain EM, which can hardly lengthen a kernel that begins too short."""
    point = initial_values(problem, least_decay=0.3).likely[0]
    if not problem.allows(theta := problem.split(point).theta):
        theta[:] = stable_theta(problem, *problem.target.polynomials(theta))
    return point


def _from_arx(problem: Problem, arx: Conditional, least_decay: float) -> InitialValues:
    responses, covariance = arx.mean().filters, arx.covariance
    errors = np.array([covariance.diagonal()[block] for block in arx.regression.blocks.filters])
    own, *inputs = map(partial(_kernel_guess, problem, least_decay), responses, errors)
    kernels = np.array([own, *inputs[problem.nb > 0 :]])
    start_up = arx.coordinates.start[:1].max(initial=-arx.coordinates.log_noise)

    def points(thetas: Iterable[Array]) -> list[Array]:
        rest = arx.coordinates.log_noise, kernels, np.array([max(start_up - 1, 0), 0])
        return [problem.box.clip(problem.join(theta, *rest)) for theta in thetas]

    if not (target := problem.target):
        return InitialValues(points([np.empty(0)]), [])
    if thetas := target.initial_values(problem.observations):
        return InitialValues(points(thetas), [])
    *groups, misfit = _reductions(problem, responses, covariance)
    likely, spare = (points(nearest_theta(problem, theta) for theta in group) for group in groups)
    return InitialValues(likely, spare, misfit)


def _multirate_starts(problem: Problem) -> list[Array]:
    """Return starts from slow shapes on a grid, and from a finite response for a fast target."""
    target = problem.target
    thetas = target.initial_values(problem.observations) if target else [np.empty(0)]
    if not thetas:
        finite = _high_order_arx(problem, problem.nb + problem.nf)
        fast = _reductions(problem, finite.mean().filters, finite.covariance)[0][:2]
        pairs = [(theta[: target.nb], np.append(1, theta[target.nb :])) for theta in fast]
        thetas = [stable_theta(problem, b, f) for b, f in [*_slow_shapes(problem), *pairs]]
    return [broad_start(problem, theta) for theta in thetas]


def _slow_shapes(problem: Problem) -> Iterator[tuple[Array, Array]]:
    """Yield B and F of the best processes with one and with two poles, at the problem's delay."""
    nb, nf, integrator = problem.nb, problem.nf, problem.target.integrator
    for poles, underdamped in ((0, False), (1, False), (2, False), (2, True)):
        if 0 < poles + integrator <= nf:
            process = ProcessTarget(poles, underdamped, dead_time=False, integrator=integrator)
            b, f = process.polynomials(process.initial_values(problem.observations)[1])
            yield b.sum() * np.eye(1, nb)[0], np.pad(f, (0, nf + 1 - len(f)))


def stable_theta(problem: Problem, b: Array, f: Array) -> Array:
    """Return the target's coordinates near these polynomials, with any unstable pole mirrored."""
    theta = nearest_theta(problem, np.append(b, f[1:]))
    if problem.noise.is_multirate and problem.target.is_stable(theta):
        return theta
    return nearest_theta(problem, np.append(b, stable_twin(f, problem.margin).coefficients[1:]))


def broad_start(problem: Problem, theta: Array, log_noise: float = math.log(0.05)) -> Array:
    """Return a point with this θ and kernels of an ordinary size."""
    kernels = np.tile(problem.kernel.guess(0.05, 0.8), (problem.n_filters, 1))
    return problem.box.clip(problem.join(theta, log_noise, kernels, np.array([2.0, 1.0])))


def nearest_theta(problem: Problem, coefficients: Array) -> Array:
    """Return the target's coordinates for those of B and F, which need not meet its terms."""
    b, f = np.split(coefficients, [problem.nb])
    if (theta := problem.target.nearest(b, np.append(1, f))) is None:
        raise NotImplementedError("A Target must define initial_values or nearest.")
    return theta


def may_be_slow(problem: Problem) -> bool:
    """Whether the output is smooth enough for `slow_starts` to be worth trying."""
    return autocorrelation([segment.output for segment in problem.segments], 1) > _SLOW


def slow_starts(problem: Problem, like: Array) -> Iterator[Array]:
    """Yield starts for a slow target, whose response outlasts the ARX model's few lags.

    They are the best output-error fits with two equal poles and with one, over a ladder of time
    constants. The other inputs' kernels come from the point ``like``.
    """
    if not problem.target.has_orders:
        return
    stated, nb, nf = problem, problem.nb, problem.nf
    rest = problem.split(like)[1:]
    problem, white = replace(problem, target=Polynomials(nb, nf)), rest[1].copy()
    white[0] = problem.kernel.guess(1e-9, 0.1)
    evidence = Evidence(replace(problem, output_error=True), ROUGH)

    # Keep the noise white until θ has settled: a free noise model would mimic the slow poles.
    box = problem.box.pinned(problem.layout.kernels[0], white[0])

    def output_error_fit(poles: list[float]) -> tuple[float, Array]:
        theta = np.zeros(nb + nf)
        theta[nb : nb + len(poles)] = np.poly(poles)[1:]
        here = evidence(problem.join(theta, math.log(0.1), white, np.zeros(2)))
        slope = here.gradient[:nb]  # the error is linear in B, so one Newton step fits it
        theta[:nb] = np.linalg.lstsq(here.information[:nb, :nb], slope, rcond=None)[0]
        return here.value + float(slope @ theta[:nb]) / 2, theta

    radii = 1 - 0.5 ** np.arange(2, max(math.log2(problem.longest / 2), 3), 2)
    for count in range(min(nf, 2), 0, -1):
        _, theta = max((output_error_fit([r] * count) for r in radii), key=lambda fit: fit[0])
        point = problem.join(theta, math.log(0.1), white, np.zeros(2))
        theta = problem.split(
            improve(evidence, point, box, _SETTLING, 0.5, problem.target.metric)
        ).theta
        yield stated.join(nearest_theta(stated, theta), *rest)


def random_start(problem: Problem, around: Array, rng: np.random.Generator) -> Array:
    """Return a start of its own for each of several runs."""
    spread = np.ones(len(around))
    spread[: problem.n_theta] = 0.1 * np.abs(around[: problem.n_theta])
    return problem.box.clip(around + spread * rng.standard_normal(len(spread)))


def _high_order_arx(problem: Problem, orders: int) -> Conditional:
    """Fit every module, the target too, by a regularized ARX model with a broad fixed prior."""
    affordable = problem.n_samples // (3 * (len(problem.delays) + 1))
    order = max(min(affordable, 20), orders + 2)
    arx = replace(problem, target=NO_TARGET).with_modules(
        length=order, kernel=KERNELS["tc"], has_pole=False
    )
    evidence = Evidence(arx, tolerance=0)
    kernels = np.tile(arx.kernel.guess(_BROAD, 1 - 4 / max(order, 8)), (arx.n_filters, 1))
    noise, here = 0.03, None
    for _ in range(8):
        start_up = np.array([-math.log(noise), 0.0])
        here = evidence(arx.join(np.empty(0), math.log(noise), kernels, start_up))
        # The scoring step for σ̄² itself, which unlike one for its logarithm crosses decades.
        ratio = max(1 + here.noise_gradient / here.noise_information, 1e-3)
        if 0.3 < ratio < 3:
            break
        noise = max(noise * ratio, problem.noise.floor)
    assert here is not None
    point = here.point.copy()
    point[0] = max(point[0] + math.log(ratio), math.log(problem.noise.floor))
    return evidence(point)


def _least_squares_arx(broad: Conditional) -> Conditional | None:
    """Return the ARX model under a prior sized by least squares, if the broad one held it back.

    Smooth or collinear signals can need huge coefficients that nearly cancel. No slope of the
    evidence leads there from a prior of ordinary size.
    """
    arx, firsts = broad.problem, [block.start for block in broad.regression.blocks.filters]
    if broad.covariance.diagonal()[firsts].max() < _FELT * _BROAD:
        return None
    segments = [segment.signals[:, arx.lead + 1 :] for segment in arx.pilot.aligned]
    if not (depth := affordable_depth(segments, min(arx.length, 12))):
        return None
    data = LeastSquares(segments, [range(depth + 1)] + [range(depth)] * len(arx.delays))
    groups = [data.columns(k, int(k == 0)) for k in range(arx.n_filters)]
    orders = np.maximum(data.best_orders(0, groups)[0], 1)
    kept = np.concatenate([group[:order] for group, order in zip(groups, orders, strict=True)])
    coefficients, _, noise = data.solve(0, kept)
    noise = max(noise, arx.noise.floor)
    if data.n * (broad.coordinates.log_noise - math.log(noise)) < _MISFIT_MARGIN:
        return None
    kernels = [
        arx.kernel.guess(np.max(part**2) + noise, len(part) / (len(part) + 2))
        for part in np.split(coefficients, np.cumsum(orders)[:-1])
    ]
    start_up = np.array([math.log(1 + coefficients @ coefficients) - math.log(noise), 0.0])
    point = arx.join(np.empty(0), math.log(noise), np.array(kernels), start_up)
    return Evidence(arx, tolerance=0)(arx.box.clip(point))


def _kernel_guess(problem: Problem, least_decay: float, response: Array, variance: Array) -> Array:
    """Match a kernel to the size and the centre of mass of what stands out in a response."""
    energy = np.maximum(response**2 - 4 * variance, 0)
    energy[:2] += variance[:2] + 1e-300  # a filter that is not in use has neither
    mean_lag = energy @ np.arange(len(energy)) / energy.sum()
    decay = min(max(mean_lag / (1 + mean_lag), least_decay), 0.9)
    return problem.kernel.guess(energy.sum() * (1 - decay), decay)


def _reductions(
    problem: Problem, responses: Array, covariance: Array
) -> tuple[Array, Array, float]:
    """Reduce the ARX model to B/F by weighted null-space fitting, from several denominators.

    Returns the results that fit about as well as the best, and then the others together with the
    values that the reweighting began from, and the best one's χ².
    """
    nb, nf, order = problem.nb, problem.nf, responses.shape[1]
    a, target = np.concatenate([[1.0], -responses[0, :-1]]), responses[1]
    # The module is target/a = B/F, so B a − F target = 0, which is linear in θ.
    shifts = np.array([np.eye(order, k=-k) for k in range(max(nb, nf) + 1)])
    system = np.vstack([shifts[:nb] @ a, -shifts[1 : nf + 1] @ target, target]).T
    covariance = covariance[: 2 * order, : 2 * order]

    def normal_equations(thetas: Array) -> Array:
        by_own = np.tensordot(thetas[:, :nb], shifts[1 : nb + 1], 1)
        by_target = shifts[0] + np.tensordot(thetas[:, nb:], shifts[1 : nf + 1], 1)
        sensitivity = np.concatenate([by_own, by_target], axis=2)
        spread = sensitivity @ covariance @ sensitivity.transpose(0, 2, 1)
        spread += 1e-12 * spread.max(axis=(1, 2), keepdims=True) * shifts[0]
        return system.T @ np.linalg.solve(spread, system)

    def solved(normal: Array, right: Array) -> Array:
        ridge = np.eye(right.shape[1]) * (1e-12 * normal + 1e-100)
        return np.linalg.solve(normal + ridge, right[..., None])[..., 0]

    first = np.zeros((len(_POLES) if nf else 1, nb + nf))
    for theta, poles in zip(first, _POLES, strict=False):
        theta[nb : nb + len(poles)] = (poles if nf >= len(poles) else [-0.5])[:nf]
    normal = normal_equations(first)
    rest = normal[:, :nb, -1] - np.einsum("sij,sj->si", normal[:, :nb, nb:-1], first[:, nb:])
    first[:, :nb] = solved(normal[:, :nb, :nb], rest)

    plain = np.linalg.lstsq(system[:, :-1], target, rcond=None)[0]
    thetas = first = np.vstack([first, plain])
    for _ in range(_REWEIGHTINGS):
        normal = normal_equations(thetas)
        before, thetas = thetas, solved(normal[:, :-1, :-1], normal[:, :-1, -1])
        moved = thetas - before
        if np.einsum("si,sij,sj->s", moved, normal[:, :-1, :-1], moved).max() < 1:
            break
    residual = np.column_stack([thetas, -np.ones(len(thetas))])
    misfit = np.einsum("si,sij,sj->s", residual, normal_equations(thetas), residual)
    ranks = np.argsort(misfit)
    thetas, misfit = thetas[ranks], misfit[ranks]
    likely = misfit <= misfit[0] + max(misfit[0], _MISFIT_MARGIN)
    gaps = thetas[:, None] - thetas
    distances = np.einsum("sti,sij,stj->st", gaps, normal[ranks][:, :-1, :-1], gaps)
    is_new = ~np.tril(distances < 1, -1).any(axis=1)
    return thetas[likely & is_new], np.vstack([thetas[~likely], first]), float(misfit[0])
