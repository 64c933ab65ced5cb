"""Finding the table in a grid of cells: titles, the header, a row of units, blank rows."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from bayes_netid.data.cells import Kind, converted, kind_of
from bayes_netid.data.clock import time_column
from bayes_netid.support.errors import warn

Rows = Sequence[Sequence[Any]]

#: Rows that are looked at to find the layout.
SAMPLE = 500

_BASE_UNIT = (
    r"([kMGmcµμun]?(s|m|g|l|L|V|A|W|Wh|N|Nm|Pa|Hz|J|K|VA|var|bar|mol|rad|[Oo]hm|Ω)|sec|seconds?|min"
    r"|h|hr|deg ?[CF]?|°[CFK]?|[CF]|%|pct|percent|ppm|rpm|psi|p\.?u\.?|a\.?u\.?|dB|ft|mph|kph|lb"
    r"|volts?|amps?|watts?|counts?|units?|1)(\^?-?[23²³])?"
)
_UNIT = re.compile(rf"[(\[].*[)\]]|{_BASE_UNIT}([/*·. ]{_BASE_UNIT})*")
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


class Layout(NamedTuple):
    """The rows of the names and of the units, where there are any, and of the first sample."""

    header: int | None
    units: int | None
    first: int


def find_layout(rows: Rows, header: int | bool) -> Layout:
    """Locate the header among the first rows; ``header`` is as for `read`."""
    kinds = {i: [kind_of(cell) for cell in row] for i, row in enumerate(rows) if not is_blank(row)}
    late = list(kinds.values())[len(kinds) // 2 :]
    columns = [
        k
        for k in range(max(map(len, late), default=0))
        if _count(late, [k], "value") > _count(late, [k], "text")
    ]
    if not columns:
        raise ValueError("it holds no table of numbers.")
    values = {i: _count([row], columns, "value") for i, row in kinds.items()}
    texts = {i: _count([row], columns, "text") for i, row in kinds.items()}

    # The samples begin with three rows of numbers together; lines of settings rarely come so.
    order = list(kinds)
    start = next(
        (i for n, i in enumerate(order) if all(values[j] > texts[j] for j in order[n : n + 3])),
        order[-1],
    )
    labels = [i for i in order if i < start and 2 * texts[i] >= len(columns) + (len(columns) > 1)]
    if header is True and labels:
        has_units = len(labels) > 1 and _is_units(rows[labels[-1]])
        names: int | None = labels[-2] if has_units else labels[-1]
    elif header is True and start > order[0] and texts[above := order[order.index(start) - 1]]:
        names = above  # some names are numbers or missing, or this is a title: the caller checks
    elif header is True:
        counted = [str(cell).strip() for cell in rows[start]] == list(map(str, range(len(columns))))
        names = start if counted and len(columns) > 2 else None
    else:
        names = None if header is False else header - 1
    if names is None:
        return Layout(None, None, start)
    if names not in kinds:
        raise ValueError(f"line {names + 1}, given as the header, is empty or out of reach.")

    below = [i for i in order if i > names]
    if not below:
        raise ValueError("it has a header but no samples.")
    dashes = {str(cell).strip() for cell in rows[below[0]]} <= set("-–—") | {""}
    has_units = len(below) > 1 and (dashes or texts[below[0]] > values[below[0]])
    return Layout(names, below[0] if has_units else None, below[has_units])


def assemble(
    body: pd.DataFrame, names: Sequence[Any], units: Sequence[Any], decimal: str
) -> pd.DataFrame:
    """Name the columns of the samples, convert their cells, and drop what is blank."""
    empty = body.isna() | body.apply(lambda c: c.astype("str").str.strip().eq("") & _is_text(c))
    labels = [_label(names, k) for k in range(body.shape[1])]
    used = [k for k, label in enumerate(labels) if label or not empty.iloc[:, k].all()]
    blank = empty.all(axis=1).to_numpy(copy=True)
    last = (~blank).nonzero()[0][-1]
    if totals := [cell for cell in body.iloc[last] if _TOTAL.fullmatch(str(cell).strip())]:
        warn(f"The last row, labelled {totals[0]!r}, is no sample and was left out.")
        blank[last] = True
    body = body.iloc[~blank, used].reset_index(drop=True)
    frame = pd.DataFrame({k: converted(column, decimal) for k, column in body.items()})
    frame.columns = [labels[k] or f"column{n}" for n, k in enumerate(used, 1)]
    if units:
        frame.attrs["units"] = {labels[k]: _label(units, k) for k in used if _label(units, k)}

    filled = (~blank).nonzero()[0]
    if (inner := blank[filled[0] : filled[-1]].sum()) and time_column(frame) is None:
        warn(
            f"{inner} row(s) of empty cells among the samples were skipped. If they stand for "
            "missing samples, write NaN in them or add a time column."
        )
    return frame


def is_blank(row: Sequence[Any]) -> bool:
    """Whether a row has nothing in it."""
    return not width_of(row)


def width_of(row: Sequence[Any]) -> int:
    """Return the number of cells up to the last one that is filled."""
    return max((k + 1 for k in range(len(row)) if _label(row, k)), default=0)


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind not in "biufmM"


def _label(row: Sequence[Any], k: int) -> str:
    return " ".join(str(row[k]).split()) if k < len(row) and not pd.isna(row[k]) else ""


def _count(rows: Sequence[Sequence[Kind]], columns: Sequence[int], kind: Kind) -> int:
    return sum(row[k] == kind for row in rows for k in columns if k < len(row))


def _is_units(row: Sequence[Any]) -> bool:
    labels = [cell.strip() for cell in row if kind_of(cell) == "text"]
    known = sum(bool(_UNIT.fullmatch(label)) for label in labels)
    return 2 * known > len(labels) or len(set(labels)) < len(labels)
