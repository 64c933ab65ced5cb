"""The user's bounds, in the core's coordinates."""

from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.optimize import Box
from bayes_netid.core.parts.target import Target

#: A coordinate this near to a limit counts as on it.
_ON_A_LIMIT = 1e-6


class Limits(NamedTuple):
    """The ``lower`` and ``upper`` ends (n_theta + 1,) of θ and log σ̄².

    An open end is infinite. The ends of a process's time constants are for the largest first.
    """

    lower: Array
    upper: Array

    @property
    def places(self) -> slice:
        """The slice of a point that the limits apply to: θ and log σ̄², which come first."""
        return slice(len(self.lower))

    def narrow(self, box: Box) -> Box:
        """Return the search's box with its bounds on θ and log σ̄² clipped to the limits."""
        own = box.part(self.places)
        lower = np.clip(own.lower, self.lower, self.upper)
        upper = np.clip(own.upper, self.lower, self.upper)
        return box.narrowed(self.places, lower, upper)

    def hold(self, target: Target, points: Array) -> Array:
        """Whether each point, along the last axis, lies within the limits."""
        own = target.largest_first(points)[..., self.places]
        return np.asarray(((self.lower <= own) & (own <= self.upper)).all(axis=-1))

    def clip(self, target: Target, points: Array) -> Array:
        """Return the nearest points within the limits."""
        clipped = target.largest_first(points).copy()
        clipped[..., self.places] = np.clip(clipped[..., self.places], self.lower, self.upper)
        return clipped

    def sides(self, point: Array) -> Array:
        """Return −1 for each coordinate on its lower limit, 1 on its upper, and 0 in between."""
        is_on_lower = point[self.places] - self.lower < _ON_A_LIMIT
        is_on_upper = self.upper - point[self.places] < _ON_A_LIMIT
        return np.select([is_on_lower, is_on_upper], [-1, 1], 0)
