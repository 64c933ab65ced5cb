"""A dense mass matrix that learns from the gradients as well as from the draws.

It is the geometric mean of the draws' covariance and the inverse covariance of the gradients
there. For a Gaussian that is exact after a few draws, where the first alone takes thousands.
"""

from typing import Any

import numpy as np
from pymc.step_methods.hmc.quadpotential import QuadPotential

from bayes_netid.core.arrays import Array

_TRUST = 5.0  # the first guess counts for this many draws
_LEAST_WAIT, _GROWTH = 10, 1.1  # it is renewed after so many more draws, and by this factor more


class Mass(QuadPotential):
    """The kinetic energy, starting from a ``root`` of the Laplace approximation's covariance."""

    dtype = "float64"

    def __init__(self, root: Array) -> None:
        super().__init__()
        self._first, self._to_first = root, np.linalg.inv(root)
        self.reset()

    def reset(self) -> None:
        """Forget what a chain has taught."""
        self._seen: list[tuple[Array, Array]] = []
        self._next_renewal: float = _LEAST_WAIT
        self._adopt(np.eye(len(self._first)))

    def update(self, sample: Array, grad: Array, tune: bool) -> None:
        """Learn from a draw of the tuning, in the coordinates that the first guess makes round."""
        if not tune:
            return
        self._seen.append((self._to_first @ sample, grad @ self._first))
        if len(self._seen) >= self._next_renewal:
            self._next_renewal = max(len(self._seen) + _LEAST_WAIT, _GROWTH * len(self._seen))
            recent: Array = np.array(self._seen[len(self._seen) // 8 :])  # the first may be far out
            guess = _TRUST / len(recent) * np.eye(len(sample))
            draws, gradients = (np.cov(recent[:, k].T) + guess for k in (0, 1))
            half, inverse_half = _power(gradients, 0.5), _power(gradients, -0.5)
            self._adopt(inverse_half @ _power(half @ draws @ half, 0.25))

    def velocity(self, x: Array, out: Any = None) -> Array:
        return np.dot(self._covariance, x, out=out)

    def energy(self, x: Array, velocity: Any = None) -> float:
        return float(x @ (self.velocity(x) if velocity is None else velocity)) / 2

    def velocity_energy(self, x: Array, v_out: Array) -> float:
        return self.energy(x, self.velocity(x, v_out))

    def random(self) -> Array:
        return self.rng.standard_normal(len(self._first)) @ self._inverse_root

    def _adopt(self, change: Array) -> None:
        root = self._first @ change
        self._covariance, self._inverse_root = root @ root.T, np.linalg.inv(root)


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent) @ vectors.T
