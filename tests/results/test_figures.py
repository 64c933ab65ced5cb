"""An engineer's figures, the continuous-time form, and forecasts."""

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import cont2discrete, lfilter

import bayes_netid as bn
from benchmarks.common import quietly
from tests.systems import CASE

SISO = {"output": "y", "inputs": ["u"], "target": "u"}
DT = 0.05


def sampled(top, bottom, delay=0, noise=1e-4):
    rng, (b, f, _) = np.random.default_rng(0), cont2discrete((top, bottom), DT)
    u = np.repeat(rng.standard_normal(300), 5)
    y = lfilter(np.append(np.zeros(delay), b[0]), f, u)
    return {"u": u, "y": y + noise * rng.standard_normal(len(u))}


@pytest.mark.parametrize(
    "model", [{"nb": 2, "nf": 2, "delay": 4}, {"process": bn.Process(2, underdamped=True)}], ids=str
)
def test_the_figures_are_python_controls(model):
    system = control.tf([12], [1, 1.2, 4])
    result = quietly(bn.MISO(sampled([12], [1, 1.2, 4], delay=3), **SISO, **model, dt=DT).fit)
    info = control.step_info(system, np.linspace(0, 30, 30_001))
    expected = {
        "natural frequency": 2,
        "damping": 0.3,
        "dead time": 3 * DT,
        "rise time": info["RiseTime"],
        "settling time": info["SettlingTime"] + 3 * DT,
        "overshoot (%)": info["Overshoot"],
        "bandwidth": control.bandwidth(system),
    }
    table = result.characteristics().loc[list(expected)]
    for column in table:
        assert_allclose(table[column], list(expected.values()), rtol=5e-3)
    s = 1j * np.array([0.5, 2, 5])
    found = result.to_control(continuous=True)(s)
    assert_allclose(found, system(s) * np.exp(-3 * DT * s), rtol=2e-3)


@pytest.mark.usefixtures("few_draws")
def test_a_non_parametric_module_has_figures_too():
    data = sampled([2], [0.5, 1], noise=0.02)
    result = quietly(bn.MISO(data, output="y", inputs=["u"], dt=DT).fit)
    table = result.characteristics()
    expected = {"response time": 0.5, "rise time": 0.5 * np.log(9), "bandwidth": 2}
    assert_allclose(table.loc[list(expected), "estimate"], list(expected.values()), rtol=0.05)
    assert (table["lower"] <= table["upper"]).all()
    with pytest.raises(ValueError, match="non-parametric, and has no continuous-time form"):
        result.to_control(continuous=True)


@pytest.mark.usefixtures("few_draws")
def test_an_unstable_module_never_rises_or_settles(case2):
    table = bn.MISO(case2.simulate(500, seed=0), **CASE).fit().characteristics()
    assert np.isinf(table.loc[["rise time", "settling time"]]).all(axis=None)
    assert table.loc["damping", "upper"] < 0


@pytest.mark.parametrize(
    ("b", "f", "message"),
    [([1], [0.5], "a pole at -0.5"), ([1, 0.5, 0.5], [-0.5], "nb=3 and nf=1")],
)
def test_a_target_without_a_continuous_form(b, f, message):
    u, e = np.random.default_rng(0).standard_normal((2, 300))
    data = {"u": u, "y": lfilter([0, *b], [1, *f], u) + 1e-5 * e}
    result = quietly(bn.MISO(data, **SISO, nb=len(b), nf=len(f)).fit)
    with pytest.raises(ValueError, match=f"No continuous-time model has {message}"):
        result.to_control(continuous=True)


def coloured(seed, n):
    u, e = np.random.default_rng(seed).standard_normal((2, n))
    free, noise = 10 + lfilter([0, 1], [1, -0.7], u), lfilter([0.3], [1, -0.9], e)
    return pd.DataFrame({"u": u, "y": free + noise}), free


def test_a_forecast_is_that_of_the_true_system():
    data, free = coloured(0, 20_000)
    result, steps = bn.MISO(data, **SISO, nb=1, nf=1).fit(), np.arange(1, 31)
    band = result.forecast(data, 30)
    mean = free[-30:] + 0.9**steps * (data["y"].iloc[-31] - free[-31])
    spread = 0.3 * np.sqrt((1 - 0.81**steps) / 0.19)
    assert list(band.index) == list(data.index[-30:])
    assert_allclose(band["estimate"], mean, atol=0.06)
    assert_allclose((band["upper"] - band["lower"]) / 2, 1.645 * spread, rtol=0.05)
    assert band["estimate"].iloc[0] == pytest.approx(result.predict(data).iloc[-30], abs=1e-3)


def test_a_forecast_never_sees_its_rows_and_holds_the_models_uncertainty():
    data, _ = coloured(1, 100)
    result = quietly(bn.MISO(data[:60], **SISO, nb=1, nf=1).fit)
    hidden = data.assign(y=data["y"].mask(data.index >= 70))
    band = result.forecast(hidden, 10)
    assert_allclose(band, result.forecast(data[:80], 10))
    pushed = result.forecast(hidden.assign(u=data["u"].mask(data.index >= 70, 30)), 10)
    widths = [(b["upper"] - b["lower"]).iloc[-1] for b in (band, pushed)]
    assert widths[1] > 3 * widths[0]
    with pytest.raises(ValueError, match="'u' is missing in row 75"):
        result.forecast(hidden.assign(u=data["u"].mask(data.index == 75)), 10)
    with pytest.raises(ValueError, match="leaves no past"):
        result.forecast(data[:10], 10)


@pytest.mark.usefixtures("few_draws")
def test_an_unstable_module_is_forecast_a_few_steps_ahead(case2):
    result, covered = bn.MISO(case2.simulate(500, seed=0), **CASE).fit(), []
    data = case2.simulate(400, seed=1, burn_in=100)
    for end in range(100, 400, 10):
        band = result.forecast(data[:end], 3)
        covered.append(data["w3"][end - 3 : end].between(band["lower"], band["upper"]))
    assert 0.8 < np.mean(covered) < 0.99


@pytest.mark.usefixtures("few_draws")
def test_the_plots_of_a_record():
    data, _ = coloured(0, 300)
    data.index = pd.date_range("2026-01-01", periods=300, freq="h")
    result = quietly(bn.MISO(data, **SISO, nb=1, nf=1).fit)
    (axis,) = bn.plots.simulation(result)
    assert_allclose([line.get_ydata() for line in axis.lines], [data["y"], result.simulate()])
    measured, estimate = bn.plots.forecast(result, data, 20).lines
    assert len(measured.get_ydata()) == 60
    assert_allclose(estimate.get_ydata(), result.forecast(data, 20)["estimate"])
