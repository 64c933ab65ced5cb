"""The other plausible structures in an EB result, and their part in its bands."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.threads import single_threaded
from bayes_netid.core.uncertainty.laplace import laplace, square_root
from bayes_netid.core.uncertainty.power_sums import allowed_draws, in_power_sums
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
    """The optimum under other orders, delays, filters, start or trend, and its weight."""

    equation: Equation
    point: Array
    weight: float

    def draws(self, count: int) -> ShapeDraws:
        """Return its share of so many draws, from its Laplace approximation.

        Near a cancellation that Gaussian reaches unstable poles, which the data rule out. So where
        the estimate stays bounded over the record, only the draws that do so are kept.
        """
        n_own = round(self.weight * count)
        return ShapeDraws(self.equation, self._stock.points[:n_own], self._stock.filters[:n_own])

    @cached_property
    def _stock(self) -> ShapeDraws:
        """All the draws that `draws` takes from. Twice its share are made, as some are dropped."""
        problem = self.equation.problem
        n = problem.n_theta
        rng = np.random.default_rng(0)  # a result's bands must not change from call to call
        count = round(2 * _MOST_DRAWS * self.weight) + 1
        with single_threaded():
            at = in_power_sums(Evidence(problem, ROUGH)(self.point))
            root = square_root(laplace(at).root[problem.moving])
            root *= np.sign(root.diagonal())  # Cholesky's, which is the same on every processor
            moves, thetas = allowed_draws(at.problem, at.point, root, None, rng, count)
            if problem.target.has_orders and problem.stays_bounded(self.point[:n]):
                is_bounded = [problem.stays_bounded(theta) for theta in thetas]
                moves, thetas = moves[is_bounded], thetas[is_bounded]
            filters = at.draw(rng, moves).filters
        points = np.tile(self.point, (len(moves), 1))
        points[:, problem.moving] += moves
        points[:, :n] = thetas
        return ShapeDraws(self.equation, points, filters * self.equation.units.filters[:, None])

    def saved(self) -> dict[str, Any]:
        """Return what a file holds of it."""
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
