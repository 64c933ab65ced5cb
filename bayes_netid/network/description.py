"""What a network is made of, and the TOML file that describes one."""

import json
import math
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array, unit_impulse
from bayes_netid.data.time.durations import length_of_time
from bayes_netid.support.errors import check_choice, listing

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


class Shared(NamedTuple):
    """White noise that enters several nodes, each through a filter; of unknown size if None."""

    filters: Mapping[str, Module]
    variance: float | None = None

    @property
    def name(self) -> str:
        return f"({' and '.join(map(str, self.filters))})"


class Description(NamedTuple):
    """All that a network file says. A module of None has unknown dynamics."""

    nodes: Mapping[str, Node]
    modules: Mapping[Edge, Module | None]
    shared: Sequence[Shared]
    dt: float | None = None


def parse(path: Path) -> Description:
    """Read a network file."""
    try:
        return from_toml(path.read_text("utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    except RecursionError:
        raise ValueError(f"{path.name}: its brackets are nested too deeply.") from None


def from_toml(text: str) -> Description:
    """Read the text of a network file."""
    content = _table(tomllib.loads(text), "the file", "nodes modules shared_noise dt")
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
        modules[edge] = module_of(entry, where) if "numerator" in entry else None
    dt = length_of_time("dt", content["dt"]) if "dt" in content else None
    return Description(nodes, modules, shared_sources(content.get("shared_noise", [])), dt)


def as_toml(description: Description) -> str:
    """Undo `from_toml`."""
    nodes, modules, shared, dt = description
    if odd := [name for name in nodes if not isinstance(name, str)]:
        raise ValueError(f"A file needs names that are text, and the node {odd[0]!r} is not.")
    tables: list[tuple[str, dict[str, Any]]] = [("", {"dt": dt})]
    for name, (variance, noise_filter, column, size) in ((k, astuple(n)) for k, n in nodes.items()):
        noise = {"variance": variance, **(noise_filter._asdict() if noise_filter != WHITE else {})}
        excitation = column and {"name": column, "variance": size}
        is_plain = variance is None and noise_filter == WHITE
        entries = {"noise": None if is_plain else noise, "excitation": excitation}
        tables.append((f"[nodes.{_value(name)}]", entries))
    for (source, sink), module in modules.items():
        coefficients = module._asdict() if module else {}
        tables.append(("[[modules]]", {"source": source, "sink": sink, **coefficients}))
    for filters, variance in shared:
        own = {name: module._asdict() for name, module in filters.items() if module != WHITE}
        entries = {"nodes": list(filters), "variance": variance, "filters": own or None}
        tables.append(("[[shared_noise]]", entries))
    blocks = ("\n".join([head, *_assignments(entries)]).strip() for head, entries in tables)
    return "\n\n".join(filter(None, blocks)) + "\n"


def shared_sources(entries: Any) -> tuple[Shared, ...]:
    """Read groups of nodes, each plain or in a table with the noise's variance and filters."""
    if isinstance(entries, str | Mapping) or not isinstance(entries, Iterable):
        raise ValueError(f"shared_noise must be a list of pairs of nodes, not {entries!r}.")
    found = []
    for entry in entries:
        table = entry if isinstance(entry, Mapping) else {"nodes": entry}
        names = _table(table, "shared_noise", "nodes variance filters").get("nodes")
        if not isinstance(names, list | tuple) or not 1 < len(set(map(str, names))) == len(names):
            raise ValueError(f"Noise is shared by two or more different nodes, not by {names!r}.")
        where, filters = f"the noise that {listing(names)} share", dict.fromkeys(names, WHITE)
        for name, own in _table(table.get("filters", {}), f"the filters of {where}").items():
            check_choice(f"a node in the filters of {where}", name, names)
            filters[name] = module_of(_table(own, where, "numerator denominator"), where)
        variance = _variance(table["variance"], where) if "variance" in table else None
        found.append(Shared(filters, variance))
    return tuple(found)


def as_module(given: Any, dt: float | None) -> Module:
    """Take a (numerator, denominator) pair, or a python-control system of this interval."""
    if hasattr(given, "den"):
        takes_any_dt = given.dt is True or given.dt is None  # a static gain has None
        is_alike = takes_any_dt or (given.dt and (not dt or math.isclose(given.dt, dt)))
        if not (given.issiso() and is_alike):
            raise ValueError(
                f"The module must have one input and one output, and dt={dt or True}; it has "
                f"dt={given.dt}. Sample it first."
            )
        top, bottom = given.num[0][0], given.den[0][0]
        if len(top) > len(bottom):
            raise ValueError("The module is not causal: its numerator has the higher degree.")
        given = np.pad(top, (len(bottom) - len(top), 0)), bottom
    if (
        not isinstance(given, tuple | list)
        or len(given) != 2
        or any(np.ndim(p) != 1 for p in given)
    ):
        raise ValueError(f"A module is a (numerator, denominator) pair of lists, not {given!r}.")
    polynomials = (np.asarray(p).tolist() for p in given)
    return module_of(dict(zip(Module._fields, polynomials, strict=True)), "the module")


def _assignments(entries: Mapping[str, Any]) -> list[str]:
    keys = {key: key if key.isascii() and key.isidentifier() else _value(key) for key in entries}
    return [f"{keys[key]} = {_value(v)}" for key, v in entries.items() if v is not None]


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_assignments(value))} }}"
    return json.dumps(value, ensure_ascii=False)


def _node(name: str, entry: Any) -> Node:
    _table(entry, f"node {name}", "noise excitation")
    where = f"the noise of {name}"
    noise = _table(entry.get("noise", {}), where, "variance numerator denominator")
    variance = _variance(noise["variance"], where) if "variance" in noise else None
    if "excitation" not in entry:
        return Node(variance, module_of(noise, where))
    source = f"the excitation of {name}"
    excitation = _table(entry["excitation"], source, "name variance")
    if not isinstance(excitation.get("name"), str):
        raise ValueError(f"{source} needs the name of its column.")
    size = _variance(excitation.get("variance", 1), source)
    return Node(variance, module_of(noise, where), excitation["name"], size)


def module_of(entry: Mapping[str, Any], where: str) -> Module:
    """Check a ``numerator`` and a ``denominator``, and make the second monic."""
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
