"""The prior that ``priors={"theta": "stable"}`` names: F is uniform among the stable polynomials.

F = 1 + f1 q⁻¹ + ... is stable if and only if all its reflection coefficients lie in (−1, 1), and
Levinson's recursion leads from those to F. B keeps its default prior.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from scipy.special import betaln

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.polynomials import Polynomials

STABLE = "stable"


def add_stable_theta(name: str, target: Polynomials, spreads: Array, dims: tuple[str, ...]) -> Any:
    """Add the free entries of θ to the current model, with F uniform among the stable polynomials.

    B is normal, with the standard deviations in the first entries of ``spreads``. F is uniform if
    each reflection coefficient k has (1 + k) / 2 ~ Beta(α, β), with `Reflections.beta_shapes`.
    """
    reflections = Reflections.of_target(target)
    n_b = reflections.n_b
    alpha, beta = reflections.beta_shapes
    # The volume of the stable polynomials' coefficients, which normalizes the density.
    log_volume = np.sum((alpha + beta - 1) * np.log(2) + betaln(alpha, beta))

    def draw(spreads: Any, size: Any) -> Any:
        b = pm.Normal.dist(0, spreads[:n_b])
        return reflections.theta_of(b, 2 * pm.Beta.dist(alpha, beta) - 1)

    def log_density(theta: Any, spreads: Any) -> Any:
        of_b = pm.logp(pm.Normal.dist(0, spreads[:n_b]), theta[:n_b]).sum()
        is_stable = pt.all(pt.abs(reflections.of(theta)) < 1)
        return pt.where(is_stable, of_b - log_volume, -np.inf)

    def centre(theta: Any, size: Any, spreads: Any) -> Any:
        """Return the θ at which PyMC starts by default: B and the reflection coefficients zero."""
        return reflections.theta_of(np.zeros(n_b), np.zeros(reflections.order))

    return pm.CustomDist(
        name,
        spreads,
        dist=draw,
        logp=log_density,
        support_point=centre,
        signature="(n)->(n)",
        class_name="StableTheta",
        default_transform=reflections,
        dims=dims,
    )


@dataclass
class Reflections(transforms.Transform):
    """From θ to its ``n_b`` entries of B, followed by the artanh of F's reflection coefficients.

    With n integrators, they are those of F / (1 − q⁻¹)ⁿ. There are ``order`` of them.
    """

    n_b: int
    order: int
    n_integrators: int

    name = "reflections"

    @classmethod
    def of_target(cls, target: Polynomials) -> Self:
        """Return the transform of a target's free coefficients."""
        n_b = int(np.count_nonzero(target.free < target.nb))
        return cls(n_b, target.size - n_b, target.n_integrators)

    @property
    def beta_shapes(self) -> tuple[Array, Array]:
        """The α and β of the recursion's Jacobian, Π (1 + k)^(α − 1) (1 − k)^(β − 1)."""
        steps = np.arange(self.order)
        return np.ceil(steps / 2) + 1, np.floor(steps / 2) + 1

    def theta_of(self, b: Any, reflections: Any) -> Any:
        """Return θ from B's entries and F's reflection coefficients, by Levinson's recursion."""
        f: list[Any] = []
        for step in range(self.order):
            k = reflections[step]
            f = [own + k * mirrored for own, mirrored in zip(f, f[::-1], strict=True)] + [k]
        for _ in range(self.n_integrators):  # times 1 − q⁻¹, without the dependent last coefficient
            f = [own - previous for own, previous in zip(f, [1.0, *f], strict=False)]
        return pt.concatenate([b, pt.stack(f)])

    def of(self, theta: Any) -> Any:
        """Return the reflection coefficients of θ's F, by Levinson's recursion run backwards."""
        whole = theta[self.n_b :]
        for _ in range(self.n_integrators):
            whole = 1 + pt.cumsum(whole)  # F / (1 − q⁻¹), after its leading 1
        f = [whole[lag] for lag in range(self.order)]
        reflections: list[Any] = []
        while f:
            k = f.pop()
            f = [(own - k * other) / (1 - k**2) for own, other in zip(f, f[::-1], strict=True)]
            reflections.insert(0, k)
        return pt.stack(reflections)

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Return the sampler's unconstrained vector for θ."""
        return pt.concatenate([value[: self.n_b], pt.arctanh(self.of(value))])

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Return θ for the sampler's unconstrained vector."""
        return self.theta_of(value[: self.n_b], pt.tanh(value[self.n_b :]))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Return the log Jacobian of the tanh and of Levinson's recursion together."""
        # With k = tanh x, 1 ± k = 2 / (1 + exp(∓2x)), and dk/dx = (1 + k)(1 − k).
        alpha, beta = self.beta_shapes
        doubled = 2 * value[self.n_b :]
        log_one_plus_k = np.log(2) - pt.softplus(-doubled)
        log_one_minus_k = np.log(2) - pt.softplus(doubled)
        return pt.sum(alpha * log_one_plus_k + beta * log_one_minus_k)
