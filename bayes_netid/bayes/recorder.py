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
    """What is stored beside one draw of η, from which its filters are rebuilt afterwards.

    Attributes
    ----------
    point, imputation
        The draw as the core's point, and the number of the imputation that it was made on.
    white
        A draw, given that point, of the whitened filters, the initial states and the offsets.
    """

    def __init__(self, at: Conditional, imputation: int, rng: np.random.Generator) -> None:
        self.point = at.point
        self.imputation = imputation
        self.white = at.draw_white(rng)


class Recorder(NUTS):
    """`NUTS` on the marginalized density, which adds a `Latent` to each draw's statistics.

    After the tuning, a chain's draws are shared out among any ``imputations`` of the record.
    """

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
        self._marginal = density
        self._imputations = imputations
        self._n_tune = n_tune
        self._n_draws = n_draws
        # `sample` has found the modes already, which is all that the parent's constructor adds.
        self._set_up(Survey(density, peaks), model.value_vars, target_accept=target_accept)

    def _first_point(self, point: Point) -> Point:
        """Schedule a new chain's imputations, and return a random start near the highest mode."""
        self._imputations.begin_chain(self._n_draws, self.rng)
        return self._density.values(scattered(self._density, self._highest, self.rng))

    def _draw(self, position: Array) -> tuple[Array, Statistics]:
        """Make one draw on the imputation whose turn it is, and draw its filters too."""
        imputation = 0
        draw = self._n_made - self._n_tune  # negative during the tuning
        if self._imputations and draw >= 0:
            imputation = self._imputations.schedule[draw]
            position, (found,) = self._imputations.advance(imputation, position, super()._draw)
        else:
            position, (found,) = super()._draw(position)
        latent = Latent(self._marginal.keep(position), imputation, self.rng)
        return position, [found | {LATENT: latent}]
