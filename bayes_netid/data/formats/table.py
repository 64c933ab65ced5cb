"""The cells below a header become a table: named and converted, without blank rows or a footer."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Mask
from bayes_netid.data.formats.cells import converted
from bayes_netid.data.formats.layout import MOST_LABEL_ROWS, Row, text_at
from bayes_netid.data.formats.stated_clock import with_time_from_settings
from bayes_netid.data.time.clock import clock_places
from bayes_netid.support.errors import listing, warn

#: The label of a last row that is no sample, in any of its cells.
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
#: These could be a sample's status too, and so only count in a row's first cell.
_CLOSING = re.compile(
    r"(summe|avg|median|(min|max)(imum)?|count|std? ?(dev)?"
    r"|mittelwert)[.:]?|\W*end( of .*)?\W*",
    re.IGNORECASE,
)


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
    frame = with_time_from_settings(frame, above)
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
