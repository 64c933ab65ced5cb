"""The fits of a network's modules, and the model that they make together."""

from __future__ import annotations

import json
import string
from collections.abc import Callable, Iterator, Mapping
from os import PathLike
from typing import Any, NamedTuple, Self

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr

from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.core.threads import single_threaded
from bayes_netid.network.description import Description, Edge, Module, as_toml, from_toml
from bayes_netid.network.integrators import with_shared_integrator
from bayes_netid.network.outcomes import Outcome, as_groups, from_groups
from bayes_netid.network.simulation import close_loop
from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.estimate import Estimate
from bayes_netid.results.storage import files
from bayes_netid.results.storage.netcdf import as_json
from bayes_netid.results.wording.report import Report
from bayes_netid.support.errors import warn

#: What makes a `Network` of a description, and of the draws of its modules.
Builder = Callable[[Description, Mapping[Edge, Transfers]], Any]

KIND = "network"
_DRAWS = 400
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
        self._outcomes, self._survey, self._build = dict(outcomes), survey, build
        self._results = {edge: o.result for edge, o in outcomes.items() if o.result is not None}

    @property
    def errors(self) -> dict[Edge, str]:
        """Why each of the other modules failed."""
        return {edge: outcome.error for edge, outcome in self._outcomes.items() if outcome.error}

    @property
    def shared_noise(self) -> dict[Edge, float]:
        """The pairs of nodes that seem to share an undeclared disturbance, with its correlation."""
        return dict(self._survey.suspects)

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings about the network as a whole. Each module's are in its own ``notes``."""
        if not (suspects := self._survey.suspects):
            return ()
        shown = list(suspects)[:_MOST_PAIRS]
        pairs = "; ".join(f"{a} and {b} ({suspects[a, b]:.2f})" for a, b in shown)
        more = f" and {len(suspects) - len(shown)} more pairs" * (len(suspects) > len(shown))
        return (
            f"Nodes seem to share a disturbance, which biases the modules into them. Their "
            f"residuals are correlated: {pairs}{more}. Declare it with shared_noise={shown}, "
            "unless a module is missing or acts within the sample.",
        )

    def table(self) -> pd.DataFrame:
        """Return a row for every module, with its ``notes`` or its ``error``."""
        rows = []
        for result, error, seconds in self._outcomes.values():
            row = {"converged": False, "seconds": seconds, "notes": "", "error": error}
            if result is not None:
                row |= {
                    **result.table()["estimate"],
                    "static_gain": result.static_gain(),
                    "delay": result._module(None).delay,
                    "converged": result._has_converged,
                    "notes": " ".join(result.notes),
                }
            rows.append(row)
        table = pd.DataFrame(
            rows, pd.MultiIndex.from_tuples(self._outcomes, names=["source", "sink"])
        )
        last = ["delay", "noise_variance", "static_gain", "converged", "seconds", "notes", "error"]
        # Each kind of entry of θ in its first order of appearance, as in b1, b2, f1.
        names = [name for name in table.columns if name not in last]
        kinds = [name.rstrip(string.digits) for name in names]
        first = sorted(names, key=lambda name: kinds.index(name.rstrip(string.digits)))
        return table.reindex(columns=[*first, *last], fill_value=np.nan)

    def to_network(self) -> Any:
        """Return the `Network` of the fitted modules and noise, which keeps their uncertainty.

        Its signals are departures from the operating point. A module that was not asked for keeps
        the coefficients that it was stated with. Where the data show that the modules into a node
        of a loop hold one integrator, as a PI controller's do, they are refitted together with it.
        """
        nodes, modules, shared, _ = self._survey.description
        draws, rng = {}, np.random.default_rng(0)
        for edge, module in modules.items():
            if edge in self.errors or not (module or edge in self):
                cause = f"failed: {self.errors[edge]}" if edge in self.errors else "was not fitted."
                raise ValueError(f"There is no whole model, since {edge[0]} -> {edge[1]} {cause}")
            if edge in self and edge[0] in self[edge]._equation.structure.nonlinear:
                warn(
                    f"A Network is linear, so the curve of {edge[0]} -> {edge[1]} becomes its "
                    "mean slope."
                )
            if edge in self:
                draws[edge] = _estimate_and_draws(self[edge], rng)
        with single_threaded():
            draws = self._with_integrators(draws, rng)
        dt = next(iter(self.values()))._equation.record.dt
        return self._build(Description(nodes, self._modules_of(draws), shared, dt), draws)

    def _modules_of(self, draws: Mapping[Edge, Transfers]) -> dict[Edge, Any]:
        """Return every module: the first row of its draws, or as it was stated."""
        modules = dict(self._survey.description.modules)
        for edge, rows in draws.items():
            numerator, denominator = rows.fraction()
            modules[edge] = Module(tuple(numerator.tolist()), tuple(denominator.tolist()))
        return modules

    def _with_integrators(
        self, draws: dict[Edge, Transfers], rng: np.random.Generator
    ) -> dict[Edge, Transfers]:
        """Look for shared integrators at the nodes of loops, since only loops stabilize them."""
        graph = nx.DiGraph(list(self._survey.description.modules))
        loops = [nodes for nodes in nx.strongly_connected_components(graph) if len(nodes) > 1]

        def is_stable(draws: dict[Edge, Transfers], loop: set[str]) -> bool:
            modules = {edge: m for edge, m in self._modules_of(draws).items() if edge[1] in loop}
            return close_loop(list(graph), modules).is_stable

        for loop in loops:
            was_stable, changed = is_stable(draws, loop), dict[Edge, Transfers]()
            for node in (node for node in graph if node in loop):
                own = {source: rows for (source, sink), rows in draws.items() if sink == node}
                if len(own) > 1:
                    equation = self[next(iter(own)), node]._equation
                    found = with_shared_integrator(equation, own, rng, is_stable=was_stable)
                    changed |= {(source, node): rows for source, rows in (found or {}).items()}
            if changed and is_stable(draws | changed, loop):
                draws = draws | changed
        return draws

    def save(self, path: str | PathLike[str]) -> None:
        """Write every result, with its data, into one netCDF file that `load` opens."""
        lines, parts = as_groups(self._outcomes)
        content = {
            "kind": KIND,
            "network": as_toml(self._survey.description),
            "suspects": [[*pair, size] for pair, size in self._survey.suspects.items()],
            "outcomes": lines,
        }
        files.write_groups(path, xr.Dataset({"description": ((), as_json(content))}), parts, {})

    @classmethod
    def _from_groups(cls, own: xr.Dataset, parts: dict[str, xr.Dataset], build: Builder) -> Self:
        content = json.loads(own["description"].item())
        outcomes = dict(from_groups(content["outcomes"], parts))
        suspects = {(a, b): size for a, b, size in content["suspects"]}
        return cls(outcomes, Survey(from_toml(content["network"]), suspects), build)

    def __getitem__(self, edge: Edge) -> Estimate:
        if edge in self.errors:
            raise KeyError(f"The fit of {edge[0]} -> {edge[1]} failed: {self.errors[edge]}")
        return self._results[edge]

    def __iter__(self) -> Iterator[Edge]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def _report(self) -> Report:
        notes = [f"{a} -> {b} failed. {error}" for (a, b), error in self.errors.items()]
        notes += [f"{a} -> {b}: {note}" for (a, b), fit in self.items() for note in fit.notes]
        notes[:0] = self.notes
        table = self.table().drop(columns=["notes", "error", "seconds"])
        return Report(f"{len(self)} of {len(self._outcomes)} modules fitted", [], table, notes)

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report().html()


def _estimate_and_draws(result: Estimate, rng: np.random.Generator) -> Transfers:
    """Return rows of the target that begin with the estimate."""
    if isinstance(result, EmpiricalBayes):
        points = result._errors.draws(rng, _DRAWS).points
    else:
        points = rng.choice(result._draws.points, _DRAWS)
    return result._modules(np.vstack([result._point, points]), result.filters[None], None)
