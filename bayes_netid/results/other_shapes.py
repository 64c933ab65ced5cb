"""The target's other plausible shapes in an EB result, and their part in its bands."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from bayes_netid.choice.orders import Orders
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.threads import single_threaded
from bayes_netid.core.uncertainty.laplace import inverse_root
from bayes_netid.model.equation import Equation

_MOST_DRAWS = 4000


class ShapeDraws(NamedTuple):
    """Rows of an equation's points, and of their filters in the user's units."""

    equation: Equation
    points: Array
    filters: Array


@dataclass(frozen=True, eq=False)
class OtherShape:
    """The optimum of an equation that differs in its target's orders or delay, and its weight."""

    equation: Equation
    point: Array
    weight: float

    def draws(self, count: int) -> ShapeDraws:
        """Return its share of so many draws, from the Gaussian of θ's Fisher information.

        Near a cancellation that Gaussian reaches unstable poles, which the data rule out. So where
        the estimate is stable, only the stable draws are kept.
        """
        equation, points, filters = self._many
        rows = slice(round(self.weight * count))
        return ShapeDraws(equation, points[rows], filters[rows])

    @cached_property
    def _many(self) -> ShapeDraws:
        problem, n, rng = (
            self.equation.problem,
            self.equation.problem.n_theta,
            np.random.default_rng(0),
        )
        with single_threaded():
            at = Evidence(problem, ROUGH)(self.point)
            root = inverse_root(at.moving_information + np.eye(len(problem.moving)))
            moves = (
                rng.standard_normal((round(2 * _MOST_DRAWS * self.weight) + 1, len(root))) @ root.T
            )
            if problem.target.is_stable(self.point[:n]):
                moves = moves[
                    [problem.target.is_stable(self.point[:n] + move[:n]) for move in moves]
                ]
            filters = at.draw(rng, moves).filters
        points = np.tile(self.point, (len(moves), 1))
        points[:, problem.moving] += moves
        return ShapeDraws(self.equation, points, filters * self.equation.units.filters[:, None])

    def saved(self) -> dict[str, Any]:
        """Return what a file holds of it."""
        return {
            "orders": Orders.of(self.equation.problem),
            "point": self.point,
            "weight": self.weight,
        }

    @classmethod
    def from_saved(cls, chosen: Equation, saved: dict[str, Any]) -> Self:
        """Undo `saved`."""
        equation = chosen.like(Orders(*saved["orders"]).given_to(chosen.problem))
        return cls(equation, np.array(saved["point"]), saved["weight"])
