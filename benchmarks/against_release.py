"""This checkout's speed over that of a released commit, in turns within one run."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_netid as bn
from benchmarks import plants
from benchmarks.common import case, show, timed

RELEASE = "0ef152b"
ROOT = Path(__file__).parents[1]


def fits(everything: bool) -> dict[str, float]:
    """Return the seconds of each job, from data to intervals. A release only does the first."""
    problem = case("case1")

    def seconds(records: list[pd.DataFrame], **model: object) -> list[float]:
        return [timed(lambda d: bn.MISO(d, **model).fit().interval(), d)[1] for d in records]

    def case1(n: int, runs: int) -> list[pd.DataFrame]:
        return [problem.network.simulate(n, seed=seed) for seed in range(runs)]

    given = {**problem.signals, "nb": 2, "nf": 2}
    runs = seconds(case1(500, 41), **given)[1:]
    times = {"case 1, median": np.median(runs), "case 1, mean": np.mean(runs)}
    times["case 1, N = 1000"] = np.median(seconds(case1(1000, 30), **given))
    if everything:
        times["case 1, nothing given"] = np.median(seconds(case1(500, 20), **problem.signals))
        for n in (1500, 6000):
            times[f"case 1, N = {n}"] = np.median(seconds(case1(n, 10), **given))
            record = [plants.servo(n)]
            times[f"servo controller, N = {n}"] = seconds(record, **plants.SERVO_CONTROLLER)[0]
            times[f"servo plant, N = {n}"] = seconds(record, **plants.SERVO_PLANT)[0]
    return times


def posteriors() -> dict[str, float]:
    """Return the seconds of a first `sample()` on case 1, and the ESS of θ per second after it."""
    problem, figures = case("case1"), []
    for seed in range(4):
        miso = bn.MISO(problem.network.simulate(500, seed=seed), **problem.signals, nb=2, nf=2)
        posterior, seconds = timed(lambda m, s=seed: m.sample(seed=s, progressbar=False), miso)
        import arviz as az  # no sooner, so that the first call pays for it

        ess = (az.ess(posterior.idata, var_names=["theta"], method=m) for m in ("bulk", "tail"))
        figures.append([seconds, *(float(e["theta"].min()) / seconds for e in ess)])
    seconds, bulk, tail = np.mean(figures[1:], axis=0)
    return {
        "first call, s": figures[0][0],
        "later calls, s": seconds,
        "ESS / s": bulk,
        "tail ESS / s": tail,
    }


def run(job: str, package: Path, **variables: str) -> dict[str, float]:
    """Call a function of this module in a new process, with the package from another folder."""
    code = f"import json, benchmarks.against_release as a; print(json.dumps(a.{job}))"
    path = {"PYTHONPATH": os.pathsep.join(map(str, (package, ROOT)))}
    printed = subprocess.check_output(
        [sys.executable, "-P", "-c", code], env=os.environ | path | variables
    )
    return json.loads(printed.splitlines()[-1])


def unpack_release(folder: Path) -> None:
    """Write the released package and its networks into a folder."""
    archive = subprocess.check_output(
        ["git", "archive", RELEASE, "bayes_netid", "models"], cwd=ROOT
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def sampling(turns: range) -> None:
    """Each process starts with an empty compiler cache."""
    figures: dict[str, list[dict[str, float]]] = {"release": [], "now": []}
    for _ in turns:
        with tempfile.TemporaryDirectory() as folder:
            unpack_release(Path(folder))
            for name, package in (("release", Path(folder)), ("now", ROOT)):
                cache = {"PYTENSOR_FLAGS": f"base_compiledir={folder}/{name}"}
                figures[name].append(run("posteriors()", package, **cache))
    table = pd.DataFrame({name: pd.DataFrame(rows).mean() for name, rows in figures.items()})
    show(f"The mean of {len(turns)} turns", table.assign(ratio=table["now"] / table["release"]))


def fitting(turns: range) -> None:
    with tempfile.TemporaryDirectory() as folder:
        unpack_release(Path(folder))
        pairs = [(run("fits(False)", Path(folder)), run("fits(True)", ROOT)) for _ in turns]
    before, now = (pd.DataFrame(times).min() for times in zip(*pairs, strict=True))
    # The other jobs are compared with this checkout's case 1, at the same number of samples.
    sizes = {job: job.partition(", N")[2] for job in now.index}
    like = {
        job: now[f"case 1, N{size}" if size else "case 1, median"] for job, size in sizes.items()
    }
    table = pd.DataFrame(
        {"seconds": now, "over the release": now / before, "over case 1": now / pd.Series(like)}
    )
    show(f"The best of {len(turns)} turns", table.loc[now.index])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--sampling", action="store_true", help="time sample() instead of fit()")
    arguments = parser.parse_args()
    (sampling if arguments.sampling else fitting)(range(arguments.turns))


if __name__ == "__main__":
    main()
