"""Fitting, or sampling, many equations at once."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import joblib
import numpy as np

from bayes_netid.miso import MISO
from bayes_netid.network.outcomes import Outcome
from bayes_netid.network.parallel import run_all
from bayes_netid.support.errors import quietly

_Key = TypeVar("_Key")


def fit_all(
    options: Mapping[_Key, Mapping[str, Any]],
    state: Callable[[_Key], MISO],
    method: str,
    n_jobs: int | None,
    progressbar: bool,
) -> dict[_Key, Outcome]:
    """Call ``"fit"`` or ``"sample"`` of each equation, with its own options.

    The problems are stated here, so that a worker is sent only the signals that it needs.
    """

    if method == "sample" and joblib.effective_n_jobs(n_jobs) > 1:  # a worker has one core
        options = {key: {**own, "cores": own["cores"] or 1} for key, own in options.items()}

    def task(key: _Key) -> Any:
        try:
            return joblib.delayed(_fit_one)(state(key), method, options[key])
        except ValueError as error:
            return joblib.delayed(Outcome)(None, str(error))

    title = {"fit": "Fitting modules", "sample": "Sampling modules"}[method]
    return dict(zip(options, run_all(task, list(options), title, n_jobs, progressbar), strict=True))


def seeded(keys: Sequence[_Key], seed: int | None, **options: Any) -> dict[_Key, dict[str, Any]]:
    """Return the options of `MISO.sample` for each equation, with a seed of its own."""
    seeds = np.random.SeedSequence(seed).generate_state(len(keys)).tolist()
    return {key: options | {"seed": own} for key, own in zip(keys, seeds, strict=True)}


def check_any_result(outcomes: Mapping[Any, Outcome]) -> None:
    """Raise the first error if there is nothing but errors."""
    if not any(outcome.result for outcome in outcomes.values()):
        raise ValueError(next(iter(outcomes.values())).error.removeprefix("ValueError: "))


def _fit_one(miso: MISO, method: str, options: Mapping[str, Any]) -> Outcome:
    began = time.perf_counter()
    try:
        with quietly():  # the warnings are in the result's notes
            result = getattr(miso, method)(**options, progressbar=False)
    except Exception as error:  # whatever goes wrong here must not lose the other modules
        return Outcome(None, f"{type(error).__name__}: {error}")
    return Outcome(result, "", time.perf_counter() - began)
