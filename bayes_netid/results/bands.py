"""Pointwise, equal-tailed bands from draws.

The draws of a long band need not fit in memory: they are made for one block of rows at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.support.errors import check_probability
from bayes_netid.support.memory import check_memory

#: The values of draws that are held at once: 16 MB if they are real, and 32 MB if complex.
_BLOCK = 2_000_000
#: The memory that a row of a band takes, with the copies that are made on the way.
_BYTES_PER_ROW = 160


def blocks(n_rows: int, n_draws: int) -> list[slice]:
    """Divide the rows of a band into blocks whose draws take little memory."""
    size = max(_BLOCK // n_draws, 1)
    return [slice(first, first + size) for first in range(0, max(n_rows, 1), size)]


def check_length(n_rows: int) -> None:
    """Refuse a band so long that its table would not fit in memory."""
    check_memory(_BYTES_PER_ROW * float(n_rows), f"A band of {n_rows:,} rows", "its length")


def quantiles(draws: Array, prob: float) -> Array:
    """Return the limits (n, 2) of the central ``prob`` of each column of ``draws`` (n_draws, n)."""
    tail = (1 - check_probability(prob)) / 2
    with np.errstate(invalid="ignore"):
        limits = np.quantile(draws, [tail, 1 - tail], axis=0)
    if np.isnan(limits).any():  # interpolation beside an infinite draw can give NaN
        nearest = np.quantile(draws, [tail, 1 - tail], axis=0, method="nearest")
        limits = np.where(np.isnan(limits), nearest, limits)
    return limits.T


def band(estimate: Array, draws: Array, prob: float, index: pd.Index) -> pd.DataFrame:
    """Return a table of the ``estimate`` (n,) and the limits of its ``draws`` (n_draws, n)."""
    return band_in_blocks(estimate, [draws], prob, index)


def band_in_blocks(
    estimate: Array, draws: Iterable[Array], prob: float, index: pd.Index
) -> pd.DataFrame:
    """Return a `band` from draws that come in pieces (n_draws, n_rows_of_block), in row order."""
    lower, upper = np.vstack([quantiles(block, prob) for block in draws]).T
    return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper}, index)


def gain_and_phase(
    estimate: Array, draws_at: Callable[[Array], Array], n_draws: int, prob: float, omega: pd.Index
) -> pd.DataFrame:
    """Return the bands of a frequency response, with the phase in degrees.

    ``draws_at`` gives the responses (n_draws, n) at some of the frequencies.
    """
    phase = np.unwrap(np.angle(estimate))
    tables = []
    for rows in blocks(len(omega), n_draws):
        draws = draws_at(omega[rows].to_numpy())
        # A draw's phase is taken within half a turn of the estimate's.
        drawn_phases = phase[rows] + np.angle(draws * estimate[rows].conj())
        gains = band(np.abs(estimate[rows]), np.abs(draws), prob, omega[rows])
        phases = band(phase[rows], drawn_phases, prob, omega[rows])
        tables.append(pd.concat({"gain": gains, "phase": np.degrees(phases)}, axis=1))
    return pd.concat(tables)
