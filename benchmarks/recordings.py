"""The public recordings. Needs `bayes_netid.datasets` to reach them."""

import numpy as np
import pandas as pd

import bayes_netid as bn
from benchmarks.common import goodness, quietly, show

#: The cars of the platoon whose link to the car behind is fitted.
LEADERS = (2, 3, 4, 5, 6, 7, 10)


def gas_furnace() -> bn.EmpiricalBayes:
    data = bn.datasets.load("gas_furnace")
    rate = "InputGasRate"
    return bn.MISO(data, output="CO2", inputs=[rate], target=rate, nb=3, nf=1, delay=3).fit()


def heater_gains(factor: int) -> list[float]:
    """Return the static gain from each TCLab heater to its own sensor, after decimation."""
    data = bn.decimate(bn.datasets.load("tclab"), factor)
    heaters = ["data.udat_1", "data.udat_2"]
    sensors = ["data.ydat_1", "data.ydat_2"]
    gains = []
    for heater, sensor in zip(heaters, sensors, strict=True):
        miso = bn.MISO(data, output=sensor, inputs=heaters, target=heater, nb=2, nf=2)
        gains.append(quietly(miso.fit, progressbar=False).static_gain())
    return gains


def platoon_fits() -> pd.Series:
    """Fit each link on run 23 at 0.5 s, and simulate run 25, leaving out its first tenth."""
    run, other = bn.decimate([bn.datasets.load(f"platoon_{k}") for k in (23, 25)], 5)
    fits = {}
    for k in LEADERS:
        ahead = f"Speed{k}"
        behind = f"Speed{k + 1}"
        miso = bn.MISO(run, output=behind, inputs=[ahead], target=ahead, nb=2, nf=2)
        result = quietly(miso.fit)
        speeds = pd.concat([other[behind], result.simulate(other)], axis=1)
        scored = speeds.iloc[len(other) // 10 :].dropna()
        measured, simulated = scored.to_numpy().T
        fits[f"{k} → {k + 1}"] = goodness(measured, simulated)
    return pd.Series(fits)


def main() -> None:
    show("Gas furnace", gas_furnace().table())
    show("TCLab static gains, by decimation", {factor: heater_gains(factor) for factor in (1, 10)})
    fits = platoon_fits()
    show(f"Platoon: the mean fit is {np.mean(fits):.3f}", fits)


if __name__ == "__main__":
    main()
