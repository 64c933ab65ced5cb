"""A record's faults and holes, in the user's words and on the user's rows."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import runs
from bayes_netid.data.record import Experiment, Record
from bayes_netid.model.equation import Equation
from bayes_netid.model.imputation import cleaned
from bayes_netid.sensors.faults import Fault
from bayes_netid.sensors.suspects import FaultKind

#: A warning names at most so many faults, and so many places of each, to stay readable. The
#: `table` has them all.
_MOST_FAULTS = 8
_MOST_PLACES = 4


def table(equation: Equation) -> pd.DataFrame:
    """Return the table of `Estimate.outliers`, with a row for each faulty sample."""
    record = equation.measured
    rows = []
    for fault in equation.faults:
        experiment = record.experiments[fault.experiment]
        name = record.names[fault.signal]
        # A fault counts samples of the regular grid, of which the user's table may lack some.
        places = np.searchsorted(experiment.ticks, fault.rows)
        labels = experiment.index[places]
        values = experiment.values[fault.signal, fault.rows]
        for place, label, value in zip(places, labels, values, strict=True):
            rows.append((name, fault.experiment, place, label, value, fault.kind.value))
    frame = pd.DataFrame(rows, columns=["signal", "experiment", "row", "label", "value", "kind"])
    return frame.assign(removed=equation.structure.sensors.outliers == "remove")


def fault_notes(equation: Equation) -> list[str]:
    """Return a warning if faults were found and left in the record, and otherwise nothing."""
    if not equation.faults or equation.structure.sensors.outliers == "remove":
        return []
    return [fault_note(equation.measured, equation.faults)]


def fault_note(record: Record, faults: Sequence[Fault]) -> str:
    """Return the warning about these faults: what they are, and what to do about them."""
    return (
        f"{fault_statement(record, faults)} Use outliers='remove' to treat them as missing, or "
        "outliers='keep' if they are true."
    )


def fault_statement(record: Record, faults: Sequence[Fault]) -> str:
    """Say in a sentence which faults a record has."""
    return f"The record has outliers, which bias the fit: {'; '.join(fault_lines(record, faults))}."


def new_fault_note(record: Record, faults: Sequence[Fault]) -> str:
    """Word the warning about faults in data that a fitted model is run on."""
    return (
        f"These data have outliers, which the result follows: "
        f"{'; '.join(fault_lines(record, faults))}. Set them to NaN, or fit with "
        "outliers='remove', which treats those of new data as missing too."
    )


def fault_lines(record: Record, faults: Sequence[Fault]) -> list[str]:
    """Return a phrase for each kind of fault in each signal, and cut a long list short."""
    lines = [_phrase(record, fault) for fault in faults[:_MOST_FAULTS]]
    if len(faults) > _MOST_FAULTS:
        lines.append(f"and {len(faults) - _MOST_FAULTS} more")
    return lines


def inferred(equation: Equation) -> Counter[str]:
    """Count each signal's samples that were missing or removed, and were imputed for the fit."""
    with_holes = cleaned(equation.structure, equation.measured, equation.faults)
    counts: Counter[str] = Counter()
    for number, rows in equation.stretches:
        before = with_holes.experiments[number].values[:, rows]
        after = equation.record.experiments[number].values[:, rows]
        n_imputed = (np.isnan(before) & np.isfinite(after)).sum(axis=1).tolist()
        counts += Counter(dict(zip(with_holes.names, n_imputed, strict=True)))  # drops the zeros
    return counts


def _phrase(record: Record, fault: Fault) -> str:
    """Return a phrase such as "'y' is frozen in rows 10 to 25"."""
    experiment = record.experiments[fault.experiment]
    stretches = runs(np.isin(experiment.ticks, fault.rows))
    value = experiment.values[fault.signal, fault.rows[0]]
    what = {
        FaultKind.SPIKE: "has spikes" if len(stretches) > 1 else "has a spike",
        FaultKind.CODE: f"has the code {value:g}",
        FaultKind.FROZEN: "is frozen",
        FaultKind.CLIPPED: f"is clipped at {value:.4g}",
    }
    noun = "rows" if len(fault.rows) > 1 else "row"
    where = f"{noun} {_places(experiment, stretches)}"
    if len(record.experiments) > 1:
        where += f" of experiment {fault.experiment}"
    return f"{record.names[fault.signal]!r} {what[fault.kind]} in {where}"


def _places(experiment: Experiment, stretches: Sequence[slice]) -> str:
    """List ranges of rows, as in "3 (at 12:00), 10 to 25". Only the first shows its index label."""
    places = []
    for rows in stretches[:_MOST_PLACES]:
        last = rows.stop - 1
        places.append(f"{rows.start} to {last}" if last > rows.start else f"{rows.start}")
    first = stretches[0].start
    label = str(experiment.index[first])
    if label != str(first):
        places[0] += f" (at {label})"
    text = ", ".join(places)
    if len(stretches) > _MOST_PLACES:
        text += f" and {len(stretches) - _MOST_PLACES} more places"
    return text
