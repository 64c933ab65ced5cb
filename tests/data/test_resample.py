"""Signals that are logged on change, beside sensors that are read now and then."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_netid as bn

SECONDS = np.arange(3000)


def series(values, seconds):
    return pd.Series(values, pd.to_timedelta(seconds, "s"), float)


LEVEL = series(SECONDS, SECONDS)
RNG = np.random.default_rng(0)
HELD = {
    "a relay": np.where(SECONDS < 1500, 1, 9) > SECONDS % 10,
    "a relay at half duty, and then left": (SECONDS % 10 < 5) | (SECONDS > 2000),
    "timed steps, and then left": np.resize([30, 40], 15)[np.minimum(SECONDS // 200, 6)],
    "a staircase": 5 * np.minimum(SECONDS // 100, 20),
    "a few steps of any size": RNG.random(15)[np.minimum(SECONDS // 200, 8)],
    "quick moves of any size": np.repeat(RNG.random(3000), RNG.integers(1, 12, 3000))[:3000],
}


@pytest.mark.parametrize("name", HELD)
def test_a_log_of_changes_gives_what_the_full_record_does(name):
    whole = series(HELD[name], SECONDS)
    signals = {"u": whole[whole.diff() != 0], "y": LEVEL}
    assert_allclose(bn.resample(signals, "20s")["u"], whole[::20])
    means = whole.to_numpy()[10:-10].reshape(-1, 20).mean(axis=1)
    assert_allclose(bn.resample(signals, "20s", "mean")["u"][1:], means)


def test_the_kind_of_mean_can_be_stated():
    signals = {"u": series([1, 0] * 3, [10, 11, 20, 21, 30, 31]), "y": LEVEL[10:35]}
    assert bn.resample(signals, "10s", "time-mean")["u"].tolist() == pytest.approx([0.2, 0.1, 0.1])
    assert bn.resample(signals, "10s", "sample-mean")["u"].tolist() == [0.5] * 3


def test_readings_of_a_laboratory_stay_single_and_the_empty_rows_are_named():
    rng = np.random.default_rng(1)
    seconds = 10 * np.sort(rng.choice(300, 40, replace=False))
    signals = {"lab": series(rng.normal(5, 1, 40).round(2), seconds), "y": LEVEL}
    with pytest.warns(bn.IdentificationWarning, match="260 of 'lab', because no sample.*time-mean"):
        table = bn.resample(signals, "10s", "mean")
    assert_allclose(table["lab"].dropna(), signals["lab"])


def test_a_sensor_is_not_held_through_an_outage_or_before_its_start():
    seconds = np.delete(SECONDS[::50], slice(20, 40))
    signals = {"s": series(np.sin(seconds), seconds), "late": LEVEL[100:], "y": LEVEL}
    with pytest.warns(bn.IdentificationWarning, match="104 of 's'.*max_gap.*10 of 'late'.*before"):
        bn.resample(signals, "10s")


def rain(n=2400):
    amounts = np.random.default_rng(0).exponential(size=n)
    return pd.Series(amounts, pd.date_range("2025-01-01", periods=n, freq="h"))


@pytest.mark.parametrize("dt", ["1h", "90min", "1D"])
def test_sums_are_those_of_pandas(dt):
    found = bn.resample({"rain": rain(), "level": rain()}, dt, {"rain": "sum"})
    np.testing.assert_allclose(found["rain"], rain().resample(dt).sum())


def test_a_sum_with_a_missed_reading_stays_empty_unless_a_pause_is_allowed():
    holed = rain().drop(rain().index[[30, *range(72, 120)]])
    with pytest.warns(bn.IdentificationWarning, match="3 of 'rain'.*sum"):
        found = bn.resample({"rain": holed}, "1D", "sum")["rain"]
    assert np.flatnonzero(found.isna()).tolist() == [1, 3, 4]
    whole = bn.resample({"rain": holed}, "1D", "sum", max_gap="3D")["rain"]
    np.testing.assert_allclose(whole, holed.resample("1D").sum())


def test_events_are_counted_with_zeros_between_them():
    times = np.sort(np.append(0, np.random.default_rng(0).uniform(0, 200, 150)))
    found = bn.resample({"tips": pd.Series(1.0, times)}, 1, "sum")["tips"]
    assert found.tolist() == np.bincount(times.astype(int)).tolist()


def test_a_total_is_not_spread_over_a_finer_grid():
    with pytest.warns(bn.IdentificationWarning, match="left empty"):
        found = bn.resample({"rain": rain(24)}, "30min", "sum")["rain"]
    assert found[1::2].isna().all()
    np.testing.assert_allclose(found[::2], rain(24))


@pytest.mark.parametrize("share", [0.25, 0.6])
def test_a_gauge_that_misses_many_readings_is_no_log_of_events(share):
    holed = rain().mask(np.random.default_rng(0).random(2400) < share)
    with pytest.warns(bn.IdentificationWarning, match="left empty"):
        found = bn.resample({"rain": holed, "other": rain()}, "2h", {"rain": "sum"})["rain"]
    np.testing.assert_allclose(found[2:-2], holed.resample("2h").sum(min_count=2)[2:-2])


@pytest.mark.parametrize("dt", [1, 6])
def test_jitter_moves_no_reading_into_another_row(dt):
    times = np.arange(600) + np.append(0, np.random.default_rng(0).uniform(-0.1, 0.1, 599))
    assert (bn.resample({"tips": pd.Series(1.0, times)}, dt, "sum")["tips"] == dt).all()


def test_a_dropout_of_a_rounded_clock_is_not_held():
    times = np.delete(np.round(np.arange(300) / 3, 1), range(150, 159))
    with pytest.warns(bn.IdentificationWarning, match="it pauses there"):
        bn.resample({"level": pd.Series(np.sin(times / 5), times)}, 1 / 3)


def test_a_log_of_events_is_zero_before_its_first_and_needs_one():
    tips = pd.Series(1.0, rain().index[[50, 53, 200]])
    found = bn.resample({"tips": tips, "level": rain(240)}, "1D", {"tips": "sum"})["tips"]
    assert found.tolist() == [0, 0, 2, 0, 0, 0, 0, 0, 1, 0]
    with pytest.raises(ValueError, match="no samples of 'tips'"):
        bn.resample({"tips": tips[:0], "level": rain()}, "1D", "sum")
