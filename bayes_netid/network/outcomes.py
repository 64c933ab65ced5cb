"""What became of each of many fits, and its place in a file."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import xarray as xr

from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.estimate import Estimate
from bayes_netid.results.restoring import restored_result
from bayes_netid.results.storage import files


class Outcome(NamedTuple):
    """A fit's result, or the reason that it has none."""

    result: Estimate | None
    error: str = ""
    seconds: float = 0.0


def as_groups(outcomes: Mapping[Any, Outcome]) -> tuple[list[list[Any]], dict[str, xr.Dataset]]:
    """Return a line for each outcome, by its pair of names, and the groups of the results."""
    groups = {}
    for k, (result, *_) in enumerate(outcomes.values()):
        if result is not None:
            is_eb = isinstance(result, EmpiricalBayes)  # whose draws can be made again
            saved = result._saved(with_draws=not is_eb)
            groups[f"module_{k}"] = files.own_group(saved)
            groups |= {f"module_{k}_{name}": group for name, group in saved.groups.items()}
    return [[*pair, o.error, o.seconds] for pair, o in outcomes.items()], groups


def from_groups(
    lines: Iterable[list[Any]], groups: Mapping[str, xr.Dataset]
) -> Iterator[tuple[Any, Outcome]]:
    """Undo `as_groups`."""
    for k, (source, sink, error, seconds) in enumerate(lines):
        result, prefix = None, f"module_{k}_"
        if not error:
            draws = {n.removeprefix(prefix): g for n, g in groups.items() if n.startswith(prefix)}
            result = restored_result(files.from_own_group(groups[f"module_{k}"], draws, {}))
        yield (source, sink), Outcome(result, error, seconds)
