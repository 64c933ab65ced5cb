"""What a network is made of, and the TOML file that describes one."""

import math
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array, unit_impulse
from bayes_netid.support.errors import check_choice

Edge = tuple[str, str]


class Module(NamedTuple):
    """A transfer function, with coefficients in rising powers of q⁻¹ from q⁰ on."""

    numerator: tuple[float, ...] = (1.0,)
    denominator: tuple[float, ...] = (1.0,)

    @property
    def delay(self) -> int:
        return int(np.flatnonzero(self.numerator)[0])

    @property
    def nb(self) -> int:
        return len(self.numerator) - self.delay

    @property
    def nf(self) -> int:
        return len(self.denominator) - 1

    @property
    def theta(self) -> Array:
        """(b1..b_nb, f1..f_nf), as a fit reports them."""
        return np.array([*self.numerator[self.delay :], *self.denominator[1:]])

    def impulse_response(self, n: int) -> Array:
        """Return lags 0..n−1."""
        return lfilter(self.numerator, self.denominator, unit_impulse(n))


WHITE = Module()


@dataclass(frozen=True)
class Node:
    """What enters a node besides its modules: filtered white noise, and a measured excitation.

    A ``noise_variance`` of None says that there is noise of unknown size.
    """

    noise_variance: float | None = None
    noise_filter: Module = WHITE
    excitation: str | None = None
    excitation_variance: float = 1.0


def parse(path: Path) -> tuple[dict[str, Node], dict[Edge, Module | None]]:
    """Read a network file. A module without coefficients is an edge of unknown dynamics."""
    try:
        content = _table(tomllib.loads(path.read_text("utf-8-sig")), "the file", "nodes modules")
        nodes = {
            name: _node(name, entry)
            for name, entry in _table(content.get("nodes", {}), "nodes").items()
        }
        entries = content.get("modules", [])
        if not isinstance(entries, list):
            raise ValueError("write each module under its own [[modules]] line.")
        modules: dict[Edge, Module | None] = {}
        for number, entry in enumerate(entries, 1):
            _table(entry, f"module {number}", "source sink numerator denominator")
            if not all(isinstance(entry.get(end), str) for end in ("source", "sink")):
                raise ValueError(f"module {number} needs the names of a source and a sink.")
            edge = entry["source"], entry["sink"]
            where = "module {} -> {}".format(*edge)
            if edge in modules:
                raise ValueError(f"{where} is given twice.")
            if "denominator" in entry and "numerator" not in entry:
                raise ValueError(f"{where} has a denominator but no numerator.")
            modules[edge] = _module(entry, where) if "numerator" in entry else None
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    return nodes, modules


def _node(name: str, entry: Any) -> Node:
    _table(entry, f"node {name}", "noise excitation")
    where = f"the noise of {name}"
    noise = _table(entry.get("noise", {}), where, "variance numerator denominator")
    variance = _variance(noise["variance"], where) if "variance" in noise else None
    if "excitation" not in entry:
        return Node(variance, _module(noise, where))
    source = f"the excitation of {name}"
    excitation = _table(entry["excitation"], source, "name variance")
    if not isinstance(excitation.get("name"), str):
        raise ValueError(f"{source} needs the name of its column.")
    size = _variance(excitation.get("variance", 1), source)
    return Node(variance, _module(noise, where), excitation["name"], size)


def _module(entry: Mapping[str, Any], where: str) -> Module:
    polynomials = []
    for key in ("numerator", "denominator"):
        values = entry.get(key, [1])
        if not isinstance(values, list) or not all(map(_is_number, values)) or not any(values):
            raise ValueError(f"the {key} of {where} must be a list of numbers, not all zero.")
        polynomials.append(np.trim_zeros(np.array(values, float), "b"))
    numerator, denominator = polynomials
    if denominator[0] == 0:
        raise ValueError(f"the denominator of {where} starts with 0, which is not causal.")
    return Module(*(tuple((p / denominator[0]).tolist()) for p in (numerator, denominator)))


def _table(entry: Any, where: str, keys: str = "") -> Mapping[str, Any]:
    if not isinstance(entry, Mapping):
        raise ValueError(f"{where} must be a table, not {entry!r}.")
    for key in entry if keys else ():
        check_choice(f"a key of {where}", key, keys.split())
    return entry


def _variance(value: Any, where: str) -> float:
    if not _is_number(value) or value < 0:
        raise ValueError(f"the variance of {where} must be zero or more, not {value!r}.")
    return float(value)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)
