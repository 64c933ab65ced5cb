"""The package's step method, on PyMC's public NUTS."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from bayes_netid.bayes.density import Density
from bayes_netid.bayes.imputations import Imputations
from bayes_netid.bayes.jumps import Jumps
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional

#: The statistic that carries each draw's `Latent` out of its process.
LATENT = "latent"

Point = dict[str, Array]


class Latent:
    """A draw's point and imputation, and the whitened linear unknowns that were drawn there."""

    def __init__(self, at: Conditional, imputation: int, rng: np.random.Generator) -> None:
        self.point, self.imputation, self.white = at.point, imputation, at.draw_white(rng)


class Sampler(pm.NUTS):
    """NUTS and ``jumps``. Each draw has its `Latent`, and any ``imputations`` take turns."""

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = pm.NUTS.stats_dtypes_shapes | {
        LATENT: (object, None)
    }

    def __init__(
        self,
        *args: Any,
        density: Density,
        imputations: Imputations,
        jumps: Jumps,
        schedule: tuple[int, int],
        **options: Any,
    ) -> None:
        self.density, self.imputations, self._made = density, imputations, 0
        self.jumps, (self.n_tune, self.n_draws) = jumps, schedule
        super().__init__(*args, **options)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        self.number = self._made % (self.n_tune + self.n_draws)  # within its chain
        self._made += 1
        if not self.number:
            self.begin_chain()
        statistics: dict[str, Any] = {}
        nuts, position, imputation = super().step, self.density.position(point), 0

        def transition(state: Array) -> Array:
            with np.errstate(all="ignore"):
                if self.number >= self.n_tune:  # the mass matrix is that of one mode
                    state = self.jumps(state, self.rng)
                end, (found,) = nuts(self.density.values(state))
            statistics.update(found)
            return self.density.position(end)

        if self.imputations and self.number >= self.n_tune:
            imputation = (self._first + self.number) % len(self.imputations)
            position = self.imputations.advance(imputation, position, transition)
        else:
            position = transition(position)
        latent = Latent(self.density.keep(position), imputation, self.rng)
        return self.density.values(position), [statistics | {LATENT: latent}]

    def begin_chain(self) -> None:
        """Forget the last chain, if this object has made one."""
        self.imputations.reset()
        self._first = int(self.rng.integers(len(self.imputations))) if self.imputations else 0


def initial_points(
    density: Density, mode: Array, root: Array, chains: int, rng: np.random.Generator
) -> list[Point]:
    """Scatter a point for each chain around the mode, given a root of the covariance there."""
    lowest, points = density(mode)[0] - 3 * len(mode), []
    for _ in range(chains):
        offset = root @ rng.standard_normal(len(mode))
        while not density(mode + offset)[0] > lowest:
            offset /= 2
        points.append(density.values(mode + offset))
    return points
