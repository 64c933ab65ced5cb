"""Fitting many modules at once."""

import string
import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
from rich.console import Console
from rich.progress import track

from bayes_netid.miso import MISO
from bayes_netid.network.description import Edge
from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.report import Report


class Outcome(NamedTuple):
    """A module's result, or the reason that it has none."""

    result: EmpiricalBayes | None
    error: str = ""
    seconds: float = 0.0


class NetworkFit(Mapping[Edge, EmpiricalBayes]):
    """The result of each module that could be fitted, by (source, sink)."""

    def __init__(self, outcomes: Mapping[Edge, Outcome]) -> None:
        self._outcomes = dict(outcomes)
        self._results = {edge: o.result for edge, o in outcomes.items() if o.result is not None}

    @property
    def errors(self) -> dict[Edge, str]:
        """Why each of the other modules failed."""
        return {edge: outcome.error for edge, outcome in self._outcomes.items() if outcome.error}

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
        table = self.table().drop(columns=["notes", "error", "seconds"])
        return Report(f"{len(self)} of {len(self._outcomes)} modules fitted", [], table, notes)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def fit_all(
    edges: list[Edge], state: Callable[[Edge], MISO], n_jobs: int | None, progressbar: bool
) -> NetworkFit:
    """State each module's problem here, so that a worker is sent only the signals that it needs."""
    console = Console(stderr=True)
    queue = (
        track(edges, "Fitting modules", console=console, transient=True) if progressbar else edges
    )

    # joblib takes a task whenever one is done, so handing them out tracks progress on any backend.
    def tasks() -> Iterator[object]:
        for edge in queue:
            try:
                task = joblib.delayed(_fit_one)(state(edge))
            except ValueError as error:
                task = joblib.delayed(Outcome)(None, str(error))
            yield task

    return NetworkFit(dict(zip(edges, joblib.Parallel(n_jobs)(tasks()), strict=True)))


def _fit_one(miso: MISO) -> Outcome:
    began = time.perf_counter()
    try:
        return Outcome(miso._analysis.fit(), "", time.perf_counter() - began)
    except Exception as error:  # whatever goes wrong here must not lose the other modules
        return Outcome(None, f"{type(error).__name__}: {error}")
