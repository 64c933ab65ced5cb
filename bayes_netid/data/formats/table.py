"""Finding the table in a grid of cells: titles, the header, a row of units, blank rows."""

import re
from collections.abc import Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_netid.data.formats.cells import Kind, converted, kind_of
from bayes_netid.data.formats.reshape import with_header_time
from bayes_netid.data.time.clock import clock_places, may_name_time
from bayes_netid.support.errors import listing, warn

Rows = Sequence[Sequence[Any]]

#: Rows that are looked at to find the layout.
SAMPLE = 500
_SAMPLE_WIDTH = 40
_MOST_LABEL_ROWS = 6

_BASE_UNIT = (
    r"([kMGmcµμun]?(s|m|g|l|L|V|A|W|Wh|N|Nm|Pa|Hz|J|K|VA|var|bar|mol|rad|[Oo]hm|Ω)|sec|seconds?|min"
    r"|h|hr|deg ?[CF]?|°[CFK]?|[CF]|%|pct|percent|ppm|rpm|psi|p\.?u\.?|a\.?u\.?|dB|ft|mph|kph|lb"
    r"|[Vv]olts?|[Aa]mp(ere)?s?|[Ww]atts?|counts?|units?|1"
    r"|gpm|lpm|psi[ag]|barg|scfm|cfm|inH2O|mmHg|atm|degrees?"
    r"|(deg(rees?)? ?)?(celsius|kelvin|fahrenheit)"
    r"|(milli|kilo)?(seconds?|met(er|re)s?|lit(er|re)s?|grams?)|minutes?|hours?|days?|TS|RN|none)(\^?-?[23²³])?"
)
_UNIT = re.compile(rf"[(\[].*[)\]]|{_BASE_UNIT}([/*·. ]{_BASE_UNIT})*")
#: Historians write units in capitals. The lookahead asks for three characters or more.
_CAPITAL_UNIT = re.compile(
    rf"(?=...)({_BASE_UNIT}|[td]|nm3)([/ ]({_BASE_UNIT}|[td]))*", re.IGNORECASE
)
_ASIDE = re.compile(
    r"(units?|einheit|description|comment|status|quality|type):?|avg|smp|min|max|tot|good|ok|float\d*",
    re.IGNORECASE,
)
_ABOUT_SIGNALS = re.compile(
    r"(descript(ion|or)|comment|span|zero|range|(min|max)(imum)?|(lo|low|hi|high)( limit)?):?",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
#: These could be a sample's status too, and so only count in a row's first cell.
_CLOSING = re.compile(
    r"(summe|avg|median|(min|max)(imum)?|count|std? ?(dev)?"
    r"|mittelwert)[.:]?|\W*end( of .*)?\W*",
    re.IGNORECASE,
)


class Layout(NamedTuple):
    """The rows of the names and of the units, where there are any, and of the first sample."""

    header: int | None
    units: int | None
    first: int


def find_layout(rows: Rows, header: int | bool) -> Layout:
    """Locate the header among the first rows; ``header`` is as for `read`."""
    kinds = {
        i: list(map(kind_of, row[:_SAMPLE_WIDTH]))
        for i, row in enumerate(rows)
        if not is_blank(row)
    }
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
    ends = [i for i in order if str(rows[i][0]).startswith("***End_of_Header")]  # LabVIEW's
    if header is True and ends and ends[-1] < order[-1]:
        names: int | None = order[order.index(ends[-1]) + 1]
    elif header is True and labels:
        names = _names_row(rows, labels, texts, len(columns))
    elif header is True and start > order[0] and texts[above := order[order.index(start) - 1]]:
        names = above  # some names are numbers or missing, or this is a title: the caller checks
    elif header is True:
        counted = [str(cell).strip() for cell in rows[start]] == list(
            map(str, range(len(rows[start])))
        )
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

    def is_label(i: int) -> bool:
        if 0 in columns and _is_named_otherwise(rows[i]):  # in place of a time or a number
            return True
        is_dashes = {str(cell).strip() for cell in rows[i]} <= set("-–—") | {""}
        return (
            (is_dashes and i == below[0]) or texts[i] > values[i] or (i < start and not values[i])
        )

    extra = list(takewhile(is_label, below[: min(_MOST_LABEL_ROWS, len(below) - 1)]))
    return Layout(names, _units_row(rows, names, extra), below[len(extra)])


def _units_row(rows: Rows, names: int, below: list[int]) -> int | None:
    """Pick the units among the rows of text below the names: by known units, or by brevity."""

    def may_hold_units(i: int) -> bool:
        cells = _text_cells(rows[i])
        repeats_the_names = bool(cells) and set(cells) <= set(_text_cells(rows[names]))
        return not (repeats_the_names or _is_named_otherwise(rows[i]))

    def merit(i: int) -> tuple[float, int]:
        cells = _text_cells(rows[i])
        units = [cell for cell in cells if _is_unit_in_any_case(cell[:40])]
        return len(units) / max(len(cells), 1), -max(map(len, cells), default=0)

    return max(filter(may_hold_units, below), key=merit, default=None)


def _is_named_otherwise(row: Sequence[Any]) -> bool:
    """Whether a row's first cell says that it holds the signals' descriptions or ranges."""
    return bool(_ABOUT_SIGNALS.fullmatch(_label(row, 0)))


def _is_unit_in_any_case(label: str) -> bool:
    return bool(_UNIT.fullmatch(label) or (label.isupper() and _CAPITAL_UNIT.fullmatch(label)))


def _names_row(rows: Rows, labels: list[int], texts: dict[int, int], width: int) -> int:
    """Pick the names among the rows of text: not the units, descriptions or status."""
    block = [labels[-1]]
    while texts.get(block[0] - 1) and len(block) < _MOST_LABEL_ROWS:
        block.insert(0, block[0] - 1)
    *_, above, last = [block[0], *block]
    is_as_wide = width_of(rows[above]) == width_of(rows[last])
    if above not in labels and is_as_wide and _unit_share(rows[last]) > 0.5:
        return above  # an oscilloscope numbers its channels
    block = [i for i in block if i in labels]
    if len(block) == 1 and len(labels) > 1 and _unit_share(rows[block[0]]) > 0.5:
        block.insert(0, labels[-2])

    def merit(i: int) -> float:
        cells = _text_cells(rows[i])
        n_words = np.mean([len(re.sub(r"[(\[].*", "", cell).split()) for cell in cells])
        # A column of status may follow each signal; a row of status has little else, or says so.
        names = [cell for cell in cells if not _ASIDE.fullmatch(cell)]
        is_mostly_status = 3 * len(names) <= len(cells)
        is_labelled = cells[0] not in names or cells[0] == "TOA5"
        names_the_time = any(may_name_time(cell) and not _UNIT.fullmatch(cell) for cell in cells)
        clues = [
            (2, names_the_time),
            (2, len(set(names)) == len(names)),
            (3, texts[i] >= width),
            (3, width_of(rows[i]) >= width_of(rows[block[-1]])),
            (-4, _unit_share(rows[i]) > 0.5),
            (-5, is_mostly_status or is_labelled),
            (-1, n_words > 1.9),
        ]
        return sum(weight for weight, holds in clues if holds)

    return max(block, key=merit)


def assemble(
    body: pd.DataFrame,
    above: Rows,
    names: Sequence[Any],
    units: Sequence[Any],
    decimal: str,
    with_dates: bool,
) -> pd.DataFrame:
    """Name the columns of the samples, convert their cells, and drop what is blank.

    The rows ``above`` them may give the sampling interval.
    """
    body = body.set_axis(range(body.shape[1]), axis=1)
    if body.shape[1] > _SAMPLE_WIDTH:
        body = body.copy()  # joins the parser's many blocks, which every later step would visit
    texts = [k for k, dtype in body.dtypes.items() if dtype.kind not in "biufmM"]
    empty = body.isna().to_numpy(copy=True)
    # Only a row that has no number, or a column that has no name, can be blank by its spaces.
    labels = [_label(names, k) for k in range(body.shape[1])]
    doubtful = np.delete(empty, texts, axis=1).all(axis=1)
    for k in texts:
        rows = doubtful | (not labels[k] and not str(body.iloc[0, k]).strip())
        empty[rows, k] |= (
            body[k][rows].astype("str").str.strip().eq("").to_numpy(bool, na_value=False)
        )
    used = [k for k, label in enumerate(labels) if label or not empty[:, k].all()]
    blank = empty.all(axis=1)
    if blank.all():
        raise ValueError("it has no samples. Lines that start with # are taken as comments.")
    if footer := _footer(body, texts, empty, blank):
        blank[list(footer)] = True
        labels_of_rows = listing(list(footer.values()))
        warn(
            f"The last row, labelled {labels_of_rows}, is no sample and was left out."
            if len(footer) == 1
            else f"The last rows, labelled {labels_of_rows}, are no samples and were left out."
        )
    frame = body.iloc[~blank, used].reset_index(drop=True)
    if changed := {
        k: converted(frame[k], decimal, with_dates=with_dates) for k in texts if k in frame
    }:
        frame = pd.concat([frame.drop(columns=list(changed)), pd.DataFrame(changed)], axis=1)[used]
    frame.columns = [labels[k] or f"column{n}" for n, k in enumerate(used, 1)]
    frame = with_header_time(frame, above)
    if units:
        frame.attrs["units"] = {labels[k]: _label(units, k) for k in used if _label(units, k)}
    filled = (~blank).nonzero()[0]
    if (inner := blank[filled[0] : filled[-1]].sum()) and not clock_places(frame):
        warn(
            f"{inner} row(s) of empty cells among the samples were skipped. If they stand for "
            "missing samples, write NaN in them or add a time column."
        )
    return frame


def _footer(
    body: pd.DataFrame, texts: list[Any], empty: np.ndarray, blank: np.ndarray
) -> dict[int, str]:
    """Return the last rows that are labelled as a total or as the end, with that label."""
    footer: dict[int, str] = {}
    for row in (~blank).nonzero()[0][:0:-1][:_MOST_LABEL_ROWS]:
        first, cells = empty[row].argmin(), {k: str(body.iloc[row, k]).strip() for k in texts}
        labels = [
            cell
            for k, cell in cells.items()
            if _TOTAL.fullmatch(cell) or (k == first and _CLOSING.fullmatch(cell))
            if (body[k] == body.iloc[row, k]).sum() == 1  # one that recurs is a status
        ]
        if not labels:
            break
        footer = {row: labels[0], **footer}
    return footer


def is_blank(row: Sequence[Any]) -> bool:
    """Whether a row has nothing in it."""
    return not width_of(row)


def width_of(row: Sequence[Any]) -> int:
    """Return the number of cells up to the last one that is filled."""
    return next((k + 1 for k in reversed(range(len(row))) if _label(row, k)), 0)


def _label(row: Sequence[Any], k: int) -> str:
    return " ".join(str(row[k]).split()) if k < len(row) and not pd.isna(row[k]) else ""


def _count(rows: Sequence[Sequence[Kind]], columns: Sequence[int], kind: Kind) -> int:
    return sum(row[k] == kind for row in rows for k in columns if k < len(row))


def _text_cells(row: Sequence[Any]) -> list[str]:
    """Return the first cells of a row that hold text."""
    return [cell.strip() for cell in row[:_SAMPLE_WIDTH] if kind_of(cell) == "text"]


def _unit_share(row: Sequence[Any]) -> float:
    labels = _text_cells(row)
    units = [label for label in labels if _UNIT.fullmatch(label[:40])]
    return len(units) / max(len(labels), 1)
