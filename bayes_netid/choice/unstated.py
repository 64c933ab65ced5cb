"""What the user has left to the data."""

from dataclasses import dataclass, replace
from typing import Self

from bayes_netid.choice.candidate import Candidate


@dataclass(frozen=True)
class Unstated:
    """What the data are to decide.

    ``orders`` holds ``"nb"``, ``"nf"`` or both, and ``delays`` the places of inputs.
    ``unstated_delays`` holds every delay that was left out, and ``delays`` those that are searched,
    which the target's is not if both its orders are given. Under the ``simulation`` focus, an open
    ``noise`` model is chosen by held-out free runs. ``rest`` is whether the data decide on a start
    in equilibrium, and ``pole`` whether they decide on a pole for each non-parametric module.
    """

    orders: frozenset[str] = frozenset()
    delays: frozenset[int] = frozenset()
    unstated_delays: frozenset[int] = frozenset()
    kernel: bool = False
    length: bool = False
    noise: bool = False
    rest: bool = False
    trend: bool = False
    simulation: bool = False
    pole: bool = False

    @property
    def is_empty(self) -> bool:
        """Whether the model is known without a search."""
        has_shape = not (
            self.orders or self.delays or self.kernel or self.length or self.rest or self.trend
        )
        return has_shape and not (self.noise and self.simulation)

    @property
    def free_in_target(self) -> frozenset[str]:
        """Those of ``"nb"``, ``"nf"`` and ``"delay"`` that are open."""
        return self.orders | {"delay"} if 0 in self.delays else self.orders

    def for_stated_shape(self) -> Self:
        """Return what is open once the orders, the delays and the filters' prior are given."""
        return replace(
            self,
            orders=frozenset(),
            delays=frozenset(),
            kernel=False,
            rest=False,
            trend=False,
            pole=False,
        )

    def allows(self, old: Candidate, new: Candidate) -> bool:
        """Whether a step from one candidate to another changes only what was left out."""
        moved = {k for k, delay in enumerate(new.delays) if delay != old.delays[k]}
        changes_what_is_open = [
            (new.modules.kernel.name != old.modules.kernel.name, self.kernel),
            (new.modules.length != old.modules.length, self.length),
            (new.modules.poles is not old.modules.poles, self.pole),
            (new.resting != old.resting, self.rest),
            (new.trend != old.trend, self.trend),
            (new.modules.gains != old.modules.gains, False),
            (new.noise != old.noise, False),
        ]
        keeps_the_rest = all(is_open or not changes for changes, is_open in changes_what_is_open)
        return keeps_the_rest and moved <= self.delays and self._allows_target(old, new)

    def _allows_target(self, old: Candidate, new: Candidate) -> bool:
        free = [*self.orders, "hold"] if old.target.is_continuous else self.orders
        if not free:
            return new.target == old.target
        restored = new.target.with_fields(**{name: getattr(old.target, name) for name in free})
        return restored == old.target
