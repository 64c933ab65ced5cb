"""The fits of a network's modules, and the model that they make together."""

from __future__ import annotations

import string
from collections.abc import Callable, Iterator, Mapping
from os import PathLike
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr

from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.core.threads import single_threaded
from bayes_netid.network.description import Description, Edge, Module, as_toml, from_toml
from bayes_netid.network.integrators import with_shared_integrator
from bayes_netid.network.outcomes import (
    Outcome,
    errors_of,
    fits_of,
    results_of,
    save_outcomes,
    saved_outcomes,
)
from bayes_netid.network.simulation import close_loop
from bayes_netid.results.empirical_bayes import Laplace
from bayes_netid.results.estimate import Estimate, fitted_of
from bayes_netid.results.fitted import FittedEquation, estimated_module, modules_at
from bayes_netid.results.wording.report import Report
from bayes_netid.support.errors import warn

#: What makes a `Network` of a description, and of the draws of its modules.
Builder = Callable[[Description, Mapping[Edge, Transfers]], Any]

#: What a file calls this kind of result.
KIND = "network"
#: The draws of each module that a fitted network keeps. Its bands close the loop once for each, so
#: more would make them steadier but slower.
_DRAWS = 400
#: The warning about shared noise lists no more pairs than this, so that it stays readable.
_MOST_PAIRS = 6


class Survey(NamedTuple):
    """What the data say of the nodes, beside the modules.

    ``description`` is the network as it was stated, but with the noise and the excitations that
    were measured. ``suspects`` has the correlation of each undeclared pair that shares noise.
    """

    description: Description
    suspects: dict[Edge, float]


class NetworkFit(Mapping[Edge, Estimate]):
    """The result of each module that could be fitted, by (source, sink)."""

    def __init__(self, outcomes: Mapping[Edge, Outcome], survey: Survey, build: Builder) -> None:
        self._outcomes = dict(outcomes)
        self._results = results_of(outcomes)
        self._survey = survey
        self._build = build

    @property
    def errors(self) -> dict[Edge, str]:
        """The error message of each module whose fit failed."""
        return errors_of(self._outcomes)

    @property
    def shared_noise(self) -> dict[Edge, float]:
        """The pairs of nodes that seem to share an undeclared disturbance, with its correlation."""
        return dict(self._survey.suspects)

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings about the network as a whole. Each module's are in its own ``notes``."""
        suspects = self._survey.suspects
        return (_shared_noise_note(suspects),) if suspects else ()

    def table(self) -> pd.DataFrame:
        """Return a row for every module, with its ``notes`` or its ``error``."""
        return _table(self._outcomes)

    def to_network(self) -> Any:
        """Return the `Network` of the fitted modules and noise, which keeps their uncertainty.

        Its signals are departures from the operating point. A module that was not asked for keeps
        the coefficients that it was stated with. Where the data show that the modules into a node
        of a loop hold one integrator, as a PI controller's do, they are refitted together with it.
        """
        description, draws = _whole_model(self._survey.description, self._outcomes)
        return self._build(description, draws)

    def save(self, path: str | PathLike[str]) -> None:
        """Write every result, with its data, into one netCDF file that `load` opens."""
        description = {
            "kind": KIND,
            "network": as_toml(self._survey.description),
            "suspects": [[*pair, size] for pair, size in self._survey.suspects.items()],
        }
        save_outcomes(path, self._outcomes, description)

    def __getitem__(self, edge: Edge) -> Estimate:
        if edge in self.errors:
            source, sink = edge
            raise KeyError(f"The fit of {source} -> {sink} failed: {self.errors[edge]}")
        if edge not in self._results:
            modules = ", ".join(map(repr, self._results))
            raise KeyError(f"{edge!r} is not among the fitted (source, sink) pairs: {modules}.")
        return self._results[edge]

    def __iter__(self) -> Iterator[Edge]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def _report(self) -> Report:
        """Return the summary: the table of the modules, and every warning and failure."""
        notes = list(self.notes)
        for (source, sink), error in self.errors.items():
            notes.append(f"{source} -> {sink} failed. {error}")
        for (source, sink), result in self.items():
            notes += [f"{source} -> {sink}: {note}" for note in result.notes]
        table = self.table().drop(columns=["notes", "error", "seconds"])
        return Report(f"{len(self)} of {len(self._outcomes)} modules fitted", [], table, notes)

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report().html()


def restored_network(own: xr.Dataset, groups: dict[str, xr.Dataset], build: Builder) -> NetworkFit:
    """Return the `NetworkFit` that `NetworkFit.save` wrote, from the netCDF groups of its file.

    ``own`` is the group that holds the description, and ``groups`` hold the modules' results.
    """
    outcomes, description = saved_outcomes(own, groups)
    suspects = {(a, b): size for a, b, size in description["suspects"]}
    return NetworkFit(outcomes, Survey(from_toml(description["network"]), suspects), build)


def _shared_noise_note(suspects: Mapping[Edge, float]) -> str:
    """Return the warning about these pairs of nodes, whose residuals have these correlations."""
    shown = list(suspects)[:_MOST_PAIRS]
    pairs = "; ".join(f"{a} and {b} ({suspects[a, b]:.2f})" for a, b in shown)
    if len(suspects) > len(shown):
        pairs += f" and {len(suspects) - len(shown)} more pairs"
    return (
        "Nodes seem to share a disturbance, which biases the modules into them. Their "
        f"residuals are correlated: {pairs}. Declare it with shared_noise={shown}, "
        "unless a module is missing or acts within the sample."
    )


def _table(outcomes: Mapping[Edge, Outcome]) -> pd.DataFrame:
    """Return a row for each module, with the entries of θ first."""
    rows = []
    for (source, _), (result, error, seconds) in outcomes.items():
        row = {"converged": False, "seconds": seconds, "notes": "", "error": error}
        if result is not None:
            fit = fitted_of(result)
            row |= {
                **result.table()["estimate"],
                "static_gain": result.static_gain(),
                "delay": estimated_module(fit, source).delay,
                "converged": fit.inference.converged,
                "notes": " ".join(fit.notes),
            }
        rows.append(row)
    table = pd.DataFrame(rows, pd.MultiIndex.from_tuples(outcomes, names=["source", "sink"]))
    last = ["delay", "noise_variance", "static_gain", "converged", "seconds", "notes", "error"]
    # Keep together the entries of θ that differ only in their number: b1, b2, f1, not b1, f1, b2.
    names = [name for name in table.columns if name not in last]
    kinds = [name.rstrip(string.digits) for name in names]
    first = sorted(names, key=lambda name: kinds.index(name.rstrip(string.digits)))
    return table.reindex(columns=[*first, *last], fill_value=np.nan)


def _whole_model(
    stated: Description, outcomes: Mapping[Edge, Outcome]
) -> tuple[Description, dict[Edge, Transfers]]:
    """Return the description with the fitted modules in it, and the draws of those modules.

    The first row of each module's draws is its estimate. It is an error if a fit failed, or if a
    module was neither fitted nor stated with coefficients.
    """
    fits = fits_of(outcomes)
    errors = errors_of(outcomes)
    rng = np.random.default_rng(0)  # the network's bands must not change from call to call
    draws = {}
    for edge, stated_module in stated.modules.items():
        source, sink = edge
        name = f"{source} -> {sink}"
        if edge in errors:
            raise ValueError(f"There is no whole model, since {name} failed: {errors[edge]}")
        if edge in fits:
            if source in fits[edge].equation.structure.nonlinear:
                warn(f"A Network is linear, so the curve of {name} becomes its mean slope.")
            draws[edge] = _estimate_and_draws(fits[edge], source, rng)
        elif not stated_module:
            raise ValueError(f"There is no whole model, since {name} was not fitted.")
    with single_threaded():
        draws = _with_integrators(stated, fits, draws, rng)
    dt = next(iter(fits.values())).equation.record.dt
    return Description(stated.nodes, _modules_of(stated, draws), stated.shared, dt), draws


def _estimate_and_draws(fit: FittedEquation, target: str, rng: np.random.Generator) -> Transfers:
    """Return a fit's target module with the estimate in its first row, and draws in the others."""
    if isinstance(fit.inference, Laplace):
        points = fit.inference.errors.draws(rng, _DRAWS).points
    else:
        points = rng.choice(fit.draws.points, _DRAWS)
    return modules_at(fit.equation, np.vstack([fit.point, points]), fit.filters[None], target)


def _modules_of(stated: Description, draws: Mapping[Edge, Transfers]) -> dict[Edge, Any]:
    """Return every module of the network: its estimate if it was fitted, or else as stated."""
    modules = dict(stated.modules)
    for edge, rows in draws.items():
        numerator, denominator = rows.fraction()
        modules[edge] = Module(tuple(numerator.tolist()), tuple(denominator.tolist()))
    return modules


def _with_integrators(
    stated: Description,
    fits: Mapping[Edge, FittedEquation],
    draws: dict[Edge, Transfers],
    rng: np.random.Generator,
) -> dict[Edge, Transfers]:
    """Refit the modules into a node with one shared integrator, wherever the data show one.

    Only the nodes of loops are tried, since only a loop can stabilize an integrator. The refitted
    modules of a loop are kept if it is stable with them.
    """
    graph = nx.DiGraph(list(stated.modules))
    loops = [nodes for nodes in nx.strongly_connected_components(graph) if len(nodes) > 1]

    def is_stable(draws: dict[Edge, Transfers], loop: set[str]) -> bool:
        """Whether the estimates of the modules into these nodes make a stable closed loop."""
        modules = _modules_of(stated, draws)
        into_loop = {(source, sink): g for (source, sink), g in modules.items() if sink in loop}
        return close_loop(list(graph), into_loop).is_stable

    for loop in loops:
        was_stable = is_stable(draws, loop)
        refitted: dict[Edge, Transfers] = {}
        for node in graph:
            into_node = {source: rows for (source, sink), rows in draws.items() if sink == node}
            if node not in loop or len(into_node) < 2:
                continue
            first_source = next(iter(into_node))
            equation = fits[first_source, node].equation
            found = with_shared_integrator(equation, into_node, rng, is_stable=was_stable)
            if found:
                refitted |= {(source, node): rows for source, rows in found.items()}
        if refitted and is_stable(draws | refitted, loop):
            draws = draws | refitted
    return draws
