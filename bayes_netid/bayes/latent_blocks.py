"""The Gaussian processes among a model's variables, each with the J and j that `centring` needs."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_netid.bayes.centring import Block
from bayes_netid.bayes.model_density import ModelDensity
from bayes_netid.bayes.own_variables import OwnVariables
from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.likelihood.prediction import noise_spread, residuals
from bayes_netid.core.parts.problem import Coefficients, Problem

#: The standard normal variables that hyperparameters scale.
WHITE = ("white_response", "white_level")

_STEP = 1e-5  # of a finite difference
_UNRESOLVED = 1e-10  # a singular value of L, relative to the largest, that rounding would swamp


class _Process(NamedTuple):
    """One Gaussian process g = L(h) z of an equation, where z is standard normal.

    Attributes
    ----------
    places, hyper_places
        Where z lies in the position, and where h lies in the core's point.
    root
        The function from h to L(h).
    regressors : (len(g), n_samples)
        What each entry of g adds to the prediction, over the noise's standard deviation.
    """

    places: Indices
    hyper_places: Indices
    root: Callable[[Array], Array]
    regressors: Array


def blocks_of(density: ModelDensity, own: OwnVariables, mode: Array) -> Iterator[Block]:
    """Yield a `Block` for each Gaussian process that an equation has among the sampled variables.

    Each holds the approximation −½ gᵀJ g + jᵀg of the log likelihood at the ``mode``. J comes from
    the regressors, and j is chosen to match the model's own gradient there.
    """
    white = [place for name in WHITE for place in density.places(own.free.get(name))]
    if not white:
        return
    point = own.core_point(density.values(mode))
    slopes = np.zeros((len(point), len(mode)))  # of the core's point, by the position
    for place in np.delete(np.arange(len(mode)), white):
        nearby = mode.copy()
        nearby[place] += _STEP
        slopes[:, place] = (own.core_point(density.values(nearby)) - point) / _STEP

    _, gradient = density(mode)
    for process in _processes(density, own, point):
        hyper = point[process.hyper_places]
        z = mode[process.places]
        root = process.root(hyper)
        information = process.regressors @ process.regressors.T
        on_white = root.T @ information @ root
        information *= _information_ratio(density, mode, process.places, on_white)

        # The gradient by z is Lᵀ(j − J g) − z, so j = L⁻ᵀ(gradient + z) + J L z.
        by_response, *_ = np.linalg.lstsq(root.T, gradient[process.places] + z, rcond=_UNRESOLVED)
        vector = by_response + information @ root @ z
        own_slopes = slopes[process.hyper_places]
        yield Block(process.places, hyper, own_slopes, process.root, information, vector)


def _information_ratio(
    density: ModelDensity, mode: Array, places: Indices, expected: Array
) -> float:
    """Return the factor by which the model's information on a z exceeds the ``expected`` matrix.

    That matrix assumes normal errors and the original record, so the factor differs from one under
    another likelihood or other data. It is measured by a finite difference of the gradient, along
    the entry of z that the data determine best. It is 0 if that gives no positive number.
    """
    best = expected.diagonal().argmax()
    place = places[best]
    step = 1e-2 / np.sqrt(1 + expected[best, best])  # a hundredth of a standard error
    nearby = mode.copy()
    nearby[place] += step
    _, gradient = density(mode)
    _, gradient_nearby = density(nearby)
    curvature = (gradient[place] - gradient_nearby[place]) / step
    ratio = (curvature - 1) / expected[best, best]  # the prior of z accounts for the 1
    return float(ratio) if 0 < ratio < np.inf else 0.0


def _processes(density: ModelDensity, own: OwnVariables, point: Array) -> Iterator[_Process]:
    """Yield an equation's latent Gaussian processes: each filter, and each experiment's level."""
    problem = own.equation.problem
    responses = density.places(own.free.get("white_response"))
    if len(responses):
        by_filter = responses.reshape(problem.n_filters, problem.length)
        entries = np.arange(by_filter.size).reshape(by_filter.shape)
        for k in problem.active_filters:
            regressors = _regressors(problem, point, "filters", entries[k])
            root = partial(_kernel_root, problem)
            yield _Process(by_filter[k], problem.layout.kernels[k], root, regressors)

    weights = density.places(own.free.get("white_level"))
    if len(weights):
        by_experiment = weights.reshape(problem.n_experiments, -1)
        entries = np.arange(problem.n_offsets).reshape(problem.n_experiments, -1)
        for places, (_offset, *terms) in zip(by_experiment, entries, strict=True):
            regressors = _regressors(problem, point, "offsets", np.array(terms))
            yield _Process(places, problem.layout.level, partial(_level_root, problem), regressors)


def _regressors(problem: Problem, point: Array, part: str, entries: Indices) -> Array:
    """Return the regressors (n_entries, n_samples) of some linear coefficients.

    ``part`` names a field of `Coefficients`, and ``entries`` are flat indices into it. Each row is
    the fall of the residuals when that entry goes from 0 to 1, over the noise's standard deviation.
    """
    coefficients = Coefficients(
        np.zeros((problem.n_filters, problem.length)),
        np.zeros((len(problem.segments), problem.n_states)),
        np.zeros(problem.n_offsets),
    )
    unexplained = residuals(problem, point, coefficients)
    varied = getattr(coefficients, part)
    rows = []
    for entry in entries:
        varied.flat[entry] = 1
        rows.append(unexplained - residuals(problem, point, coefficients))
        varied.flat[entry] = 0
    return np.array(rows) / noise_spread(problem, point)


def _kernel_root(problem: Problem, hyper: Array) -> Array:
    """Return L with L Lᵀ the prior covariance of a filter that has these hyperparameters."""
    return problem.kernel.factor(hyper, problem.length).root


def _level_root(problem: Problem, hyper: Array) -> Array:
    """Return the diagonal L with L Lᵀ the prior covariance of a trend's and cycles' weights."""
    return np.diag(problem.level.spreads(hyper))
