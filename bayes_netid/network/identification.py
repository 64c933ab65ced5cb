"""From a network and its data to the equation of each module, and to their fits."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from bayes_netid.data.tables import Data, columns_of, experiments_of, matches
from bayes_netid.miso import MISO, add_flaws
from bayes_netid.model.structure import Innovation
from bayes_netid.network import selection
from bayes_netid.network.batch import fit_all, seeded
from bayes_netid.network.confounding import Experiment, identifiability
from bayes_netid.network.description import Description, Edge
from bayes_netid.network.dynamics import Dynamics
from bayes_netid.network.fitted import Builder, NetworkFit
from bayes_netid.network.outcomes import Outcome, check_any_result, fits_of
from bayes_netid.network.parallel import workers
from bayes_netid.network.survey import survey
from bayes_netid.network.topology import as_edge
from bayes_netid.results.wording.outliers import fault_notes
from bayes_netid.support.errors import warn


class Identification(Dynamics):
    """The methods of a `Network` that take data."""

    _with_draws: Builder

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
        self._check_module(target, output)
        tables = [columns_of(table) for table in experiments_of(data)]
        columns = [*self._nodes, *self.excitations.values()]
        present = {name for name in columns if all(matches(name, table) for table in tables)}
        experiment, notes = self._experiment((target, output), present, inputs)
        if experiment:
            settings = {"innovations": self._innovations(experiment)}
            options["settings"] = {**(options.get("settings") or {}), **settings}
            inputs = experiment.inputs
        assert inputs is not None
        known = {name: self._modules.get((name, output)) for name in inputs}
        delays = {name: min(module.delay, 1) for name, module in known.items() if module}
        if options.get("process") is not None:
            delays.pop(target, None)
        elif module := known.get(target):
            delays[target] = module.delay
            nb = module.nb if nb is None else nb
            nf = module.nf if nf is None else nf
        options = {"excitation": self._nodes[output].excitation, "delay": delays} | options
        options |= self._narrowed(options, output, inputs)
        miso = MISO(data, output=output, inputs=inputs, target=target, nb=nb, nf=nf, **options)
        add_flaws(miso, notes)
        return miso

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
        edges = self._edges(modules)
        outcomes = fit_all(
            {edge: {} for edge in edges},
            self._statement(data, nb, nf, options),
            "fit",
            workers(n_jobs),
            progressbar,
        )
        return self._fits(data, outcomes, options)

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
        sampler = {"draws": draws, "chains": chains, "tune": tune, "target_accept": target_accept}
        each = seeded(self._edges(modules), seed, cores=cores, **sampler)
        state = self._statement(data, nb, nf, options)
        outcomes = fit_all(each, state, "sample", n_jobs, progressbar)
        check_any_result(outcomes)
        fits = self._fits(data, outcomes, options)
        unmixed = [edge for edge, fit in fits_of(outcomes).items() if not fit.inference.converged]
        if unmixed:
            source, sink = unmixed[0]
            warn(
                f"The chains of {len(unmixed)} of {len(each)} modules have not converged, such as "
                f"those of {source} -> {sink}. See the notes in table()."
            )
        return fits

    def _narrowed(
        self, options: Mapping[str, Any], output: str, inputs: Sequence[str]
    ) -> dict[str, Any]:
        """Return the options that may name signals all over the network, cut to one equation's.

        A name that is not of the network stays, so that `MISO` can refuse it.
        """
        signals = {*self._nodes, *self.excitations.values()}
        in_equation = {
            "sensor_noise": {output, *inputs, options["excitation"]},
            "at_rest": set(inputs),
        }
        narrowed: dict[str, Any] = {}
        for keyword, own in in_equation.items():
            given = options.get(keyword)
            if isinstance(given, Mapping):
                elsewhere = signals - own
                narrowed[keyword] = {k: value for k, value in given.items() if k not in elsewhere}
        curved = options.get("nonlinear")
        if isinstance(curved, list | tuple):
            narrowed["nonlinear"] = [k for k in curved if k in inputs or k not in self._nodes]
        return narrowed

    def _edges(self, modules: Iterable[Edge] | None) -> list[Edge]:
        """Check the (source, sink) pairs that are to be fitted. None stands for all of them."""
        edges = list(self._modules if modules is None else dict.fromkeys(map(as_edge, modules)))
        if not edges:
            raise ValueError("modules is empty: name at least one (source, sink) pair.")
        for edge in edges:
            self._check_module(*edge)
        return edges

    def _statement(
        self, data: Data, nb: Any, nf: Any, options: Mapping[str, Any]
    ) -> Callable[[Edge], MISO]:
        """Return a function that gives the `MISO` of a module, with that module's own orders."""
        for order in (nb, nf):
            if isinstance(order, Mapping):
                for edge in order:
                    self._check_module(*as_edge(edge))

        def state(edge: Edge) -> MISO:
            source, sink = edge
            own_nb = nb.get(edge) if isinstance(nb, Mapping) else nb
            own_nf = nf.get(edge) if isinstance(nf, Mapping) else nf
            return self.miso(data, output=sink, target=source, nb=own_nb, nf=own_nf, **options)

        return state

    def _fits(
        self, data: Data, outcomes: Mapping[Edge, Outcome], options: Mapping[str, Any]
    ) -> NetworkFit:
        """Add what the data say of the nodes to the modules' outcomes, and give the warnings."""
        description = Description(self._nodes, self._modules, self._shared)
        found = survey(
            description, self._graph(), self._sources, data, outcomes, options.get("time", True)
        )
        fits = NetworkFit(outcomes, found, type(self)._with_draws)
        for note in fits.notes:
            warn(note)
        if fits.errors:
            (source, sink), error = next(iter(fits.errors.items()))
            warn(
                f"{len(fits.errors)} of {len(outcomes)} modules failed; see .errors. "
                f"The first is {source} -> {sink}: {error}"
            )
        faults = {edge: fault_notes(fit.equation) for edge, fit in fits_of(outcomes).items()}
        if faulty := [edge for edge, notes in faults.items() if notes]:
            source, sink = faulty[0]
            note = faults[source, sink][0]
            warn(f"In {len(faulty)} of {len(outcomes)} modules, such as {source} -> {sink}: {note}")
        return fits

    def _experiment(
        self, module: Edge, present: set[str], inputs: Sequence[str] | None
    ) -> tuple[Experiment | None, tuple[str, ...]]:
        """Choose a module's inputs among the ``present`` signals, or test those that are given.

        Return the experiment, and a note if it does not identify the module. The experiment is
        None if the given inputs bias the estimate in a way that no innovation can cure.
        """
        target, output = module
        graph = self._graph()
        sources = self._sources(present)
        # A measured node that nothing is said to drive must have a source of its own.
        idle = {node for node in graph if node in present and not graph.in_degree(node)}
        sources = sources._replace(noisy=sources.noisy | (idle - sources.excited))
        measured = [node for node in self._nodes if node in present or node in module]

        def trial(inputs: Sequence[str] | None) -> Experiment:
            return Experiment(graph, sources, {*measured, *(inputs or ())}, module, inputs)

        if inputs is not None:
            checked = self.check_inputs(output=output, target=target, inputs=inputs)
            is_biased = any(selection.flaws(graph, self._noisy(), output, target, checked.inputs))
            experiment = trial(checked.inputs)
            if experiment.flaw and is_biased:
                warn(f"These inputs will bias the estimate. {' '.join(checked.problems)}")
                return None, ()
        elif set(graph.predecessors(output)) <= present | sources.shared:
            experiment = trial([source for source, sink in self._modules if sink == output])
        else:
            try:
                seen = [node for node in measured if node in present]
                experiment = trial(self.select_inputs(output=output, target=target, measured=seen))
            except ValueError:
                if target not in present:
                    raise
                experiment = trial(None)
                if experiment.flaw:
                    raise
        if not experiment.flaw:
            return experiment, ()
        whole = identifiability(graph, sources, measured, module)
        cause = f"These inputs do not identify the module. {experiment.flaw}"
        return experiment, (cause if whole.ok else repr(whole),)

    def _innovations(self, experiment: Experiment) -> tuple[Innovation, ...]:
        """State how each node that shares a disturbance with the output is predicted.

        Another node enters with delay 1, unless its module acts within the sample. An excitation
        enters at once, but for the node's own, which is subtracted and then enters by its past.
        """
        nodes, excited = experiment.predictors()
        columns = self.excitations
        innovations = []
        for node in experiment.circle:
            at_once = {
                source
                for (source, sink), module in self._modules.items()
                if sink == node and module and not module.delay
            }
            delays = {other: 0 if other in at_once else 1 for other in nodes if other != node}
            delays |= {columns[other]: 1 if other == node else 0 for other in excited}
            own = columns[node] if node in excited else None
            innovations.append(Innovation(node, own, tuple(delays), tuple(delays.values())))
        return tuple(innovations)
