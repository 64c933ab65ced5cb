"""A dynamic network, w = G w + r + H e."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.poles import is_stable
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.network.description import (
    Description,
    Edge,
    Module,
    Node,
    Shared,
    as_module,
    as_toml,
    parse,
    shared_sources,
)
from bayes_netid.network.identification import Identification
from bayes_netid.network.simulation import close_loop, excite
from bayes_netid.network.topology import as_edge
from bayes_netid.results.wording.report import Report, polynomial
from bayes_netid.support.atomic_write import atomic_write
from bayes_netid.support.errors import check_choice, check_count

#: The most modules, and the most excitations, that a network's summary lists: about a screenful.
_MOST_SHOWN = 12


class Network(Identification):
    """Nodes, the modules between them and, where known, their dynamics.

    Make one with `from_file`, `from_edges`, `example` or `discover`. The topology alone is enough
    to choose inputs and to fit; simulating needs every coefficient and every noise variance.
    """

    def __init__(
        self,
        nodes: Mapping[str, Node],
        modules: Mapping[Edge, Module | None],
        shared: Sequence[Shared] = (),
        dt: float | None = None,
    ) -> None:
        super().__init__(nodes, modules, shared)
        self._dt = dt
        self._draws = {}
        noise_filters = [(name, node.noise_filter) for name, node in self._nodes.items()]
        for source in shared:
            noise_filters += source.filters.items()
        for name, noise_filter in noise_filters:
            if not is_stable(np.array(noise_filter.denominator)):
                raise ValueError(f"The noise filter of {name} is unstable.")

        known = {edge: module for edge, module in modules.items() if module}
        self._loop = close_loop(self.nodes, known) if len(known) == len(modules) else None
        if self._loop and not self._loop.is_stable:
            raise ValueError(
                f"The network is unstable as a whole: its closed loop has a pole of modulus "
                f"{self._loop.radius():.4g}. A module may be unstable only if feedback "
                "stabilizes it."
            )

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> Self:
        """Read a TOML description."""
        return cls(*parse(Path(path)))

    @classmethod
    def example(cls, name: str) -> Self:
        """Return a network that ships with the package: the paper's ``"case1"`` or ``"case2"``.

        ``"shared"`` is case 1 with a disturbance that w1 and w3 share, and with w1 excited.
        """
        package = Path(__file__).parents[1]
        folder = package / "models"
        if not folder.is_dir():  # only a wheel has them inside the package
            folder = package.parent / "models"
        check_choice("The example", name, sorted(path.stem for path in folder.glob("*.toml")))
        return cls.from_file(folder / f"{name}.toml")

    @classmethod
    def from_edges(
        cls,
        edges: Iterable[Edge],
        *,
        excitations: Mapping[str, str] | None = None,
        noisy: Collection[str] | None = None,
        shared_noise: Iterable[Edge] = (),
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
        shared_noise
            Pairs, or larger groups, of nodes whose disturbances are correlated.
        """
        pairs = [as_edge(edge) for edge in edges]
        names = list(dict.fromkeys(name for edge in pairs for name in edge))
        excitations = excitations or {}
        for name in [*excitations, *(noisy or ())]:
            check_choice("A node", name, names)
        nodes = {}
        for name in names:
            is_noisy = noisy is None or name in noisy
            variance = None if is_noisy else 0  # None is noise of unknown size
            nodes[name] = Node(noise_variance=variance, excitation=excitations.get(name))
        return cls(nodes, dict.fromkeys(pairs), shared_sources(shared_noise))

    @classmethod
    def _with_draws(cls, description: Description, draws: Mapping[Edge, Transfers]) -> Self:  # type: ignore[override]
        """Return a network whose bands come from these draws of its fitted modules."""
        network = cls(*description)
        network._draws = draws
        return network

    def to_file(self, path: str | PathLike[str]) -> None:
        """Write the TOML description that `from_file` reads. It holds no uncertainty."""
        text = as_toml(Description(self._nodes, self._modules, self._shared, self._dt))
        atomic_write(path, text.encode("utf-8"))

    @property
    def modules(self) -> Mapping[Edge, Module | None]:
        """The transfer function of each (source, sink) pair, or None where it is unknown."""
        return MappingProxyType(self._modules)

    def noise_filter(self, node: str) -> Module:
        """Return H_j, the filter through which a node's own white noise enters it."""
        self._check_nodes([node])
        return self._nodes[node].noise_filter

    def with_noise(self, variances: Mapping[str, float]) -> Self:
        """Return a copy in which these nodes have other noise variances.

        Noise that is shared goes too, if all of its nodes get zero.
        """
        self._check_nodes(variances)
        nodes = dict(self._nodes)
        for name, variance in variances.items():
            if not 0 <= variance < np.inf:
                raise ValueError(f"The noise variance of {name} cannot be {variance!r}.")
            nodes[name] = replace(nodes[name], noise_variance=variance)
        silenced = {name for name, variance in variances.items() if variance == 0}
        shared = [source for source in self._shared if not silenced.issuperset(source.filters)]
        return self._with_draws(Description(nodes, self._modules, shared, self._dt), self._draws)

    def with_module(self, source: str, sink: str, module: Any) -> Self:
        """Return a copy with one module replaced or added, to see what that would do.

        ``module`` is a (numerator, denominator) pair in rising powers of q⁻¹, a discrete
        python-control transfer function, or None to cut the link. It counts as exactly known.
        """
        self._check_nodes([source, sink])
        modules = dict(self._modules)
        if module is None:
            self._check_module(source, sink)
            del modules[source, sink]
        else:
            modules[source, sink] = as_module(module, self._dt)
        draws = {edge: rows for edge, rows in self._draws.items() if edge != (source, sink)}
        return self._with_draws(Description(self._nodes, modules, self._shared, self._dt), draws)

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
            A node that no module drives can be given too.

        Returns
        -------
        DataFrame
            A column for each node, then one for each excitation.
        """
        total = check_count("n", n, 1) + check_count("burn_in", burn_in, 0)
        loop = self._closed_loop("simulate")
        given = self._checked_signals(signals or {}, total)
        columns = excite(loop, self._nodes, self._shared, given, total, np.random.default_rng(seed))
        return pd.DataFrame({name: values[burn_in:] for name, values in columns.items()})

    def _checked_signals(self, signals: Mapping[str, ArrayLike], n: int) -> dict[str, Array]:
        """Return the user's ``signals`` for `simulate` as arrays, each of ``n`` finite numbers."""
        driven = {sink for _, sink in self._modules}
        undriven = [node for node in self._nodes if node not in driven]
        given = {name: np.array(values, float) for name, values in signals.items()}
        for name, values in given.items():
            check_choice("An excitation", name, [*self.excitations.values(), *undriven])
            if values.shape != (n,) or not np.isfinite(values).all():
                raise ValueError(f"Signal {name!r} must be {n} finite numbers.")
        return given

    def _report(self) -> Report:
        """Return the summary: the modules, the excitations and the shared noise."""
        facts = [
            (f"{source} → {sink}", _formula(module))
            for (source, sink), module in self._modules.items()
        ]
        if len(facts) > _MOST_SHOWN:
            facts[_MOST_SHOWN:] = [("…", f"and {len(facts) - _MOST_SHOWN} more")]
        if excited := [f"{column} at {node}" for node, column in self.excitations.items()]:
            if len(excited) > _MOST_SHOWN:
                excited[_MOST_SHOWN:] = ["…"]
            facts.append(("excitations", ", ".join(excited)))
        if pairs := [f"{a} and {b}" for a, b in self.shared_noise]:
            facts.append(("shared noise", "; ".join(pairs)))
        title = f"Network of {len(self._nodes)} nodes and {len(self._modules)} modules"
        return Report(title, facts)

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report().html()


def _formula(module: Module | None) -> str:
    """Write a module as a fraction in q⁻¹, and say if it is unstable."""
    if module is None:
        return "unknown"
    numerator = np.array(module.numerator[module.delay :])
    denominator = np.array(module.denominator)
    fraction = f"({polynomial(numerator, module.delay)}) / ({polynomial(denominator, 0)})"
    return fraction if is_stable(denominator) else f"{fraction}, unstable"
