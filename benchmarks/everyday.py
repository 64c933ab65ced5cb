"""How often each of the three ways of calling is wrong on everyday records, and how silently."""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd

import bayes_netid as bn
from benchmarks.common import each, show
from benchmarks.everyday_records import FACTORS, Record, everyday

CALLS = ("no target", "a target", "its process")
WRONG = 0.25  # a fit is wrong above this relative error
RIGHT = 0.05  # and right below this one


def stated(record: Record, call: str) -> bn.MISO:
    """Return the model of a record in one of the `CALLS`."""
    keywords = {} if call == "no target" else {"target": "u"}
    if call == "its process":
        keywords |= record.statement
    return bn.MISO(record.data, output="y", inputs=record.inputs, **keywords)


def judged(record: Record, call: str) -> dict[str, Any]:
    """Fit a record, and compare the result with the truth."""
    began = time.process_time()
    result = stated(record, call).fit(progressbar=False)
    seconds = time.process_time() - began
    band = result.step_band(len(record.step), "u")
    is_inside = (band["lower"] <= record.step) & (record.step <= band["upper"])
    return {
        "call": call,
        "error": record.error_of(band["estimate"].to_numpy(), result.static_gain("u")),
        "covered": is_inside[record.step != 0].mean(),
        "warned": bool(result.notes),
        "seconds": seconds,
    }


def run(seed: int) -> list[dict[str, Any]]:
    """Judge each of the `CALLS` on one record."""
    record, reference = everyday(seed)
    about = {"seed": seed, "reference": reference, **record.factors}
    return [about | judged(record, call) for call in CALLS]


def summary(runs: pd.DataFrame) -> pd.Series:
    is_wrong = runs["error"] > WRONG
    is_right = runs["error"] < RIGHT
    return pd.Series(
        {
            "wrong": is_wrong.mean(),
            "wrong, with no warning": (is_wrong & ~runs["warned"]).mean(),
            "right, with a warning": runs["warned"][is_right].mean(),
            "covered": runs["covered"].mean(),
            "error over least squares": (runs["error"] / runs["reference"]).median(),
            "median s": runs["seconds"].median(),
            "99th percentile": np.quantile(runs["seconds"], 0.99),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.runs)
    runs = pd.DataFrame([row for rows in each(run, seeds=seeds) for row in rows])
    show("Everyday records", {call: summary(runs[runs["call"] == call]) for call in CALLS})
    for factor in FACTORS:
        show(f"Covered, by {factor}", runs.pivot_table("covered", "call", factor))
    show("The wrong fits", runs[runs["error"] > WRONG].drop(columns=["covered", "seconds"]))


if __name__ == "__main__":
    main()
