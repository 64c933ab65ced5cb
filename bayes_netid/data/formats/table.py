"""The cells below a header become a table: named and converted, without blank rows or a footer."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Mask
from bayes_netid.data.formats.cells import converted
from bayes_netid.data.formats.layout import MOST_LABEL_ROWS, Row, text_at
from bayes_netid.data.time.clock import clock_places, find_times_quietly, may_name_time
from bayes_netid.data.time.durations import GROUPED_DIGITS
from bayes_netid.data.time.steps import seconds_of
from bayes_netid.support.errors import listing, warn

#: The label of a last row that is no sample, in any of its cells.
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
#: These could be a sample's status too, and so only count in a row's first cell.
_CLOSING = re.compile(
    r"(summe|avg|median|(min|max)(imum)?|count|std? ?(dev)?"
    r"|mittelwert)[.:]?|\W*end( of .*)?\W*",
    re.IGNORECASE,
)

# The names of the settings that give a table its time: the step, the rate and the first time.
_INCREMENT = re.compile(
    r"(x[ _]?)?increment|delta[ _]?[xt]|dt"
    r"|(sampl\w*|time|scan|horizontal)[ _]?(interval|period|step)",
    re.I,
)
_RATE = re.compile(r"(sampl\w*|scan)[ _]?(rate|frequency)|fs", re.I)
_START = re.compile(r"start|x0|t0|x[ _]?origin", re.I)
#: A setting's number and its unit, as in "2 ms" or "1.5 kSa/s".
_QUANTITY = re.compile(r"([-+]?[\d.,]+(?:e[-+]?\d+)?) ?(\w*)(?:/s)?", re.I)
#: Those units in seconds or in hertz. Oscilloscopes write S or Sa for samples.
_FACTORS = {
    "": 1,
    "min": 60,
    "s": 1,
    "sec": 1,
    "ms": 1e-3,
    "us": 1e-6,
    "µs": 1e-6,
    "ns": 1e-9,
    **dict.fromkeys(["Hz", "S", "Sa"], 1),
    **dict.fromkeys(["kHz", "kS", "kSa"], 1e3),
    **dict.fromkeys(["MHz", "MS", "MSa"], 1e6),
}


def assemble(
    body: pd.DataFrame,
    *,
    above: Sequence[Row],
    names: Row,
    units: Row,
    decimal: str,
    with_dates: bool,
) -> pd.DataFrame:
    """Name the columns of the samples in ``body``, convert their cells, and drop what is blank.

    ``names`` and ``units`` are rows of the header, and may be empty. The rows ``above`` the samples
    may give the sampling interval. Dates stay text unless ``with_dates``.
    """
    n_columns = body.shape[1]
    body = body.set_axis(range(n_columns), axis=1)
    if n_columns > 40:
        body = body.copy()  # joins the parser's many blocks, which every later step would visit
    labels = [text_at(names, k) for k in range(n_columns)]
    text_columns = [k for k, dtype in enumerate(body.dtypes) if dtype.kind not in "biufmM"]

    # Choose the rows that are samples, and the columns that have a name or any content.
    is_empty = _empty_cells(body, text_columns, labels)
    is_sample = np.asarray(~is_empty.all(axis=1))
    if not is_sample.any():
        raise ValueError("it has no samples. Lines that start with # are taken as comments.")
    footer = _footer(body, text_columns, is_empty)
    if footer:
        is_sample[list(footer)] = False
        _warn_of_footer(list(footer.values()))
    used = [k for k, label in enumerate(labels) if label or not is_empty[:, k].all()]

    frame = body.iloc[is_sample, used].reset_index(drop=True)
    to_convert = [k for k in text_columns if k in frame]
    if to_convert:
        changed = {k: converted(frame[k], decimal, with_dates=with_dates) for k in to_convert}
        frame = pd.concat([frame.drop(columns=to_convert), pd.DataFrame(changed)], axis=1)[used]
    frame.columns = [labels[k] or f"column{number}" for number, k in enumerate(used, 1)]
    frame = _with_time_from_settings(frame, above)
    if units:
        frame.attrs["units"] = {labels[k]: text_at(units, k) for k in used if text_at(units, k)}
    _warn_of_skipped_rows(frame, is_sample)
    return frame


def _empty_cells(body: pd.DataFrame, text_columns: list[int], labels: list[str]) -> Mask:
    """Return which cells are empty, in the shape of the table.

    Cells of spaces count too. For speed they are only looked for where they can matter: in rows
    without a number, and in columns that have no name and begin with such a cell.
    """
    is_empty = body.isna().to_numpy(copy=True)
    has_no_number = np.delete(is_empty, text_columns, axis=1).all(axis=1)
    for k in text_columns:
        may_be_unused = not labels[k] and not str(body.iloc[0, k]).strip()
        rows = np.ones(len(body), bool) if may_be_unused else has_no_number
        is_spaces = body[k][rows].astype("str").str.strip().eq("")
        is_empty[rows, k] |= is_spaces.to_numpy(bool, na_value=False)
    return is_empty


def _footer(body: pd.DataFrame, text_columns: list[int], is_empty: Mask) -> dict[int, str]:
    """Return {row: label} for the table's last rows that are labelled as a total or as the end."""
    filled_rows = np.flatnonzero(~is_empty.all(axis=1))
    last_rows = filled_rows[1:][-MOST_LABEL_ROWS:]  # the first row is always a sample
    footer: dict[int, str] = {}
    for row in reversed(last_rows):
        first_filled = int(is_empty[row].argmin())
        label = _closing_label(body, row, text_columns, first_filled)
        if label is None:
            break
        footer[row] = label
    return dict(sorted(footer.items()))


def _closing_label(
    body: pd.DataFrame, row: int, text_columns: list[int], first_filled: int
) -> str | None:
    """Return the label that marks a row as a total or as the end of the table, or None.

    Words such as "max" count only in the column ``first_filled``, the row's first that is not
    empty. A word that recurs in its column is a sample's status, and does not count.
    """
    for k in text_columns:
        cell = body.iloc[row, k]
        label = str(cell).strip()
        is_closing = _TOTAL.fullmatch(label) or (k == first_filled and _CLOSING.fullmatch(label))
        if is_closing and (body[k] == cell).sum() == 1:
            return label
    return None


def _warn_of_footer(labels: list[str]) -> None:
    """Warn that the rows with these labels, such as a total, have been left out."""
    if len(labels) == 1:
        warn(f"The last row, labelled {listing(labels)}, is no sample and was left out.")
    else:
        warn(f"The last rows, labelled {listing(labels)}, are no samples and were left out.")


def _warn_of_skipped_rows(frame: pd.DataFrame, is_sample: Mask) -> None:
    """Warn of blank rows among the samples, unless a time column will show what they stood for."""
    samples = np.flatnonzero(is_sample)
    n_skipped = np.count_nonzero(~is_sample[samples[0] : samples[-1]])
    if n_skipped and not clock_places(frame):
        warn(
            f"{n_skipped} row(s) of empty cells among the samples were skipped. If they stand for "
            "missing samples, write NaN in them or add a time column."
        )


def _with_time_from_settings(frame: pd.DataFrame, above: Sequence[Row]) -> pd.DataFrame:
    """Add a time column if the rows ``above`` the samples state a sampling interval or a rate.

    It begins at any start that they state, or else at zero. Empty columns that are named for the
    time are dropped. A table with a clock of its own gets none, unless that only counts the rows.
    """
    step = _setting(above, _INCREMENT)
    rate = _setting(above, _RATE)
    if rate and not step:
        step = 1 / rate
    if not step:
        return frame
    is_placeholder = [_is_placeholder(str(name), column) for name, column in frame.items()]
    frame = frame.loc[:, ~np.array(is_placeholder)]
    times = find_times_quietly(frame)
    if times:
        counts_rows = not times.is_claimed and np.ptp(seconds_of(times.values)) == len(frame) - 1
        if not counts_rows:
            return frame
    start = _setting(above, _START) or 0
    frame = frame.copy()
    frame.insert(0, "time", start + step * np.arange(len(frame)), allow_duplicates=True)
    return frame


def _is_placeholder(name: str, column: pd.Series) -> bool:
    """Whether a column is empty, and is named for the time, for its step or for its start."""
    is_about_time = may_name_time(name) or _INCREMENT.fullmatch(name) or _START.fullmatch(name)
    return bool(is_about_time and column.isna().all())


def _setting(rows: Sequence[Row], name: re.Pattern[str]) -> float | None:
    """Return the first setting of this name, in seconds or in hertz, or None if there is none.

    Its value may be in the same cell, as in "dt (ms) = 2", or in the cell to the right or below.
    """
    for row, below in pairwise([*rows, []]):
        for k, cell in enumerate(row):
            label, _, same_cell = str(cell).replace("=", ":").partition(":")
            key, _, unit = label.strip().replace("[", "(").partition("(")
            if not name.fullmatch(key.strip(" )]")):
                continue
            neighbours = [*row[k + 1 : k + 2], *below[k : k + 1]]
            for text in (same_cell, *neighbours):
                value = _quantity(str(text), unit.strip(" )]"))
                if value is not None:
                    return value
    return None


def _quantity(text: str, default_unit: str) -> float | None:
    """Read text such as "2 ms" or "0,5 kHz" in seconds or in hertz; None for any other text."""
    match = _QUANTITY.fullmatch(text.strip())
    if not match:
        return None
    number, unit = match.groups()
    try:
        value = float(number.replace(",", ".")) * _FACTORS[unit or default_unit]
    except (ValueError, KeyError):
        return None
    if GROUPED_DIGITS.fullmatch(number):
        warn(
            f"The comma in the header's {text.strip()!r} is taken as a decimal mark. If it "
            "separates the thousands, drop the column 'time' and give dt."
        )
    return value
