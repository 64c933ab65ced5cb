"""What became of each of many fits. A plant and a fitted network both hold such outcomes.

The outcomes are keyed by pairs of names, such as a module's (source, sink).
"""

import json
from collections.abc import Mapping
from os import PathLike
from typing import Any, NamedTuple, TypeVar

import xarray as xr

from bayes_netid.results.estimate import Estimate, file_content, fitted_of, restored_result
from bayes_netid.results.fitted import FittedEquation
from bayes_netid.results.storage import files
from bayes_netid.results.storage.netcdf import as_json
from bayes_netid.support import compat

Key = TypeVar("Key")


class Outcome(NamedTuple):
    """A fit's ``result`` and the ``seconds`` that it took, or the ``error`` that it ended in."""

    result: Estimate | None
    error: str = ""
    seconds: float = 0.0


def results_of(outcomes: Mapping[Key, Outcome]) -> dict[Key, Estimate]:
    """Return the result of each fit that succeeded."""
    return {key: outcome.result for key, outcome in outcomes.items() if outcome.result is not None}


def fits_of(outcomes: Mapping[Key, Outcome]) -> dict[Key, FittedEquation]:
    """Return the record of each fit that succeeded."""
    return {key: fitted_of(result) for key, result in results_of(outcomes).items()}


def errors_of(outcomes: Mapping[Key, Outcome]) -> dict[Key, str]:
    """Return the error of each fit that failed."""
    return {key: outcome.error for key, outcome in outcomes.items() if outcome.result is None}


def check_any_result(outcomes: Mapping[Any, Outcome]) -> None:
    """Raise a ValueError with the first fit's error message if every fit failed."""
    if not results_of(outcomes):
        first_error = next(iter(errors_of(outcomes).values()))
        raise ValueError(first_error.removeprefix("ValueError: "))


def in_both(
    first: Mapping[Key, Estimate], second: Mapping[Key, Estimate]
) -> dict[Key, tuple[Estimate, Estimate]]:
    """Pair the results that two sets of fits have under the same key, in the first one's order."""
    return {key: (first[key], second[key]) for key in first if key in second}


def save_outcomes(
    path: str | PathLike[str],
    outcomes: Mapping[Any, Outcome],
    description: dict[str, Any],
    idata: Any = None,
) -> None:
    """Write one netCDF file with every outcome, and with any ArviZ data of the whole.

    ``description`` says what the fits make together, and is stored as JSON. The k-th result goes
    into the group ``module_k``, and its draws into groups such as ``module_k_posterior``. The
    draws of an EB fit are left out, since they can be made again.
    """
    groups = {}
    lines = []
    for k, (pair, (result, error, seconds)) in enumerate(outcomes.items()):
        lines.append([*pair, error, seconds])
        if result is not None:
            saved = file_content(result, with_draws=fitted_of(result).is_sampled)
            groups[f"module_{k}"] = files.own_group(saved)
            groups |= {f"module_{k}_{name}": group for name, group in saved.groups.items()}
    content = description | {"outcomes": lines}
    attrs = {}
    if idata is not None:
        arviz_groups = compat.groups_of(idata)
        content["groups"] = list(arviz_groups)
        groups |= arviz_groups
        attrs = idata.attrs
    own = xr.Dataset({"description": ((), as_json(content))})
    files.write_groups(path, own, groups, attrs)


def saved_outcomes(
    own: xr.Dataset, groups: Mapping[str, xr.Dataset]
) -> tuple[dict[Any, Outcome], dict[str, Any]]:
    """Return the outcomes and the description from the groups that `save_outcomes` wrote."""
    description = json.loads(own["description"].item())
    outcomes = {}
    for k, (source, sink, error, seconds) in enumerate(description["outcomes"]):
        result = None
        if not error:
            prefix = f"module_{k}_"
            draws = {
                name.removeprefix(prefix): group
                for name, group in groups.items()
                if name.startswith(prefix)
            }
            result = restored_result(files.from_own_group(groups[f"module_{k}"], draws, {}))
        outcomes[source, sink] = Outcome(result, error, seconds)
    return outcomes, description
