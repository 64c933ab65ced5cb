"""Coordinates that take the funnel out of a latent Gaussian process.

The model writes an impulse response as g = L(h) z, with z standard normal and h = (λ, β). Where the
data fix g, z must shrink as L grows, so its spread changes with h and no one step size suits it.
Near the mode the log likelihood is about −½ gᵀJ g + jᵀg. Given h, z is then about normal:

    z = R⁻ᵀ (x + R⁻¹ Lᵀj),    R Rᵀ = I + LᵀJ L,    x standard normal.

The sampler moves x in the place of z, so it sees h almost as if g were integrated out. This is a
change of variables, and leaves the posterior exact however rough J and j are. The weights of a
trend or a cycle are treated in the same way.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayes_netid.bayes.model_density import ModelDensity
from bayes_netid.bayes.own_variables import OwnVariables, Point
from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.likelihood.prediction import noise_spread, residuals
from bayes_netid.core.parts.problem import Coefficients, Problem

#: The standard normal variables that hyperparameters scale.
WHITE = ("white_response", "white_level")

_STEP = 1e-5  # of a finite difference
_FARTHEST = 30.0  # a logarithm or a logit in h, beyond which L(h) may not be computable
_UNRESOLVED = 1e-10  # a singular value of L, relative to the largest, that rounding would swamp


@dataclass(frozen=True)
class Block:
    """One vector z, at these ``places`` of the position.

    Its h is ``hyper`` + ``slopes`` · (position − mode), and ``root`` returns L(h). J is the
    ``information``, and j the ``information_vector``.
    """

    places: Indices
    hyper: Array
    slopes: Array
    root: Callable[[Array], Array]
    information: Array
    information_vector: Array

    def normal_at(self, hyper: Array) -> "Normal":
        """Return the approximate posterior of z."""
        root = self.root(hyper)
        precision = root.T @ self.information @ root
        precision.flat[:: len(root) + 1] += 1  # the diagonal
        factor, has_failed = lapack.dpotrf(precision, lower=True)
        if has_failed:  # h is so far out that the sampler must reject it
            factor = np.full_like(precision, np.nan)
        return Normal(factor, _solved(factor, self.information_vector @ root))


class Normal(NamedTuple):
    """The distribution of z = R⁻ᵀ (x + ``shift``), where R is the ``factor``."""

    factor: Array
    shift: Array

    def white(self, standard: Array) -> Array:
        """Return z for x."""
        return _solved(self.factor, standard + self.shift, transposed=True)

    def standard(self, white: Array) -> Array:
        """Return x for z."""
        return white @ self.factor - self.shift

    @property
    def log_jacobian(self) -> float:
        """log det ∂z/∂x."""
        return -float(np.log(self.factor.diagonal()).sum())


class Centred:
    """A model's density, with x in the place of the z of each block."""

    def __init__(
        self, density: ModelDensity, equations: Sequence[OwnVariables], mode: Array
    ) -> None:
        self._density, self._mode = density, mode
        self._blocks = [block for own in equations for block in _blocks(density, own, mode)]

    def __call__(self, position: Array) -> tuple[float, Array]:
        normals = self._normals(position)
        original = self._original(position, normals)
        value, by_original = self._density(original)

        gradient = by_original.copy()
        for block, normal in zip(self._blocks, normals, strict=True):
            value += normal.log_jacobian
            by_white, standard = by_original[block.places], position[block.places]
            gradient[block.places] = _solved(normal.factor, by_white)

            # For a fixed x, h also moves z and the Jacobian.
            hyper = self._hyper(block, position)
            for step, slopes in zip(_STEP * np.eye(len(hyper)), block.slopes, strict=True):
                nearby = block.normal_at(hyper + step)
                change = by_white @ (nearby.white(standard) - original[block.places])
                change += nearby.log_jacobian - normal.log_jacobian
                gradient += change / _STEP * slopes
        return value, gradient

    def position(self, point: Mapping[str, Array]) -> Array:
        """Return the position of a sampler's point."""
        position = self._density.position(point)
        for block, normal in zip(self._blocks, self._normals(position), strict=True):
            position[block.places] = normal.standard(position[block.places])
        return position

    def values(self, position: Array) -> Point:
        """Undo `position`."""
        return self._density.values(self._original(position, self._normals(position)))

    def _hyper(self, block: Block, position: Array) -> Array:
        hyper = block.hyper + block.slopes @ (position - self._mode)
        return np.fmin(np.fmax(hyper, -_FARTHEST), _FARTHEST)

    def _normals(self, position: Array) -> list[Normal]:
        return [block.normal_at(self._hyper(block, position)) for block in self._blocks]

    def _original(self, position: Array, normals: Sequence[Normal]) -> Array:
        original = position.copy()
        for block, normal in zip(self._blocks, normals, strict=True):
            original[block.places] = normal.white(position[block.places])
        return original


def _solved(lower: Array, vector: Array, *, transposed: bool = False) -> Array:
    solution, _ = lapack.dtrtrs(lower, vector, lower=True, trans=transposed)
    return np.asarray(solution)


# Finding the blocks, and their J and j


class _Process(NamedTuple):
    """The ``places`` of a z in the position, those of its h in the core's point, and L(h).

    The ``regressors`` have a row for each entry of g, and are divided by the noise's spread.
    """

    places: Indices
    hyper_places: Indices
    root: Callable[[Array], Array]
    regressors: Array


def _blocks(density: ModelDensity, own: OwnVariables, mode: Array) -> Iterator[Block]:
    """Yield a block for each Gaussian process that an equation has among the sampled variables."""
    white = [place for name in WHITE for place in density.places(own.free.get(name))]
    if not white:
        return
    point = own.core_point(density.values(mode))
    slopes = np.zeros((len(point), len(mode)))
    for place in np.delete(np.arange(len(mode)), white):
        nearby = mode.copy()
        nearby[place] += _STEP
        slopes[:, place] = (own.core_point(density.values(nearby)) - point) / _STEP

    _, gradient = density(mode)
    for process in _processes(density, own, point):
        hyper, z = point[process.hyper_places], mode[process.places]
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
    """Return the model's information on a z over that ``expected`` of normal errors on the record.

    It is not one under another likelihood or other data. The best-known entry of z measures it.
    """
    best = expected.diagonal().argmax()
    step = 1e-2 / np.sqrt(1 + expected[best, best])
    nearby = mode.copy()
    nearby[places[best]] += step
    curvature = (density(mode)[1] - density(nearby)[1])[places[best]] / step
    ratio = (curvature - 1) / expected[best, best]
    return float(ratio) if 0 < ratio < np.inf else 0.0


def _processes(density: ModelDensity, own: OwnVariables, point: Array) -> Iterator[_Process]:
    problem = own.equation.problem
    responses = density.places(own.free.get("white_response"))
    if len(responses):
        by_filter = responses.reshape(problem.n_filters, problem.length)
        entries = np.arange(by_filter.size).reshape(by_filter.shape)
        for k in range(0 if problem.noise.has_filter else 1, problem.n_filters):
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
    """Return what a unit in each of these entries of a ``part`` of `Coefficients` predicts."""
    coefficients = Coefficients(
        np.zeros((problem.n_filters, problem.length)),
        np.zeros((len(problem.segments), problem.n_states)),
        np.zeros(problem.n_offsets),
    )
    unexplained, rows = residuals(problem, point, coefficients), []
    for entry in entries:
        getattr(coefficients, part).flat[entry] = 1
        rows.append(unexplained - residuals(problem, point, coefficients))
        getattr(coefficients, part).flat[entry] = 0
    return np.array(rows) / noise_spread(problem, point)


def _kernel_root(problem: Problem, hyper: Array) -> Array:
    return problem.kernel.factor(hyper, problem.length).root


def _level_root(problem: Problem, hyper: Array) -> Array:
    return np.diag(problem.level.spreads(hyper))
