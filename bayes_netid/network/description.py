"""What a network is made of, and the TOML file that describes one."""

import json
import math
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array, unit_impulse
from bayes_netid.data.time.durations import length_of_time
from bayes_netid.support.errors import check_choice, listing

#: A module's name: its source node and its sink node.
Edge = tuple[str, str]


class Module(NamedTuple):
    """A transfer function, with coefficients in rising powers of q⁻¹ from q⁰ on."""

    numerator: tuple[float, ...] = (1.0,)
    denominator: tuple[float, ...] = (1.0,)

    @property
    def delay(self) -> int:
        """The number of leading zeros in the numerator."""
        return int(np.flatnonzero(self.numerator)[0])

    @property
    def nb(self) -> int:
        """The number of coefficients in the numerator, after the delay."""
        return len(self.numerator) - self.delay

    @property
    def nf(self) -> int:
        """The number of coefficients in the denominator, after the leading 1."""
        return len(self.denominator) - 1

    @property
    def theta(self) -> Array:
        """(b1..b_nb, f1..f_nf), as a fit reports them."""
        return np.array([*self.numerator[self.delay :], *self.denominator[1:]])

    def impulse_response(self, n: int) -> Array:
        """Return the impulse response at lags 0..n−1."""
        return lfilter(self.numerator, self.denominator, unit_impulse(n))


#: The filter H = 1, which leaves noise white.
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
    """One source of white noise that enters several nodes.

    ``filters`` has the filter into each of them. A ``variance`` of None is unknown.
    """

    filters: Mapping[str, Module]
    variance: float | None = None

    @property
    def name(self) -> str:
        """What messages call the source, as in "(w1 and w3)"."""
        return f"({' and '.join(map(str, self.filters))})"


class Description(NamedTuple):
    """All that a network file says. A module of None has unknown dynamics."""

    nodes: Mapping[str, Node]
    modules: Mapping[Edge, Module | None]
    shared: Sequence[Shared]
    dt: float | None = None

    @property
    def excitations(self) -> dict[str, str]:
        """For each node with a measured excitation, the name of the data column that holds it."""
        return {name: node.excitation for name, node in self.nodes.items() if node.excitation}

    @property
    def shared_pairs(self) -> list[Edge]:
        """The pairs of nodes whose disturbances are correlated."""
        pairs = (pair for noise in self.shared for pair in combinations(noise.filters, 2))
        distinct = {frozenset(pair): pair for pair in pairs}  # (a, b) and (b, a) are one pair
        return list(distinct.values())

    def check_nodes(self, names: Iterable[str]) -> None:
        """Raise a ValueError if any of these names is not a node's."""
        for name in names:
            check_choice("A node", name, self.nodes)

    def check_module(self, source: str, sink: str) -> None:
        """Raise a ValueError unless the network has this module."""
        self.check_nodes([source, sink])
        if (source, sink) not in self.modules:
            raise ValueError(f"The network has no module {source} -> {sink}.")


def parse(path: Path) -> Description:
    """Read a network file, and put its name before any error."""
    try:
        return from_toml(path.read_text("utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    except RecursionError:
        raise ValueError(f"{path.name}: its brackets are nested too deeply.") from None


def from_toml(text: str) -> Description:
    """Read the text of a network file."""
    content = _table(tomllib.loads(text), "the file", ("nodes", "modules", "shared_noise", "dt"))
    entries = _table(content.get("nodes", {}), "nodes")
    nodes = {name: _read_node(name, entry) for name, entry in entries.items()}
    modules = _read_modules(content.get("modules", []))
    dt = length_of_time("dt", content["dt"]) if "dt" in content else None
    return Description(nodes, modules, shared_sources(content.get("shared_noise", [])), dt)


def _read_node(name: str, entry: Any) -> Node:
    """Read the table ``[nodes.name]``, with the node's noise and its excitation."""
    _table(entry, f"node {name}", ("noise", "excitation"))
    where = f"the noise of {name}"
    noise = _table(entry.get("noise", {}), where, ("variance", *Module._fields))
    variance = _variance(noise["variance"], where) if "variance" in noise else None
    if "excitation" not in entry:
        return Node(variance, _read_coefficients(noise, where))

    source = f"the excitation of {name}"
    excitation = _table(entry["excitation"], source, ("name", "variance"))
    if not isinstance(excitation.get("name"), str):
        raise ValueError(f"{source} needs the name of its column.")
    excitation_variance = _variance(excitation.get("variance", 1), source)
    return Node(variance, _read_coefficients(noise, where), excitation["name"], excitation_variance)


def _read_modules(entries: Any) -> dict[Edge, Module | None]:
    """Read the ``[[modules]]`` tables. One without a numerator has unknown dynamics."""
    if not isinstance(entries, list):
        raise ValueError("write each module under its own [[modules]] line.")
    modules: dict[Edge, Module | None] = {}
    for number, entry in enumerate(entries, 1):
        _table(entry, f"module {number}", ("source", "sink", *Module._fields))
        source = entry.get("source")
        sink = entry.get("sink")
        if not (isinstance(source, str) and isinstance(sink, str)):
            raise ValueError(f"module {number} needs the names of a source and a sink.")
        where = f"module {source} -> {sink}"
        if (source, sink) in modules:
            raise ValueError(f"{where} is given twice.")
        if "denominator" in entry and "numerator" not in entry:
            raise ValueError(f"{where} has a denominator but no numerator.")
        modules[source, sink] = _read_coefficients(entry, where) if "numerator" in entry else None
    return modules


def shared_sources(entries: Any) -> tuple[Shared, ...]:
    """Read a ``shared_noise`` list, from a file or from `Network.from_edges`."""
    if isinstance(entries, str | Mapping) or not isinstance(entries, Iterable):
        raise ValueError(f"shared_noise must be a list of pairs of nodes, not {entries!r}.")
    return tuple(_read_shared(entry) for entry in entries)


def _read_shared(entry: Any) -> Shared:
    """Read one source: a list of nodes, or a table of ``nodes``, ``variance`` and ``filters``."""
    table = entry if isinstance(entry, Mapping) else {"nodes": entry}
    _table(table, "shared_noise", ("nodes", "variance", "filters"))
    names = table.get("nodes")
    if not isinstance(names, list | tuple) or len(names) < 2 or _has_repeats(names):
        raise ValueError(f"Noise is shared by two or more different nodes, not by {names!r}.")

    where = f"the noise that {listing(names)} share"
    filters = dict.fromkeys(names, WHITE)
    for name, coefficients in _table(table.get("filters", {}), f"the filters of {where}").items():
        check_choice(f"a node in the filters of {where}", name, names)
        _table(coefficients, where, Module._fields)
        filters[name] = _read_coefficients(coefficients, where)
    variance = _variance(table["variance"], where) if "variance" in table else None
    return Shared(filters, variance)


def _has_repeats(names: Sequence[Any]) -> bool:
    """Whether a name occurs twice. They are compared as text, since a file may hold any value."""
    return len({str(name) for name in names}) < len(names)


def _read_coefficients(entry: Mapping[str, Any], where: str) -> Module:
    """Read a ``numerator`` and a ``denominator``, both [1] by default, and make the second monic.

    ``where`` names their place in an error message, here and in the checks below.
    """
    numerator = _polynomial(entry.get("numerator", [1]), f"the numerator of {where}")
    denominator = _polynomial(entry.get("denominator", [1]), f"the denominator of {where}")
    leading = denominator[0]
    if leading == 0:
        raise ValueError(f"the denominator of {where} starts with 0, which is not causal.")
    return Module(tuple((numerator / leading).tolist()), tuple((denominator / leading).tolist()))


def _polynomial(values: Any, where: str) -> Array:
    """Check a list of coefficients, and return it without trailing zeros."""
    if not isinstance(values, list) or not all(map(_is_number, values)) or not any(values):
        raise ValueError(f"{where} must be a list of numbers, not all zero.")
    return np.trim_zeros(np.array(values, float), "b")


def _table(entry: Any, where: str, keys: Sequence[str] | None = None) -> Mapping[str, Any]:
    """Return an entry after checking that it is a table, with none but the given ``keys``."""
    if not isinstance(entry, Mapping):
        raise ValueError(f"{where} must be a table, not {entry!r}.")
    if keys is not None:
        for key in entry:
            check_choice(f"a key of {where}", key, keys)
    return entry


def _variance(value: Any, where: str) -> float:
    """Return a variance after checking that it is a number, and not negative."""
    if not _is_number(value) or value < 0:
        raise ValueError(f"the variance of {where} must be zero or more, not {value!r}.")
    return float(value)


def _is_number(value: Any) -> bool:
    """Whether a value is a finite int or float. True and False are not."""
    return type(value) in (int, float) and math.isfinite(value)


def as_module(given: Any, dt: float | None) -> Module:
    """Return the module of a (numerator, denominator) pair or of a python-control system.

    Such a system must have the network's sampling interval ``dt``, if both state one.
    """
    if hasattr(given, "den"):
        given = _control_coefficients(given, dt)
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    if not is_pair or any(np.ndim(polynomial) != 1 for polynomial in given):
        raise ValueError(f"A module is a (numerator, denominator) pair of lists, not {given!r}.")
    numerator, denominator = (np.asarray(polynomial).tolist() for polynomial in given)
    return _read_coefficients({"numerator": numerator, "denominator": denominator}, "the module")


def _control_coefficients(system: Any, dt: float | None) -> tuple[Array, Array]:
    """Return a python-control transfer function's polynomials in rising powers of q⁻¹."""
    if system.dt is True or system.dt is None:  # no interval is stated, or it is a static gain
        has_right_dt = True
    elif system.dt == 0:  # continuous time
        has_right_dt = False
    else:
        has_right_dt = not dt or math.isclose(system.dt, dt)
    if not (system.issiso() and has_right_dt):
        raise ValueError(
            f"The module must have one input and one output, and dt={dt or True}; it has "
            f"dt={system.dt}. Sample it first."
        )
    numerator = system.num[0][0]
    denominator = system.den[0][0]
    delay = len(denominator) - len(numerator)
    if delay < 0:
        raise ValueError("The module is not causal: its numerator has the higher degree.")
    return np.pad(numerator, (delay, 0)), denominator


def as_toml(description: Description) -> str:
    """Return the text of a network file, which `from_toml` reads back."""
    for name in description.nodes:
        if not isinstance(name, str):
            raise ValueError(f"A file needs names that are text, and the node {name!r} is not.")
    blocks = _assignments({"dt": description.dt})
    for name, node in description.nodes.items():
        blocks.append(_block(f"[nodes.{_toml_value(name)}]", _node_entries(node)))
    for (source, sink), module in description.modules.items():
        coefficients = module._asdict() if module else {}
        blocks.append(_block("[[modules]]", {"source": source, "sink": sink, **coefficients}))
    for filters, variance in description.shared:
        coloured = {name: module._asdict() for name, module in filters.items() if module != WHITE}
        entries = {"nodes": list(filters), "variance": variance, "filters": coloured or None}
        blocks.append(_block("[[shared_noise]]", entries))
    return "\n\n".join(blocks) + "\n"


def _node_entries(node: Node) -> dict[str, Any]:
    """Return what a file says of a node: its noise and excitation, unless they are the default."""
    noise: dict[str, Any] = {}
    if node.noise_variance is not None:
        noise["variance"] = node.noise_variance
    if node.noise_filter != WHITE:
        noise |= node.noise_filter._asdict()
    entries: dict[str, Any] = {"noise": noise or None}
    if node.excitation:
        entries["excitation"] = {"name": node.excitation, "variance": node.excitation_variance}
    return entries


def _block(header: str, entries: Mapping[str, Any]) -> str:
    """Return a TOML table: its header, and a line for each entry."""
    return "\n".join([header, *_assignments(entries)])


def _assignments(entries: Mapping[str, Any]) -> list[str]:
    """Return ``key = value`` in TOML for each entry that is not None."""
    lines = []
    for key, value in entries.items():
        if value is not None:
            needs_quotes = not (key.isascii() and key.isidentifier())
            lines.append(f"{_toml_value(key) if needs_quotes else key} = {_toml_value(value)}")
    return lines


def _toml_value(value: Any) -> str:
    """Write a mapping as an inline table. Text, numbers and lists are spelt as in JSON."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_assignments(value))} }}"
    return json.dumps(value, ensure_ascii=False)
