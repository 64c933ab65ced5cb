"""Coordinates that take the funnel out of a latent Gaussian process.

The model writes an impulse response as g = L(h) z, with z standard normal and h = (λ, β). Where the
data fix g, z must shrink as L grows, so its spread changes with h and no one step size suits it.
Near the mode the log likelihood is about −½ gᵀJ g + jᵀg. Given h, z is then about normal:

    z = R⁻ᵀ (x + R⁻¹ Lᵀj),    R Rᵀ = I + LᵀJ L,    x standard normal.

The sampler moves x in the place of z, so it sees h almost as if g were integrated out. This is a
change of variables, and leaves the posterior exact however rough J and j are. The weights of a
trend or a cycle are treated in the same way.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayes_netid.bayes.model_density import ModelDensity
from bayes_netid.bayes.own_variables import Point
from bayes_netid.core.arrays import Array, Indices

_STEP = 1e-5  # of a finite difference
_FARTHEST = 30.0  # a logarithm or a logit in h, beyond which L(h) may not be computable


@dataclass(frozen=True)
class Block:
    """One whitened vector z of a Gaussian process g = L(h) z, and what the data say about g.

    Attributes
    ----------
    places
        Where z lies in the position.
    hyper, slopes
        The hyperparameters are h = ``hyper`` + ``slopes`` · (position − mode).
    root
        The function from h to L(h), a square root of the prior covariance of g.
    information, information_vector
        J and j of the approximate log likelihood, −½ gᵀJ g + jᵀg.
    """

    places: Indices
    hyper: Array
    slopes: Array
    root: Callable[[Array], Array]
    information: Array
    information_vector: Array

    def normal_at(self, hyper: Array) -> "Normal":
        """Return the approximate posterior of z for these hyperparameters.

        Its precision is I + LᵀJ L = R Rᵀ, and its mean is R⁻ᵀR⁻¹ Lᵀj.
        """
        root = self.root(hyper)
        precision = root.T @ self.information @ root
        precision.flat[:: len(root) + 1] += 1  # the diagonal
        factor, has_failed = lapack.dpotrf(precision, lower=True)
        if has_failed:  # h is so far out that the sampler must reject it
            factor = np.full_like(precision, np.nan)
        return Normal(factor, _solved(factor, self.information_vector @ root))


class Normal(NamedTuple):
    """The normal distribution of z = R⁻ᵀ (x + ``shift``), where x is standard normal.

    The ``factor`` R is the lower Cholesky factor of its precision.
    """

    factor: Array
    shift: Array

    def white(self, standard: Array) -> Array:
        """Return the model's variable z, for the sampler's variable x."""
        return _solved(self.factor, standard + self.shift, transposed=True)

    def standard(self, white: Array) -> Array:
        """Return the sampler's variable x = Rᵀz − shift, for the model's variable z."""
        return white @ self.factor - self.shift

    @property
    def log_jacobian(self) -> float:
        """log det ∂z/∂x."""
        return -float(np.log(self.factor.diagonal()).sum())


class Centred:
    """A model's log density, with each block's z replaced by its standardized variable x."""

    def __init__(self, density: ModelDensity, blocks: Sequence[Block], mode: Array) -> None:
        self._density = density
        self._blocks = blocks
        self._mode = mode

    def __call__(self, position: Array) -> tuple[float, Array]:
        """Return the log density in the centred coordinates, and its gradient."""
        normals = self._normals(position)
        original = self._original(position, normals)
        value, by_original = self._density(original)

        gradient = by_original.copy()
        for block, normal in zip(self._blocks, normals, strict=True):
            value += normal.log_jacobian
            by_white = by_original[block.places]  # the gradient by z
            standard = position[block.places]
            gradient[block.places] = _solved(normal.factor, by_white)

            # For a fixed x, h also moves z and the Jacobian. Finite differences give that part.
            hyper = self._hyper(block, position)
            for step, slopes in zip(_STEP * np.eye(len(hyper)), block.slopes, strict=True):
                nearby = block.normal_at(hyper + step)
                change = by_white @ (nearby.white(standard) - original[block.places])
                change += nearby.log_jacobian - normal.log_jacobian
                gradient += change / _STEP * slopes
        return value, gradient

    def position(self, point: Mapping[str, Array]) -> Array:
        """Return PyMC's dictionary of values as a vector in the centred coordinates."""
        position = self._density.position(point)
        for block, normal in zip(self._blocks, self._normals(position), strict=True):
            position[block.places] = normal.standard(position[block.places])
        return position

    def values(self, position: Array) -> Point:
        """Return PyMC's dictionary of values for a vector in the centred coordinates."""
        return self._density.values(self._original(position, self._normals(position)))

    def _hyper(self, block: Block, position: Array) -> Array:
        """Return a block's hyperparameters h at a position, linearized at the mode and clipped."""
        hyper = block.hyper + block.slopes @ (position - self._mode)
        return np.fmin(np.fmax(hyper, -_FARTHEST), _FARTHEST)

    def _normals(self, position: Array) -> list[Normal]:
        """Return the approximate posterior of each block's z, at a position's hyperparameters."""
        return [block.normal_at(self._hyper(block, position)) for block in self._blocks]

    def _original(self, position: Array, normals: Sequence[Normal]) -> Array:
        """Return the position in the model's own coordinates, with each block's x turned into z."""
        original = position.copy()
        for block, normal in zip(self._blocks, normals, strict=True):
            original[block.places] = normal.white(position[block.places])
        return original


def _solved(lower: Array, vector: Array, *, transposed: bool = False) -> Array:
    """Return R⁻¹ vector for a lower triangular R, or R⁻ᵀ vector if ``transposed``."""
    solution, _ = lapack.dtrtrs(lower, vector, lower=True, trans=transposed)
    return np.asarray(solution)
