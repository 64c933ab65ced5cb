"""A dynamic network, w = G w + r + H e."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_netid.core.poles import roots
from bayes_netid.network.description import Edge, Module, Node, parse
from bayes_netid.network.identification import Identification
from bayes_netid.network.simulation import close_loop, excite
from bayes_netid.network.topology import as_edge
from bayes_netid.results.report import Report, polynomial
from bayes_netid.support.errors import check_choice, check_count

_MOST_SHOWN = 12


class Network(Identification):
    """Nodes, the modules between them and, where known, their dynamics.

    Make one with `from_file`, `from_edges` or `example`. The topology alone is enough to choose
    inputs and to fit; simulating needs every module's coefficients and every noise variance.
    """

    def __init__(self, nodes: Mapping[str, Node], modules: Mapping[Edge, Module | None]) -> None:
        super().__init__(nodes, modules)
        for name, node in self._nodes.items():
            if (np.abs(roots(np.array(node.noise_filter.denominator))) >= 1).any():
                raise ValueError(f"The noise filter of {name} is unstable.")

        known = {edge: module for edge, module in modules.items() if module}
        self._loop = close_loop(self.nodes, known) if len(known) == len(modules) else None
        if self._loop and (radius := self._loop.radius()) > 1 - 1e-9:
            raise ValueError(
                f"The network is unstable as a whole: its closed loop has a pole of modulus "
                f"{radius:.4g}. A module may be unstable only if feedback stabilizes it."
            )

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> Self:
        """Read a TOML description."""
        return cls(*parse(Path(path)))

    @classmethod
    def example(cls, name: str) -> Self:
        """Return a network that ships with the package: the paper's ``"case1"`` or ``"case2"``."""
        package = Path(__file__).parents[1]
        folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
        check_choice("The example", name, sorted(path.stem for path in folder.glob("*.toml")))
        return cls.from_file(folder / f"{name}.toml")

    @classmethod
    def from_edges(
        cls,
        edges: Iterable[Edge],
        *,
        excitations: Mapping[str, str] | None = None,
        noisy: Collection[str] | None = None,
    ) -> Self:
        """Describe a topology.

        Parameters
        ----------
        edges
            A (source, sink) pair for each module.
        excitations
            The column of the measured excitation r_j, for each node that has one.
        noisy
            The nodes that noise enters. The default, all of them, is the safe assumption.
        """
        pairs = [as_edge(edge) for edge in edges]
        names = list(dict.fromkeys(name for edge in pairs for name in edge))
        excitations = excitations or {}
        for name in [*excitations, *(noisy or ())]:
            check_choice("A node", name, names)
        nodes = {
            name: Node(
                None if noisy is None or name in noisy else 0, Module(), excitations.get(name)
            )
            for name in names
        }
        return cls(nodes, dict.fromkeys(pairs))

    @property
    def modules(self) -> Mapping[Edge, Module | None]:
        """The transfer function of each (source, sink) pair, or None where it is unknown."""
        return MappingProxyType(self._modules)

    def noise_filter(self, node: str) -> Module:
        """Return H_j."""
        self._check_nodes([node])
        return self._nodes[node].noise_filter

    def with_noise(self, variances: Mapping[str, float]) -> Self:
        """Return a copy in which these nodes have other noise variances."""
        self._check_nodes(variances)
        nodes = dict(self._nodes)
        for name, variance in variances.items():
            if not 0 <= variance < np.inf:
                raise ValueError(f"The noise variance of {name} cannot be {variance!r}.")
            nodes[name] = replace(nodes[name], noise_variance=variance)
        return type(self)(nodes, self._modules)

    def simulate(
        self,
        n: int,
        *,
        seed: int | np.random.Generator | None = None,
        burn_in: int = 0,
        signals: Mapping[str, ArrayLike] | None = None,
    ) -> pd.DataFrame:
        """Simulate the closed loop from rest.

        Parameters
        ----------
        n
            Samples to return.
        seed
            Makes the run repeatable.
        burn_in
            Samples to run first and leave out, so that the record starts mid-run.
        signals
            Your own excitations by column, of ``burn_in + n`` samples. The others are white noise.

        Returns
        -------
        DataFrame
            A column for each node, then one for each excitation.
        """
        total = check_count("n", n, 1) + check_count("burn_in", burn_in, 0)
        if self._loop is None:
            source, sink = next(edge for edge, module in self._modules.items() if not module)
            raise ValueError(f"Cannot simulate: module {source} -> {sink} has no coefficients.")
        given = {name: np.array(values, float) for name, values in (signals or {}).items()}
        for name, values in given.items():
            check_choice("An excitation", name, self.excitations.values())
            if values.shape != (total,) or not np.isfinite(values).all():
                raise ValueError(f"Signal {name!r} must be {total} finite numbers.")

        columns = excite(self._loop, self._nodes, given, total, np.random.default_rng(seed))
        return pd.DataFrame({name: values[burn_in:] for name, values in columns.items()})

    def _report(self) -> Report:
        facts = [
            (f"{source} → {sink}", _formula(module))
            for (source, sink), module in self._modules.items()
        ]
        if len(facts) > _MOST_SHOWN:
            facts[_MOST_SHOWN:] = [("…", f"and {len(facts) - _MOST_SHOWN} more")]
        if excited := [f"{column} at {node}" for node, column in self.excitations.items()]:
            facts.append(
                (
                    "excitations",
                    ", ".join(excited[:_MOST_SHOWN]) + ", …" * (len(excited) > _MOST_SHOWN),
                )
            )
        return Report(
            f"Network of {len(self._nodes)} nodes and {len(self._modules)} modules", facts
        )

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def _formula(module: Module | None) -> str:
    if module is None:
        return "unknown"
    top = polynomial(np.array(module.numerator[module.delay :]), module.delay)
    bottom = np.array(module.denominator)
    return f"({top}) / ({polynomial(bottom, 0)})" + ", unstable" * bool(
        (abs(roots(bottom)) >= 1).any()
    )
