"""Fitting, or sampling, the many equations of a network or a plant."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import joblib
import numpy as np

from bayes_netid.miso import MISO
from bayes_netid.network.outcomes import Key, Outcome
from bayes_netid.network.parallel import run_all
from bayes_netid.support.errors import quietly


def fit_all(
    options: Mapping[Key, Mapping[str, Any]],
    miso_of: Callable[[Key], MISO],
    method: str,
    n_jobs: int | None,
    progressbar: bool,
) -> dict[Key, Outcome]:
    """Fit or sample many equations, and return the outcome of each under its key.

    Parameters
    ----------
    options
        For each equation's key, the keywords of its call.
    miso_of
        Returns the `MISO` for a key. It is called in this process, so that a worker is sent only
        the signals that it needs.
    method
        The method of `MISO` to call: ``"fit"`` or ``"sample"``.
    """
    if method == "sample" and joblib.effective_n_jobs(n_jobs) > 1:  # a worker has one core
        options = {key: {**own, "cores": own["cores"] or 1} for key, own in options.items()}

    def task(key: Key) -> Any:
        """Return the joblib task of one fit, or of its error if the `MISO` is refused."""
        try:
            return joblib.delayed(_fit_one)(miso_of(key), method, options[key])
        except ValueError as error:
            return joblib.delayed(Outcome)(None, str(error))

    title = "Fitting modules" if method == "fit" else "Sampling modules"
    outcomes = run_all(task, list(options), title, n_jobs, progressbar)
    return dict(zip(options, outcomes, strict=True))


def seeded(keys: Sequence[Key], seed: int | None, **options: Any) -> dict[Key, dict[str, Any]]:
    """Return the options of `MISO.sample` for each equation, with a seed of its own."""
    seeds = np.random.SeedSequence(seed).generate_state(len(keys)).tolist()
    return {key: options | {"seed": own} for key, own in zip(keys, seeds, strict=True)}


def _fit_one(miso: MISO, method: str, options: Mapping[str, Any]) -> Outcome:
    """Fit or sample one equation, and return any failure as its outcome."""
    began = time.perf_counter()
    try:
        with quietly():  # the warnings are in the result's notes
            result = getattr(miso, method)(**options, progressbar=False)
    except Exception as error:  # whatever goes wrong here must not lose the other modules
        return Outcome(None, f"{type(error).__name__}: {error}")
    return Outcome(result, "", time.perf_counter() - began)
