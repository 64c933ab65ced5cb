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
    """Return what leaves the soil in each week after the spin-up, in mm.

    The parameters are those of `PRIORS`, in that order.
    """

    def week(
        precipitation: Any,
        evaporation: Any,
        temperature: Any,
        snow: Any,
        soil: Any,
        capacity: Any,
        shape: Any,
        crop: Any,
        melt: Any,
    ) -> Any:
        """Return the snow in mm and the soil's share of its capacity a week on, and the outflow."""
        snowfall = precipitation * pt.sigmoid(-temperature)
        melting = -snow * pt.expm1(-melt * pt.softplus(temperature) / (snow + 1))
        water = precipitation - snowfall + melting
        draining = water * soil**shape
        filled = 1 - (1 - soil) * pt.exp(-(water - draining) / (capacity * (1.001 - soil)))
        next_snow = snow + snowfall - melting
        next_soil = filled * pt.exp(-crop * evaporation / capacity)
        return next_snow, next_soil, draining

    weeks = [pt.as_tensor(weather[name].to_numpy()) for name in ("rr", "et", "tg")]
    first_snow = pt.as_tensor(np.float64(0))
    first_soil = pt.as_tensor(np.float64(0.5))
    _, _, drained = pytensor.scan(
        week,
        sequences=weeks,
        outputs_info=[first_snow, first_soil, None],
        non_sequences=list(parameters),
        return_updates=False,
    )
    return drained[SPIN_UP:]


def _read(well: str, file: str) -> pd.DataFrame:
    folder = Path(os.environ["BAYES_NETID_DATA"]) / "challenge" / well
    return pd.read_csv(folder / f"{file}.csv", index_col=0, parse_dates=True)


def scored(name: str) -> dict[str, float]:
    """Fit the published heads, and forecast the later ones from the weather alone."""
    published_heads = _read(name, "heads")
    all_heads = _read(name, "heads_full")
    weeks = pd.date_range(published_heads.index[0], all_heads.index[-1], freq="W-TUE")
    first_day = weeks[0] - pd.Timedelta(days=7 * SPIN_UP + 6)
    daily = _read(name, "input_data")[first_day : weeks[-1]]
    weather = daily.resample("W-TUE").agg({"rr": "sum", "et": "sum", "tg": "mean"})
    data = published_heads.reindex(weeks).assign(et=weather["et"])
    n_fitted = int(data["head"].count())

    # The record holds the recharge at the priors' medians. The PyMC model puts its own in place.
    symbols = pt.dscalars(*PRIORS)
    recharge_at = pytensor.function(symbols, recharge(weather, *symbols))
    medians = [median for median, _ in PRIORS.values()]
    data["recharge"] = recharge_at(*medians)

    miso = bn.MISO(data[:n_fitted], output="head", inputs=["recharge", "et"], outliers="keep")
    with pm.Model():
        unknown = [
            pm.LogNormal(parameter, np.log(median), spread)
            for parameter, (median, spread) in PRIORS.items()
        ]
        last_fitted_week = weeks[n_fitted - 1]
        signals = {"recharge": recharge(weather[:last_fitted_week], *unknown)}
        miso.to_pymc(marginalize=True, name="well", signals=signals)
        options = {
            "init": "adapt_full",
            "nuts_sampler": "pymc",
            "max_treedepth": 6,
            "progressbar": False,
        }
        trace = pm.sample(200, tune=250, chains=2, cores=1, random_seed=0, **options)

    posterior = miso.posterior(trace, "well")
    draws = np.transpose([trace["posterior"][parameter].to_numpy().ravel() for parameter in PRIORS])
    signals = {"recharge": [recharge_at(*draw) for draw in draws]}
    weekly_band = posterior.forecast(data, len(data) - n_fitted, prob=0.95, signals=signals)
    band = weekly_band.resample("D").interpolate().join(all_heads, how="inner")
    mean_square_error = ((band["estimate"] - band["head"]) ** 2).mean()
    return {
        "efficiency": 1 - mean_square_error / band["head"].var(ddof=0),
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
