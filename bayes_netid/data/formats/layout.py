"""Finding the header, the row of units and the first sample among the first rows of a file."""

import re
from collections.abc import Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_netid.data.formats.cells import Kind, kind_of
from bayes_netid.data.time.clock import may_name_time

Row = Sequence[Any]

#: How many of a file's first rows are looked at. Their second half is taken to hold samples, so
#: more would allow a longer preamble, but take longer.
HEAD_ROWS = 500
#: How many cells of each row are looked at, so that a wide table takes no longer.
_HEAD_COLUMNS = 40
#: The most rows of labels that belong together above or below the samples, such as names, units,
#: descriptions and ranges. The limit keeps a stretch of text among the samples from being dropped.
MOST_LABEL_ROWS = 6

#: One unit, with any prefix and power.
_BASE_UNIT = (
    r"([kMGmcµμun]?(s|m|g|l|L|V|A|W|Wh|N|Nm|Pa|Hz|J|K|VA|var|bar|mol|rad|[Oo]hm|Ω)|sec|seconds?|min"
    r"|h|hr|deg ?[CF]?|°[CFK]?|[CF]|%|pct|percent|ppm|rpm|psi|p\.?u\.?|a\.?u\.?|dB|ft|mph|kph|lb"
    r"|[Vv]olts?|[Aa]mp(ere)?s?|[Ww]atts?|counts?|units?|1"
    r"|gpm|lpm|psi[ag]|barg|scfm|cfm|inH2O|mmHg|atm|degrees?"
    r"|(deg(rees?)? ?)?(celsius|kelvin|fahrenheit)"
    r"|(milli|kilo)?(seconds?|met(er|re)s?|lit(er|re)s?|grams?)|minutes?|hours?|days?|TS|RN|none)(\^?-?[23²³])?"
)
#: Anything in brackets, or units that are multiplied or divided, such as "kg/s".
_UNIT = re.compile(rf"[(\[].*[)\]]|{_BASE_UNIT}([/*·. ]{_BASE_UNIT})*")
#: Historians write units in capitals. The lookahead asks for three characters or more.
_CAPITAL_UNIT = re.compile(
    rf"(?=...)({_BASE_UNIT}|[td]|nm3)([/ ]({_BASE_UNIT}|[td]))*", re.IGNORECASE
)
#: Words that fill a row of status or of types, or that label such a row.
_STATUS = re.compile(
    r"(units?|einheit|description|comment|status|quality|type):?|avg|smp|min|max|tot|good|ok|float\d*",
    re.IGNORECASE,
)
#: The first cell of a row that holds the signals' descriptions or ranges.
_ABOUT_SIGNALS = re.compile(
    r"(descript(ion|or)|comment|span|zero|range|(min|max)(imum)?|(lo|low|hi|high)( limit)?):?",
    re.IGNORECASE,
)


class Layout(NamedTuple):
    """The rows of the names and of the units, where there are any, and of the first sample."""

    header: int | None
    units: int | None
    first: int


class _Head:
    """A file's first rows, with a count of the values and of the text in each.

    A value is a number or a time. Rows and columns are known by their positions, from zero.

    Attributes
    ----------
    filled
        The rows that are not blank.
    columns
        The columns that hold more values than text in the second half of those rows.
    n_values, n_texts
        For each filled row, how many of its cells in those columns hold a value, and how many text.
    start
        The row where the samples seem to begin.
    """

    def __init__(self, rows: Sequence[Row]) -> None:
        self.rows = rows
        self.filled = [i for i, row in enumerate(rows) if width_of(row)]
        kinds = {i: [kind_of(cell) for cell in rows[i][:_HEAD_COLUMNS]] for i in self.filled}
        later = self.filled[len(self.filled) // 2 :]
        self.columns = _columns_of_values([kinds[i] for i in later])
        if not self.columns:
            raise ValueError("it holds no table of numbers.")
        self.n_values = {}
        self.n_texts = {}
        for i, row in kinds.items():
            counted = [row[k] for k in self.columns if k < len(row)]
            self.n_values[i] = counted.count("value")
            self.n_texts[i] = counted.count("text")
        self.start = self._find_start()

    def _find_start(self) -> int:
        """Return the first of three successive rows that each hold more values than text.

        One such row would not do, since it may hold the logger's settings. At the end of the rows
        fewer than three are enough, and the last row is the fallback.
        """
        for position, i in enumerate(self.filled):
            three = self.filled[position : position + 3]
            if all(self.n_values[j] > self.n_texts[j] for j in three):
                return i
        return self.filled[-1]


def find_layout(rows: Sequence[Row], header: int | bool) -> Layout:
    """Find the rows of the names, of the units and of the first sample among a file's first rows.

    ``header`` is the line of the names, counted from 1; True to find it; False if there is none.
    """
    head = _Head(rows)
    if header is True:
        names = _find_header(head)
    elif header is False:
        names = None
    else:
        names = header - 1
    if names is None:
        return Layout(header=None, units=None, first=head.start)
    if names not in head.filled:
        raise ValueError(f"line {names + 1}, given as the header, is empty or out of reach.")
    below = [i for i in head.filled if i > names]
    if not below:
        raise ValueError("it has a header but no samples.")

    def holds_labels(i: int) -> bool:
        return _holds_labels(head, i) or (i == below[0] and _is_dashes(rows[i]))

    possible_labels = below[:-1][:MOST_LABEL_ROWS]  # at least one row must be left as a sample
    labels = list(takewhile(holds_labels, possible_labels))
    return Layout(header=names, units=_units_row(rows, names, labels), first=below[len(labels)])


def width_of(row: Row) -> int:
    """Return the number of cells up to the last one that is filled; zero for a blank row."""
    for k in reversed(range(len(row))):
        if text_at(row, k):
            return k + 1
    return 0


def text_at(row: Row, k: int) -> str:
    """Return a row's cell k as text with single spaces. It is empty if there is no such cell."""
    if k >= len(row) or pd.isna(row[k]):
        return ""
    return " ".join(str(row[k]).split())


def _columns_of_values(rows: list[list[Kind]]) -> list[int]:
    """Return the columns that hold more values than text, given the kind of each cell."""
    columns = []
    for k in range(max(map(len, rows), default=0)):
        kinds = [row[k] for row in rows if k < len(row)]
        if kinds.count("value") > kinds.count("text"):
            columns.append(k)
    return columns


def _find_header(head: _Head) -> int | None:
    """Return the row that holds the columns' names, or None if there is none."""
    # In a file of LabVIEW, the names follow the last line that marks the end of a header.
    labview_ends = [i for i in head.filled if str(head.rows[i][0]).startswith("***End_of_Header")]
    if labview_ends and labview_ends[-1] < head.filled[-1]:
        return min(i for i in head.filled if i > labview_ends[-1])

    above = [i for i in head.filled if i < head.start]
    mostly_text = [i for i in above if 2 * head.n_texts[i] > len(head.columns)]
    if mostly_text:
        return _names_row(head, mostly_text)
    if above and head.n_texts[above[-1]]:
        return above[-1]  # some names are numbers or missing, or this is a title: the caller checks

    # pandas names its columns 0, 1, 2 and so on, unless it is told otherwise.
    cells = [str(cell).strip() for cell in head.rows[head.start]]
    is_numbering = cells == [str(k) for k in range(len(cells))]
    return head.start if is_numbering and len(head.columns) > 2 else None


def _names_row(head: _Head, mostly_text: list[int]) -> int:
    """Pick the names among the rows of text above the samples, and not the units or the status.

    ``mostly_text`` lists those rows. The candidates are the last of them, and those that adjoin it
    from above. The one with the highest `_merit_as_names` wins.
    """
    last = mostly_text[-1]
    first = last
    while head.n_texts.get(first - 1) and last - first + 1 < MOST_LABEL_ROWS:
        first -= 1
    candidates = [i for i in mostly_text if i >= first]

    ends_in_units = _is_mostly_units(head.rows[last])
    has_some_text_above = first < last and last - 1 not in mostly_text
    if ends_in_units and has_some_text_above:
        is_as_wide = width_of(head.rows[last - 1]) == width_of(head.rows[last])
        if is_as_wide:
            return last - 1  # the names are mostly numbers, as an oscilloscope's channels are
    if ends_in_units and candidates == [last]:
        candidates = mostly_text[-2:]  # something else lies between the names and the units
    return max(candidates, key=lambda i: _merit_as_names(head, i, last))


def _merit_as_names(head: _Head, i: int, last: int) -> int:
    """Score how likely row i is to hold the columns' names, as a sum of weights for and against.

    ``last`` is the lowest row of text above the samples, which the names should match in width.
    """
    row = head.rows[i]
    cells = _text_cells(row)
    # A column of status may follow each signal; a row of status has little else, or says so.
    names = [cell for cell in cells if not _STATUS.fullmatch(cell)]
    is_mostly_status = 3 * len(names) <= len(cells)
    # "TOA5" begins the line in which a logger of Campbell Scientific describes itself.
    is_labelled_otherwise = cells[0] not in names or cells[0] == "TOA5"
    names_the_time = any(may_name_time(cell) and not _UNIT.fullmatch(cell) for cell in cells)
    without_units = [re.sub(r"[(\[].*", "", cell) for cell in cells]
    words_per_cell = np.mean([len(cell.split()) for cell in without_units])
    are_distinct = len(set(names)) == len(names)
    labels_every_column = head.n_texts[i] >= len(head.columns)
    is_wide_enough = width_of(row) >= width_of(head.rows[last])
    clues = [
        (2, names_the_time),
        (2, are_distinct),
        (3, labels_every_column),
        (3, is_wide_enough),
        (-4, _is_mostly_units(row)),
        (-5, is_mostly_status or is_labelled_otherwise),
        (-1, words_per_cell > 1.9),  # descriptions have more words than names
    ]
    return sum(weight for weight, holds in clues if holds)


def _holds_labels(head: _Head, i: int) -> bool:
    """Whether row i, below the names, holds units, descriptions or the like, and is no sample."""
    samples_begin_with_a_value = 0 in head.columns
    if samples_begin_with_a_value and _describes_signals(head.rows[i]):
        return True
    if i < head.start and not head.n_values[i]:
        return True
    return head.n_texts[i] > head.n_values[i]


def _is_dashes(row: Row) -> bool:
    """Whether a row has only a dash or nothing in each cell, as for columns without units."""
    return all(str(cell).strip() in ("", "-", "–", "—") for cell in row)


def _units_row(rows: Sequence[Row], names: int, labels: list[int]) -> int | None:
    """Return which of the rows ``labels`` holds the units, or None if none can.

    ``names`` is the row of the names, above them. The row with the largest share of known units
    wins, and in a tie the one whose longest cell is shortest.
    """

    def may_hold_units(i: int) -> bool:
        cells = _text_cells(rows[i])
        repeats_the_names = bool(cells) and set(cells) <= set(_text_cells(rows[names]))
        return not (repeats_the_names or _describes_signals(rows[i]))

    def merit(i: int) -> tuple[float, int]:
        """Rank row i by the share of its cells that are units, and then by their brevity."""
        cells = _text_cells(rows[i])
        units = [cell for cell in cells if _is_unit_in_any_case(cell[:40])]
        share_of_units = len(units) / max(len(cells), 1)
        longest = max(map(len, cells), default=0)
        return share_of_units, -longest

    return max(filter(may_hold_units, labels), key=merit, default=None)


def _describes_signals(row: Row) -> bool:
    """Whether a row's first cell says that it holds the signals' descriptions or ranges."""
    return bool(_ABOUT_SIGNALS.fullmatch(text_at(row, 0)))


def _is_unit_in_any_case(label: str) -> bool:
    """Whether a label is a unit, as it is usually written or all in capitals."""
    return bool(_UNIT.fullmatch(label) or (label.isupper() and _CAPITAL_UNIT.fullmatch(label)))


def _is_mostly_units(row: Row) -> bool:
    """Whether over half of a row's text is units. Capitals, such as RPM, may be names instead."""
    cells = _text_cells(row)
    units = [cell for cell in cells if _UNIT.fullmatch(cell[:40])]
    return 2 * len(units) > len(cells)


def _text_cells(row: Row) -> list[str]:
    """Return those among the first cells of a row that hold text."""
    return [cell.strip() for cell in row[:_HEAD_COLUMNS] if kind_of(cell) == "text"]
