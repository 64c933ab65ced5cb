"""Whether the evidence clearly prefers another kernel to the stable spline."""

import math
from functools import partial

import numpy as np
from scipy.special import expit

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.parts.kernels import KERNELS, Kernel
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.search.climb import SIGNIFICANT, Effort, Optimum, carried_over

#: What "dc" must gain on top of the margin, for each hyperparameter that it adds.
_CHANCE = 1 / 3
#: Its first step promises little of what it gains, which often lies at ρ of the other sign.
_PROMISED = 0.3
#: From this many samples on the prior's bias weighs more, and a smaller promise is followed up.
_LONG = 1000
#: A filter's shape counts if it has this decay, and a log scale this near the largest.
_LASTING, _MINOR = 0.05, 7.0


def other_kernel(optimum: Optimum, margin: float = SIGNIFICANT) -> tuple[Optimum, bool] | None:
    """Return the best optimum under another kernel, if it is higher, and whether by ``margin``."""
    problem = optimum.problem
    prices = {name: _CHANCE * problem.n_filters * (name == "dc") for name in KERNELS}

    def attempt(name: str) -> list[Optimum]:
        other = problem.with_modules(kernel=KERNELS[name])
        least = max(prices[name] - SIGNIFICANT, 0)  # many filters gain that much by chance
        found = carried_over(optimum, other, partial(converted, old=problem, new=other), least)
        return [found] if found else []

    def gain(other: Optimum) -> float:
        return other.at.value - prices[other.problem.kernel.name] - optimum.at.value

    if problem.kernel.name != "tc":
        found = [
            other for name in KERNELS.keys() - {problem.kernel.name} for other in attempt(name)
        ]
    elif _promise_of_dc(optimum) > _PROMISED * (margin + prices["dc"]) * min(
        _LONG / problem.n_samples, 1
    ):
        found = attempt("dc")
        if found and gain(found[0]) > margin and _is_smoother(found[0]):
            found += attempt("ss")
    else:
        found = []
    best = max(found, key=gain, default=None)
    return None if best is None else (best, gain(best) > margin)


def with_kernel(optimum: Optimum, kernel: Kernel, effort: Effort) -> Optimum:
    """Go on under another kernel, with the iterations that are left."""
    old, new = optimum.problem, optimum.problem.with_modules(kernel=kernel)
    if old.kernel.name == kernel.name:
        return optimum
    left = effort._replace(max_iter=max(effort.max_iter + 1 - len(optimum.path), 0))
    moved = carried_over(optimum, new, partial(converted, old=old, new=new), -math.inf, left)
    assert moved is not None
    return moved


def converted(point: Array, old: Problem, new: Problem) -> Array:
    """Carry a point to another kernel, keeping each prior's first variance and its decay."""
    theta, log_noise, kernels, *others = old.split(point)
    if old.kernel.name == new.kernel.name:
        return point
    hypers = []
    for log_scale, logit, *_ in kernels:
        decay = min(max(expit(logit) ** old.kernel.decay_power, 1e-9), 1 - 1e-9)
        hyper = new.kernel.guess(math.exp(log_scale), decay)
        hyper[2:] = 2 * math.atanh(math.sqrt(decay))  # "tc" is "dc" with ρ = √β
        hypers.append(hyper)
    return new.join(theta, log_noise, np.array(hypers), *others)


def _promise_of_dc(optimum: Optimum) -> float:
    """Score test: the gain that the first step from "tc" into "dc" promises."""
    problem = optimum.problem.with_modules(kernel=KERNELS["dc"])
    point = converted(optimum.at.point, optimum.problem, problem)
    at = Evidence(problem, ROUGH, slopes=False)(point, optimum.at.regression.lengths)
    gradient, information = at.kernel_gradient.ravel(), at.kernel_information
    # The ridge is a prior on the step: a collapsed kernel has no curvature and promises nothing.
    return (
        float(gradient @ np.linalg.solve(information + 0.05 * np.eye(len(gradient)), gradient)) / 2
    )


def _is_smoother(dc: Optimum) -> bool:
    """Whether "ss" may do better still: some filter is smoother than "tc", and none alternates."""
    log_scales, logits, correlations = dc.at.coordinates.kernels.T
    rho, decays = np.tanh(correlations / 2), expit(logits)
    alternates = (rho < 0) & (decays > _LASTING) & (log_scales > log_scales.max() - _MINOR)
    return bool((rho > np.sqrt(decays)).any() and not alternates.any())
