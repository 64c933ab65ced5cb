"""`read` on large files, beside pandas when that is told the layout and parses the dates too."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_netid as bn
from benchmarks.common import show, timed

ROWS = 1_000_000


def best_of_two(function: Callable[[], Any]) -> float:
    """Return the seconds of the faster of two calls."""
    return min(timed(function)[1] for _ in range(2))


def main() -> None:
    rng = np.random.default_rng(0)
    long = pd.DataFrame(rng.standard_normal((ROWS, 4)).round(5), columns=list("abcd"))
    wide = pd.DataFrame(rng.standard_normal((200, 5000)).round(5)).add_prefix("x")
    times = pd.date_range("2024-01-01", periods=ROWS, freq="s")
    european = {"sep": ";", "decimal": ","}
    # Each file's table, its layout, and what pandas is told of its dates.
    files = {
        "200 × 5000": (wide, {}, {}),
        "a million rows": (long.assign(t=np.arange(ROWS) / 10), {}, {}),
        "with ISO dates": (long.assign(t=times), {}, {"parse_dates": ["t"], "dayfirst": False}),
        "with decimal commas, day first": (
            long.assign(t=times.strftime("%d.%m.%Y %T")),
            european,
            {"parse_dates": ["t"], "dayfirst": True},
        ),
    }
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.csv"
        for name, (table, layout, dates) in files.items():
            table.to_csv(path, index=False, **layout)
            ours = best_of_two(partial(bn.read, path))
            plain = best_of_two(partial(pd.read_csv, path, **layout, **dates))
            rows[name] = {"seconds": ours, "over pandas": ours / plain}
    show("Reading", rows)


if __name__ == "__main__":
    main()
