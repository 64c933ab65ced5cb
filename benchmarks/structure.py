"""On case 1: how often the true orders rank first, and how often the residual tests fail."""

import pandas as pd

from benchmarks.common import case, each, show

CASE = case("case1")


def winner(n: int, seed: int) -> tuple[int, ...]:
    """Return the nb, nf and delay that rank first on a record of n samples."""
    miso = CASE.miso(CASE.network.simulate(n, seed=seed))
    ranking = miso.rank(nb=[1, 2, 3], nf=[1, 2, 3], delay=[1, 2])
    return tuple(ranking.loc[0, ["nb", "nf", "delay"]])


def failures(seed: int) -> dict[tuple[str, str], bool]:
    """Say whether the right structure and two wrong ones fail the residual tests."""
    data = CASE.network.simulate(500, seed=seed)
    fresh = CASE.network.simulate(500, seed=seed + 10**6)
    structures = {"right": {}, "nf=1": {"nf": 1}, "delay=2": {"delay": {"w1": 2}}}
    failed = {}
    for name, options in structures.items():
        result = CASE.miso(data, **options).fit()
        failed[name, "fitted data"] = not result.validate().ok
        failed[name, "new data"] = not result.validate(fresh).ok
    return failed


def main() -> None:
    shares = {}
    for n in (500, 5000, 20_000, 50_000):
        winners = pd.Series(each(winner, n, seeds=range(30)))
        shares[n] = winners.value_counts(normalize=True)
    show("Share of 30 runs that each (nb, nf, delay) wins, by N", pd.DataFrame(shares).fillna(0))
    failed = pd.DataFrame(each(failures, seeds=range(200)))
    show("Share of 200 runs that fail at level 0.05", failed.mean())


if __name__ == "__main__":
    main()
