"""Fitting many modules at once."""

import time
from collections.abc import Callable
from typing import Any

import joblib

from bayes_netid.miso import MISO
from bayes_netid.network.description import Edge
from bayes_netid.network.fitted import Outcome
from bayes_netid.network.parallel import run_all


def fit_all(
    edges: list[Edge], state: Callable[[Edge], MISO], n_jobs: int | None, progressbar: bool
) -> dict[Edge, Outcome]:
    """State each module's problem here, so that a worker is sent only the signals that it needs."""

    def task(edge: Edge) -> Any:
        try:
            return joblib.delayed(_fit_one)(state(edge))
        except ValueError as error:
            return joblib.delayed(Outcome)(None, str(error))

    return dict(
        zip(edges, run_all(task, edges, "Fitting modules", n_jobs, progressbar), strict=True)
    )


def _fit_one(miso: MISO) -> Outcome:
    began = time.perf_counter()
    try:
        return Outcome(miso._analysis.fit(), "", time.perf_counter() - began)
    except Exception as error:  # whatever goes wrong here must not lose the other modules
        return Outcome(None, f"{type(error).__name__}: {error}")
