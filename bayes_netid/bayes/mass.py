"""A dense mass matrix that learns from the gradients as well as from the draws.

It is the geometric mean of the draws' covariance and the inverse covariance of the gradients
there. For a Gaussian that is exact after a few draws, where the first alone takes thousands.
"""

from typing import Any

import numpy as np
from pymc.step_methods.hmc.quadpotential import QuadPotential

from bayes_netid.core.arrays import Array

_TRUST = 5.0  # the first guess counts for this many draws
_LEAST_WAIT = 10  # the fewest draws between two estimates of the matrix
_GROWTH = 1.1  # the least factor by which the number of draws grows between them


class Mass(QuadPotential):
    """The kinetic energy pᵀC p / 2 of Hamiltonian Monte Carlo, for a momentum p.

    C is the inverse of the mass matrix, and estimates the posterior covariance. The first guess is
    ``root`` · ``root``ᵀ, from the Laplace approximation. The methods are those that PyMC calls, in
    which ``x`` is the momentum.
    """

    dtype = "float64"

    def __init__(self, root: Array) -> None:
        super().__init__()
        self._first = root
        self._to_first = np.linalg.inv(root)
        self.reset()

    def reset(self) -> None:
        """Return to the first guess, and forget the draws so far."""
        self._seen: list[tuple[Array, Array]] = []
        self._next_renewal: float = _LEAST_WAIT
        self._adopt(np.eye(len(self._first)))

    def update(self, sample: Array, grad: Array, tune: bool) -> None:
        """Record a draw of the tuning with its gradient, and now and then estimate C anew.

        With D and G the covariances of the draws and of the gradients, C solves C G C = D. All are
        taken in the coordinates in which the first guess is the identity.
        """
        if not tune:
            return
        self._seen.append((self._to_first @ sample, grad @ self._first))
        n_seen = len(self._seen)
        if n_seen < self._next_renewal:
            return
        self._next_renewal = max(n_seen + _LEAST_WAIT, _GROWTH * n_seen)
        recent: Array = np.array(self._seen[n_seen // 8 :])  # the first eighth may be far out
        draws, gradients = recent[:, 0], recent[:, 1]
        guess = _TRUST / len(recent) * np.eye(len(sample))
        of_draws = np.cov(draws.T) + guess
        of_gradients = np.cov(gradients.T) + guess
        half = _power(of_gradients, 0.5)
        inverse_half = _power(of_gradients, -0.5)
        self._adopt(inverse_half @ _power(half @ of_draws @ half, 0.25))

    def velocity(self, x: Array, out: Any = None) -> Array:
        """Return the velocity C x for the momentum x."""
        return np.dot(self._covariance, x, out=out)

    def energy(self, x: Array, velocity: Any = None) -> float:
        """Return the kinetic energy xᵀC x / 2 for the momentum x."""
        return float(x @ (self.velocity(x) if velocity is None else velocity)) / 2

    def velocity_energy(self, x: Array, v_out: Array) -> float:
        """Return the kinetic energy, and write the velocity into ``v_out``."""
        return self.energy(x, self.velocity(x, v_out))

    def random(self) -> Array:
        """Draw a momentum, which is normal with the covariance C⁻¹."""
        return self.rng.standard_normal(len(self._first)) @ self._inverse_root

    def _adopt(self, change: Array) -> None:
        """Set C = R Rᵀ, where R is the first guess's root times ``change``."""
        root = self._first @ change
        self._covariance = root @ root.T
        self._inverse_root = np.linalg.inv(root)


def _power(matrix: Array, exponent: float) -> Array:
    """Return a power of a symmetric matrix, with its eigenvalues kept above rounding error."""
    values, vectors = np.linalg.eigh(matrix)
    largest = values[-1]
    return (vectors * np.maximum(values, 1e-14 * largest) ** exponent) @ vectors.T
