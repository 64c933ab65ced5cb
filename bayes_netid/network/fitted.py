"""The fits of a network's modules, and the model that they make together."""

from __future__ import annotations

import json
import string
from collections.abc import Callable, Iterator, Mapping
from os import PathLike
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.network.description import Description, Edge, Module, as_toml, from_toml
from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.storage import files
from bayes_netid.results.storage.netcdf import as_json
from bayes_netid.results.wording.report import Report

#: What makes a `Network` of a description, and of the draws of its modules.
Builder = Callable[[Description, Mapping[Edge, Transfers]], Any]

KIND = "network"
_DRAWS = 400
_MOST_PAIRS = 6


class Outcome(NamedTuple):
    """A module's result, or the reason that it has none."""

    result: EmpiricalBayes | None
    error: str = ""
    seconds: float = 0.0


class Survey(NamedTuple):
    """What the data say of the nodes, beside the modules.

    ``description`` is the network as it was stated, but with the noise and the excitations that
    were measured. ``suspects`` has the correlation of each undeclared pair that shares noise.
    """

    description: Description
    suspects: dict[Edge, float]


class NetworkFit(Mapping[Edge, EmpiricalBayes]):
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
                    "converged": result.converged,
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
        the coefficients that it was stated with.
        """
        nodes, modules, shared, _ = self._survey.description
        modules, draws, rng = dict(modules), {}, np.random.default_rng(0)
        for edge, module in modules.items():
            if edge in self.errors or not (module or edge in self):
                cause = f"failed: {self.errors[edge]}" if edge in self.errors else "was not fitted."
                raise ValueError(f"There is no whole model, since {edge[0]} -> {edge[1]} {cause}")
            if edge in self:
                modules[edge], draws[edge] = _module_and_draws(self[edge], rng)
        dt = next(iter(self.values()))._equation.record.dt
        return self._build(Description(nodes, modules, shared, dt), draws)

    def save(self, path: str | PathLike[str]) -> None:
        """Write every result, with its data, into one netCDF file that `load` opens."""
        content = {
            "kind": KIND,
            "network": as_toml(self._survey.description),
            "suspects": [[*pair, size] for pair, size in self._survey.suspects.items()],
            "outcomes": [[*edge, o.error, o.seconds] for edge, o in self._outcomes.items()],
        }
        parts = {
            f"module_{k}": files.own_group(result._without_draws())
            for k, (result, *_) in enumerate(self._outcomes.values())
            if result is not None
        }
        files.write_groups(path, xr.Dataset({"description": ((), as_json(content))}), parts, {})

    @classmethod
    def _from_groups(cls, own: xr.Dataset, parts: dict[str, xr.Dataset], build: Builder) -> Self:
        content, outcomes = json.loads(own["description"].item()), {}
        for k, (source, sink, error, seconds) in enumerate(content["outcomes"]):
            saved = None if error else files.from_own_group(parts[f"module_{k}"], {}, {})
            result = saved and EmpiricalBayes._from_saved(saved)
            outcomes[source, sink] = Outcome(result, error, seconds)
        suspects = {(a, b): size for a, b, size in content["suspects"]}
        return cls(outcomes, Survey(from_toml(content["network"]), suspects), build)

    def __getitem__(self, edge: Edge) -> EmpiricalBayes:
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
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def _module_and_draws(result: EmpiricalBayes, rng: np.random.Generator) -> tuple[Module, Transfers]:
    """Return the target as a `Module`, and rows of it that begin with the estimate."""
    points = np.vstack([result._point, result._errors.draws(rng, _DRAWS).points])
    rows = result._modules(points, result.filters[None], None)
    numerator = np.trim_zeros(np.pad(rows.numerators[0], (rows.delay, 0)), "b")
    return Module(tuple(numerator.tolist()), tuple(rows.denominators[0].tolist())), rows
