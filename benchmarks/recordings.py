"""The public recordings. Needs `bayes_netid.datasets` to reach them."""

import numpy as np
import pandas as pd

import bayes_netid as bn
from benchmarks.common import goodness, quietly, show

LEADERS = (2, 3, 4, 5, 6, 7, 10)


def gas_furnace() -> bn.EmpiricalBayes:
    data, rate = bn.datasets.load("gas_furnace"), "InputGasRate"
    return bn.MISO(data, output="CO2", inputs=[rate], target=rate, nb=3, nf=1, delay=3).fit()


def heater_gains(factor: int) -> list[float]:
    data, heaters = bn.decimate(bn.datasets.load("tclab"), factor), ["data.udat_1", "data.udat_2"]
    problems = (
        bn.MISO(data, output=f"data.ydat_{k}", inputs=heaters, target=heater, nb=2, nf=2)
        for k, heater in enumerate(heaters, 1)
    )
    return [quietly(miso.fit, progressbar=False).static_gain() for miso in problems]


def platoon_fits() -> pd.Series:
    """Fit each link on run 23 at 0.5 s, and simulate run 25, leaving out its first tenth."""
    run, other = bn.decimate([bn.datasets.load(f"platoon_{k}") for k in (23, 25)], 5)
    fits = {}
    for k in LEADERS:
        ahead, behind = f"Speed{k}", f"Speed{k + 1}"
        result = quietly(bn.MISO(run, output=behind, inputs=[ahead], target=ahead, nb=2, nf=2).fit)
        pairs = pd.concat([other[behind], result.simulate(other)], axis=1)
        fits[f"{k} → {k + 1}"] = goodness(*pairs.iloc[len(other) // 10 :].dropna().to_numpy().T)
    return pd.Series(fits)


def main() -> None:
    show("Gas furnace", gas_furnace().table())
    show("TCLab static gains, by decimation", {factor: heater_gains(factor) for factor in (1, 10)})
    fits = platoon_fits()
    show(f"Platoon: the mean fit is {np.mean(fits):.3f}", fits)


if __name__ == "__main__":
    main()
