"""What the user has left to the data."""

from dataclasses import dataclass, replace
from typing import Self

from bayes_netid.choice.candidate import Candidate


@dataclass(frozen=True)
class Unstated:
    """What the data are to decide.

    Attributes
    ----------
    orders
        The target's open orders: ``"nb"``, ``"nf"``, both or neither.
    delays
        The places of the inputs whose delays are searched.
    unstated_delays
        The places of all inputs whose delays were left out. Unlike ``delays`` it has the target's
        even if both its orders are given, in which case that delay is not searched.
    kernel, length, trend
        Whether each of these is open.
    noise
        Whether the noise model is open.
    rest
        Whether the data decide if an experiment begins in equilibrium.
    simulation
        Whether the focus is on simulation. An open noise model is then chosen by held-out runs.
    pole
        Whether the data decide if each non-parametric module gets a pole.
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
        open_parts = [self.orders, self.delays, self.kernel, self.length, self.rest, self.trend]
        compares_free_runs = self.noise and self.simulation
        return not any(open_parts) and not compares_free_runs

    @property
    def free_in_target(self) -> frozenset[str]:
        """Those of ``"nb"``, ``"nf"`` and ``"delay"`` that are open."""
        return (self.orders | {"delay"}) if 0 in self.delays else self.orders

    def for_stated_shape(self) -> Self:
        """Return what is open once the orders, delays, kernel, start and trend are all given."""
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
        moved_delays = {k for k, delay in enumerate(new.delays) if delay != old.delays[k]}
        return (
            (self.kernel or new.modules.kernel.name == old.modules.kernel.name)
            and (self.length or new.modules.length == old.modules.length)
            and (self.pole or new.modules.poles is old.modules.poles)
            and (self.rest or new.resting == old.resting)
            and (self.trend or new.trend == old.trend)
            and new.modules.gains == old.modules.gains
            and new.noise == old.noise
            and moved_delays <= self.delays
            and self._allows_target(old, new)
        )

    def _allows_target(self, old: Candidate, new: Candidate) -> bool:
        """Whether the two targets are equal but for their open fields.

        A process's ``hold`` goes with its delay, which `allows` judges. So it counts as open here.
        """
        open_fields = list(self.orders)
        if old.target.is_continuous:
            open_fields.append("hold")
        if not open_fields:
            return new.target == old.target
        old_values = {name: getattr(old.target, name) for name in open_fields}
        return new.target.with_fields(**old_values) == old.target
