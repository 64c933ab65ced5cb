"""A record's faults and holes, in the user's words and on the user's rows."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import runs
from bayes_netid.data.record import Record
from bayes_netid.model.equation import Equation
from bayes_netid.model.imputation import cleaned
from bayes_netid.sensors.faults import Fault
from bayes_netid.sensors.suspects import FaultKind

_MOST_PLACES, _MOST_FAULTS = 4, 8


def table(equation: Equation) -> pd.DataFrame:
    """Return the table of `Estimate.outliers`."""
    record, rows = equation.measured, []
    for number, signal, kind, ticks in equation.faults:
        values, own, index, _ = record.experiments[number]
        places = np.searchsorted(own, ticks)
        rows += [
            (record.names[signal], number, place, label, value, kind.value)
            for place, label, value in zip(
                places, index[places], values[signal, ticks], strict=True
            )
        ]
    frame = pd.DataFrame(rows, columns=["signal", "experiment", "row", "label", "value", "kind"])
    return frame.assign(removed=equation.structure.outliers == "remove")


def fault_notes(equation: Equation) -> list[str]:
    """Report the faults that were found and left in."""
    if not equation.faults or equation.structure.outliers == "remove":
        return []
    return [fault_note(equation.measured, equation.faults)]


def fault_note(record: Record, faults: Sequence[Fault]) -> str:
    """Word the warning about these faults, where there is no fit to make a finding of."""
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
    """Return a phrase for each kind of fault in each signal."""
    lines = [_phrase(record, fault) for fault in faults[:_MOST_FAULTS]]
    return lines + [f"and {len(faults) - _MOST_FAULTS} more"] * (len(lines) < len(faults))


def inferred(equation: Equation) -> Counter[str]:
    """Count each signal's samples that were missing, and are in the fit all the same."""
    record = cleaned(equation.structure, equation.measured, equation.faults)
    counts: Counter[str] = Counter()
    for number, rows in equation.stretches:
        before, after = (r.experiments[number].values[:, rows] for r in (record, equation.record))
        holes = (np.isnan(before) & np.isfinite(after)).sum(axis=1).tolist()
        counts += Counter(dict(zip(record.names, holes, strict=True)))
    return counts


def _phrase(record: Record, fault: Fault) -> str:
    values, ticks, index, _ = record.experiments[fault.experiment]
    is_faulty, value = np.isin(ticks, fault.rows), values[fault.signal, fault.rows[0]]
    stretches = runs(is_faulty)
    places = [
        f"{rows.start}" + f" to {rows.stop - 1}" * (rows.stop - rows.start > 1)
        for rows in stretches[:_MOST_PLACES]
    ]
    if str(label := index[stretches[0].start]) != str(stretches[0].start):
        places[0] += f" (at {label})"
    where = f"row{'s' * (len(fault.rows) > 1)} {', '.join(places)}"
    where += f" and {len(stretches) - _MOST_PLACES} more places" * (len(stretches) > _MOST_PLACES)
    where += f" of experiment {fault.experiment}" * (len(record.experiments) > 1)
    what = {
        FaultKind.SPIKE: "has spikes" if len(stretches) > 1 else "has a spike",
        FaultKind.CODE: f"has the code {value:g}",
        FaultKind.FROZEN: "is frozen",
        FaultKind.CLIPPED: f"is clipped at {value:.4g}",
    }
    return f"{record.names[fault.signal]!r} {what[fault.kind]} in {where}"
