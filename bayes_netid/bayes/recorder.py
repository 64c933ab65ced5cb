"""`NUTS` as `MISO.sample` runs it: on each imputation of the record, and drawing the filters."""

from typing import Any, ClassVar

import numpy as np

from bayes_netid.bayes.density import Density
from bayes_netid.bayes.imputations import Imputations
from bayes_netid.bayes.nuts import NUTS, Statistics
from bayes_netid.bayes.own_variables import Point
from bayes_netid.bayes.peaks import Peak, scattered
from bayes_netid.bayes.survey import Survey
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.conditional import Conditional

#: The statistic that carries each draw's `Latent` out of its process.
LATENT = "latent"


class Latent:
    """A draw's point and imputation, and the whitened linear unknowns that were drawn there."""

    def __init__(self, at: Conditional, imputation: int, rng: np.random.Generator) -> None:
        self.point, self.imputation, self.white = at.point, imputation, at.draw_white(rng)


class Recorder(NUTS):
    """Each draw has its `Latent`. After the tuning, any ``imputations`` share a chain's draws."""

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = NUTS.stats_dtypes_shapes | {
        LATENT: (object, None)
    }

    def __init__(
        self,
        *,
        model: Any,
        density: Density,
        peaks: list[Peak],
        imputations: Imputations,
        n_tune: int,
        n_draws: int,
        target_accept: float,
    ) -> None:
        self._marginal, self._imputations = density, imputations
        self._n_tune, self._n_draws = n_tune, n_draws
        # `sample` has found the modes already, which is all that the parent's constructor adds.
        self._set_up(Survey(density, peaks), model.value_vars, target_accept=target_accept)

    def _first_point(self, point: Point) -> Point:
        self._imputations.begin_chain(self._n_draws, self.rng)
        return self._density.values(scattered(self._density, self._highest, self.rng))

    def _draw(self, position: Array) -> tuple[Array, Statistics]:
        """Make one draw on the imputation whose turn it is, and draw its filters too."""
        imputation, draw = 0, self._n_made - self._n_tune
        if self._imputations and draw >= 0:
            imputation = self._imputations.schedule[draw]
            position, (found,) = self._imputations.advance(imputation, position, super()._draw)
        else:
            position, (found,) = super()._draw(position)
        latent = Latent(self._marginal.keep(position), imputation, self.rng)
        return position, [found | {LATENT: latent}]
