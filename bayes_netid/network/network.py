"""A dynamic network, w = G w + r + H e, as the user holds it.

It holds a `NetworkModel`, and its methods call the functions on that record. The rest of the
package gets the record from `model_of`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self, TypeVar

import networkx as nx
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_netid.core.systems.poles import is_stable
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.data.tables import Data
from bayes_netid.miso import MISO
from bayes_netid.network import dynamics, identification, topology
from bayes_netid.network.batch import fit_all, seeded
from bayes_netid.network.confounding import Identifiability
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
from bayes_netid.network.equations import equation_of
from bayes_netid.network.fitted import NetworkFit
from bayes_netid.network.model import NetworkModel
from bayes_netid.network.outcomes import Outcome, check_any_result
from bayes_netid.network.parallel import workers
from bayes_netid.network.selection import InputReport
from bayes_netid.results.wording.report import Report, polynomial
from bayes_netid.support.atomic_write import atomic_write
from bayes_netid.support.errors import check_choice

if TYPE_CHECKING:
    import control

#: The most modules, and the most excitations, that a network's summary lists: about a screenful.
_MOST_SHOWN = 12

AnyNetwork = TypeVar("AnyNetwork", bound="Network")


class Network:
    """Nodes, the modules between them and, where known, their dynamics.

    Make one with `from_file`, `from_edges`, `example` or `discover`. The topology alone is enough
    to choose inputs and to fit; simulating needs every coefficient and every noise variance.

    The *source* of a response is an excitation's name, or a node's for a signal that is added
    there. The bands of a fitted network hold the uncertainty of its modules, and those of any other
    have no width.
    """

    def __init__(
        self,
        nodes: Mapping[str, Node],
        modules: Mapping[Edge, Module | None],
        shared: Sequence[Shared] = (),
        dt: float | None = None,
    ) -> None:
        self._model = NetworkModel.checked(Description(nodes, modules, shared, dt))

    @property
    def _description(self) -> Description:
        return self._model.description

    # Making one

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> Self:
        """Read a TOML description."""
        return cls(*parse(Path(path).expanduser()))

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
        pairs = [topology.as_edge(edge) for edge in edges]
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

    def to_file(self, path: str | PathLike[str]) -> None:
        """Write the TOML description that `from_file` reads. It holds no uncertainty."""
        atomic_write(path, as_toml(self._description).encode("utf-8"))

    def with_noise(self, variances: Mapping[str, float]) -> Self:
        """Return a copy in which these nodes have other noise variances.

        A shared disturbance is removed if all the nodes that it enters are given zero.
        """
        network = self._description
        network.check_nodes(variances)
        nodes = dict(network.nodes)
        for name, variance in variances.items():
            if not 0 <= variance < np.inf:
                raise ValueError(f"The noise variance of {name} cannot be {variance!r}.")
            nodes[name] = replace(nodes[name], noise_variance=variance)
        silenced = {name for name, variance in variances.items() if variance == 0}
        shared = [source for source in network.shared if not silenced.issuperset(source.filters)]
        changed = network._replace(nodes=nodes, shared=shared)
        return with_draws(type(self), changed, self._model.draws)

    def with_module(self, source: str, sink: str, module: Any) -> Self:
        """Return a copy with one module replaced or added, to see what that would do.

        ``module`` is a (numerator, denominator) pair in rising powers of q⁻¹, a discrete
        python-control transfer function, or None to cut the link. It counts as exactly known.
        """
        network = self._description
        network.check_nodes([source, sink])
        modules = dict(network.modules)
        if module is None:
            network.check_module(source, sink)
            del modules[source, sink]
        else:
            modules[source, sink] = as_module(module, network.dt)
        draws = {edge: rows for edge, rows in self._model.draws.items() if edge != (source, sink)}
        return with_draws(type(self), network._replace(modules=modules), draws)

    # What it is made of

    @property
    def nodes(self) -> list[str]:
        """The names of the nodes."""
        return list(self._description.nodes)

    @property
    def modules(self) -> Mapping[Edge, Module | None]:
        """The transfer function of each (source, sink) pair, or None where it is unknown."""
        return MappingProxyType(self._description.modules)

    @property
    def excitations(self) -> dict[str, str]:
        """For each node with a measured excitation, the name of the data column that holds it."""
        return self._description.excitations

    @property
    def shared_noise(self) -> list[Edge]:
        """The pairs of nodes whose disturbances are correlated."""
        return self._description.shared_pairs

    @property
    def dt(self) -> float:
        """The sampling interval, which is the data's for a fitted network and one by default."""
        return self._model.dt

    def noise_filter(self, node: str) -> Module:
        """Return H_j, the filter through which a node's own white noise enters it."""
        self._description.check_nodes([node])
        return self._description.nodes[node].noise_filter

    def to_networkx(self) -> nx.DiGraph:
        """Return the topology as a new directed graph."""
        return topology.module_graph(self._description)

    # Choosing inputs, which needs the topology alone

    def check_inputs(self, *, output: str, target: str, inputs: Sequence[str]) -> InputReport:
        """Test whether ``inputs`` let the module ``target`` → ``output`` be identified.

        Every parallel path and every loop through the output must pass through an input, and no
        noise source may reach both the output and an input through unchosen nodes only. If the
        network names its excitations, the report also says when they may be too few.

        A declared shared disturbance that confounds is a warning where `miso` can allow for it,
        and a problem where the excitation is too poor for that.
        """
        return topology.check_inputs(self._description, output, target, inputs)

    def select_inputs(
        self, *, output: str, target: str, measured: Collection[str] | None = None
    ) -> list[str]:
        """Return a smallest valid set of inputs among the ``measured`` nodes, target first.

        It avoids the shared disturbances if it can, and otherwise lets `miso` allow for them.

        Raises
        ------
        ValueError
            If there is none. The message names a path or a noise source that is in the way.
        """
        return topology.select_inputs(self._description, output, target, measured)

    def identifiability(
        self, *, output: str, target: str, measured: Collection[str] | None = None
    ) -> Identifiability:
        """Say, before any experiment, whether `miso` can identify a module, or what it would take.

        The answer holds for almost all values of the modules. It uses the network's excitations
        and noise, and the ``measured`` nodes: all of them by default.
        """
        return topology.identifiability(self._description, output, target, measured)

    # Fitting modules to data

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

        Where a disturbance reaches both the output and an input, the innovations of the nodes that
        share it become further inputs. A module that is not identifiable gets a warning in its fit.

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
        return equation_of(self._description, data, (target, output), nb, nf, inputs, options)

    def fit(
        self,
        data: Data,
        modules: Iterable[Edge] | None = None,
        *,
        nb: int | Mapping[Edge, int] | None = None,
        nf: int | Mapping[Edge, int] | None = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
        **options: Any,
    ) -> NetworkFit:
        """Fit many modules by empirical Bayes, each as `miso` states it, in parallel.

        Inside ``joblib.parallel_config(backend="dask")`` the work goes to a Dask cluster. The
        results do not depend on the workers. A module that fails gets a warning and an entry in
        the result's ``errors``, and the others are unaffected. Nodes whose residuals are correlated
        get a warning too, and are listed in its ``shared_noise``.

        Parameters
        ----------
        modules
            (source, sink) pairs; all of them by default.
        nb, nf
            One order for all modules, or a mapping by pair. What neither they nor the network give
            is chosen from the data.
        n_jobs
            The number of workers, as joblib counts them: −1 is one for each core. That is the
            default, unless ``joblib.parallel_config`` gives a number.
        **options
            Passed on to `MISO`.
        """
        edges = identification.checked_edges(self._description, modules)
        miso = partial(self.miso, data, **options)
        equation = identification.equation_by_edge(self._description, miso, nb, nf)
        each: dict[Edge, dict[str, Any]] = {edge: {} for edge in edges}
        outcomes = fit_all(each, equation, "fit", workers(n_jobs), progressbar)
        return self._result(data, outcomes, options)

    def sample(
        self,
        data: Data,
        modules: Iterable[Edge] | None = None,
        *,
        nb: int | Mapping[Edge, int] | None = None,
        nf: int | Mapping[Edge, int] | None = None,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        tune: int = 120,
        cores: int | None = None,
        target_accept: float = 0.8,
        n_jobs: int | None = None,
        progressbar: bool = True,
        **options: Any,
    ) -> NetworkFit:
        """Draw the full posterior of many modules, with the arguments of `fit` and `MISO.sample`.

        By default the modules take their turns, and each one's chains share the ``cores``. With
        ``n_jobs`` the modules go to that many workers instead.
        """
        edges = identification.checked_edges(self._description, modules)
        miso = partial(self.miso, data, **options)
        equation = identification.equation_by_edge(self._description, miso, nb, nf)
        sampler = {"draws": draws, "chains": chains, "tune": tune, "target_accept": target_accept}
        each = seeded(edges, seed, cores=cores, **sampler)
        outcomes = fit_all(each, equation, "sample", n_jobs, progressbar)
        check_any_result(outcomes)
        result = self._result(data, outcomes, options)
        identification.warn_of_unconverged_chains(outcomes)
        return result

    def _result(
        self, data: Data, outcomes: Mapping[Edge, Outcome], options: Mapping[str, Any]
    ) -> NetworkFit:
        """Return the result of `fit` or `sample`, whose ``to_network`` is of this same class."""
        build = partial(with_draws, type(self))
        time = options.get("time", True)
        return identification.network_fit(self._description, data, outcomes, time, build)

    # Responses, which need every module's coefficients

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
        rng = np.random.default_rng(seed)
        return dynamics.simulate(self._model, n, burn_in, signals or {}, rng)

    def impulse_band(self, source: str, node: str, n: int, *, prob: float = 0.9) -> pd.DataFrame:
        """Return ``estimate``, ``lower`` and ``upper`` of a node's response to a unit pulse."""
        responses = dynamics.impulses(self._model, source, n)
        return dynamics.band_of_node(self._model, responses, node, prob)

    def step_band(self, source: str, node: str, n: int, *, prob: float = 0.9) -> pd.DataFrame:
        """Return ``estimate``, ``lower`` and ``upper`` of a node's response to a unit step."""
        responses = dynamics.steps(self._model, source, n)
        return dynamics.band_of_node(self._model, responses, node, prob)

    def frequency_band(
        self, source: str, node: str, omega: ArrayLike | None = None, *, prob: float = 0.9
    ) -> pd.DataFrame:
        """Return bands by frequency, in the column groups ``gain`` and ``phase`` (degrees)."""
        return dynamics.frequency_band(self._model, source, node, omega, prob)

    def to_control(
        self,
        sources: Sequence[str] | None = None,
        *,
        outputs: Sequence[str] | None = None,
        time_unit: str | None = None,
    ) -> control.StateSpace:
        """Return the closed loop as a python-control system.

        Parameters
        ----------
        sources
            Its inputs: by default the excitations, and the nodes that nothing else drives. The
            input that is added at a node is named ``into_NODE``. But if neither a module nor an
            excitation drives that node, and it is not among the outputs, the input is the node
            itself and has its name.
        outputs
            The nodes to give; all of them by default.
        time_unit
            As for `EmpiricalBayes.to_control`. The network's ``dt`` is taken to be in seconds.
        """
        return dynamics.to_control(self._model, sources, outputs, time_unit)

    def __repr__(self) -> str:
        return str(_report(self._description))

    def _repr_html_(self) -> str:
        return _report(self._description).html()


def model_of(network: Network) -> NetworkModel:
    """Return the record that a network holds."""
    return network._model


def with_draws(
    kind: type[AnyNetwork], description: Description, draws: Mapping[Edge, Transfers]
) -> AnyNetwork:
    """Return a network of this class, whose bands come from these draws of its fitted modules."""
    network = kind(*description)
    network._model = replace(network._model, draws=draws)
    return network


def _report(network: Description) -> Report:
    """Return the summary: the modules, the excitations and the shared noise."""
    modules = network.modules.items()
    facts = [(f"{source} → {sink}", _formula(module)) for (source, sink), module in modules]
    if len(facts) > _MOST_SHOWN:
        facts[_MOST_SHOWN:] = [("…", f"and {len(facts) - _MOST_SHOWN} more")]
    excited = [f"{column} at {node}" for node, column in network.excitations.items()]
    if len(excited) > _MOST_SHOWN:
        excited[_MOST_SHOWN:] = ["…"]
    if excited:
        facts.append(("excitations", ", ".join(excited)))
    pairs = [f"{a} and {b}" for a, b in network.shared_pairs]
    if pairs:
        facts.append(("shared noise", "; ".join(pairs)))
    return Report(f"Network of {len(network.nodes)} nodes and {len(modules)} modules", facts)


def _formula(module: Module | None) -> str:
    """Write a module as a fraction in q⁻¹, and say if it is unstable."""
    if module is None:
        return "unknown"
    numerator = np.array(module.numerator[module.delay :])
    denominator = np.array(module.denominator)
    fraction = f"({polynomial(numerator, module.delay)}) / ({polynomial(denominator, 0)})"
    return fraction if is_stable(denominator) else f"{fraction}, unstable"
