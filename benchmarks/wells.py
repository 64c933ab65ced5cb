"""Two wells of the groundwater modelling challenge, with stores of snow and soil before the rain.

BAYES_NETID_DATA must name a folder with the recordings; docs/results.md lists them. All signals are
weekly. With PyMC 6 this takes a few minutes.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

import bayes_netid as bn
from benchmarks.common import quietly, show

#: The median and the spread of the logarithm of each store's parameter, a priori.
PRIORS = {"capacity": (200.0, 1.0), "shape": (3.0, 0.7), "crop": (1.0, 0.3), "melt": (20.0, 0.5)}
SPIN_UP = 52  # weeks


def recharge(weather: pd.DataFrame, *parameters: Any) -> Any:
    """Return what leaves the soil in each week after the spin-up, in mm."""

    def week(rain: Any, demand: Any, warmth: Any, snow: Any, soil: Any, *own: Any) -> Any:
        capacity, shape, crop, melt = own
        falling = rain * pt.sigmoid(-warmth)
        melting = -snow * pt.expm1(-melt * pt.softplus(warmth) / (snow + 1))
        water = rain - falling + melting
        draining = water * soil**shape
        filled = 1 - (1 - soil) * pt.exp(-(water - draining) / (capacity * (1.001 - soil)))
        return snow + falling - melting, filled * pt.exp(-crop * demand / capacity), draining

    weeks = [pt.as_tensor(weather[name].to_numpy()) for name in ("rr", "et", "tg")]
    first = [pt.as_tensor(np.float64(level)) for level in (0, 0.5)]
    *_, drained = pytensor.scan(week, weeks, [*first, None], list(parameters), return_updates=False)
    return drained[SPIN_UP:]


def scored(name: str) -> dict[str, float]:
    """Fit the published heads, and forecast the later ones from the weather alone."""
    folder = Path(os.environ["BAYES_NETID_DATA"]) / "challenge" / name
    known, whole, weather = (
        pd.read_csv(folder / f"{file}.csv", index_col=0, parse_dates=True)
        for file in ("heads", "heads_full", "input_data")
    )
    weeks = pd.date_range(known.index[0], whole.index[-1], freq="W-TUE")
    weather = weather[weeks[0] - pd.Timedelta(days=7 * SPIN_UP + 6) : weeks[-1]]
    weather = weather.resample("W-TUE").agg({"rr": "sum", "et": "sum", "tg": "mean"})
    data = known.reindex(weeks).assign(et=weather["et"])
    n, symbols = int(data["head"].notna().sum()), pt.dscalars(*PRIORS)
    evaluate = pytensor.function(symbols, recharge(weather, *symbols))
    data["recharge"] = evaluate(*(median for median, _ in PRIORS.values()))

    miso = bn.MISO(data[:n], output="head", inputs=["recharge", "et"], outliers="keep")
    with pm.Model():
        unknown = [
            pm.LogNormal(k, np.log(median), spread) for k, (median, spread) in PRIORS.items()
        ]
        signals = {"recharge": recharge(weather[: weeks[n - 1]], *unknown)}
        miso.to_pymc(marginalize=True, name="well", signals=signals)
        options = {
            "init": "adapt_full",
            "nuts_sampler": "pymc",
            "max_treedepth": 6,
            "progressbar": False,
        }
        trace = pm.sample(200, tune=250, chains=2, cores=1, random_seed=0, **options)
    posterior = miso.posterior(trace, "well")
    draws = np.transpose([trace["posterior"][k].to_numpy().ravel() for k in PRIORS])
    signals = {"recharge": [evaluate(*draw) for draw in draws]}
    band = posterior.forecast(data, len(data) - n, prob=0.95, signals=signals)
    band = band.resample("D").interpolate().join(whole, how="inner")
    return {
        "efficiency": 1
        - ((band["estimate"] - band["head"]) ** 2).mean() / band["head"].var(ddof=0),
        "covered": band["head"].between(band["lower"], band["upper"]).mean(),
        **dict(zip(PRIORS, np.median(draws, axis=0), strict=True)),
        "R-hat": posterior.table()["r_hat"].max(),
        "steps": float(trace["sample_stats"]["n_steps"].mean()),
    }


if __name__ == "__main__":
    show(
        "Nash–Sutcliffe efficiency, and the share inside 95% bands",
        {name: quietly(scored, name) for name in ("Germany", "Sweden_2")},
    )
