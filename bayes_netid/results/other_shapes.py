"""The other plausible structures in an EB result, and their part in its bands."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.threads import single_threaded
from bayes_netid.core.uncertainty.laplace import laplace, square_root
from bayes_netid.core.uncertainty.power_sums import (
    NoAllowedDrawsError,
    allowed_draws,
    in_power_sums,
)
from bayes_netid.model.equation import Equation
from bayes_netid.results.storage.files import fields_of, structure_of

#: The draws of an EB result, among which the shapes get their shares.
_MOST_DRAWS = 4000


class ShapeDraws(NamedTuple):
    """Rows of an equation's points, and of their filters in the user's units."""

    equation: Equation
    points: Array
    filters: Array


@dataclass(frozen=True, eq=False)
class OtherShape:
    """A structure that came near the chosen one in the search, and so has a share in the bands.

    It may differ in its orders, delays, filters, start or trend. ``point`` is its own optimum, and
    ``weight`` is the share of the bands' draws that come from it.
    """

    equation: Equation
    point: Array
    weight: float

    def draws(self, count: int) -> ShapeDraws:
        """Return this structure's share of ``count`` draws: weight · count of them, at most."""
        n_own = round(self.weight * count)
        return ShapeDraws(self.equation, self._stock.points[:n_own], self._stock.filters[:n_own])

    @cached_property
    def _stock(self) -> ShapeDraws:
        """The draws that `draws` takes from, made once from this structure's Laplace approximation.

        Near a pole-zero cancellation that Gaussian reaches unstable poles, which the data rule out.
        So if the estimate's response stays bounded over the record, draws whose response does not
        are dropped. Twice the structure's share are made, to allow for that. A process's draws with
        a negative time are dropped too, and may be all. The chosen structure makes up the number.
        """
        problem = self.equation.problem
        n_theta = problem.n_theta
        rng = np.random.default_rng(0)  # a result's bands must not change from call to call
        count = round(2 * _MOST_DRAWS * self.weight) + 1
        with single_threaded():
            e_step = in_power_sums(Evidence(problem, ROUGH)(self.point))
            root = square_root(laplace(e_step).root[problem.moving])
            # A positive diagonal makes it the Cholesky factor, the same on every processor.
            root *= np.sign(root.diagonal())
            try:
                moves, thetas = allowed_draws(e_step.problem, e_step.point, root, None, rng, count)
            except NoAllowedDrawsError:
                no_filters = np.empty((0, problem.n_filters, problem.length))
                return ShapeDraws(self.equation, np.empty((0, len(self.point))), no_filters)
            if problem.target.has_orders and problem.stays_bounded(self.point[:n_theta]):
                is_bounded = [problem.stays_bounded(theta) for theta in thetas]
                moves, thetas = moves[is_bounded], thetas[is_bounded]
            filters = e_step.draw(rng, moves).filters
        points = np.tile(self.point, (len(moves), 1))
        points[:, problem.moving] += moves
        points[:, :n_theta] = thetas
        return ShapeDraws(self.equation, points, filters * self.equation.units.filters[:, None])

    def saved(self) -> dict[str, Any]:
        """Return the fields that a file holds, from which `from_saved` rebuilds this structure."""
        return {
            "structure": fields_of(self.equation.structure),
            "length": self.equation.problem.length,
            "point": self.point,
            "weight": self.weight,
        }

    @classmethod
    def from_saved(cls, chosen: Equation, saved: dict[str, Any]) -> Self:
        """Return the shape that a file holds, on the data of the ``chosen`` equation."""
        built = Equation.build(structure_of(saved["structure"]), chosen.record, saved["length"])
        equation = replace(built, measured=chosen.measured, faults=chosen.faults, taps=chosen.taps)
        return cls(equation, np.array(saved["point"]), saved["weight"])
