"""Spikes, codes, and frozen or clipped stretches."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.cli import main
from benchmarks import records
from benchmarks.common import quietly
from tests.systems import CASE, NO_SEARCH, SISO, TRUE_THETA, notes


def found(data):
    """The mask of the samples that are named, for a table whose first column is the output."""
    miso = bn.MISO(data, output=data.columns[0], inputs=data.columns[1:])
    mask = np.zeros(data.shape, bool)
    for _, signal, _, rows in miso._analysis.stated.faults:
        mask[rows, signal] = True
    return mask


def logged(n=1000):
    """A gain of one, around 60."""
    rng = np.random.default_rng(3)
    u = np.repeat(rng.choice([0.0, 1.0], n // 10), 10)
    return pd.DataFrame(
        {"y": 60 + lfilter([0, 0.1], [1, -0.9], u) + rng.normal(0, 0.02, n), "u": u}
    )


@pytest.mark.parametrize("kind", records.SOUND)
def test_what_is_true_is_no_fault(kind):
    assert [seed for seed in range(200, 212) if found(records.sound(kind, seed)).any()] == []


def test_a_kick_that_dies_away_and_a_shift_of_level_are_no_spikes():
    u, e = np.random.default_rng(0).standard_normal((2, 1000))
    e[[300, 700]] = 15, -20
    y = lfilter([0, 1], [1, -0.5], u) + lfilter([0.3], [1, -0.9], e)
    assert not found(pd.DataFrame({"y": y + 8 * (np.arange(1000) > 900), "u": u})).any()


@pytest.mark.parametrize("kind", ["case1", "case2", "plant", "dead times", "PRBS"])
def test_spikes_are_found_in_every_signal(kind):
    hits = misses = false = 0
    for seed in range(200, 205):
        clean = records.sound(kind, seed)
        spiked = records.with_spikes(clean, seed)
        truth, named = (spiked != clean).to_numpy(), found(spiked)
        hits, misses = hits + (truth & named).sum(), misses + (truth & ~named).sum()
        false += (named & ~truth).sum()
    assert misses < 0.05 * hits
    assert false < 0.1 * hits


def test_a_pulse_is_told_from_a_spike_of_the_same_shape():
    rng = np.random.default_rng(1)
    u = lfilter([0.4], [1, -0.9], rng.standard_normal(1000))
    u[[200, 450, 800]] += 7
    data = pd.DataFrame({"y": lfilter([0, 0.5], [1, -0.6], u) + rng.normal(0, 0.1, 1000), "u": u})
    data.loc[600, "u"] += 7
    assert np.argwhere(found(data)).tolist() == [[600, 1]]


@pytest.mark.parametrize("code", [0, -200, -9999, 9.9e37])
@pytest.mark.parametrize("rows", [[0], [400], [999], [*range(400, 430)], [90, 91, 500, 730]])
def test_a_loggers_code_is_named_and_removed(code, rows):
    data = logged()
    data.loc[rows, "y"] = code
    before = data.copy()
    result = bn.MISO(data, **SISO, **NO_SEARCH, nb=1, nf=1, outliers="remove").fit()
    assert result.static_gain() == pytest.approx(1, abs=0.01)
    listed = result.outliers
    assert listed["row"].tolist() == rows
    assert listed[["signal", "value", "kind", "removed"]].drop_duplicates().values.tolist() == [
        ["y", code, "code", True]
    ]
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("code", [0, 9.9e37])
def test_the_warning_names_the_signal_the_rows_and_the_cure(code):
    data = logged().set_index(pd.date_range("2024-01-01", periods=1000, freq="min"))
    data.iloc[400, 0] = code
    text = notes(data, **SISO, nb=1, nf=1)
    assert f"'y' has the code {code:g} in row 400 (at 2024-01-01 06:40:00)" in text
    assert "outliers='remove'" in text
    kept = quietly(bn.MISO(data, **SISO, nb=1, nf=1, outliers="keep").fit)
    assert kept.outliers.empty
    assert "outliers" not in " ".join(kept.notes)


def test_a_row_of_zeros_and_a_code_in_an_input():
    data = records.case1(0) + np.array([60, 40, 30, 50])
    data.loc[300] = 0
    data.loc[[500, 501], "w2"] = -999
    assert np.argwhere(found(data)).tolist() == [*([300, k] for k in range(4)), [500, 2], [501, 2]]


@pytest.mark.parametrize("name", records.SIGNALS)
def test_a_frozen_stretch(name):
    clean = records.case1(1)
    frozen = records.with_frozen(clean, 1, name)
    truth, named = (frozen != clean).to_numpy(), found(frozen)
    assert named[truth].all()
    assert named.sum() == truth.sum() + 1  # the sample that is repeated


def test_faults_that_hide_each_other():
    data = records.with_frozen(records.with_spikes(records.case1(0), 0), 0)
    named = found(data.assign(w2=data["w2"].clip(upper=2)))
    assert named[data["w1"].diff() == 0, 1].all()
    assert named[data["w2"] > 2, 2].all()


@pytest.mark.parametrize("name", ["y", "u"])
def test_a_sensor_at_the_end_of_its_range(name):
    rng = np.random.default_rng(2)
    u = lfilter([0.3], [1, -0.95], rng.standard_normal(1500))
    data = pd.DataFrame({"y": lfilter([0, 0.4], [1, -0.6], u) + rng.normal(0, 0.05, 1500), "u": u})
    limit = data[name].quantile(0.88)
    data[name] = data[name].clip(upper=limit)
    assert f"{name!r} is clipped at {limit:.4g}" in notes(data, **SISO, nb=1, nf=1)
    result = bn.MISO(data, **SISO, nb=1, nf=1, outliers="remove").fit()
    assert result.static_gain() == pytest.approx(1, abs=0.015)


@pytest.mark.usefixtures("few_draws")
def test_removing_spikes_gives_the_clean_fit_and_survives_saving(tmp_path):
    clean = records.case1(0)
    spiked = [records.with_spikes(clean, 0)[rows] for rows in (slice(600), slice(600, None))]
    result, wanted = bn.MISO(spiked, **CASE, outliers="remove").fit(), bn.MISO(clean, **CASE).fit()
    assert (np.abs(result.theta - wanted.theta) < wanted.table()["sd"][:-1]).all()
    for _, row in result.outliers.iterrows():
        assert spiked[row["experiment"]].loc[row["label"], row["signal"]] == row["value"]
    assert result.validate(records.with_spikes(records.case1(1), 1)).simulation_fit > 0.6

    result.save(tmp_path / "fit.nc")
    loaded = bn.load(tmp_path / "fit.nc")
    assert loaded.summary() == result.summary()
    pd.testing.assert_frame_equal(loaded.outliers, result.outliers)
    pd.testing.assert_series_equal(loaded.simulate()[1], result.simulate(spiked)[1])
    marks = [line for axis in bn.plots.outliers(loaded) for line in axis.lines[1:]]
    assert sum(len(line.get_xdata()) for line in marks) == len(result.outliers)


def test_a_network_fit_warns_once_and_passes_the_keywords_on(case1):
    data, edges = case1.simulate(1000, seed=0), [("w1", "w3"), ("w4", "w1")]
    data.loc[100, "w1"] = -9999
    options = {"n_jobs": 1, "progressbar": False}
    with pytest.warns(bn.IdentificationWarning, match="In 2 of 2 modules.*code -9999") as caught:
        case1.fit(data, edges, **options)
    assert len(caught) == 1
    fits = case1.fit(data, edges, outliers="remove", sensor_noise={"w3": 0.01}, **options)
    assert fits["w1", "w3"].theta == pytest.approx(TRUE_THETA, abs=0.15)
    assert ["sensor noise" in fit.summary() for fit in fits.values()] == [True, False]


def test_the_command(tmp_path, capsys):
    data = logged()
    data.loc[400, "y"] = 0
    data.to_csv(tmp_path / "run.csv", index=False)
    model = "--output y --inputs u --target u --outliers remove --sensor-noise y=0.01 --gaps split"
    assert main(["fit", str(tmp_path / "run.csv"), *model.split(), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["static_gains"]["u"] == pytest.approx(1, abs=0.01)
    assert [(row["signal"], row["row"]) for row in printed["outliers"]] == [("y", 400)]


def test_a_value_that_would_overflow_is_refused():
    data = logged()
    data.loc[5, "u"] = np.finfo(float).max
    with pytest.raises(ValueError, match="outliers='remove'"):
        bn.MISO(data, **SISO)
    assert bn.MISO(data, **SISO, outliers="remove").n_samples > 990


@pytest.mark.parametrize("seed", range(3))
def test_the_storms_of_a_catchment_that_is_not_linear_are_no_faults(seed):
    """It yields little when it is dry, so a linear model sees large inputs with no answer."""
    rng, days = np.random.default_rng([41, seed]), np.arange(3000)
    rain = np.where(rng.random(len(days)) < 0.3, rng.gamma(0.5, 15, len(days)), 0).round(1)
    wetness = lfilter([0.02], [1, -0.98], rain) * (1 + 0.8 * np.cos(2 * np.pi * days / 365))
    flow = lfilter([0.2], [1, -0.6], rain * wetness**2) * rng.lognormal(0, 0.02, len(days))
    assert not found(pd.DataFrame({"y": flow + 0.1, "u": rain}))[:, 1].any()


@pytest.mark.parametrize("share", [0.55, 0.75])
def test_an_output_at_its_limit_for_most_of_the_record(share):
    rng = np.random.default_rng(4)
    u = rng.standard_normal(100).repeat(8)
    y = lfilter([0, 0.4], [1, -0.8], u) + rng.normal(0, 0.05, len(u))
    data = pd.DataFrame({"y": y.clip(np.quantile(y, share)), "u": u})
    assert (found(data)[:, 0] == (data["y"] == data["y"].min())).all()
    assert "If that limit is the sensor's, use outliers='remove'" in notes(data, **SISO)


def test_a_zero_within_a_signals_range_is_no_code():
    rng = np.random.default_rng(5)
    u = lfilter([0.4], [1, -0.9], rng.standard_normal(1000)).round(1)
    u[np.abs(u) < 0.3] = 0
    y = lfilter([0, 0.4], [1, -0.6], u + 0.3 * u**2) + rng.normal(0, 0.02, 1000)
    assert not found(pd.DataFrame({"y": y, "u": u})).any()


def test_several_absurd_readings_do_not_hide_each_other():
    data = logged(300)
    data.loc[[50, 51, 200], "y"] = 1e12
    assert np.flatnonzero(found(data)[:, 0]).tolist() == [50, 51, 200]


def test_a_valve_at_99_percent_is_no_code():
    rng = np.random.default_rng(6)
    u = rng.choice([0.0, 10, 20, 99], 40).repeat(10)
    y = lfilter([0, 0.3], [1, -0.7], u) + rng.normal(0, 0.5, len(u))
    assert not found(pd.DataFrame({"y": y, "u": u})).any()
