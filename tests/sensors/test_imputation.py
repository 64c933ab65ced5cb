"""Holes and sensor noise."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.sensors.autoregression import Autoregression
from bayes_netid.sensors.filling import filled
from bayes_netid.sensors.noise import Denoiser
from bayes_netid.sensors.stack import RUN_IN, Columns, Piece, Stack
from benchmarks import plants, records
from benchmarks.common import quietly
from tests.systems import CASE, PAPER, SISO, TRUE_THETA, assert_same, mostly_statistical, notes


def errors(result, truth):
    """The errors of θ, in its standard deviations."""
    return (result.theta - truth) / result.table()["sd"].to_numpy()[:-1]


def first_order(seed, gain=0.0, n=1000):
    """θ = (0.3, −0.7), with u = r − gain · y one sample later."""
    r, e = np.random.default_rng(seed).standard_normal((2, n))
    y = lfilter([1], [1, -0.7, 0.3 * gain], lfilter([0, 0.3], 1, r) + (0.05 + 0.3 * gain) * e)
    return pd.DataFrame({"y": y, "u": r - gain * np.append(0, y[:-1])})


def test_holes_follow_the_dense_gaussian_conditional():
    rng = np.random.default_rng(0)
    values = first_order(0, gain=1, n=70).to_numpy().T.copy()
    values[:, 1:-1][rng.random((2, 68)) < 0.2] = np.nan
    stack = Stack([Piece(values[:, :40], 0), Piece(values[:, 40:], 1)])
    columns = Columns.of([1, 0], 2)
    model = Autoregression.fitted(columns, stack.moments(columns, stack.values))
    # The residuals are linear in the holes' values, which so have a least-squares posterior.
    base = model.residuals(stack, stack.values).ravel()
    units = [np.zeros(stack.values.shape) for _ in range(stack.holes.sum())]
    for unit, place in zip(units, np.argwhere(stack.holes), strict=True):
        unit[tuple(place)] = 1
    design = np.transpose([model.residuals(stack, stack.values + u).ravel() - base for u in units])
    mean = stack.values[stack.holes] - np.linalg.lstsq(design, base)[0]
    assert_allclose(filled(stack, model, stack.values, stack.holes)[stack.holes], mean, atol=1e-3)
    draws = [filled(stack, model, stack.values, stack.holes, rng)[stack.holes] for _ in range(600)]
    spreads = np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    assert_allclose(np.std(draws, axis=0), spreads, rtol=0.15)


def test_without_feedback_an_input_gets_its_wiener_estimate():
    """The record is longer than the part that is solved at once."""
    rng = np.random.default_rng(0)
    n = 9000
    u = lfilter([0.6], [1, -0.8], rng.standard_normal(n))
    measured = np.array([lfilter([0, 1], 1, u), u]) + rng.normal(0, 0.5, (2, n))
    stack = Stack([Piece(measured, 0)])
    denoiser = Denoiser(stack, stack.values, 0.5 / stack.scales, [], has_output=True)
    y, found = stack.in_units(denoiser(stack.values))[0]
    omega = np.fft.rfftfreq(n) * 2 * np.pi
    power = 0.36 / np.abs(1 - 0.8 * np.exp(1j * omega)) ** 2
    wiener = np.fft.irfft(np.fft.rfft(measured[1]) * power / (power + 0.25), n)
    assert np.abs(found - wiener)[RUN_IN:-RUN_IN].max() < 0.2 * np.abs(measured[1] - wiener).max()
    assert_allclose(y, measured[0], atol=1e-12)


def test_scattered_holes_are_inferred_and_widen_the_intervals():
    clean = records.case1(0)
    holed = records.with_holes(clean, 0)
    before = holed.copy()
    miso = bn.MISO(holed, **CASE)
    result = miso.fit()
    whole = bn.MISO(clean, **CASE).fit()
    pd.testing.assert_frame_equal(holed, before)
    assert result.n_samples > 990
    assert np.abs(errors(result, TRUE_THETA)).max() < 3
    ratios = (result.table()["sd"] / whole.table()["sd"])[:-1]
    assert ratios.between(1.05, 2).all()
    assert_same(bn.MISO(holed, **CASE).fit().theta, result.theta)
    assert miso.log_evidence(result.parameters) == pytest.approx(result.log_evidence)
    assert result.validate(records.with_holes(records.case1(1), 1), level=0.01).ok
    assert result.predict().isna().equals(holed.isna().any(axis=1))
    run = result.simulate(holed.drop(columns="w3"))
    assert run.corr(clean["w3"]) > 0.85
    with pytest.raises(ValueError, match="gaps='auto'"):
        bn.MISO(records.with_holes(clean, 0, 0.3), **CASE, gaps="split")


@pytest.mark.parametrize("seed", mostly_statistical(range(3), quick=[1]))
def test_holes_in_slow_plants_and_behind_dead_times(seed):
    for plant in (plants.process(seed), plants.dead_times(seed)):
        orders = {"nb": len(plant.b), "nf": len(plant.f) - 1, "delay": {"u": plant.delay}}
        miso = bn.MISO(records.with_holes(plant.data, seed), **plants.SIGNALS, **orders)
        assert np.abs(errors(quietly(miso.fit, progressbar=False), plant.theta)).max() < 4


def test_holes_without_any_noise_are_filled_exactly():
    u = np.random.default_rng(0).standard_normal(500)
    data = pd.DataFrame({"y": lfilter([0, 0.3], [1, -0.7], u), "u": u})
    result = bn.MISO(records.with_holes(data, 0, 0.1), **SISO, nb=1, nf=1).fit()
    assert result.theta == pytest.approx([0.3, -0.7], abs=1e-5)


@pytest.mark.usefixtures("few_draws")
def test_long_gaps_still_split_and_dropped_rows_get_their_times(data):
    times = pd.date_range("2024-01-01", periods=500, freq="s")
    lost = times[[*range(20, 480, 25), *range(221, 240)]]
    result = bn.MISO(data.set_index(times).drop(index=lost), **CASE).fit()
    assert "480 of 500 used, in 2 segments" in result.summary()
    assert "18 of w3, 18 of w1" in result.summary()
    kept = times.delete(range(220, 240))
    assert (result.to_arviz().observed_data["time"].to_index() == kept).all()


def test_the_papers_model_and_a_very_few_holes_are_split(data):
    few = data.copy()
    few.loc[[100, 300], "w1"] = np.nan
    assert bn.MISO(few, **CASE).n_samples == 498
    assert bn.MISO(few, **CASE, transient=False).n_samples == 500
    few.loc[[150, 200, 250], "w1"] = np.nan
    assert bn.MISO(few, **CASE, **PAPER, length=20).n_samples == 495


def test_a_forecast_from_a_past_with_holes():
    clean = first_order(0)
    result = bn.MISO(clean, **SISO, nb=1, nf=1).fit()
    holed = records.with_holes(clean, 0)
    holed[-6:] = clean[-6:]
    assert_allclose(result.forecast(holed, 5), result.forecast(clean, 5), atol=0.03)


@pytest.mark.parametrize("gain", [0, 0.8])
def test_stated_sensor_noise_takes_the_bias_away(gain):
    noisy, spreads = records.with_noise(first_order(0, gain, n=8000), 0)
    ignored = quietly(bn.MISO(noisy, **SISO, nb=1, nf=1).fit)
    stated = bn.MISO(noisy, **SISO, nb=1, nf=1, sensor_noise=spreads).fit(progressbar=False)
    assert np.abs(errors(ignored, [0.3, -0.7])).max() > 4
    assert np.abs(errors(stated, [0.3, -0.7])).max() < 2.5


@pytest.mark.usefixtures("few_draws")
def test_everything_at_once_in_a_process_and_in_a_file(tmp_path):
    noisy, spreads = records.with_noise(first_order(1, n=1500), 1)
    damaged = records.with_holes(records.with_spikes(noisy, 1), 1, 0.05)
    options = {"process": bn.Process(1), "outliers": "remove", "sensor_noise": spreads}
    result = bn.MISO(damaged, **SISO, **options).fit(progressbar=False)
    assert np.abs(errors(result, [1, -1 / np.log(0.7), 0])).max() < 3
    result.save(tmp_path / "fit.nc")
    loaded = bn.load(tmp_path / "fit.nc")
    assert loaded.summary() == result.summary()
    pd.testing.assert_series_equal(loaded.predict(), result.predict())


def test_more_sensor_noise_than_the_signal_holds():
    u = lfilter([0.3], [1, -0.95], np.random.default_rng(0).standard_normal(1000))
    data = first_order(0).assign(u=u)
    assert "contradict sensor_noise" in notes(data, **SISO, nb=1, nf=1, sensor_noise={"u": 0.5})


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"outliers": "drop"}, ValueError, "outliers must be one of"),
        ({"gaps": True}, ValueError, "gaps must be one of"),
        ({"sensor_noise": 0.1}, TypeError, "must map names"),
        ({"sensor_noise": {"w9": 0.1}}, ValueError, "A name in sensor_noise"),
        ({"sensor_noise": {"w1": -1}}, ValueError, "'w1' must be a positive"),
        ({"sensor_noise": {"w1": 50}}, ValueError, "no less than the signal's own"),
    ],
)
def test_bad_keywords(data, options, error, message):
    with pytest.raises(error, match=message):
        bn.MISO(data, **CASE, **options)


def test_an_input_that_is_mostly_missing_is_refused(data):
    with pytest.raises(ValueError, match="'w2' is missing too often"):
        bn.MISO(data.assign(w2=data["w2"][::3]), **CASE)


@pytest.mark.statistical
def test_the_posterior_is_as_wide_as_the_pooled_fit():
    noisy, spreads = records.with_noise(records.case1(2, n=600), 2)
    miso = bn.MISO(records.with_holes(noisy, 2, 0.1), **CASE, sensor_noise=spreads)
    eb = quietly(miso.fit, progressbar=False)
    posterior = quietly(miso.sample, 400, chains=2, cores=1, seed=0, progressbar=False)
    table = bn.compare(eb, posterior)
    assert table["shift"][:"noise_variance"].abs().max() < 0.6
    assert table["shift"].abs().max() < 1  # the derived figures are skewed, or move in steps
    assert table["width_ratio"][:"noise_variance"].between(0.7, 1.4).all()
    assert table["r_hat"].max() < 1.05
    with pytest.warns(bn.IdentificationWarning, match="one guess"):
        miso.to_pymc(marginalize=True)
