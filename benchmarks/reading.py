"""`read` on large files, beside pandas when that is told the layout and parses the dates too."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_netid as bn
from benchmarks.common import show, timed

ROWS = 1_000_000


def main() -> None:
    rng, rows = np.random.default_rng(0), {}
    long = pd.DataFrame(rng.standard_normal((ROWS, 4)).round(5), columns=list("abcd"))
    times = pd.date_range("2024-01-01", periods=ROWS, freq="s")
    european = {"sep": ";", "decimal": ","}
    files = {
        "200 × 5000": (pd.DataFrame(rng.standard_normal((200, 5000)).round(5)).add_prefix("x"), {}),
        "a million rows": (long.assign(t=np.arange(ROWS) / 10), {}),
        "with ISO dates": (long.assign(t=times), {}),
        "with decimal commas, day first": (long.assign(t=times.strftime("%d.%m.%Y %T")), european),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (table, options) in files.items():
            table.to_csv(path := Path(folder) / "run.csv", index=False, **options)
            ours = min(timed(bn.read, path)[1] for _ in range(2))
            if table.get("t", long["a"]).dtype.kind != "f":
                options = options | {"parse_dates": ["t"], "dayfirst": options is european}
            plain = min(timed(lambda p=path, o=options: pd.read_csv(p, **o))[1] for _ in range(2))
            rows[name] = {"seconds": ours, "over pandas": ours / plain}
    show("Reading", rows)


if __name__ == "__main__":
    main()
