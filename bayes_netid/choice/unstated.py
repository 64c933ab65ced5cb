"""What the user has left to the data."""

from dataclasses import dataclass, replace
from typing import Self


@dataclass(frozen=True)
class Unstated:
    """What the data are to decide.

    ``orders`` holds ``"nb"``, ``"nf"`` or both, and ``delays`` the places of inputs.
    ``unstated_delays`` also has the target's where that was left out, yet stays 1. Under the
    ``simulation`` focus, an open ``noise`` model is chosen by held-out free runs. ``rest`` is
    whether the record may or may not begin in equilibrium.
    """

    orders: frozenset[str]
    delays: frozenset[int]
    unstated_delays: frozenset[int]
    kernel: bool
    length: bool
    noise: bool
    rest: bool
    trend: bool
    simulation: bool

    @property
    def is_empty(self) -> bool:
        """Whether the model is known without a search."""
        has_shape = not (
            self.orders or self.delays or self.kernel or self.length or self.rest or self.trend
        )
        return has_shape and not (self.noise and self.simulation)

    def for_stated_shape(self) -> Self:
        """Return what is still open once the orders, the delays and the kernel are given."""
        return replace(
            self, orders=frozenset(), delays=frozenset(), kernel=False, rest=False, trend=False
        )
