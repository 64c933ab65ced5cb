"""The first guess at a non-parametric model: a short ARX model under a broad, fixed prior."""

import math
from dataclasses import replace

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.core.likelihood.least_squares import LeastSquares, affordable_depth
from bayes_netid.core.parts.kernels import KERNELS
from bayes_netid.core.parts.modules import Poles
from bayes_netid.core.parts.polynomials import NO_TARGET
from bayes_netid.core.parts.problem import Problem

#: The ARX model only has to point the search to the right basin, and its cost grows with its order.
_MOST_LAGS = 20
#: The broad prior's variance of a leading coefficient, for signals of unit size.
_BROAD = 10.0
#: If the posterior keeps this share of that variance, the prior may have held a coefficient back.
_FELT = 1e-3
#: It did so if plain least squares gains this much in χ², which is beyond chance.
_MISFIT_MARGIN = 30.0


def arx_model(problem: Problem) -> Conditional:
    """Fit every module, the target too, by a regularized ARX model, to give initial values.

    The prior is broad. If plain least squares shows that it has still held large coefficients back,
    the model is fitted again.
    """
    broad = _under_broad_prior(problem)
    return _sized_by_least_squares(broad) or broad


def arx_start(problem: Problem, arx: Conditional, theta: Array, least_decay: float = 0.1) -> Array:
    """Return a start with this θ, whose noise and kernels are sized by a fitted ARX model.

    Each kernel matches the size and the decay of that model's filter, but has a decay β of at least
    ``least_decay``.
    """
    variances = arx.covariance.diagonal()
    kernels = [
        _kernel_guess(problem, least_decay, response, variances[block])
        for response, block in zip(arx.mean().filters, arx.regression.blocks.filters, strict=True)
    ]
    if problem.target:
        del kernels[1]  # that of the target's input, which follows the noise filter's

    # The transient's log scale is the ARX model's, or at least that for an extra variance of one.
    # It is then lowered by one, but not below zero.
    log_noise = arx.coordinates.log_noise
    log_transient = -log_noise
    if len(arx.coordinates.start):
        log_transient = max(arx.coordinates.start[0], log_transient)
    transient = np.array([max(log_transient - 1, 0), 0])  # log κ and logit γ
    point = problem.join(theta=theta, log_noise=log_noise, kernels=kernels, start=transient)
    return problem.box.clip(point)


def _under_broad_prior(problem: Problem) -> Conditional:
    """Fit the ARX model with fixed kernels, and estimate only the variance of its noise."""
    n_signals = len(problem.delays) + 1
    affordable = problem.n_samples // (3 * n_signals)  # three rows for each coefficient
    order = max(min(affordable, _MOST_LAGS), problem.nb + problem.nf + 2)
    arx = replace(problem, target=NO_TARGET)
    arx = arx.with_modules(length=order, kernel=KERNELS["tc"], poles=Poles.NONE)
    evidence = Evidence(arx, tolerance=0)
    decay = 1 - 4 / max(order, 8)  # the prior variance falls by about e⁴ over the lags
    kernels = np.tile(arx.kernel.guess(_BROAD, decay), (arx.n_filters, 1))

    noise = 0.03  # a first guess of σ̄², for an output of unit size
    for _ in range(8):
        transient = np.array([-math.log(noise), 0.0])  # an extra variance of one at the start
        here = evidence(arx.join(log_noise=math.log(noise), kernels=kernels, start=transient))
        # The scoring step for σ̄² itself, which unlike one for its logarithm crosses decades.
        ratio = max(1 + here.noise_gradient / here.noise_information, 1e-3)
        if 0.3 < ratio < 3:  # near enough for the one last step below
            break
        noise = max(noise * ratio, problem.noise.floor)
    point = here.point.copy()
    log_noise = here.coordinates.log_noise + math.log(ratio)
    point[arx.layout.log_noise] = max(log_noise, math.log(problem.noise.floor))
    return evidence(point)


def _sized_by_least_squares(broad: Conditional) -> Conditional | None:
    """Return the ARX model under a prior sized by least squares, if the broad one held it back.

    Smooth or collinear signals can need huge coefficients that nearly cancel. No slope of the
    evidence leads there from a prior of ordinary size.
    """
    arx = broad.problem
    first_lags = [block.start for block in broad.regression.blocks.filters]
    if broad.covariance.diagonal()[first_lags].max() < _FELT * _BROAD:
        return None

    # Plain least squares of the output on its own past and on the inputs, with orders by BIC.
    # The raw output keeps its missing rows, so that a multirate one affords no lags.
    pilot = arx.pilot
    segments = [
        np.vstack([raw.output, aligned.inputs])[:, arx.lead + 1 :]
        for raw, aligned in zip(pilot.segments, pilot.aligned, strict=True)
    ]
    depth = affordable_depth(segments, most=min(arx.length, 12))
    if not depth:
        return None
    data = LeastSquares(segments, [range(depth + 1)] + [range(depth)] * len(arx.delays))
    response = 0  # the column of the output at lag zero
    groups = [data.columns(k, first=1 if k == 0 else 0) for k in range(arx.n_filters)]
    best_orders, _ = data.best_orders(response, groups)
    orders = np.maximum(best_orders, 1)
    kept = np.concatenate([group[:order] for group, order in zip(groups, orders, strict=True)])
    solution = data.solve(response, kept)
    noise = max(solution.variance, arx.noise.floor)
    gain_in_chi_squared = data.n * (broad.coordinates.log_noise - math.log(noise))
    if gain_in_chi_squared < _MISFIT_MARGIN:
        return None

    # Each kernel gets the size of its largest coefficient, and a slower decay at a higher order.
    coefficients = solution.coefficients
    kernels = [
        arx.kernel.guess(np.max(part**2) + noise, len(part) / (len(part) + 2))
        for part in np.split(coefficients, np.cumsum(orders)[:-1])
    ]
    # The transient has the variance that unseen samples of unit size would add: 1 + Σ c².
    transient = np.array([math.log(1 + coefficients @ coefficients) - math.log(noise), 0.0])
    point = arx.join(log_noise=math.log(noise), kernels=kernels, start=transient)
    return Evidence(arx, tolerance=0)(arx.box.clip(point))


def _kernel_guess(problem: Problem, least_decay: float, response: Array, variance: Array) -> Array:
    """Return a kernel's hyperparameters for an estimated impulse response with this ``variance``.

    The energy of a lag is what its square exceeds that of two standard errors by. The prior
    variances fall geometrically, with the same sum and the same mean lag as those energies. The
    decay is kept between ``least_decay`` and 0.9.
    """
    energy = np.maximum(response**2 - 4 * variance, 0)
    # The first two lags always get some energy, even in a filter that is switched off.
    energy[:2] += variance[:2] + 1e-300
    mean_lag = energy @ np.arange(len(energy)) / energy.sum()
    decay = min(max(mean_lag / (1 + mean_lag), least_decay), 0.9)
    return problem.kernel.guess(energy.sum() * (1 - decay), decay)
