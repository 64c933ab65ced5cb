"""What the user has left to the data."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Unstated:
    """What the data are to decide.

    ``orders`` holds ``"nb"``, ``"nf"`` or both, and ``delays`` the places of inputs.
    ``unstated_delays`` also has the target's where that was left out, yet stays 1.
    """

    orders: frozenset[str]
    delays: frozenset[int]
    unstated_delays: frozenset[int]
    kernel: bool
    length: bool
    simulation: bool
