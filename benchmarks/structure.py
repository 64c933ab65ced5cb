"""On case 1: how often the true orders rank first, and how often the residual tests fail."""

import pandas as pd

from benchmarks.common import case, each, show

CASE = case("case1")


def winner(n: int, seed: int) -> tuple[int, ...]:
    miso = CASE.miso(CASE.network.simulate(n, seed=seed))
    return tuple(miso.rank(nb=[1, 2, 3], nf=[1, 2, 3], delay=[1, 2]).loc[0, ["nb", "nf", "delay"]])


def failures(seed: int) -> dict[tuple[str, str], bool]:
    data, fresh = (CASE.network.simulate(500, seed=seed + k * 10**6) for k in (0, 1))
    failed = {}
    for name, options in {"right": {}, "nf=1": {"nf": 1}, "delay=2": {"delay": {"w1": 2}}}.items():
        result = CASE.miso(data, **options).fit()
        failed[name, "fitted data"] = not result.validate().ok
        failed[name, "new data"] = not result.validate(fresh).ok
    return failed


def main() -> None:
    sizes = (500, 5000, 20_000, 50_000)
    shares = {
        n: pd.Series(each(winner, n, seeds=range(30))).value_counts(normalize=True) for n in sizes
    }
    show("Share of 30 runs that each (nb, nf, delay) wins, by N", pd.DataFrame(shares).fillna(0))
    show(
        "Share of 200 runs that fail at level 0.05",
        pd.DataFrame(each(failures, seeds=range(200))).mean(),
    )


if __name__ == "__main__":
    main()
