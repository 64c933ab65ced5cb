"""A dynamic network, w = G w + r + H e."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import Any, Self

import networkx as nx
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.signal import lfilter

from bayes_netid.core.poles import roots
from bayes_netid.data.record import Data, columns_of, experiments_of, matches
from bayes_netid.errors import check_choice, check_count, warn
from bayes_netid.miso import MISO
from bayes_netid.network import selection
from bayes_netid.network.batch import NetworkFit, fit_all
from bayes_netid.network.description import Edge, Module, Node, parse
from bayes_netid.network.selection import InputReport
from bayes_netid.network.simulation import close_loop
from bayes_netid.results.report import Report, polynomial

_MOST_SHOWN = 12


class Network:
    """Nodes, the modules between them and, where known, their dynamics.

    Make one with `from_file`, `from_edges` or `example`. The topology alone is enough to choose
    inputs and to fit; simulating needs every module's coefficients and every noise variance.
    """

    def __init__(self, nodes: Mapping[str, Node], modules: Mapping[Edge, Module | None]) -> None:
        if not modules:
            raise ValueError("A network needs at least one module.")
        self._modules = dict(modules)
        self._nodes = dict(nodes) or {name: Node() for edge in modules for name in edge}
        for source, sink in modules:
            self._check_nodes([source, sink])
            if source == sink:
                raise ValueError(f"A module cannot lead from {source} to itself.")
        columns = [*self._nodes, *self.excitations.values()]
        if repeated := [name for name in columns if columns.count(name) > 1]:
            raise ValueError(f"{repeated[0]!r} names more than one node or excitation.")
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
        pairs = [_edge(edge) for edge in edges]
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
    def nodes(self) -> list[str]:
        """The names of the nodes."""
        return list(self._nodes)

    @property
    def modules(self) -> Mapping[Edge, Module | None]:
        """The transfer function of each (source, sink) pair, or None where it is unknown."""
        return MappingProxyType(self._modules)

    @property
    def excitations(self) -> dict[str, str]:
        """The column of the excitation of each node that has one."""
        return {name: node.excitation for name, node in self._nodes.items() if node.excitation}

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

    def to_networkx(self) -> nx.DiGraph:
        """Return the topology as a new directed graph."""
        graph = nx.DiGraph()
        graph.add_nodes_from(self._nodes)
        graph.add_edges_from(self._modules)
        return graph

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

        rng = np.random.default_rng(seed)
        sources, measured = np.empty((len(self._nodes), total)), {}
        for row, (name, node) in zip(sources, self._nodes.items(), strict=True):
            if node.noise_variance is None:
                raise ValueError(f"Cannot simulate: {name} has no noise variance. Give 0 for none.")
            white = rng.normal(0, node.noise_variance**0.5, total)
            row[:] = lfilter(*node.noise_filter, white)
            if node.excitation:
                white = rng.normal(0, node.excitation_variance**0.5, total)
                measured[node.excitation] = given.get(node.excitation, white)
                row += measured[node.excitation]
        columns = dict(zip(self._nodes, self._loop.respond(sources.T).T, strict=True)) | measured
        return pd.DataFrame({name: values[burn_in:] for name, values in columns.items()})

    def check_inputs(self, *, output: str, target: str, inputs: Sequence[str]) -> InputReport:
        """Test whether ``inputs`` let the module ``target`` → ``output`` be identified.

        Every parallel path and every loop through the output must pass through an input, and no
        noise source may reach both the output and an input through unchosen nodes only. If the
        network names its excitations, the report also says when they may be too few.
        """
        self._check_module(target, output)
        inputs = [inputs] if isinstance(inputs, str) else list(inputs)
        self._check_nodes(inputs)
        if target not in inputs or output in inputs or len(set(inputs)) < len(inputs):
            raise ValueError(
                f"inputs must hold the target {target!r}, must not hold the output {output!r}, "
                f"and must name no node twice; got {inputs}."
            )
        graph, noisy = self.to_networkx(), self._noisy()
        problems = [message for message, _ in selection.flaws(graph, noisy, output, target, inputs)]
        # The output's own noise is what the model predicts; it cannot also serve as excitation.
        sources = (noisy - {output}) | self.excitations.keys()
        doubts = []
        if (paths := selection.disjoint_paths(graph, sources, inputs)) < len(inputs):
            doubts.append(
                f"Only {paths} vertex-disjoint path(s) lead from the excitations and noise sources "
                f"to the {len(inputs)} inputs, so the data may not be informative enough."
            )
        return InputReport(output, target, tuple(inputs), tuple(problems), tuple(doubts))

    def select_inputs(
        self, *, output: str, target: str, measured: Collection[str] | None = None
    ) -> list[str]:
        """Return a smallest valid set of inputs among the ``measured`` nodes, target first.

        Raises
        ------
        ValueError
            If there is none. The message names a path or a noise source that is in the way.
        """
        self._check_module(target, output)
        measured = self.nodes if measured is None else list(measured)
        self._check_nodes(measured)
        if target not in measured:
            raise ValueError(f"The target's own input, {target!r}, must be measured.")
        graph = self.to_networkx()
        return selection.smallest_valid_set(graph, self._noisy(), output, target, set(measured))

    def miso(
        self,
        data: Data,
        *,
        output: str,
        target: str,
        nb: int | None = None,
        nf: int | None = None,
        inputs: Sequence[str] | None = None,
        **options: Any,
    ) -> MISO:
        """State the problem for the module ``target`` → ``output``, with its inputs and excitation.

        Parameters
        ----------
        nb, nf
            The target's orders. If the network has its coefficients, these and the delay default
            to theirs. Otherwise what is left out is chosen from the data.
        inputs
            By default the nodes with a module into the output or, if the data lack one of those,
            a smallest valid set among the nodes that they have. A set that fails `check_inputs`
            gets a warning.
        **options
            Passed on to `MISO`.
        """
        self._check_module(target, output)
        if inputs is None:
            tables = [columns_of(table) for table in experiments_of(data)]
            inputs = [source for source, sink in self._modules if sink == output]
            if not all(matches(name, table) for name in inputs for table in tables):
                measured = [n for n in self._nodes if all(matches(n, table) for table in tables)]
                inputs = self.select_inputs(output=output, target=target, measured=measured)
        elif not (checked := self.check_inputs(output=output, target=target, inputs=inputs)).ok:
            warn(f"These inputs will bias the estimate. {' '.join(checked.problems)}")

        known = {name: module for name in inputs if (module := self._modules.get((name, output)))}
        delays = {name: m.delay if name == target else min(m.delay, 1) for name, m in known.items()}
        if target in known:
            nb, nf = known[target].nb if nb is None else nb, known[target].nf if nf is None else nf
        options = {"excitation": self._nodes[output].excitation, "delay": delays} | options
        return MISO(data, output=output, inputs=inputs, target=target, nb=nb, nf=nf, **options)

    def fit(
        self,
        data: Data,
        modules: Iterable[Edge] | None = None,
        *,
        nb: int | Mapping[Edge, int] | None = None,
        nf: int | Mapping[Edge, int] | None = None,
        n_jobs: int | None = -1,
        progressbar: bool = True,
        **options: Any,
    ) -> NetworkFit:
        """Fit many modules by empirical Bayes, each as `miso` states it, in parallel.

        Inside ``joblib.parallel_config(backend="dask")`` the work goes to a Dask cluster. The
        results do not depend on the workers. A module that fails gets a warning and an entry in
        the result's ``errors``, and the others are unaffected.

        Parameters
        ----------
        modules
            (source, sink) pairs; all of them by default.
        nb, nf
            One order for all modules, or a mapping by pair. What neither they nor the network give
            is chosen from the data.
        n_jobs
            The number of workers, as joblib counts them: −1 is one for each core.
        **options
            Passed on to `MISO`.
        """
        edges = list(self._modules if modules is None else dict.fromkeys(map(_edge, modules)))
        if not edges:
            raise ValueError("modules is empty: name at least one (source, sink) pair.")
        for edge in [*edges, *(e for o in (nb, nf) if isinstance(o, Mapping) for e in o)]:
            self._check_module(*_edge(edge))

        def state(edge: Edge) -> MISO:
            b, f = (order.get(edge) if isinstance(order, Mapping) else order for order in (nb, nf))
            return self.miso(data, output=edge[1], target=edge[0], nb=b, nf=f, **options)

        fits = fit_all(edges, state, n_jobs, progressbar)
        if fits.errors:
            (source, sink), error = next(iter(fits.errors.items()))
            warn(
                f"{len(fits.errors)} of {len(edges)} modules failed; see .errors. "
                f"The first is {source} -> {sink}: {error}"
            )
        return fits

    def _noisy(self) -> set[str]:
        """Return the nodes that disturb an equation: an excitation left out acts as noise."""
        nodes = self._nodes.items()
        return {name for name, node in nodes if node.noise_variance != 0 or node.excitation}

    def _check_nodes(self, names: Iterable[str]) -> None:
        for name in names:
            check_choice("A node", name, self._nodes)

    def _check_module(self, source: str, sink: str) -> None:
        self._check_nodes([source, sink])
        if (source, sink) not in self._modules:
            raise ValueError(f"The network has no module {source} -> {sink}.")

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


def _edge(given: Any) -> Edge:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(f"A module is named by a (source, sink) pair, not by {given!r}.")
    return given[0], given[1]


def _formula(module: Module | None) -> str:
    if module is None:
        return "unknown"
    top = polynomial(np.array(module.numerator[module.delay :]), module.delay)
    bottom = np.array(module.denominator)
    return f"({top}) / ({polynomial(bottom, 0)})" + ", unstable" * bool(
        (abs(roots(bottom)) >= 1).any()
    )
